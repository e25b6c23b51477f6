package state

import (
	"cmp"
	"iter"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/conflicts"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// This file accepts grants, from people and from agents alike.

// GrantTo returns the rule that accepts a person's grant. If the agent is new, the same sign-off enrols it
// with this change history, and the person becomes its owner.
func GrantTo(history *ockam.History) Rule[grant.Terms] {
	return func(s *State, b *entry.Batch, act Act[grant.Terms]) (*api.Result, *problem.Problem) {
		g, err := grant.Parse(act.SignOff.Statement)
		if err != nil {
			return nil, problem.New(problem.BadRequest, "%v", err).Try("correct the grant")
		}
		if g.Parent != "" {
			return nil, problem.New(problem.BadRequest, "a person's grant has no parent").Try("correct the grant")
		}
		granting := policy.Granting{
			Person:   act.Person.Name,
			Groups:   act.Person.Groups,
			Presence: act.SignOff.Presence,
			Life:     g.Life(),
		}
		return s.accept(b, g, granting, history, &entry.Entry{SignOff: act.SignOff})
	}
}

// accept records a grant whose signature has been checked, after enrolling the grant's agent if that is new.
// e has the proof of the grant, and accept completes that entry.
func (s *State) accept(
	b *entry.Batch, g *grant.Grant, granting policy.Granting, history *ockam.History, e *entry.Entry,
) (*api.Result, *problem.Problem) {
	if refusal := s.mayGrant(g, granting, e.Partner, b.Now); refusal != nil {
		return nil, refusal
	}
	holder := s.byIdentifier[g.Identifier.String()]
	if holder != nil && holder.partner != e.Partner {
		return nil, problem.New(problem.Forbidden,
			"%s is an agent of another organisation than the grant's", holder.name).
			Try("an agent takes grants only at its own server")
	}
	if holder == nil {
		if refusal := enrolWithGrant(b, g, granting.Person, history, e); refusal != nil {
			return nil, refusal
		}
	}

	e.Type = entry.GrantIssued
	e.Agent, e.Identifier = g.Agent, g.Identifier.String()
	e.Person = granting.Person
	e.Grant = g.ID()
	e.Depth = granting.Depth
	e.Detail = g.Scope.String()
	e.Expires = g.Expires
	b.Add(e)

	if g.Parent == "" && conflicts.Touches(s.policy.Policy, g.Scope) {
		s.endConflicting(b)
	}
	return &api.Result{Entry: e.Index, Grant: g.ID(), Enrolled: holder == nil}, nil
}

// enrolWithGrant enrols the agent of a grant. issued is the entry that is about to issue that grant.
func enrolWithGrant(
	b *entry.Batch, g *grant.Grant, owner string, history *ockam.History, issued *entry.Entry,
) *problem.Problem {
	lacksHistory := history == nil || history.Identifier() != g.Identifier
	lacksRun := g.Parent != "" && g.Run == "" && issued.Partner == ""
	if lacksHistory || lacksRun {
		return problem.New(problem.BadRequest,
			"agent %s is new, and the grant came without its change history or its run", g.Agent).
			Try("enrol it with behalf run")
	}
	e := enrolment(g.Agent, owner, history)
	e.Grant = g.ID()
	e.Delegator = issued.Delegator
	e.Partner = issued.Partner
	if g.Parent != "" && g.Run != "" {
		e.Expires = g.Expires // no person named a sub-agent, so a sub-agent does not outlast its grant
	}
	b.Add(e)
	return nil
}

// mayGrant returns why a grant cannot be accepted, or nil. partner is empty for an agent of our own.
func (s *State) mayGrant(g *grant.Grant, granting policy.Granting, partner string, now time.Time) *problem.Problem {
	if refusal := s.checkStale(at(now)); refusal != nil {
		return refusal
	}
	for _, granted := range g.Scope {
		if refusal := s.policy.MayGrant(granted, granting); refusal != nil {
			return refusal
		}
	}
	if refusal := s.policy.Sayable(g.Scope); refusal != nil {
		return refusal
	}
	holding := conflicts.Holding{Grant: g, Person: granting.Person, Partner: partner}
	if refusal := conflicts.Check(s.policy.Policy, holding, holdings(s.activeGrants(now))); refusal != nil {
		return refusal
	}

	holder := s.byIdentifier[g.Identifier.String()]
	switch {
	case !now.Before(g.Expires):
		return problem.New(problem.BadRequest, "the grant had expired when it arrived").
			Try("check the clock, or use a longer --for")
	case s.grants[g.ID()] != nil:
		return problem.New(problem.BadRequest, "there is already a grant %s", g.ID()).Try("sign a new one")
	case holder == nil && partner == "" && s.checkPartnersName(g.Agent) != nil:
		return s.checkPartnersName(g.Agent)
	case holder == nil:
		return cmp.Or(s.nameFree(g.Agent, now, g.Parent == ""), s.nameReserved(g, now))
	case holder.name != g.Agent:
		return problem.New(problem.Conflict, "this identity is already enrolled as %s", holder.name).
			Try("use --agent %s", holder.name)
	case holder.IsSubAgent():
		return problem.New(problem.Forbidden, "%s is a sub-agent, which has one grant only", holder.name).
			Try("choose another name")
	case holder.revoked != nil:
		return holder.revokedProblem()
	default:
		return s.checkOwner(holder, at(now))
	}
}

// endConflicting ends the grants that the catalog does not let be held beside the others.
func (s *State) endConflicting(b *entry.Batch) {
	if len(s.policy.Catalog.Conflicts) == 0 {
		return
	}
	for id, why := range conflicts.Losers(s.policy.Policy, holdings(s.activeGrants(b.Now))) {
		b.Add(s.grants[id].entry(entry.GrantEnded, "", why.Detail))
	}
}

// holdings yields some grants as package conflicts takes them.
func holdings(grants iter.Seq[*Grant]) iter.Seq[conflicts.Holding] {
	return func(yield func(conflicts.Holding) bool) {
		for g := range grants {
			h := conflicts.Holding{
				Grant:   g.Grant,
				Person:  g.person,
				Partner: g.agent.partner,
				Depth:   g.depth,
				Index:   g.index,
			}
			if !yield(h) {
				return
			}
		}
	}
}
