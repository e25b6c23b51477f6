package revise

import (
	"context"
	"crypto/rand"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// CheckSecret catches the slips in a secret's value that would otherwise show only as a failed call.
func CheckSecret(p *policy.Policy, name, value string) error {
	for _, tool := range p.Tools.Hosts {
		switch c := tool.Credential; {
		case c.Secret != name:
		case c.Form != policy.MTLS && strings.Contains(value, "\n"):
			return problem.Local("the secret has several lines, and "+tool.Name+" takes one", "pipe in the token alone")
		case c.Form == policy.Bearer && strings.HasPrefix(strings.ToLower(value), "bearer "):
			return problem.Local("the secret starts with Bearer, which behalf adds by itself", "give the token alone")
		}
	}
	return nil
}

// SetSecret stores a secret. The statement that is signed has only a commitment to the value.
func SetSecret(ctx context.Context, c *connect.Connector, server *client.Client, name, secret string) error {
	value := api.SecretValue{Salt: rand.Text(), Value: secret}
	return sendSecret(ctx, c, server, api.Secret{Name: name, Commitment: value.Commitment()}, value)
}

// LinkSecret has the server read a secret from an outside store.
func LinkSecret(ctx context.Context, c *connect.Connector, server *client.Client, name, uri string) error {
	return sendSecret(ctx, c, server, api.Secret{Name: name, From: uri}, nil)
}

func sendSecret(ctx context.Context, c *connect.Connector, server *client.Client, statement api.Secret, value any) error {
	result, err := server.Change(ctx, statement, value)
	if err != nil {
		return err
	}
	where := "the signed policy does not name it yet"
	if len(result.Destinations) > 0 {
		where = "it will be sent only to " + strings.Join(result.Destinations, ", ")
	}
	c.Say("stored the secret %s (entry %d); %s", statement.Name, result.Entry, where)
	return nil
}
