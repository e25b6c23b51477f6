package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (a *app) loginCommand() *cobra.Command {
	var noBrowser bool
	cmd := a.command(spec{
		use: "login", short: "Log in through the policy's identity provider, and sign with it from now on",
		long: "After login, commands that only read need nothing more. Each one that changes something opens the browser again:\n" +
			"that fresh login, with MFA, is your sign-off. --ssh-key still signs with a key, and behalf logout goes back to it.",
		example: "behalf login\nbehalf login --server https://behalf.example.com --no-browser",
		run: func(ctx context.Context, _ []string) error {
			return a.connect.Login(ctx, noBrowser)
		},
	})
	cmd.Flags().BoolVar(&noBrowser, "no-browser", false, "use a browser on another machine, now and for each sign-off")
	return cmd
}

func (a *app) logoutCommand() *cobra.Command {
	return a.command(spec{
		use: "logout", short: "End your logins to the server, and your sessions of its console",
		long:    "logout ends them on every machine, and drops any refresh token. Your grants stand: behalf revoke --person ends those.",
		example: "behalf logout",
		run: func(ctx context.Context, _ []string) error {
			return a.connect.Logout(ctx)
		},
	})
}

func (a *app) idpSubscribeCommand() *cobra.Command {
	return a.command(spec{
		use: "subscribe", short: "Have Okta send its Shared Signals to the server", example: "behalf idp subscribe",
		run: func(ctx context.Context, _ []string) error {
			c, _, err := a.connect.AsOwner(ctx)
			if err != nil {
				return err
			}
			say("from then on, ending a person's session at the IdP, or changing their credentials there, revokes their grants")
			if err := a.confirm("Sign that?"); err != nil {
				return err
			}
			result, err := c.Change(ctx, api.Subscription{}, nil)
			if err != nil {
				return err
			}
			say("signals now go to %s (entry %d); the server's output shows the test event",
				strings.Join(result.Destinations, " "), result.Entry)
			for _, warning := range result.Warnings {
				say("warning: %s", warning)
			}
			return nil
		},
	})
}
