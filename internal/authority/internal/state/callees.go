package state

import (
	"iter"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
)

// This file says which runs may answer for a tool that is an agent.

// NotServed is the denial of a call to an agent for which no run answers.
func NotServed(tool *policy.Tool) *problem.Problem {
	return problem.New(problem.Unavailable,
		"the tool %s is the agent %s, which has no admitted run that answers calls", tool.Name, tool.Agent).
		Try("its person can start one with: behalf run --agent %s --expose PORT", tool.Agent)
}

// Serves reports whether a run may answer for a tool now.
func (s *State) Serves(c *Caller, tool *policy.Tool, now time.Time) bool {
	r := s.runs[c.Run]
	if r == nil || !r.serves || tool.Kind != policy.Agent {
		return false
	}
	return r.grant.Agent == tool.Agent && !r.grant.agent.IsSubAgent() && s.mayServe(c, tool, now) == nil
}

// mayServe holds a callee to its chain and to the matrix. The relations and the catalog
// judge the caller's request.
func (s *State) mayServe(c *Caller, tool *policy.Tool, now time.Time) *problem.Problem {
	req := &protocol.Request{Tool: tool, Action: policy.ServeAction, Resource: "/", Host: tool.Host}
	in, refusal := s.CheckScope(c, req, now)
	if refusal != nil {
		return refusal
	}
	return s.policy.MayServe(in)
}

// RunsOf yields every run of the agent that has a name.
func (s *State) RunsOf(agent string) iter.Seq[*Run] {
	return func(yield func(*Run) bool) {
		a := s.agents[agent]
		if a == nil {
			return
		}
		for _, g := range a.grants {
			for _, r := range g.runs {
				if !yield(r) {
					return
				}
			}
		}
	}
}
