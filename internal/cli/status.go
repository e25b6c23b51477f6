package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/cli/show"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/status"
	"github.com/behalf-iam/behalf/internal/server/toolcode"
)

func (a *app) statusCommand() *cobra.Command {
	return a.command(spec{
		use: "status", short: "Show the server, the policy, isolation and running agents, and what needs doing",
		example: "behalf status", reports: true, readOnly: true,
		run: func(ctx context.Context, _ []string) error {
			s, err := status.Gather(ctx, a.connect, toolcode.Unprotected)
			if err != nil {
				return err
			}
			if a.json {
				return terminal.PrintJSON(s)
			}
			show.Status(s)
			return nil
		},
	})
}
