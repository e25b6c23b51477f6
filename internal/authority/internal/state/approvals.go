package state

import (
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/quorum"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file keeps approvals. Package quorum counts their votes.

// An Approval belongs to a request's fingerprint, not to a connection. So an approval outlasts a restart,
// and a client that retries finds the approval again.
type Approval struct {
	id, fingerprint string
	grant           *Grant
	entry           *entry.Entry // that held the request
	expires         time.Time
	poll            quorum.Poll
	escalated       bool
	denied          *ending
}

func (ap *Approval) topic() string { return "approval/" + ap.id }

// isOpen reports whether the approval can still be given or used.
func (ap *Approval) isOpen(now time.Time) bool {
	return ap.denied == nil && now.Before(ap.expires) && ap.grant.Active(now)
}

// pending reports whether the approval still waits for someone.
func (ap *Approval) pending(p *policy.Version, now time.Time) bool {
	return ap.isOpen(now) && !ap.poll.IsMet(p)
}

// Approval returns the approval of the request that has a fingerprint, or nil.
func (s *State) Approval(fingerprint string) *Approval { return s.approvals[fingerprint] }

// Releases reports whether the approval that an entry names is open for the entry's request. If so, it also returns
// the first class whose quorum is not met, of those that held the request and those that are given, or nil.
func (s *State) Releases(e *entry.Entry, classes []*policy.Class) (open bool, lacking *policy.Class) {
	ap := s.approvals[e.Fingerprint]
	if ap == nil || ap.id != e.Approval || !ap.isOpen(e.Time) {
		return false, nil
	}
	return true, ap.poll.Lacking(s.policy, slices.Concat(classes, ap.poll.Classes(s.policy)))
}

func (s *State) applyApproval(e *entry.Entry) entry.Retention {
	if g := s.grants[e.Grant]; g != nil && e.Type == entry.RequestHeld {
		s.addApproval(g, *e)
	}
	ap := s.approvals[e.Fingerprint]
	if ap == nil || ap.id != e.Approval {
		return entry.Retention{}
	}

	s.dirty = append(s.dirty, ap.grant)
	switch e.Type {
	case entry.ApprovalGiven:
		ap.poll = ap.poll.With(quorum.Vote{
			Person:    e.By,
			Groups:    e.Groups,
			At:        e.Time,
			Presence:  e.SignOff.Presence,
			Confirmed: e.Confirmed,
		})
		ap.expires = latest(ap.expires, e.Expires)
	case entry.ApprovalDenied:
		ap.denied = &ending{index: e.Index, by: e.By, reason: e.Detail}
	case entry.ApprovalEscalated:
		ap.escalated = true
	case entry.ApprovalExpired:
		if ap.abandoned(e.Time) {
			top := ap.grant.root().agent
			top.abandoned = append(slices.DeleteFunc(top.abandoned, e.Time.After), ap.expires)
		}
		s.closeApproval(ap)
		return entry.Retention{Forget: ap.topic()}
	}
	return entry.Retention{Topic: ap.topic(), Until: ap.grant.Expires}
}

// addApproval opens the approval of a request that is held, in place of any approval that the request had.
func (s *State) addApproval(g *Grant, held entry.Entry) {
	held.Records = nil // the request is read back from the store when someone looks
	ap := &Approval{
		id:          held.Approval,
		fingerprint: held.Fingerprint,
		grant:       g,
		entry:       &held,
		expires:     held.Expires,
		poll:        quorum.Poll{Grantor: g.person, Held: held.Time, HeldBy: held.Classes},
	}
	s.approvals[ap.fingerprint] = ap
	g.root().agent.approvals[ap.fingerprint] = ap
}

func (s *State) closeApproval(ap *Approval) {
	delete(s.approvals, ap.fingerprint)
	delete(ap.grant.root().agent.approvals, ap.fingerprint)
	s.dirty = append(s.dirty, ap.grant)
}

func (ap *Approval) newEntry(typ, detail string) *entry.Entry {
	e := ap.grant.entry(typ, "", detail)
	e.Approval, e.Fingerprint = ap.id, ap.fingerprint
	e.Tool, e.Action, e.Resource = ap.entry.Tool, ap.entry.Action, ap.entry.Resource
	return e
}
