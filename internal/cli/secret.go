package cli

import (
	"context"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/revise"
	"github.com/behalf-iam/behalf/internal/ext/secretstore"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (a *app) secretSetCommand() *cobra.Command {
	var from string
	cmd := a.command(spec{
		use: "set NAME", short: "Store a secret, read from standard input",
		long: "set encrypts a secret in the server. It is pinned to where the active policy sends it, or else to where\n" +
			"the first version that names it does: a later version that sends it elsewhere needs it set again.\n" +
			"With --from, the server reads it from an outside store each minute, and keeps it only in memory. The URI is\n" +
			secretstore.Forms + ".",
		example: "behalf secret set api-token\ngh auth token | behalf secret set github-token\nbehalf secret set crm-token --from 'vault:secret/crm#token'",
		args:    -1,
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
			c, err := a.connect.AsPerson(ctx)
			if err != nil {
				return err
			}
			if from != "" {
				return revise.LinkSecret(ctx, a.connect, c, args[0], from)
			}
			value, err := readSecret("Value of " + args[0] + ": ")
			if err != nil {
				return err
			}
			active, err := a.connect.Active(ctx, c)
			if err != nil {
				return err
			}
			names := slices.Sorted(maps.Keys(active.Destinations()))
			if len(names) > 0 && !slices.Contains(names, args[0]) {
				say("warning: the active policy names no secret %s: %s", args[0], text.Suggest(args[0], names))
			}
			if err := revise.CheckSecret(active.Policy, args[0], value); err != nil {
				return err
			}
			return revise.SetSecret(ctx, a.connect, c, args[0], value)
		},
	})
	cmd.Flags().StringVar(&from, "from", "", "have the server read it at this `URI`")
	return cmd
}

func readSecret(prompt string) (value string, err error) {
	if terminal.Is(os.Stdin) {
		var typed []byte
		typed, err = terminal.AskHidden(prompt)
		value = strings.TrimSpace(strings.ToValidUTF8(string(typed), "\ufffd"))
	} else {
		value, err = terminal.ReadInput("-", api.MaxSecret)
	}
	if err == nil && value == "" {
		err = problem.Local("the secret is empty", "pipe it in, or type it at a terminal")
	}
	return value, err
}
