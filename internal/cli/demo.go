package cli

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/demo"
)

func (a *app) demoCommand() *cobra.Command {
	cmd := a.command(spec{
		use: "demo", short: "Watch the whole story, offline, in a temporary home",
		long:    "demo runs the real commands against a small API of its own, and shows what they did. It touches no home of yours.",
		example: "behalf demo",
		run: func(ctx context.Context, _ []string) error {
			ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
			defer stop()
			return demo.Run(ctx, os.Stdout)
		},
	})
	cmd.AddCommand(&cobra.Command{Use: "agent", Hidden: true, RunE: func(*cobra.Command, []string) error {
		return demo.Agent(os.Stdin, os.Stdout)
	}})
	return cmd
}
