package authority

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// reviewNotice is how long before a review is due that people are told.
const reviewNotice = 14 * 24 * time.Hour

func (s *state) reviewDue(a *agent) time.Time { return a.reviewed.Add(s.policy.Matrix.ReviewEvery) }

func (s *state) dueSoon(a *agent, now time.Time) bool {
	return !a.ephemeral() && a.revoked == nil && s.reviewDue(a).Sub(now) < min(reviewNotice, s.policy.Matrix.ReviewEvery/4)
}

func (s *state) needsReview(a *agent, now time.Time) bool {
	return s.dueSoon(a, now) || !a.ephemeral() && a.revoked == nil && s.ownerLeft(a)
}

func (s *state) ownerLeft(a *agent) bool {
	if listed := s.policy.People.Named(a.owner); listed != nil && len(listed.Roles) > 0 {
		return false
	}
	owner := s.personOf(signatory{a.owner, true})
	return owner == nil || len(owner.Roles) == 0
}

// unanswered returns why nobody stands behind an agent now, or nil. A sub-agent has those above it.
func (s *state) unanswered(a *agent, now time.Time) *problem.Problem {
	switch {
	case a.ephemeral():
	case s.ownerLeft(a):
		return inadmissible("agent %s has lapsed: its owner, %s, no longer has a role", a.name, a.owner).By("review").
			Try("an owner of the policy can hand it on: behalf agent review %s --keep --owner NAME", a.name)
	case !now.Before(s.reviewDue(a)):
		return inadmissible("agent %s has lapsed: its review was due on %s", a.name, s.reviewDue(a).Format(time.DateOnly)).By("review").
			Try("%s can keep or retire it: behalf agent review %s", a.owner, a.name)
	}
	return nil
}

// Review records that a person keeps an agent until its next review.
func (a *Authority) Review(ctx context.Context, s *Signed[api.Review]) (*api.Result, error) {
	return enact(ctx, a, s, (*state).review)
}

func (s *state) review(b *entry.Batch, person *signoff.Person, signed *Signed[api.Review]) (*api.Result, *problem.Problem) {
	r := signed.body
	a, p := s.agentNamed(r.Agent)
	if p == nil && (a.owner != person.Name || r.Owner != person.Name) {
		p = s.onlyOwners(person, "review someone else's agent, or hand one on")
	}
	switch {
	case p != nil:
		return nil, p
	case a.ephemeral() || a.identifier != r.Identifier:
		return nil, problem.New(problem.Conflict, "%s is a sub-agent, or the name belongs to another identity", a.name).Try("see behalf agent show %s", a.name)
	case s.ownerLeft(&agent{owner: r.Owner}):
		return nil, problem.New(problem.BadRequest, "the person %q has no role, so cannot own an agent", text.Clip(r.Owner, 64)).Try("name someone who has one")
	}
	e := a.entry(entry.AgentReviewed)
	e.Person, e.By, e.SignOff = r.Owner, person.Name, signed.signOff
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}

// addFit compares what a described agent is granted, or else was last, with what it has used.
func (a *Authority) addFit(ctx context.Context, d *api.Agent) error {
	return a.ledger.Append(ctx, func(*entry.Batch) error { // a profile is the sequencer's
		ag := a.state.byIdentifier[d.Identifier]
		if ag == nil || ag.ephemeral() {
			return nil
		}
		var granted scope.Set
		for _, g := range d.Grants {
			granted = append(granted, g.Scope...)
		}
		if len(granted) == 0 {
			granted = slices.Clone(ag.profile.Granted)
		}
		slices.SortFunc(granted, func(x, y scope.Scope) int { return cmp.Compare(x.String(), y.String()) })
		d.Fit = ag.profile.Fit(slices.CompactFunc(granted, func(x, y scope.Scope) bool { return x.String() == y.String() }))
		return nil
	})
}
