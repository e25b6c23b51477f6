package state

import (
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file takes people's answers to held requests.

// A Confirmation is the IdP's word that an approver has accepted on their device too. It
// says nothing of what they accepted, so it only ever adds to their sign-off.
type Confirmation struct {
	Ways  []string
	Token string // that CIBA gave
}

// AnswerWith returns the rule that records an approval or a denial. Approving forwards nothing: the request is
// decided again, and must pass everything else. unconfirmed says why a confirmation failed, or is nil.
func AnswerWith(confirmed Confirmation, unconfirmed *problem.Problem) Rule[api.Answer] {
	return func(s *State, b *entry.Batch, act Act[api.Answer]) (*api.Result, *problem.Problem) {
		p, answer, v := s.policy, act.Body, newVote(act.Person, b.Now, act.SignOff.Presence)
		v.confirmed = confirmed.Ways
		ap := s.approvals[answer.Fingerprint]
		switch {
		case ap == nil || ap.id != answer.Approval || !ap.isOpen(b.Now) || !ap.concerns(p, act.Person, b.Now):
			return nil, NoApproval(answer.Approval)
		case !plainReason(answer.Reason):
			return nil, badReason()
		case unconfirmed != nil:
			return nil, unconfirmed
		case answer.Approve && !ap.helps(p, v):
			return nil, problem.New(problem.Forbidden, "an approval by %s would not count: %s", act.Person.Name, ap.whyNot(p, v)).
				Try("behalf approval list says who is needed")
		}
		e := ap.newEntry(entry.ApprovalDenied, answer.Reason)
		if e.By, e.SignOff, e.Groups, e.Confirmed = act.Person.Name, act.SignOff, v.groups, v.confirmed; confirmed.Token != "" {
			e.Evidence = e.Attach([]byte(confirmed.Token))
		}
		result := new(api.Result)
		if answer.Approve {
			// A client that has given up gets as long again to come back.
			after := *ap
			after.votes = append(slices.Clip(ap.votes), v)
			if e.Type, result.Released = entry.ApprovalGiven, after.lackingClass(p, ap.classes(p)) == nil; result.Released {
				e.Expires = b.Now.Add(ap.entry.Expires.Sub(ap.entry.Time))
			}
		}
		b.Add(e)
		result.Entry = e.Index
		return result, nil
	}
}

// helps reports whether a vote would bring some class nearer to its quorum.
func (ap *Approval) helps(p *policy.Version, v vote) bool {
	return slices.ContainsFunc(ap.classes(p), func(c *policy.Class) bool {
		return ap.counts(p, c, v) && !slices.Contains(ap.approvers(p, c), v.person)
	})
}

// concerns reports whether a person may deny the request: those who may approve
// it, its own person, and owners.
func (ap *Approval) concerns(p *policy.Version, person *signoff.Person, now time.Time) bool {
	return p.IsOwner(person) || person.Name == ap.grant.person || slices.ContainsFunc(ap.classes(p), func(c *policy.Class) bool {
		return person.HasRole(c.Approval.RolesAfter(now.Sub(ap.entry.Time)))
	})
}

func (ap *Approval) whyNot(p *policy.Version, v vote) string {
	for _, c := range ap.classes(p) {
		switch {
		case slices.Contains(ap.approvers(p, c), v.person):
			return "they have approved it already"
		case c.Approval.ExcludeGrantor && v.person == ap.grant.person:
			return "they signed its grant, and class " + c.Name + " needs someone else"
		case c.RequirePresence && !v.presence:
			return "class " + c.Name + " needs a touch of a security key, a passkey or a login"
		}
	}
	return "they have none of the roles"
}

func NoApproval(id string) *problem.Problem {
	return problem.New(problem.NotFound, "no request waits for you under %q: it may have been answered, or have timed out", text.Clip(id, 64)).
		Try("behalf approval list shows those that do")
}

// ConfirmationsFor returns the ways in which the IdP must confirm an answer, for the answer to count.
func (s *State) ConfirmationsFor(who *Signer, answer api.Answer, now time.Time) []string {
	ap := s.approvals[answer.Fingerprint]
	if ap == nil || ap.id != answer.Approval || !ap.isOpen(now) || !answer.Approve {
		return nil
	}
	return ap.wanted(s.policy, newVote(who.Person, now, who.SignOff.Presence))
}

// wanted returns the confirmations that a vote must have, to count wherever it could.
func (ap *Approval) wanted(p *policy.Version, v vote) (ways []string) {
	v.confirmed = []string{policy.Push, policy.CIBA}
	for _, c := range ap.classes(p) {
		if way := c.Approval.Confirm; way != "" && ap.counts(p, c, v) && !slices.Contains(ap.approvers(p, c), v.person) && !slices.Contains(ways, way) {
			ways = append(ways, way)
		}
	}
	return ways
}
