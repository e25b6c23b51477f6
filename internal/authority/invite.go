package authority

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// MaxInvitation is the longest that a ticket may last.
const MaxInvitation = 7 * 24 * time.Hour

type invitation struct {
	agent string
	signatory
	expires time.Time
}

// mayEnrol reports whether a person could grant anything, as one must to own an agent.
func (s *state) mayEnrol(person *signoff.Person) bool {
	return s.policy.IsOwner(person) || slices.ContainsFunc(s.policy.Matrix.Classes, func(c *policy.Class) bool { return person.HasRole(c.Accountable) })
}

// Invite lets the holder of a secret enrol one agent, of which the person will be
// the owner. It gives no authority.
func (a *Authority) Invite(ctx context.Context, s *Signed[api.Invitation]) (*api.Result, error) {
	return enact(ctx, a, s, (*state).invite)
}

func (s *state) invite(b *entry.Batch, person *signoff.Person, signed *Signed[api.Invitation]) (*api.Result, *problem.Problem) {
	i := signed.body
	switch left := i.Expires.Sub(b.Now); {
	case !s.mayEnrol(person):
		return nil, problem.New(problem.Forbidden, "%s is accountable for nothing, so cannot own an agent", person.Name).Try("ask %s", s.policy.OwnerNames())
	case !text.IsName(i.Agent) || len(i.Secret) != 64 || s.invitations[i.Secret] != nil:
		return nil, problem.New(problem.BadRequest, "an agent's name is %s, and each invitation has a secret of its own", text.NameRule).Try("choose another name")
	case left <= 0 || left > MaxInvitation+signoff.MaxSkew:
		return nil, problem.New(problem.BadRequest, "a ticket lasts from now to at most %s", text.Duration(MaxInvitation)).Try("change --for, or check the clock")
	}
	if p := cmp.Or(s.nameFree(i.Agent, b.Now, true), s.nameAbroad(i.Agent)); p != nil {
		return nil, p.Try("choose another name")
	}
	e := &entry.Entry{Type: entry.AgentInvited, Agent: i.Agent, Person: person.Name, Invitation: i.Secret, Expires: i.Expires, SignOff: signed.signOff}
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}

// Join enrols the identity that a channel has proved, if it holds an open ticket.
// Anyone can call it, so a refusal is not recorded.
func (a *Authority) Join(ctx context.Context, history *ockam.History, j *api.Join) error {
	join := func(b *entry.Batch) error {
		if refusal := a.state.join(b, history, j.Agent, codec.Hash([]byte(j.Secret))); refusal != nil {
			return refusal
		}
		return nil
	}
	// Looking first keeps strangers out of the log's batches.
	err := a.Sync(ctx)
	if err != nil {
		return err
	}
	a.mu.RLock()
	due := entry.Rehearse(a.now(), func(b *entry.Batch) { err = join(b) })
	a.mu.RUnlock()
	if len(due) == 0 {
		return err
	}
	return a.ledger.Append(ctx, join)
}

func (s *state) join(b *entry.Batch, history *ockam.History, name, hash string) *problem.Problem {
	i, known := s.invitations[hash], s.byIdentifier[history.Identifier().String()]
	switch {
	case known != nil && known.retired:
		return known.revokedProblem()
	case known != nil && known.name == name && !known.ephemeral():
		return nil // it is trying again, having missed the answer
	case known != nil:
		return problem.New(problem.Conflict, "this identity is already enrolled as %s", known.name).Try("join from another home")
	case i == nil || i.agent != name || !b.Now.Before(i.expires) || !s.mayEnrol(s.personOf(i.signatory)):
		return problem.New(problem.Forbidden, "the ticket has been used, has expired, or was never valid").Try("ask for a new one: behalf agent invite")
	}
	if p := s.nameFree(i.agent, b.Now, true); p != nil {
		return p.Try("ask for a ticket with another name")
	}
	e := enrolment(i.agent, i.person, history)
	e.Invitation = hash
	b.Add(e)
	return nil
}
