package authority

import (
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
)

func notServed(tool *policy.Tool) *problem.Problem {
	return problem.New(problem.Unavailable, "the tool %s is the agent %s, which has no admitted run that answers calls", tool.Name, tool.Agent).
		Try("its person can start one with: behalf run --agent %s --expose PORT", tool.Agent)
}

// serves reports whether a run may answer for a tool now.
func (s *state) serves(c *caller, tool *policy.Tool, now time.Time) bool {
	r := s.runs[c.run]
	return r != nil && r.serves && tool.Kind == policy.Agent && r.grant.Agent == tool.Agent && !r.grant.agent.ephemeral() && s.mayServe(c, tool, now) == nil
}

// mayServe holds a callee to its chain and to the matrix. The relations and the catalog
// judge the caller's request.
func (s *state) mayServe(c *caller, tool *policy.Tool, now time.Time) *problem.Problem {
	in, refusal := s.mandate(c, &protocol.Request{Tool: tool, Action: policy.ServeAction, Resource: "/", Host: tool.Host}, now)
	if refusal != nil {
		return refusal
	}
	return s.policy.MayServe(in)
}

// warnings says what a run that has just been admitted will find that it cannot do.
func (s *state) warnings(c *caller, now time.Time) (warnings []string) {
	r := s.runs[c.run]
	if r == nil {
		return nil
	}
	if a := r.grant.agent; s.dueSoon(a, now) {
		warnings = append(warnings, "this agent lapses on "+s.reviewDue(a).Format(time.DateOnly)+", unless "+a.owner+" runs: behalf agent review "+a.name)
	}
	if r.grant.agentRisk() == policy.Restricted {
		warnings = append(warnings, "each call needs approval while a finding is open: behalf finding list")
	}
	tools := s.policy.Tools.ServedBy(c.agent)
	if r.serves && len(tools) == 0 {
		warnings = append(warnings, "nobody can call this agent, since no tool of the policy names it")
	}
	for _, tool := range tools {
		if why := s.mayServe(c, tool, now); r.serves && why != nil {
			warnings = append(warnings, "this run cannot answer calls to "+tool.Name+": "+why.Detail)
		}
	}
	for _, tool := range s.policy.Tools.All {
		if !slices.ContainsFunc(r.grant.Scope, func(sc scope.Scope) bool { return sc.Tool() == tool.Name }) {
			continue
		}
		if warning, _ := s.quota(c.person, tool, now); warning != "" {
			warnings = append(warnings, warning)
		}
		if _, why := s.secretFor(tool.Credential.Secret, tool.Destination); why != nil {
			warnings = append(warnings, why.Detail+"; "+why.Hint)
		}
	}
	return warnings
}

// callee picks one of the runs that answer for a tool, on this node if there is any.
func (a *Authority) callee(tool *policy.Tool, now time.Time) (*Session, *problem.Problem) {
	ag := a.state.agents[tool.Agent]
	if ag == nil {
		return nil, notServed(tool)
	}
	a.sessionsMu.Lock()
	defer a.sessionsMu.Unlock()
	var here []*Session
	var elsewhere []*run
	for _, g := range ag.grants {
		for _, r := range g.runs {
			if s := a.sessions[r.id]; s != nil && a.state.serves(s.caller.Load(), tool, now) {
				here = append(here, s)
			} else if a.isElsewhere(r) && a.state.serves(r.caller(), tool, now) {
				elsewhere = append(elsewhere, r)
			}
		}
	}
	switch {
	case len(here) > 0:
		return here[rand.N(len(here))], nil
	case len(elsewhere) > 0:
		return a.standIn(elsewhere[rand.N(len(elsewhere))]), nil
	}
	return nil, notServed(tool)
}

// standIn returns a session for a run on another node. It holds this node's calls to that run, so that they are cut as any others are.
func (a *Authority) standIn(r *run) *Session {
	s := a.elsewhere[r.id]
	if s != nil && s.caller.Load().channel == r.channel {
		return s
	} else if s != nil {
		s.cut(inadmissible("the run has moved to a new channel"))
	}
	address, id, channel := a.state.nodes[r.node].address, r.id, r.channel
	c := r.caller()
	c.canary = a.canaryOf(r.grant)
	a.elsewhere[id] = a.detached(c, relay{dial: func() (net.Conn, error) { return a.dialRun(address, id, channel) }})
	return a.elsewhere[id]
}

// detached returns a session with no channel on this node. It needs sessionsMu, and to read the state.
func (a *Authority) detached(c *caller, channel relay) *Session {
	s := &Session{authority: a, permits: map[*Permit]struct{}{}, channel: channel, shares: a.sharesLocked(a.state.byIdentifier[c.identifier].sponsor())}
	s.caller.Store(c)
	return s
}

// isElsewhere reports whether another node that is serving has a run's channel.
func (a *Authority) isElsewhere(r *run) bool {
	_, served := a.state.nodes[r.node]
	return served && r.node != a.node
}

// A relay is the channel of a stand-in. The run's own node tells it what it must know.
type relay struct {
	Channel
	dial func() (net.Conn, error)
}

func (r relay) Dial() (net.Conn, error) { return r.dial() }
func (relay) Nudge(time.Duration)       {}
func (relay) Held(string)               {}
func (relay) CloseIdle()                {}

// DialRun is Dial for another node, which has decided the calls.
func (a *Authority) DialRun(run, channel string) (net.Conn, error) {
	a.sessionsMu.Lock()
	s := a.sessions[run]
	a.sessionsMu.Unlock()
	if s == nil || s.caller.Load().channel != channel {
		return nil, inadmissible("the run has lapsed: %s", channelLost)
	}
	return s.Dial()
}

// Answering reports whether the run has calls open that came through this node.
func (s *Session) Answering() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.permits {
		if p.session != s {
			return true
		}
	}
	return false
}

// Dial opens a connection to the server of the session's agent.
func (s *Session) Dial() (net.Conn, error) { return s.channel.Dial() }

// Name tells the session from every other, past and present.
func (s *Session) Name() string { return s.caller.Load().channel[:32] }
