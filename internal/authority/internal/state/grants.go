package state

import (
	"cmp"
	"slices"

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

// accept records a grant whose signature has been checked, and e with it, after
// enrolling its agent if that is new. It serves people's grants and agents' alike.
func (s *State) accept(b *entry.Batch, g *grant.Grant, granting policy.Granting, history *ockam.History, e *entry.Entry) (*api.Result, *problem.Problem) {
	if p := s.mayGrant(b, g, granting, e.Partner); p != nil {
		return nil, p
	}
	identifier := g.Identifier.String()
	if holder := s.byIdentifier[identifier]; holder != nil && holder.partner != e.Partner {
		return nil, problem.New(problem.Forbidden, "%s is an agent of another organisation than the grant's", holder.name).Try("an agent takes grants only at its own server")
	}
	result := &api.Result{Grant: g.ID(), Enrolled: s.byIdentifier[identifier] == nil}
	if result.Enrolled {
		if history == nil || history.Identifier() != g.Identifier || g.Parent != "" && g.Run == "" && e.Partner == "" {
			return nil, problem.New(problem.BadRequest, "agent %s is new, and the grant came without its change history or its run", g.Agent).
				Try("enrol it with behalf run")
		}
		enrolled := enrolment(g.Agent, granting.Person, history)
		if enrolled.Grant, enrolled.Delegator, enrolled.Partner = g.ID(), e.Delegator, e.Partner; g.Parent != "" && g.Run != "" {
			enrolled.Expires = g.Expires // no person named it, so it does not outlast its grant
		}
		b.Add(enrolled)
	}
	e.Type, e.Agent, e.Identifier, e.Person = entry.GrantIssued, g.Agent, identifier, granting.Person
	e.Grant, e.Depth, e.Detail, e.Expires = g.ID(), granting.Depth, g.Scope.String(), g.Expires
	b.Add(e)
	if g.Parent == "" && slices.ContainsFunc(s.policy.Catalog.Conflicts, func(c *policy.Conflict) bool { return c.Held(g.Scope) > 0 }) {
		s.endConflicting(b)
	}
	result.Entry = e.Index
	return result, nil
}

func (s *State) mayGrant(b *entry.Batch, g *grant.Grant, granting policy.Granting, partner string) *problem.Problem {
	if p := s.checkStale(at(b.Now)); p != nil {
		return p
	}
	for _, sc := range g.Scope {
		if p := s.policy.MayGrant(sc, granting); p != nil {
			return p
		}
	}
	if p := cmp.Or(s.policy.Sayable(g.Scope), conflictOf(s.policy.Policy, g, granting.Person, partner, s.rivals(g, b.Now))); p != nil {
		return p
	}
	switch holder := s.byIdentifier[g.Identifier.String()]; {
	case !b.Now.Before(g.Expires):
		return problem.New(problem.BadRequest, "the grant had expired when it arrived").Try("check the clock, or use a longer --for")
	case s.grants[g.ID()] != nil:
		return problem.New(problem.BadRequest, "there is already a grant %s", g.ID()).Try("sign a new one")
	case holder == nil && partner == "" && s.checkPartnersName(g.Agent) != nil:
		return s.checkPartnersName(g.Agent)
	case holder == nil:
		return cmp.Or(s.nameFree(g.Agent, b.Now, g.Parent == ""), s.nameReserved(g, b.Now))
	case holder.name != g.Agent:
		return problem.New(problem.Conflict, "this identity is already enrolled as %s", holder.name).Try("use --agent %s", holder.name)
	case holder.IsSubAgent():
		return problem.New(problem.Forbidden, "%s is a sub-agent, which has one grant only", holder.name).Try("choose another name")
	case holder.revoked != nil:
		return holder.revokedProblem()
	default:
		return s.checkOwner(holder, at(b.Now))
	}
}
