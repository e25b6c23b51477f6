package state

import (
	"slices"
	"time"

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
	t, refusal := s.targetOf(r)
	if refusal == nil && !slices.Contains(t.signers, act.Person.Name) {
		refusal = s.OnlyOwners(act.Person, "revoke what is someone else's")
	}
	if refusal != nil {
		return nil, refusal
	}
	// Revoking again must not make the earlier revocation easier to undo.
	if a := s.agents[r.Agent]; a != nil && a.revoked != nil && !s.policy.IsOwner(act.Person) {
		return &api.Result{Entry: a.revoked.index}, nil
	}

	ended := countActive(t.grants, b.Now)
	e := t.entry
	e.By, e.SignOff = act.Person.Name, act.SignOff
	e.Detail = r.Reason
	b.Add(e)
	if r.Person != "" && (s.policy.IdP != nil || s.People().HasAccount(r.Person)) {
		b.Add(&entry.Entry{Type: entry.PersonLoggedOut, Person: r.Person, By: act.Person.Name})
	}
	return &api.Result{Entry: e.Index, Grants: ended}, nil
}

// countActive counts the active grants among some grants and all that were delegated from those.
func countActive(grants []*Grant, now time.Time) int {
	active := map[*Grant]bool{}
	for _, top := range grants {
		top.Descend(func(g *Grant) bool {
			if g.Active(now) {
				active[g] = true
			}
			return active[g]
		})
	}
	return len(active)
}

// A target is what a revocation names.
type target struct {
	entry   *entry.Entry
	signers []string // the people besides owners who may sign the revocation
	grants  []*Grant // that the revocation reaches
}

func (s *State) targetOf(r api.Revocation) (*target, *problem.Problem) {
	r.Reason = "" // so that r equals a revocation that has just one field
	switch r {
	case api.Revocation{Agent: r.Agent}:
		a, refusal := s.AgentNamed(r.Agent)
		if refusal != nil {
			return nil, refusal
		}
		return &target{
			entry:   a.entry(entry.AgentRevoked),
			signers: []string{a.owner},
			grants:  slices.Collect(a.Grants()),
		}, nil
	case api.Revocation{Grant: r.Grant}:
		g := s.grants[r.Grant]
		if g == nil {
			return nil, problem.New(problem.NotFound, "there is no grant %q", text.Clip(r.Grant, 64)).
				Try("behalf agent show NAME lists an agent's grants")
		}
		e := g.entry(entry.GrantRevoked, "", "")
		return &target{entry: e, signers: []string{g.person, g.agent.owner}, grants: []*Grant{g}}, nil
	case api.Revocation{Person: r.Person}:
		var grants []*Grant
		for _, g := range s.grants {
			if g.person == r.Person {
				grants = append(grants, g)
			}
		}
		if len(grants) == 0 && !s.People().Knows(r.Person) {
			return nil, problem.New(problem.NotFound, "there is no person %q", text.Clip(r.Person, 64)).
				Try("behalf policy show lists the people")
		}
		e := &entry.Entry{Type: entry.PersonRevoked, Person: r.Person}
		return &target{entry: e, signers: []string{r.Person}, grants: grants}, nil
	}
	return nil, problem.New(problem.BadRequest, "a revocation names one agent, grant or person").
		Try("revoke them one at a time")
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
	a, refusal := s.AgentNamed(act.Body.Agent)
	switch {
	case refusal != nil:
	case a.revoked == nil:
		refusal = problem.New(problem.Conflict, "agent %s is not revoked", a.name).Try("there is nothing to undo")
	case a.revoked.by != act.Person.Name:
		refusal = s.OnlyOwners(act.Person, "undo a revocation that is not their own")
	}
	if refusal != nil {
		return nil, refusal
	}

	e := a.entry(entry.AgentReinstated)
	e.By, e.SignOff = act.Person.Name, act.SignOff
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}

// Retire revokes an identity for good, and frees its name for another identity.
func (s *State) Retire(b *entry.Batch, act Act[api.Retirement]) (*api.Result, *problem.Problem) {
	a, refusal := s.AgentNamed(act.Body.Agent)
	// Retiring must not be a way round someone else's revocation.
	if refusal == nil && (a.owner != act.Person.Name || a.revoked != nil && a.revoked.by != act.Person.Name) {
		refusal = s.OnlyOwners(act.Person, "retire an agent that is someone else's, or that they did not revoke")
	}
	if refusal == nil && a.identifier != act.Body.Identifier {
		refusal = problem.New(problem.Conflict, "the name %s belongs to another identity", a.name).
			Try("see behalf agent show %s", a.name)
	}
	if refusal != nil {
		return nil, refusal
	}

	e := a.entry(entry.AgentRetired)
	e.By, e.SignOff = act.Person.Name, act.SignOff
	e.Detail = "it is retired"
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}
