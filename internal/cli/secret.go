package cli

import (
	"context"
	"crypto/rand"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/ext/secretstore"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (a *app) secretSetCommand() *cobra.Command {
	var from string
	cmd := a.command(spec{
		use: "set NAME", short: "Store a secret, read from standard input",
		long: "set encrypts a secret in the server. It is pinned to where the active policy sends it, or else to where\n" +
			"the first version that names it does: a later version that sends it elsewhere needs it set again.\n" +
			"With --from, the server reads it from an outside store each minute, and keeps it only in memory. The URI is\n" + secretstore.Forms + ".",
		example: "behalf secret set api-token\ngh auth token | behalf secret set github-token\nbehalf secret set crm-token --from 'vault:secret/crm#token'", args: -1,
		run: func(ctx context.Context, args []string) error {
			// Neither error repeats an argument, which may be the secret.
			if len(args) != 1 {
				return usagef("give only the secret's name: its value is read from standard input")
			}
			if !text.IsName(args[0]) {
				return usagef("a secret's name is %s", text.NameRule)
			}
			if err := secretstore.Check(from); from != "" && err != nil {
				return usageError{err}
			}
			c, err := a.connect(ctx)
			if err != nil {
				return err
			}
			if from != "" {
				return sendSecret(ctx, c, api.Secret{Name: args[0], From: from}, nil)
			}
			value, err := readSecret("Value of " + args[0] + ": ")
			if err != nil {
				return err
			}
			active, err := a.active(ctx, c)
			if err != nil {
				return err
			}
			if err := checkSecret(active.Policy, args[0], value); err != nil {
				return err
			}
			return setSecret(ctx, c, args[0], value)
		},
	})
	cmd.Flags().StringVar(&from, "from", "", "have the server read it at this `URI`")
	return cmd
}

// checkSecret catches the slips that would otherwise show only as a failed call.
func checkSecret(p *policy.Policy, name, value string) error {
	names := slices.Sorted(maps.Keys(p.Destinations()))
	if len(names) > 0 && !slices.Contains(names, name) {
		say("warning: the active policy names no secret %s: %s", name, text.Suggest(name, names))
	}
	for _, tool := range p.Tools.Hosts {
		switch c := tool.Credential; {
		case c.Secret != name:
		case c.Form != policy.MTLS && strings.Contains(value, "\n"):
			return failure("the secret has several lines, and "+tool.Name+" takes one", "pipe in the token alone")
		case c.Form == policy.Bearer && strings.HasPrefix(strings.ToLower(value), "bearer "):
			return failure("the secret starts with Bearer, which behalf adds by itself", "give the token alone")
		}
	}
	return nil
}

func readSecret(prompt string) (value string, err error) {
	if isTerminal(os.Stdin) {
		var typed []byte
		typed, err = askHidden(prompt)
		value = strings.TrimSpace(strings.ToValidUTF8(string(typed), "\ufffd"))
	} else {
		value, err = readInput("-", api.MaxSecret)
	}
	if err == nil && value == "" {
		err = failure("the secret is empty", "pipe it in, or type it at a terminal")
	}
	return value, err
}

func setSecret(ctx context.Context, c *client.Client, name, secret string) error {
	value := api.SecretValue{Salt: rand.Text(), Value: secret}
	return sendSecret(ctx, c, api.Secret{Name: name, Commitment: value.Commitment()}, value)
}

func sendSecret(ctx context.Context, c *client.Client, statement api.Secret, value any) error {
	result, err := c.Change(ctx, statement, value)
	switch name := statement.Name; {
	case err != nil:
	case len(result.Destinations) == 0:
		say("stored the secret %s (entry %d); the signed policy does not name it yet", name, result.Entry)
	default:
		say("stored the secret %s (entry %d); it will be sent only to %s", name, result.Entry, strings.Join(result.Destinations, ", "))
	}
	return err
}
