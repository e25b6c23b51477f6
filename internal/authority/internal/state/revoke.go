package state

import (
	"maps"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file takes authority away.

// Revoke revokes an agent, a grant, or all of a person's grants, with all that was delegated from them.
func (s *State) Revoke(b *entry.Batch, act Act[api.Revocation]) (*api.Result, *problem.Problem) {
	r := act.Body
	if !plainReason(r.Reason) {
		return nil, badReason()
	}
	e, concerned, grants, p := s.revocation(r)
	if p == nil && !slices.Contains(concerned, act.Person.Name) {
		p = s.OnlyOwners(act.Person, "revoke what is someone else's")
	}
	if p != nil {
		return nil, p
	}
	// Revoking again must not make the earlier revocation easier to undo.
	if ag := s.agents[r.Agent]; ag != nil && ag.revoked != nil && !s.policy.IsOwner(act.Person) {
		return &api.Result{Entry: ag.revoked.index}, nil
	}
	standing := map[*Grant]bool{}
	for _, g := range grants {
		g.Descend(func(g *Grant) bool {
			if g.Active(b.Now) {
				standing[g] = true
			}
			return standing[g]
		})
	}
	e.By, e.Detail, e.SignOff = act.Person.Name, r.Reason, act.SignOff
	if b.Add(e); r.Person != "" && (s.policy.IdP != nil || s.People().HasAccount(r.Person)) {
		b.Add(&entry.Entry{Type: entry.PersonLoggedOut, Person: r.Person, By: act.Person.Name})
	}
	return &api.Result{Entry: e.Index, Grants: len(standing)}, nil
}

// revocation returns the entry for r, the people besides owners who may sign it,
// and the grants that it reaches.
func (s *State) revocation(r api.Revocation) (e *entry.Entry, concerned []string, grants []*Grant, p *problem.Problem) {
	switch r.Reason = ""; r {
	case api.Revocation{Agent: r.Agent}:
		ag, p := s.AgentNamed(r.Agent)
		if p != nil {
			return nil, nil, nil, p
		}
		return ag.entry(entry.AgentRevoked), []string{ag.owner}, slices.Collect(maps.Values(ag.grants)), nil
	case api.Revocation{Grant: r.Grant}:
		g := s.grants[r.Grant]
		if g == nil {
			return nil, nil, nil, problem.New(problem.NotFound, "there is no grant %q", text.Clip(r.Grant, 64)).Try("behalf agent show NAME lists an agent's grants")
		}
		return g.entry(entry.GrantRevoked, "", ""), []string{g.person, g.agent.owner}, []*Grant{g}, nil
	case api.Revocation{Person: r.Person}:
		for _, g := range s.grants {
			if g.person == r.Person {
				grants = append(grants, g)
			}
		}
		if len(grants) == 0 && !s.People().Knows(r.Person) {
			return nil, nil, nil, problem.New(problem.NotFound, "there is no person %q", text.Clip(r.Person, 64)).Try("behalf policy show lists the people")
		}
		return &entry.Entry{Type: entry.PersonRevoked, Person: r.Person}, []string{r.Person}, grants, nil
	}
	return nil, nil, nil, problem.New(problem.BadRequest, "a revocation names one agent, grant or person").Try("revoke them one at a time")
}

func (s *State) applyPersonRevoked(e *entry.Entry) entry.Retention {
	keep := entry.Retention{Topic: "person/" + e.Person, Until: e.Time}
	for _, g := range s.grants {
		if g.person == e.Person {
			s.end(g, e)
			keep.Until = latest(keep.Until, g.Expires)
		}
	}
	return keep
}

// Reinstate lets a revoked agent be given grants again. The grants that were revoked with the agent stay revoked.
func (s *State) Reinstate(b *entry.Batch, act Act[api.Reinstatement]) (*api.Result, *problem.Problem) {
	ag, p := s.AgentNamed(act.Body.Agent)
	switch {
	case p != nil:
	case ag.revoked == nil:
		p = problem.New(problem.Conflict, "agent %s is not revoked", ag.name).Try("there is nothing to undo")
	case ag.revoked.by != act.Person.Name:
		p = s.OnlyOwners(act.Person, "undo a revocation that is not their own")
	}
	if p != nil {
		return nil, p
	}
	e := ag.entry(entry.AgentReinstated)
	e.By, e.SignOff = act.Person.Name, act.SignOff
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}

// Retire revokes an identity for good, and frees its name for another identity.
func (s *State) Retire(b *entry.Batch, act Act[api.Retirement]) (*api.Result, *problem.Problem) {
	ag, p := s.AgentNamed(act.Body.Agent)
	// Or it would be a way round a revocation.
	if p == nil && (ag.owner != act.Person.Name || ag.revoked != nil && ag.revoked.by != act.Person.Name) {
		p = s.OnlyOwners(act.Person, "retire an agent that is someone else's, or that they did not revoke")
	}
	if p == nil && ag.identifier != act.Body.Identifier {
		p = problem.New(problem.Conflict, "the name %s belongs to another identity", ag.name).Try("see behalf agent show %s", ag.name)
	}
	if p != nil {
		return nil, p
	}
	e := ag.entry(entry.AgentRetired)
	e.By, e.Detail, e.SignOff = act.Person.Name, "it is retired", act.SignOff
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}
