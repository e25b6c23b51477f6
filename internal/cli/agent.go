package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/show"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

func (a *app) agents(ctx context.Context, query string) (agents []api.Agent, err error) {
	c, err := a.connect.AsPerson(ctx)
	if err != nil {
		return nil, err
	}
	err = c.Get(ctx, "/v1/agents"+query, &agents)
	return agents, err
}

func (a *app) agentListCommand() *cobra.Command {
	return a.command(spec{
		use: "list", short: "List the agents, without their sub-agents", example: "behalf agent list", readOnly: true,
		reports: true,
		run: func(ctx context.Context, _ []string) error {
			agents, err := a.agents(ctx, "")
			switch {
			case err != nil:
				return err
			case a.json:
				return terminal.PrintJSON(agents)
			case len(agents) == 0:
				say("there are no agents yet: behalf run enrols one")
				return nil
			}
			t := terminal.NewTable(os.Stdout)
			defer t.End()
			t.Row("AGENT", "OWNER", "STATE", "ASSURANCE", "GRANTS", "SUB-AGENTS", "REVIEW", "IDENTIFIER")
			for _, ag := range agents {
				t.Row(ag.Name, ag.Owner, ag.State, ag.Assurance, fmt.Sprint(len(ag.Grants)), fmt.Sprint(ag.SubAgents),
					terminal.Day(ag.ReviewDue), text.Short(ag.Identifier))
			}
			return nil
		},
	})
}

func (a *app) agentShowCommand() *cobra.Command {
	return a.command(spec{
		use: "show AGENT", short: "Show an agent with its grants, runs and sub-agents",
		example: "behalf agent show claude", readOnly: true, args: 1, reports: true,
		run: func(ctx context.Context, args []string) error {
			ag, err := a.agent(ctx, args[0])
			switch {
			case err != nil:
				return err
			case a.json:
				return terminal.PrintJSON(ag)
			}
			show.Agent(ag)
			return nil
		},
	})
}

func (a *app) agent(ctx context.Context, name string) (api.Agent, error) {
	c, err := a.connect.AsPerson(ctx)
	if err != nil {
		return api.Agent{}, err
	}
	return fetchAgent(ctx, c, name)
}

func fetchAgent(ctx context.Context, c *client.Client, name string) (api.Agent, error) {
	found, err := c.AgentsNamed(ctx, name)
	if err != nil {
		return api.Agent{}, err
	}
	if len(found) != 1 || found[0].Name != name {
		return api.Agent{}, usagef("%q is not an agent's name", name)
	}
	return found[0], nil
}

func (a *app) agentReinstateCommand() *cobra.Command {
	return a.command(spec{
		use: "reinstate AGENT", short: "Let a revoked agent be given grants again",
		long:    "reinstate undoes an agent's revocation. The grants that were revoked with it stay revoked.",
		example: "behalf agent reinstate claude", args: 1,
		run: func(ctx context.Context, args []string) error {
			c, err := a.connect.AsPerson(ctx)
			if err != nil {
				return err
			}
			say("reinstating agent %s lets it be given new grants", args[0])
			if err := a.confirm("Sign that?"); err != nil {
				return err
			}
			result, err := c.Change(ctx, api.Reinstatement{Agent: args[0]}, nil)
			if err == nil {
				say("reinstated agent %s (entry %d); its earlier grants stay revoked", args[0], result.Entry)
			}
			return err
		},
	})
}

func (a *app) revokeCommand() *cobra.Command {
	var r api.Revocation
	cmd := a.command(spec{
		use:   "revoke {AGENT | --grant ID | --person NAME}",
		short: "Revoke an agent, a grant, or all of a person's grants", readOnly: true,
		long: "When revoke returns, no further call is allowed and open streams are cut. The agent's command keeps running.\n" +
			"It asks no question, because it can only take authority away.",
		example: "behalf revoke claude --reason 'it is looping'", args: -1,
		run: func(ctx context.Context, args []string) error {
			var named []string
			for _, name := range args {
				r.Agent, named = name, append(named, "agent "+name)
			}
			if r.Grant != "" {
				named = append(named, "grant "+r.Grant)
			}
			if r.Person != "" {
				named = append(named, "the grants of "+r.Person)
			}
			if len(named) != 1 || cmp.Or(r.Agent, r.Grant, r.Person) == "" {
				return usagef("name one agent, --grant or --person")
			}
			c, err := a.connect.Quietly(ctx)
			if err != nil {
				return err
			}
			say("revoking %s", named[0])
			result, err := c.Change(ctx, r, nil)
			if err != nil {
				return err
			}
			if result.Grants == 0 {
				say("revoked in entry %d; no grant was standing", result.Entry)
			} else {
				say("revoked in entry %d, which ended %s", result.Entry, text.Count(result.Grants, "grant", "grants"))
			}
			if r.Person != "" {
				say("%s can still sign new grants: to stop that, take their roles away in people.yaml", r.Person)
			}
			return nil
		},
	})
	cmd.Flags().StringVar(&r.Grant, "grant", "", "revoke the grant with this `ID`")
	cmd.Flags().StringVar(&r.Person, "person", "", "revoke every grant that `NAME` has signed")
	cmd.Flags().StringVar(&r.Reason, "reason", "", "why, as `TEXT` for the log and the agent")
	return cmd
}

func (a *app) identityInspectCommand() *cobra.Command {
	return a.command(spec{
		use: "inspect FILE", short: "Verify an Ockam change history and print its identifier",
		long:    "inspect reads a change history in hexadecimal from FILE, or from standard input if FILE is -.",
		example: "behalf identity inspect history.hex", args: 1, reports: true,
		run: func(_ context.Context, args []string) error {
			digits, err := terminal.ReadInput(args[0], 8*ockam.MaxObjectSize)
			if err != nil {
				return err
			}
			history, err := keys.ParseHistory(strings.Join(strings.Fields(digits), ""))
			if err != nil {
				return err
			}
			if !a.json {
				terminal.PrintLine("%v", history.Identifier())
				return nil
			}
			var changes []map[string]any
			for _, c := range history.Changes() {
				changes = append(changes,
					map[string]any{"hash": fmt.Sprintf("%x", c.Hash), "valid_from": c.ValidFrom,
						"valid_until": c.ValidUntil})
			}
			return terminal.PrintJSON(map[string]any{"identifier": history.Identifier(), "changes": changes})
		},
	})
}
