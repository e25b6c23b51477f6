package cli

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/text"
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
				return printJSON(s)
			}
			showStatus(s)
			return nil
		},
	})
}

func showStatus(s *status.Report) {
	t := newTable(os.Stdout)
	defer t.end()
	t.row("home", s.Home)
	if s.Server == "" {
		t.row("server", "not running; behalf run starts one")
	} else {
		t.row("server", s.Server)
	}
	t.row("identifier", s.Identifier)
	if s.Login != nil {
		t.row("logged in", fmt.Sprintf("as %s, until %s", s.Login.Person, clock(s.Login.Expires)))
	}
	t.row("policy", fmt.Sprintf("version %d, signed %s ago; renew by %s", s.Policy.Version, text.Duration(time.Since(s.Policy.Signed)), clock(s.Policy.Stale)))
	t.row("assurance", s.Assurance+" for a new agent, unless it shows evidence or is vouched for; its key goes in "+s.Holder)
	t.row("isolation", map[bool]string{true: "available", false: "not available"}[s.Isolation])
	for _, tool := range s.NotBlind {
		t.row("not token-blind", fmt.Sprintf("%s takes the agent's own login; to store a key instead: behalf tool add %[1]s", tool))
	}
	if len(s.Agents) == 0 {
		t.row("agents", "none running")
	}
	for _, ag := range s.Agents {
		for _, g := range ag.Grants {
			for _, r := range g.Runs {
				t.row("agent", fmt.Sprintf("%s for %s (%s): %s; %s", ag.Name, g.Person, r.Assurance, g.Scope, describeRun(r)))
			}
		}
	}
	for _, advice := range s.Advice {
		t.row("to do", advice)
	}
}
