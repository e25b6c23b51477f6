package cli

import (
	"cmp"
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/client/mcpclient"
)

func (a *app) mcpCommand() *cobra.Command {
	var agent, grantID string
	cmd := a.command(spec{
		use: "mcp TOOL", short: "Be an MCP tool of the policy on standard input and output, for any MCP client",
		long: "mcp goes in an MCP client's configuration, in place of the tool's own command or URL and its secrets.\n" +
			"Inside a run it acts under that run's grant. Elsewhere it acts under a standing grant, and the client is not isolated.",
		example: "behalf mcp files\nbehalf grant mcp --allow 'files:read_*' --for 8h   # first, for a client that behalf run does not start",
		args:    1,
		run: func(ctx context.Context, args []string) error {
			ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
			defer stop()
			way, err := mcpclient.Enclosing()
			if err != nil {
				return err
			}
			if way == nil {
				r, err := mcpclient.StartRun(ctx, a.connect, cmp.Or(agent, "mcp"), grantID, args[0])
				if err != nil {
					return err
				}
				defer r.End(context.WithoutCancel(ctx)) //nolint:errcheck // the server ends the run in any case
				way = mcpclient.Through(r)
			}
			return mcpclient.Serve(ctx, way, args[0], os.Stdin, os.Stdout)
		},
	})
	cmd.Flags().StringVar(&agent, "agent", "", "outside a run, be the agent `NAME` (default mcp)")
	cmd.Flags().StringVar(&grantID, "grant", "", "outside a run, use the standing grant with this `ID`")
	return cmd
}
