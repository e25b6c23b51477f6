package cli

import (
	"context"
	"crypto/rand"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (a *app) consoleCommand() *cobra.Command {
	var noBrowser bool
	cmd := a.command(spec{
		use: "console", short: "Open the web console, signed in as you",
		long: "console signs a link that works once, within five minutes, prints it and opens it.\n" +
			"Being signed in lets you look. To sign there, register a passkey under Keys, or log in through the identity provider.",
		example: "behalf console\nbehalf console --server https://behalf.example.com --no-browser", wary: true,
		run: func(ctx context.Context, _ []string) error {
			if a.server == "" {
				if _, err := a.needHome(); err != nil {
					return err
				}
				if err := a.ensureServer(ctx); err != nil {
					return err
				}
			}
			c, err := a.connect(ctx)
			if err != nil {
				return err
			}
			if c.Server.Console == "" {
				return failure("the server has no console, since it does not know its own host name", "start it with --console-url")
			}
			secret := rand.Text()
			if _, err := c.Change(ctx, api.SignIn{Secret: codec.Hash([]byte(secret))}, nil); err != nil {
				return err
			}
			// A browser sends no fragment, so no proxy's log has it.
			link := c.Server.Console + "enter#" + secret
			say("this link signs one browser in as you, within %s", text.Duration(authority.LinkLife))
			if printLine("%s", link); !noBrowser {
				openBrowser(link)
			}
			return nil
		},
	})
	cmd.Flags().BoolVar(&noBrowser, "no-browser", false, "only print the link")
	return cmd
}

func (a *app) passkeyAddCommand() *cobra.Command {
	return a.command(spec{
		use: "add PERSON PASSKEY", short: "Add a passkey that was made in the console to the policy, and sign that", args: 2,
		long: "Whoever has the passkey can then sign as PERSON, so take it only from them.\n" +
			"To remove one, take it out of " + policy.PeopleFile + " and sign the policy.",
		example: "behalf passkey add ada passkey:localhost:3q2-7w:pQECAyYgASFYI...",
		run: func(ctx context.Context, args []string) error {
			var key signoff.Passkey
			if err := key.UnmarshalText([]byte(strings.Join(strings.Fields(args[1]), ""))); err != nil {
				return usageError{err}
			}
			c, active, err := a.connectAsOwner(ctx)
			if err != nil {
				return err
			}
			// It starts from the active version, so that nothing unfinished is signed with it.
			next, err := preset.AddPasskey(active.Files, args[0], key)
			if err != nil {
				return err
			}
			if len(drafts.Changes(active.Files, next)) == 0 {
				say("%s has that passkey already", args[0])
				return nil
			}
			if active.Matrix.Sigstore != nil {
				return failure("the matrix wants each version signed with Sigstore too", fmt.Sprintf("give %s passkeys: [%s] in %s, and sign that as usual", args[0], key, policy.PeopleFile))
			}
			if err := a.signChange(ctx, c, active, next); err != nil {
				return err
			}
			return a.followDraft(active.Files, next)
		},
	})
}
