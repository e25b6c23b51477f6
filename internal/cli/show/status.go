package show

import (
	"fmt"
	"os"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/status"
)

// Status prints the state of a home and its server.
func Status(s *status.Report) {
	t := terminal.NewTable(os.Stdout)
	defer t.End()
	t.Row("home", s.Home)
	if s.Server == "" {
		t.Row("server", "not running; behalf run starts one")
	} else {
		t.Row("server", s.Server)
	}
	t.Row("identifier", s.Identifier)
	if s.Login != nil {
		t.Row("logged in", fmt.Sprintf("as %s, until %s", s.Login.Person, terminal.Clock(s.Login.Expires)))
	}
	t.Row("policy",
		fmt.Sprintf("version %d, signed %s ago; renew by %s",
			s.Policy.Version, text.Duration(time.Since(s.Policy.Signed)), terminal.Clock(s.Policy.Stale)))
	t.Row("assurance",
		s.Assurance+" for a new agent, unless it shows evidence or is vouched for; its key goes in "+s.Holder)
	if s.Isolation {
		t.Row("isolation", "available")
	} else {
		t.Row("isolation", "not available")
	}
	for _, tool := range s.NotBlind {
		t.Row("not token-blind",
			fmt.Sprintf("%s takes the agent's own login; to store a key instead: behalf tool add %[1]s", tool))
	}
	if len(s.Agents) == 0 {
		t.Row("agents", "none running")
	}
	for _, ag := range s.Agents {
		for _, g := range ag.Grants {
			for _, r := range g.Runs {
				t.Row("agent",
					fmt.Sprintf("%s for %s (%s): %s; %s", ag.Name, g.Person, r.Assurance, g.Scope, describeRun(r)))
			}
		}
	}
	for _, advice := range s.Advice {
		t.Row("to do", advice)
	}
}
