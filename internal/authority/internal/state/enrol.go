package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/evidence"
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

// This file enrols agents, by a ticket or with their first grant, and keeps their names apart.

// MaxInvitation is the longest that a ticket may last.
const MaxInvitation = 7 * 24 * time.Hour

type invitation struct {
	agent string
	signatory
	expires time.Time
}

func (s *State) applyInvitation(e *entry.Entry) entry.Retention {
	s.invitations[e.Invitation] = &invitation{
		agent:     e.Agent,
		signatory: signatoryOf(e.Person, e.SignOff),
		expires:   e.Expires,
	}
	return entry.Retention{Topic: "invitation/" + e.Invitation, Until: e.Expires}
}

// mayEnrol reports whether a person could grant anything, as they must to own an agent.
func (s *State) mayEnrol(person *signoff.Person) bool {
	isAccountable := func(c *policy.Class) bool { return person.HasRole(c.Accountable) }
	return s.policy.IsOwner(person) || slices.ContainsFunc(s.policy.Matrix.Classes, isAccountable)
}

// Invite lets the holder of a secret enrol one agent, of which the signer will be the owner. It gives no authority.
func (s *State) Invite(b *entry.Batch, act Act[api.Invitation]) (*api.Result, *problem.Problem) {
	i := act.Body
	left := i.Expires.Sub(b.Now)
	switch {
	case !s.mayEnrol(act.Person):
		return nil, problem.New(problem.Forbidden,
			"%s is accountable for nothing, so cannot own an agent", act.Person.Name).
			Try("ask %s", s.policy.OwnerNames())
	case !text.IsName(i.Agent) || len(i.Secret) != 64 || s.invitations[i.Secret] != nil:
		return nil, problem.New(problem.BadRequest,
			"an agent's name is %s, and each invitation has a secret of its own", text.NameRule).
			Try("choose another name")
	case left <= 0 || left > MaxInvitation+signoff.MaxSkew:
		return nil, problem.New(problem.BadRequest,
			"a ticket lasts from now to at most %s", text.Duration(MaxInvitation)).
			Try("change --for, or check the clock")
	}
	if refusal := cmp.Or(s.nameFree(i.Agent, b.Now, true), s.checkPartnersName(i.Agent)); refusal != nil {
		return nil, refusal.Try("choose another name")
	}

	e := &entry.Entry{
		Type:       entry.AgentInvited,
		Agent:      i.Agent,
		Person:     act.Person.Name,
		Invitation: i.Secret,
		Expires:    i.Expires,
		SignOff:    act.SignOff,
	}
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}

// Join enrols an identity whose holder has shown the secret of an open ticket. hash is the hash of that secret.
func (s *State) Join(b *entry.Batch, history *ockam.History, name, hash string) *problem.Problem {
	i := s.invitations[hash]
	known := s.byIdentifier[history.Identifier().String()]
	switch {
	case known != nil && known.retired:
		return known.revokedProblem()
	case known != nil && known.name == name && !known.IsSubAgent():
		return nil // the agent is trying again, having missed the answer
	case known != nil:
		return problem.New(problem.Conflict, "this identity is already enrolled as %s", known.name).
			Try("join from another home")
	case i == nil || i.agent != name || !b.Now.Before(i.expires) || !s.mayEnrol(s.personOf(i.signatory)):
		return problem.New(problem.Forbidden, "the ticket has been used, has expired, or was never valid").
			Try("ask for a new one: behalf agent invite")
	}
	if refusal := s.nameFree(i.agent, b.Now, true); refusal != nil {
		return refusal.Try("ask for a ticket with another name")
	}

	e := enrolment(i.agent, i.person, history)
	e.Invitation = hash
	b.Add(e)
	return nil
}

func enrolment(name, owner string, history *ockam.History) *entry.Entry {
	// Nothing has been shown about how the key is kept, so nothing is assumed.
	return &entry.Entry{
		Type:       entry.AgentEnrolled,
		Agent:      name,
		Identifier: history.Identifier().String(),
		Person:     owner,
		Assurance:  string(policy.Software),
		Basis:      evidence.BasisNone,
		History:    keys.FormatHistory(history),
	}
}

// nameFree returns why a new agent cannot have a name, or nil. The name of a sub-agent is free once its grant is over.
// If the sub-agent was revoked, only a person can give its name out again.
func (s *State) nameFree(name string, now time.Time, byPerson bool) *problem.Problem {
	named := s.agents[name]
	switch {
	case named == nil:
	case !named.IsGone(now):
		return problem.New(problem.Conflict,
			"the name %s belongs to another identity, whose owner is %s", name, named.owner).
			Try("choose another name with --agent")
	case named.revoked != nil && !byPerson:
		return named.revokedProblem()
	}
	return nil
}

// nameReserved keeps a grant from enrolling an agent under a name that is meant for another.
func (s *State) nameReserved(g *grant.Grant, now time.Time) *problem.Problem {
	for _, i := range s.invitations {
		if i.agent == g.Agent && now.Before(i.expires) {
			return problem.New(problem.Conflict, "there is an open ticket for the name %s", g.Agent).
				Try("redeem it with behalf agent join first, or choose another name")
		}
	}
	if g.Parent != "" && len(s.policy.Tools.ServedBy(g.Agent)) > 0 {
		return problem.New(problem.Conflict, "the name %s is that of a tool's agent", g.Agent).
			Try("choose another name")
	}
	return nil
}
