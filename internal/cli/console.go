package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
)

func (a *app) consoleCommand() *cobra.Command {
	var noBrowser bool
	cmd := a.command(spec{
		use: "console", short: "Open the web console, signed in as you",
		long: "console signs a link that works once, within five minutes, prints it and opens it.\n" +
			"Being signed in lets you look. To sign there, register a passkey under Keys, or log in through the identity provider.",
		example: "behalf console\nbehalf console --server https://behalf.example.com --no-browser", readOnly: true,
		run: func(ctx context.Context, _ []string) error {
			if err := a.connect.NeedServer(ctx); err != nil {
				return err
			}
			c, err := a.connect.AsPerson(ctx)
			if err != nil {
				return err
			}
			link, err := c.ConsoleLink(ctx)
			if err != nil {
				return err
			}
			say("this link signs one browser in as you, within %s", text.Duration(authority.LinkLife))
			terminal.PrintLine("%s", link)
			if !noBrowser {
				connect.OpenBrowser(link)
			}
			return nil
		},
	})
	cmd.Flags().BoolVar(&noBrowser, "no-browser", false, "only print the link")
	return cmd
}

func (a *app) passkeyAddCommand() *cobra.Command {
	return a.command(spec{
		use: "add PERSON PASSKEY", short: "Add a passkey that was made in the console to the policy, and sign that",
		args: 2,
		long: "Whoever has the passkey can then sign as PERSON, so take it only from them.\n" +
			"To remove one, take it out of " + policy.PeopleFile + " and sign the policy.",
		example: "behalf passkey add ada passkey:localhost:3q2-7w:pQECAyYgASFYI...",
		run: func(ctx context.Context, args []string) error {
			var key signoff.Passkey
			if err := key.UnmarshalText([]byte(strings.Join(strings.Fields(args[1]), ""))); err != nil {
				return usageError{err}
			}
			editor, err := a.editor(ctx)
			if err != nil {
				return err
			}
			return editor.AddPasskey(ctx, args[0], key)
		},
	})
}
