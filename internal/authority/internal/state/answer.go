package state

import (
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/quorum"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file takes people's answers to held requests.

// A Confirmation is the IdP's word that an approver has accepted on their device too. A confirmation
// says nothing of what they accepted, so it only ever adds to their sign-off.
type Confirmation struct {
	Ways  []string
	Token string // that CIBA gave
}

// AnswerWith returns the rule that records an approval or a denial. Approving forwards nothing: the request is
// decided again, and must pass everything else. unconfirmed says why a confirmation failed, or is nil.
func AnswerWith(confirmed Confirmation, unconfirmed *problem.Problem) Rule[api.Answer] {
	return func(s *State, b *entry.Batch, act Act[api.Answer]) (*api.Result, *problem.Problem) {
		answer := act.Body
		vote := quorum.NewVote(act.Person, b.Now, act.SignOff.Presence)
		vote.Confirmed = confirmed.Ways
		ap := s.answered(answer, b.Now)
		switch {
		case ap == nil || !ap.poll.Concerns(s.policy, act.Person, b.Now):
			return nil, NoApproval(answer.Approval)
		case !plainReason(answer.Reason):
			return nil, badReason()
		case unconfirmed != nil:
			return nil, unconfirmed
		case answer.Approve && !ap.poll.Helps(s.policy, vote):
			why := ap.poll.WhyNot(s.policy, vote)
			return nil, problem.New(problem.Forbidden, "an approval by %s would not count: %s", act.Person.Name, why).
				Try("behalf approval list says who is needed")
		}

		e := ap.newEntry(entry.ApprovalDenied, answer.Reason)
		e.By, e.SignOff = act.Person.Name, act.SignOff
		e.Groups = vote.Groups
		e.Confirmed = vote.Confirmed
		if confirmed.Token != "" {
			e.Evidence = e.Attach([]byte(confirmed.Token))
		}
		if answer.Approve {
			e.Type = entry.ApprovalGiven
		}
		released := answer.Approve && ap.poll.With(vote).IsMet(s.policy)
		if released { // a client that has given up gets as long again to come back
			e.Expires = b.Now.Add(ap.entry.Expires.Sub(ap.entry.Time))
		}
		b.Add(e)
		return &api.Result{Entry: e.Index, Released: released}, nil
	}
}

// answered returns the open approval that an answer names, or nil.
func (s *State) answered(answer api.Answer, now time.Time) *Approval {
	ap := s.approvals[answer.Fingerprint]
	if ap == nil || ap.id != answer.Approval || !ap.isOpen(now) {
		return nil
	}
	return ap
}

// NoApproval says that no open approval has an ID, or none that concerns the person who asks.
func NoApproval(id string) *problem.Problem {
	return problem.New(problem.NotFound,
		"no request waits for you under %q: it may have been answered, or have timed out", text.Clip(id, 64)).
		Try("behalf approval list shows those that do")
}

// ConfirmationsFor returns the ways in which the IdP must confirm an answer, for the answer to count.
func (s *State) ConfirmationsFor(who *Signer, answer api.Answer, now time.Time) []string {
	ap := s.answered(answer, now)
	if ap == nil || !answer.Approve {
		return nil
	}
	return ap.poll.Confirmations(s.policy, quorum.NewVote(who.Person, now, who.SignOff.Presence))
}
