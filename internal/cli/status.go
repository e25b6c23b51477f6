package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/launch"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/server/toolcode"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// status is the report of behalf status.
type status struct {
	Home       string      `json:"home"`
	Server     string      `json:"server"`          // its URL, or empty if it is not running
	Identifier string      `json:"identifier"`      // the server's
	Login      *login      `json:"login,omitempty"` // absent for someone who signs with a key
	Policy     api.Policy  `json:"policy"`
	Assurance  string      `json:"assurance"` // of a new agent here, until it shows evidence or is vouched for
	Holder     string      `json:"holder"`    // of its key
	Isolation  bool        `json:"isolation"`
	NotBlind   []string    `json:"not_token_blind"` // tools
	Agents     []api.Agent `json:"agents"`
	// Advice says what is wrong, and what to do about it.
	Advice []string `json:"advice"`
}

// A login says who has logged in to the server from this home.
type login struct {
	Person  string    `json:"person"`
	Expires time.Time `json:"expires"`
}

func (a *app) statusCommand() *cobra.Command {
	return a.command(spec{
		use: "status", short: "Show the server, the policy, isolation and running agents, and what needs doing",
		example: "behalf status", reports: true, wary: true,
		run: func(ctx context.Context, _ []string) error {
			s, err := a.status(ctx)
			if err != nil {
				return err
			}
			if a.json {
				return printJSON(s)
			}
			s.print()
			return nil
		},
	})
}

func (a *app) status(ctx context.Context) (*status, error) {
	c, err := a.connectQuietly(ctx)
	if err != nil {
		return nil, err
	}
	active, err := a.active(ctx, c)
	if err != nil {
		return nil, err
	}
	var server api.Status
	if err := c.Get(ctx, "/v1/status", &server); err != nil {
		return nil, err
	}
	s := &status{Home: string(a.home), Server: a.server, Identifier: c.Identity.Identifier().String(), Policy: c.Server.Policy, Assurance: string(policy.Software),
		Holder: keys.Ring{}.DefaultHolder(), Agents: server.Agents, Advice: append(server.Secrets, server.Code...)}
	if address := a.home.Listening(); a.server == "" && address != nil {
		s.Server = address.URL
	}
	if c.Login != nil {
		config, err := a.config()
		if err != nil {
			return nil, err
		}
		if l := config.Logins[s.Identifier]; l != nil {
			s.Login = &login{Person: l.Person, Expires: l.Expires}
		}
	}
	advise := func(format string, args ...any) { s.Advice = append(s.Advice, fmt.Sprintf(format, args...)) }
	if caught := problem.From(a.caught); a.caught != nil {
		advise("%s: %s", caught.Detail, caught.Hint)
	}
	if warning := staleness(s.Policy); warning != "" {
		advise("%s", warning)
	}
	if server.Findings > 0 {
		advise("%s open: behalf finding list", text.Count(server.Findings, "finding is", "findings are"))
	}
	if server.Reviews > 0 {
		advise("%s lapsed for want of a review, or soon will: behalf agent review", text.Count(server.Reviews, "agent has", "agents have"))
	}
	if server.Held > 0 {
		advise("%s for approval: behalf approval list", text.Count(server.Held, "request waits", "requests wait"))
	}
	if draft, err := a.readDraft(""); err == nil && len(drafts.Changes(active.Files, draft)) > 0 {
		advise("the draft has changes that are not signed: behalf policy diff, then behalf policy sign")
	}
	for _, warning := range active.Warnings {
		advise("%v", warning)
	}
	for _, tool := range active.Tools.All {
		if !active.Tools.TokenBlind(tool.Name) {
			s.NotBlind = append(s.NotBlind, tool.Name)
		}
		if advice := toolcode.Unprotected(tool); advice != "" {
			advise("%s", advice)
		}
		if advice := outdatedPreset(active, tool.Name); advice != "" {
			advise("%s", advice)
		}
	}
	if err := isolate.Probe(); err != nil {
		advise("agents cannot be isolated here (%v): %s", err, cmp.Or(launch.Remedy(), "docs/isolation.md says what it takes"))
	} else {
		s.Isolation = true
	}
	if s.Server == "" && len(s.Agents) > 0 {
		advise("the server is down, and the calls of agents that are still running are denied: behalf serve")
	}
	return s, nil
}

func (s *status) print() {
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
