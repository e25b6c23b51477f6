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
	var console, noBrowser bool
	cmd := a.command(spec{
		use: "demo", short: "Watch the whole story, offline, in a temporary home",
		long: "demo runs the real commands against a small API of its own, and shows what they did. It touches no home of yours.\n" +
			"With --console it keeps a small company's agents at work instead, and opens the console on them, until it is interrupted.",
		example: "behalf demo\nbehalf demo --console",
		run: func(ctx context.Context, _ []string) error {
			if noBrowser && !console {
				return usagef("--no-browser goes with --console")
			}
			signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
			if console && !signal.Ignored(syscall.SIGHUP) {
				signals = append(signals, syscall.SIGHUP) // it is left running, so its terminal may be closed on it
			}
			ctx, stop := signal.NotifyContext(ctx, signals...)
			defer stop()
			if console {
				return demo.Console(ctx, os.Stdout, !noBrowser)
			}
			return demo.Run(ctx, os.Stdout)
		},
	})
	cmd.Flags().BoolVar(&console, "console", false, "leave a console running, with people, agents and traffic")
	cmd.Flags().BoolVar(&noBrowser, "no-browser", false, "with --console, only print the link")
	cmd.AddCommand(&cobra.Command{Use: "agent", Hidden: true, RunE: func(*cobra.Command, []string) error {
		return demo.Agent(os.Stdin, os.Stdout)
	}})
	return cmd
}
