package authority

import (
	"math/rand/v2"
	"net"
	"time"

	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/problem"
)

func notServed(tool *policy.Tool) *problem.Problem {
	return problem.New(problem.Unavailable, "the tool %s is the agent %s, which has no admitted run that answers calls", tool.Name, tool.Agent).
		Try("its person can start one with: behalf run --agent %s --expose PORT", tool.Agent)
}

// serves reports whether a run may answer for a tool now: it is admissible, is the
// agent that the policy names, and every grant of its chain lets it serve.
func (s *state) serves(c *caller, tool *policy.Tool, now time.Time) bool {
	r, refusal := s.standing(c, now)
	if refusal != nil || !r.serves || tool.Kind != policy.Agent || r.grant.Agent != tool.Agent || r.grant.agent.ephemeral() {
		return false
	}
	for link := range r.grant.chain {
		if !link.allowed(s.policy).scope.Match(tool.Name, policy.ServeAction, "/") {
			return false
		}
	}
	return true
}

// callee picks one of the runs that answer for a tool.
func (a *Authority) callee(tool *policy.Tool, now time.Time) (*Session, *problem.Problem) {
	var serving []*Session
	if ag := a.state.agents[tool.Agent]; ag != nil {
		a.sessionsMu.Lock()
		defer a.sessionsMu.Unlock()
		for _, s := range a.byAgent[ag.identifier] {
			if c := s.caller.Load(); a.sessions[c.run] == s && a.state.serves(c, tool, now) {
				serving = append(serving, s)
			}
		}
	}
	if len(serving) == 0 {
		return nil, notServed(tool)
	}
	return serving[rand.N(len(serving))], nil
}

// Dial opens a connection to the server of the session's agent.
func (s *Session) Dial() (net.Conn, error) { return s.channel.Dial() }

// Name tells the session from every other, past and present.
func (s *Session) Name() string { return s.caller.Load().channel[:32] }
