package authority

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// Grant accepts a person's grant. If its agent is new, the same sign-off enrols
// it, with the person as its owner.
func (a *Authority) Grant(ctx context.Context, s *Signed[grant.Terms], enrolment *api.Enrolment) (*api.Result, error) {
	history, _ := keys.ParseHistory(enrolment.History) // needed only for a new agent
	a.mu.RLock()
	subject := a.state.subjectOf(s.person.Name)
	a.mu.RUnlock()
	if s.account != nil {
		subject = s.account.Subject
	}
	// Or the first requests would find the risk unknown.
	soon, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	a.readRisk(soon, s.under.IdP, s.person.Name, subject)
	return enact(ctx, a, s, grantTo(history))
}

// grantTo takes the change history of an agent that may be new.
func grantTo(history *ockam.History) change[grant.Terms] {
	return func(s *state, b *entry.Batch, person *signoff.Person, signed *Signed[grant.Terms]) (*api.Result, *problem.Problem) {
		g, err := grant.Parse(signed.signOff.Statement)
		if err != nil {
			return nil, problem.New(problem.BadRequest, "%v", err).Try("correct the grant")
		}
		if g.Parent != "" {
			return nil, problem.New(problem.BadRequest, "a person's grant has no parent").Try("correct the grant")
		}
		by := policy.Granting{Person: person.Name, Groups: person.Groups, Presence: signed.signOff.Presence, Life: g.Life()}
		return s.accept(b, g, by, history, &entry.Entry{SignOff: signed.signOff})
	}
}

// accept records a grant whose signature has been checked, and e with it, after
// enrolling its agent if that is new. It serves people's grants and agents' alike.
func (s *state) accept(b *entry.Batch, g *grant.Grant, granting policy.Granting, history *ockam.History, e *entry.Entry) (*api.Result, *problem.Problem) {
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

func enrolment(name, owner string, history *ockam.History) *entry.Entry {
	// Nothing has been shown about how the key is kept, so nothing is assumed.
	return &entry.Entry{Type: entry.AgentEnrolled, Agent: name, Identifier: history.Identifier().String(), Person: owner,
		Assurance: string(policy.Software), Basis: basisNone, History: keys.FormatHistory(history)}
}

func (s *state) mayGrant(b *entry.Batch, g *grant.Grant, granting policy.Granting, partner string) *problem.Problem {
	if p := s.staleProblem(b.Now); p != nil {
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
	case holder == nil && partner == "" && s.nameAbroad(g.Agent) != nil:
		return s.nameAbroad(g.Agent)
	case holder == nil:
		return cmp.Or(s.nameFree(g.Agent, b.Now, g.Parent == ""), s.nameReserved(g, b.Now))
	case holder.name != g.Agent:
		return problem.New(problem.Conflict, "this identity is already enrolled as %s", holder.name).Try("use --agent %s", holder.name)
	case holder.ephemeral():
		return problem.New(problem.Forbidden, "%s is a sub-agent, which has one grant only", holder.name).Try("choose another name")
	case holder.revoked != nil:
		return holder.revokedProblem()
	default:
		return s.unanswered(holder, b.Now)
	}
}

// nameFree returns why a new agent cannot have a name, or nil. That of a sub-agent
// is free once its grant is over, though if it was revoked, only for a person.
func (s *state) nameFree(name string, now time.Time, byPerson bool) *problem.Problem {
	switch named := s.agents[name]; {
	case named == nil:
	case !named.gone(now):
		return problem.New(problem.Conflict, "the name %s belongs to another identity, whose owner is %s", name, named.owner).
			Try("choose another name with --agent")
	case named.revoked != nil && !byPerson:
		return named.revokedProblem()
	}
	return nil
}

// nameReserved keeps a grant from enrolling an agent under a name that is meant for another.
func (s *state) nameReserved(g *grant.Grant, now time.Time) *problem.Problem {
	for _, i := range s.invitations {
		if i.agent == g.Agent && now.Before(i.expires) {
			return problem.New(problem.Conflict, "there is an open ticket for the name %s", g.Agent).
				Try("redeem it with behalf agent join first, or choose another name")
		}
	}
	if g.Parent != "" && len(s.policy.Tools.ServedBy(g.Agent)) > 0 {
		return problem.New(problem.Conflict, "the name %s is that of a tool's agent", g.Agent).Try("choose another name")
	}
	return nil
}

func (a *agent) ephemeral() bool { return !a.until.IsZero() }

// gone reports whether a is a sub-agent whose grant is over.
func (a *agent) gone(now time.Time) bool {
	for _, g := range a.grants {
		if g.stands(now) {
			return false
		}
	}
	return a.ephemeral()
}

// Revoke revokes an agent, a grant, or all of a person's grants, with all that was
// delegated from them. When it returns, no later entry allows what they allowed,
// and their open requests are cancelled.
func (a *Authority) Revoke(ctx context.Context, s *Signed[api.Revocation]) (*api.Result, error) {
	return enact(ctx, a, s, (*state).revoke)
}

func (s *state) revoke(b *entry.Batch, person *signoff.Person, signed *Signed[api.Revocation]) (*api.Result, *problem.Problem) {
	r := signed.body
	if !plainReason(r.Reason) {
		return nil, badReason()
	}
	e, concerned, grants, p := s.revocation(r)
	if p == nil && !slices.Contains(concerned, person.Name) {
		p = s.onlyOwners(person, "revoke what is someone else's")
	}
	if p != nil {
		return nil, p
	}
	// Revoking again must not make the earlier revocation easier to undo.
	if ag := s.agents[r.Agent]; ag != nil && ag.revoked != nil && !s.policy.IsOwner(person) {
		return &api.Result{Entry: ag.revoked.index}, nil
	}
	standing := map[*held]bool{}
	for _, g := range grants {
		g.descend(func(g *held) bool {
			if g.stands(b.Now) {
				standing[g] = true
			}
			return standing[g]
		})
	}
	e.By, e.Detail, e.SignOff = person.Name, r.Reason, signed.signOff
	if b.Add(e); r.Person != "" && (s.policy.IdP != nil || s.accounts[r.Person] != nil) {
		b.Add(&entry.Entry{Type: entry.PersonLoggedOut, Person: r.Person, By: person.Name})
	}
	return &api.Result{Entry: e.Index, Grants: len(standing)}, nil
}

func plainReason(s string) bool { return len(s) <= 500 && text.Plain(s) }

func badReason() *problem.Problem {
	return problem.New(problem.BadRequest, "a reason is one line of at most 500 bytes").Try("shorten it")
}

// revocation returns the entry for r, the people besides owners who may sign it,
// and the grants that it reaches.
func (s *state) revocation(r api.Revocation) (e *entry.Entry, concerned []string, grants []*held, p *problem.Problem) {
	switch r.Reason = ""; r {
	case api.Revocation{Agent: r.Agent}:
		ag, p := s.agentNamed(r.Agent)
		if p != nil {
			return nil, nil, nil, p
		}
		return ag.entry(entry.AgentRevoked), []string{ag.owner}, slices.Collect(maps.Values(ag.grants)), nil
	case api.Revocation{Grant: r.Grant}:
		g := s.grants[r.Grant]
		if g == nil {
			return nil, nil, nil, problem.New(problem.NotFound, "there is no grant %q", text.Clip(r.Grant, 64)).Try("behalf agent show NAME lists an agent's grants")
		}
		return g.entry(entry.GrantRevoked, "", ""), []string{g.person, g.agent.owner}, []*held{g}, nil
	case api.Revocation{Person: r.Person}:
		for _, g := range s.grants {
			if g.person == r.Person {
				grants = append(grants, g)
			}
		}
		if len(grants) == 0 && s.policy.People.Named(r.Person) == nil && s.accounts[r.Person] == nil {
			return nil, nil, nil, problem.New(problem.NotFound, "there is no person %q", text.Clip(r.Person, 64)).Try("behalf policy show lists the people")
		}
		return &entry.Entry{Type: entry.PersonRevoked, Person: r.Person}, []string{r.Person}, grants, nil
	}
	return nil, nil, nil, problem.New(problem.BadRequest, "a revocation names one agent, grant or person").Try("revoke them one at a time")
}

func (a *agent) entry(typ string) *entry.Entry {
	return &entry.Entry{Type: typ, Agent: a.name, Identifier: a.identifier, Person: a.owner}
}

func (s *state) agentNamed(name string) (*agent, *problem.Problem) {
	if ag := s.agents[name]; ag != nil {
		return ag, nil
	}
	return nil, noAgent(name)
}

func noAgent(name string) *problem.Problem {
	return problem.New(problem.NotFound, "there is no agent %q", text.Clip(name, 64)).Try("behalf agent list shows the agents")
}

// Reinstate lets a revoked agent be given grants again. Those that were revoked
// with it stay revoked.
func (a *Authority) Reinstate(ctx context.Context, s *Signed[api.Reinstatement]) (*api.Result, error) {
	return enact(ctx, a, s, (*state).reinstate)
}

func (s *state) reinstate(b *entry.Batch, person *signoff.Person, signed *Signed[api.Reinstatement]) (*api.Result, *problem.Problem) {
	ag, p := s.agentNamed(signed.body.Agent)
	switch {
	case p != nil:
	case ag.revoked == nil:
		p = problem.New(problem.Conflict, "agent %s is not revoked", ag.name).Try("there is nothing to undo")
	case ag.revoked.by != person.Name:
		p = s.onlyOwners(person, "undo a revocation that is not their own")
	}
	if p != nil {
		return nil, p
	}
	e := ag.entry(entry.AgentReinstated)
	e.By, e.SignOff = person.Name, signed.signOff
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}
