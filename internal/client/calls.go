package client

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file has the calls that take more than a statement and a path.

// AgentsNamed returns what the server lists for an agent's name.
func (c *Client) AgentsNamed(ctx context.Context, name string) (found []api.Agent, err error) {
	err = c.Get(ctx, "/v1/agents?name="+url.QueryEscape(name), &found)
	return found, err
}

// Approval returns one held request in full, having checked that what will be shown is what will be signed.
func (c *Client) Approval(ctx context.Context, id string) (*api.Approval, error) {
	var found []api.Approval
	if err := c.Get(ctx, "/v1/approvals?id="+url.QueryEscape(id), &found); err != nil {
		return nil, err
	}
	if len(found) != 1 || found[0].ID != id || found[0].Request.Fingerprint() != found[0].Fingerprint {
		return nil, errors.New("the server did not show the request that it would release; nothing was signed")
	}
	return &found[0], nil
}

// NewApprovals reads the lists that /v1/approvals/watch sends until they end, and calls each for every request
// that is new. A request counts as new once more if escalation makes it this person's to answer.
func NewApprovals(stream io.Reader, each func(api.Approval)) error {
	type sighting struct {
		id    string
		yours bool
	}
	var before map[sighting]bool
	lists := bufio.NewScanner(stream)
	lists.Buffer(nil, maxReply)
	for lists.Scan() {
		var approvals []api.Approval
		if err := codec.UnmarshalLoose(lists.Bytes(), &approvals); err != nil {
			return err
		}
		seen := map[sighting]bool{}
		for _, ap := range approvals {
			seen[sighting{ap.ID, ap.Yours}] = true
			if !before[sighting{ap.ID, ap.Yours}] && !before[sighting{ap.ID, true}] {
				each(ap)
			}
		}
		before = seen
	}
	return nil
}

// Invite returns a ticket with which one machine can enrol as an agent, at the channel's address.
// The server learns only the hash of the ticket's secret.
func (c *Client) Invite(ctx context.Context, agent, address string, life time.Duration) (string, error) {
	ticket := api.Ticket{
		Server:  c.Identity.Identifier(),
		Channel: address,
		Join:    api.Join{Agent: agent, Secret: rand.Text()},
	}
	encoded, err := ticket.Encode()
	if err != nil {
		return "", err
	}
	invitation := api.Invitation{Agent: agent, Secret: codec.Hash([]byte(ticket.Secret)),
		Expires: c.Now().UTC().Add(life)}
	if _, err := c.Change(ctx, invitation, nil); err != nil {
		return "", err
	}
	return encoded, nil
}

// ConsoleLink returns a link that signs one browser in to the console, as this person.
func (c *Client) ConsoleLink(ctx context.Context) (string, error) {
	if c.Server.Console == "" {
		return "", problem.Local("the server has no console, since it does not know its own host name",
			"start it with --console-url")
	}
	secret := rand.Text()
	if _, err := c.Change(ctx, api.SignIn{Secret: codec.Hash([]byte(secret))}, nil); err != nil {
		return "", err
	}
	// A browser sends no fragment, so no proxy's log has the secret.
	return c.Server.Console + "enter#" + secret, nil
}

// ExportIssuer writes the OIDC discovery document and the public keys below a folder, for static hosting.
// It tells written of each file, and of the URL at which that file belongs.
func (c *Client) ExportIssuer(ctx context.Context, dir string, written func(file, at string)) error {
	var about oauth.Metadata
	for _, path := range []string{oauth.OpenID, api.KeySetPath} {
		var document jsontext.Value
		if err := c.GetPublic(ctx, path, &document); err != nil {
			return err
		}
		file := filepath.Join(dir, filepath.FromSlash(path))
		if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil { //nolint:gosec // a web server must read it
			return err
		}
		err := errors.Join(
			durable.Write(file, append(document, '\n')),
			os.Chmod(file, 0o644), //nolint:gosec // a web server must read it
			codec.UnmarshalLoose(document, &about),
		)
		if err != nil {
			return err
		}
		written(file, about.Issuer+path)
	}
	return nil
}
