package state

import (
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file has a person answer for each agent, and say so again from time to time.

// reviewNotice is how long before a review is due that people are told.
const reviewNotice = 14 * 24 * time.Hour

func (s *State) reviewDue(a *Agent) time.Time { return a.reviewed.Add(s.policy.Matrix.ReviewEvery) }

func (s *State) dueSoon(a *Agent, now time.Time) bool {
	notice := min(reviewNotice, s.policy.Matrix.ReviewEvery/4)
	return !a.IsSubAgent() && a.revoked == nil && s.reviewDue(a).Sub(now) < notice
}

// NeedsReview reports whether an agent's review is due or near, or its owner has left.
func (s *State) NeedsReview(a *Agent, now time.Time) bool {
	return s.dueSoon(a, now) || !a.IsSubAgent() && a.revoked == nil && s.hasNoRole(a.owner)
}

// hasNoRole reports whether a person has no role, either in the policy or through their groups.
func (s *State) hasNoRole(name string) bool {
	if listed := s.policy.People.Named(name); listed != nil && len(listed.Roles) > 0 {
		return false
	}
	person := s.personOf(signatory{person: name, byLogin: true})
	return person == nil || len(person.Roles) == 0
}

// Review records that a person keeps an agent until its next review.
func (s *State) Review(b *entry.Batch, act Act[api.Review]) (*api.Result, *problem.Problem) {
	r := act.Body
	a, refusal := s.AgentNamed(r.Agent)
	if refusal == nil && (a.owner != act.Person.Name || r.Owner != act.Person.Name) {
		refusal = s.OnlyOwners(act.Person, "review someone else's agent, or hand one on")
	}
	switch {
	case refusal != nil:
		return nil, refusal
	case a.IsSubAgent() || a.identifier != r.Identifier:
		return nil, problem.New(problem.Conflict, "%s is a sub-agent, or the name belongs to another identity", a.name).
			Try("see behalf agent show %s", a.name)
	case s.hasNoRole(r.Owner):
		return nil, problem.New(problem.BadRequest,
			"the person %q has no role, so cannot own an agent", text.Clip(r.Owner, 64)).
			Try("name someone who has one")
	}

	e := a.entry(entry.AgentReviewed)
	e.Person = r.Owner
	e.By, e.SignOff = act.Person.Name, act.SignOff
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}
