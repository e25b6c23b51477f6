package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (a *app) findings(ctx context.Context) ([]api.Finding, error) {
	agents, err := a.agents(ctx, "")
	findings := []api.Finding{}
	for _, ag := range agents {
		findings = append(findings, ag.Findings...)
	}
	slices.SortFunc(findings, func(x, y api.Finding) int { return cmp.Compare(x.ID, y.ID) })
	return findings, err
}

func (a *app) findingListCommand() *cobra.Command {
	return a.command(spec{
		use: "list", short: "List the open findings", example: "behalf finding list", reports: true, readOnly: true,
		run: func(ctx context.Context, _ []string) error {
			findings, err := a.findings(ctx)
			switch {
			case err != nil:
				return err
			case a.json:
				return terminal.PrintJSON(findings)
			case len(findings) == 0:
				say("no finding is open")
				return nil
			}
			t := terminal.NewTable(os.Stdout)
			defer t.End()
			t.Row("ID", "TIME", "AGENT", "DETECTOR", "RESPONSE", "WHAT")
			for _, f := range findings {
				t.Row(fmt.Sprint(f.ID), terminal.Clock(f.Time), f.Agent, f.Detector, string(f.Response), f.Detail)
			}
			return nil
		},
	})
}

func (a *app) findingClearCommand() *cobra.Command {
	var reason string
	cmd := a.command(spec{
		use: "clear ID", short: "Sign that a finding was no harm",
		long:    "clear ends the finding's response, and has what the agent did count as usual for it. A revoked agent must be reinstated as well.",
		example: "behalf finding clear 412 --reason 'the quarterly export'", args: 1,
		run: func(ctx context.Context, args []string) error {
			findings, err := a.findings(ctx)
			if err != nil {
				return err
			}
			i := slices.IndexFunc(findings, func(f api.Finding) bool { return fmt.Sprint(f.ID) == args[0] })
			if i < 0 {
				return problem.Local(fmt.Sprintf("no finding %q is open for you", text.Clip(args[0], 32)),
					"behalf finding list shows those that are")
			}
			f := findings[i]
			say("%s, at %s: %s", f.Agent, terminal.Clock(f.Time), f.Detail)
			if err := a.confirm("Was that no harm?"); err != nil {
				return err
			}
			c, err := a.connect.Quietly(ctx)
			if err != nil {
				return err
			}
			result, err := c.Change(ctx, api.Clearance{Agent: f.Agent, Finding: f.ID, Reason: reason}, nil)
			if err != nil {
				return err
			}
			say("cleared finding %d (entry %d)", f.ID, result.Entry)
			if f.Response == watch.Revoke {
				say("if the agent is still revoked, an owner can run: behalf agent reinstate %s", f.Agent)
			}
			return nil
		},
	})
	cmd.Flags().StringVar(&reason, "reason", "", "why, as `TEXT` for the log")
	return cmd
}
