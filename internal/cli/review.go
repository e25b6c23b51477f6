package cli

import (
	"cmp"
	"context"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/show"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (a *app) agentReviewCommand() *cobra.Command {
	var keep, retire bool
	var owner string
	cmd := a.command(spec{
		use:   "review [AGENT [--keep | --retire]]",
		short: "See which agents are due, and sign that one is kept or retired",
		long: "Without an agent, review lists them by the date on which they lapse.\n" +
			"With one, it shows what that was granted and what it has used; --keep or --retire signs your decision.",
		example: "behalf agent review\nbehalf agent review nightly --keep\nbehalf agent review nightly --keep --owner grace",
		args:    -1, reports: true,
		run: func(ctx context.Context, args []string) error {
			switch {
			case len(args) > 1 || keep && retire || owner != "" && !keep || len(args) == 0 && (keep || retire):
				return usagef("name one agent, and either --keep, perhaps with --owner, or --retire")
			case len(args) == 0:
				return a.listReviews(ctx)
			case retire:
				return a.retire(ctx, args[0])
			case keep:
				return a.keep(ctx, args[0], owner)
			}
			ag, err := a.agent(ctx, args[0])
			if err == nil && a.json {
				return terminal.PrintJSON(ag)
			} else if err == nil {
				show.Agent(ag)
				say("to decide: behalf agent review %s --keep, or --retire", ag.Name)
			}
			return err
		},
	})
	cmd.Flags().BoolVar(&keep, "keep", false, "keep it until its next review")
	cmd.Flags().BoolVar(&retire, "retire", false, "end its identity for good")
	cmd.Flags().StringVar(&owner, "owner", "", "hand it on to the person `NAME`")
	return cmd
}

func (a *app) listReviews(ctx context.Context) error {
	agents, err := a.agents(ctx, "")
	if err != nil {
		return err
	}
	slices.SortStableFunc(agents, func(x, y api.Agent) int { return x.ReviewDue.Compare(y.ReviewDue) })
	if a.json {
		return terminal.PrintJSON(agents)
	}
	t := terminal.NewTable(os.Stdout)
	defer t.End()
	t.Row("AGENT", "OWNER", "DUE", "LAST USED", "STATE")
	for _, ag := range agents {
		t.Row(ag.Name, ag.Owner+map[bool]string{true: " (has left)"}[ag.OwnerLeft], terminal.Day(ag.ReviewDue),
			terminal.Day(ag.LastUsed), ag.State)
	}
	return nil
}

func (a *app) keep(ctx context.Context, name, owner string) error {
	result, err := a.signAbout(ctx, name, func(ag api.Agent) signoff.Body {
		owner = cmp.Or(owner, ag.Owner)
		show.Fit(os.Stderr, ag)
		say("keeping agent %s (%s), for which %s answers", ag.Name, text.Short(ag.Identifier), owner)
		return api.Review{Agent: ag.Name, Identifier: ag.Identifier, Owner: owner}
	})
	if err == nil {
		say("kept agent %s (entry %d)", name, result.Entry)
	}
	return err
}
