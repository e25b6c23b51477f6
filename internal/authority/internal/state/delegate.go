package state

import (
	"cmp"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

const (
	// maxDescendants is the most active grants that may be below a person's grant.
	maxDescendants = 4096
	// maxRemembered also counts the grants that have ended, since each is remembered until it would have expired.
	maxRemembered = 65536
)

// A HandOver is a grant that an agent has signed for another agent.
type HandOver struct {
	// Server is the identifier of the server whose log this is.
	Server     ockam.Identifier
	Delegation *grant.Delegation
	// History is the change history of the other agent, if that agent is new.
	History *ockam.History
}

// Delegate accepts a grant that the caller's agent has signed.
func (s *State) Delegate(b *entry.Batch, c *Caller, h HandOver) (*api.Result, *problem.Problem) {
	r, refusal := s.AdmittedRun(c, b.Now)
	if refusal != nil {
		return nil, refusal
	}
	parent := r.grant
	if refusal := parent.refuseIfPartner("delegate"); refusal != nil {
		return nil, refusal
	}

	g, invalid := grant.Parse(h.Delegation.Statement)
	if invalid == nil {
		header, _ := signoff.ParseHeader(h.Delegation.Statement) // Parse has read it
		invalid = cmp.Or(header.Fresh(h.Server, b.Now), h.Delegation.Verify(parent.agent.history))
	}
	switch {
	case invalid != nil:
		return nil, problem.New(problem.BadRequest, "%v", invalid).Try("correct the grant")
	case g.Parent != parent.Hash || g.ParentRun != r.id:
		return nil, problem.New(problem.BadRequest, "a run delegates only from its own grant").Try("correct the grant")
	case len(g.Workload) > 0: // or one agent could have another revoked
		return nil, problem.New(problem.Forbidden, "only a person can pin a workload").Try("leave the pins out")
	}
	if refusal := parent.mayDelegate(g, b.Now); refusal != nil {
		return nil, refusal
	}

	granting := policy.Granting{
		Person:   parent.person,
		Groups:   s.groupsOf(parent.signatory),
		Presence: parent.presence,
		Life:     g.Life(),
		Depth:    parent.depth + 1,
	}
	e := &entry.Entry{Parent: parent.ID(), Delegator: parent.Agent, Delegation: h.Delegation}
	return s.accept(b, g, granting, h.History, e)
}

// CheckRoomToDelegate returns why the caller's chain can have no more grants, or nil. It is no part of Delegate,
// because an auditor forgets expired grants at other times than a server does.
func (s *State) CheckRoomToDelegate(c *Caller, now time.Time) *problem.Problem {
	r, refusal := s.AdmittedRun(c, now)
	if refusal != nil {
		return refusal
	}
	return r.grant.root().checkRoom(now)
}

// mayDelegate refuses a grant that is plainly wider than any grant of g's chain. That is a courtesy:
// what counts is that each request is checked against every link.
func (g *Grant) mayDelegate(child *grant.Grant, now time.Time) *problem.Problem {
	const hint = "a delegation can only narrow: ask for less"
	for _, wanted := range child.Scope {
		if !g.Scope.CoversAll(scope.Set{wanted}) {
			return problem.New(problem.OutOfScope, "%s may %s, so it cannot delegate %s", g.Agent, g.Scope, wanted).
				Try(hint)
		}
	}
	if child.Expires.After(g.Expires) {
		return problem.New(problem.Forbidden, "the grant of %s ends in %s, so it cannot delegate for %s",
			g.Agent, text.Duration(g.Expires.Sub(now)), text.Duration(child.Life())).Try(hint)
	}
	for link := range g.Chain {
		if err := child.Within(&link.Limits, g.depth+1-link.depth); err != nil {
			return problem.New(problem.Forbidden, "the grant of %s %v", link.Agent, err).Try(hint)
		}
	}
	return nil
}

// checkRoom returns why a person's grant can have no more grants below it, or nil.
func (g *Grant) checkRoom(now time.Time) *problem.Problem {
	if g.below >= maxRemembered {
		return problem.New(problem.RateLimited,
			"a person's grant may have %d below it that have not expired", maxRemembered).
			Try("give sub-agents a shorter --for, or have a person sign a new grant")
	}
	active := 0
	g.Descend(func(below *Grant) bool {
		isActive := below.ended == nil && now.Before(below.Expires)
		if isActive {
			active++
		}
		return isActive
	})
	if active > maxDescendants {
		return problem.New(problem.RateLimited, "a person's grant may have %d below it at once", maxDescendants).
			Try("let some sub-agents finish")
	}
	return nil
}

// Lookup returns the identifier of an enrolled agent, to a run that may delegate to that agent.
func (s *State) Lookup(c *Caller, name string, now time.Time) (*api.Lookup, *problem.Problem) {
	r, refusal := s.AdmittedRun(c, now)
	if refusal == nil {
		refusal = r.grant.refuseIfPartner("look up agents")
	}
	if refusal != nil {
		return nil, refusal
	}
	a, refusal := s.AgentNamed(name)
	if refusal != nil {
		return nil, refusal.Try("a person can enrol it with behalf agent invite")
	}
	return &api.Lookup{Agent: a.name, Identifier: a.identifier}, nil
}
