package state

import (
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file keeps approvals, and counts their votes.

// An Approval belongs to a request's fingerprint, not to a connection. So it
// outlasts a restart, and a client that retries finds it again.
type Approval struct {
	id, fingerprint string
	grant           *Grant
	entry           *entry.Entry // that held it
	expires         time.Time
	votes           []vote
	escalated       bool
	denied          *ending
}

type vote struct {
	person    string
	groups    []string // that its sign-off showed
	at        time.Time
	presence  bool
	confirmed []string
}

// newVote returns one that the IdP is yet to confirm.
func newVote(person *signoff.Person, at time.Time, presence bool) vote {
	return vote{person: person.Name, groups: person.Groups, at: at, presence: presence}
}

func (ap *Approval) topic() string { return "approval/" + ap.id }

// isOpen reports whether the approval can still be given or used.
func (ap *Approval) isOpen(now time.Time) bool {
	return ap.denied == nil && now.Before(ap.expires) && ap.grant.Active(now)
}

// counts reports whether a vote counts for a class. That is asked afresh at the
// release, of the policy then in force, so losing a role withdraws one's votes.
func (ap *Approval) counts(p *policy.Version, c *policy.Class, v vote) bool {
	return p.Person(v.person, v.groups).HasRole(c.Approval.RolesAfter(v.at.Sub(ap.entry.Time))) &&
		(!c.Approval.ExcludeGrantor || v.person != ap.grant.person) && (!c.RequirePresence || v.presence) &&
		(c.Approval.Confirm == "" || slices.Contains(v.confirmed, c.Approval.Confirm))
}

func (ap *Approval) approvers(p *policy.Version, c *policy.Class) (people []string) {
	for _, v := range ap.votes {
		if ap.counts(p, c, v) && !slices.Contains(people, v.person) {
			people = append(people, v.person)
		}
	}
	return people
}

// lackingClass returns the first of classes whose quorum is not met, or nil.
func (ap *Approval) lackingClass(p *policy.Version, classes []*policy.Class) *policy.Class {
	for _, c := range classes {
		if len(ap.approvers(p, c)) < c.Approval.Quorum {
			return c
		}
	}
	return nil
}

// classes returns those that held the request, as the policy has them now.
func (ap *Approval) classes(p *policy.Version) (classes []*policy.Class) {
	for _, name := range ap.entry.Classes {
		if c := p.Matrix.Named(name); c != nil {
			classes = append(classes, c)
		}
	}
	return classes
}

// pending reports whether the approval still waits for someone.
func (ap *Approval) pending(p *policy.Version, now time.Time) bool {
	return ap.isOpen(now) && ap.lackingClass(p, ap.classes(p)) != nil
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
	return true, ap.lackingClass(s.policy, slices.Concat(classes, ap.classes(s.policy)))
}

func (s *State) applyApproval(e *entry.Entry) entry.Retention {
	ap, g := s.approvals[e.Fingerprint], s.grants[e.Grant]
	if e.Type == entry.RequestHeld && g != nil {
		kept := *e
		kept.Records = nil // the request is read back from the store when someone looks
		ap = &Approval{id: e.Approval, fingerprint: e.Fingerprint, grant: g, entry: &kept, expires: e.Expires}
		s.approvals[ap.fingerprint], g.root().agent.approvals[ap.fingerprint] = ap, ap
	}
	if ap == nil || ap.id != e.Approval {
		return entry.Retention{}
	}
	s.dirty = append(s.dirty, ap.grant)
	switch e.Type {
	case entry.ApprovalGiven:
		ap.votes, ap.expires = append(ap.votes, vote{e.By, e.Groups, e.Time, e.SignOff.Presence, e.Confirmed}), latest(ap.expires, e.Expires)
	case entry.ApprovalDenied:
		ap.denied = &ending{index: e.Index, by: e.By, reason: e.Detail}
	case entry.ApprovalEscalated:
		ap.escalated = true
	case entry.ApprovalExpired:
		if top := ap.grant.root().agent; ap.abandoned(e.Time) {
			top.abandoned = append(slices.DeleteFunc(top.abandoned, e.Time.After), ap.expires)
		}
		s.closeApproval(ap)
		return entry.Retention{Forget: ap.topic()}
	}
	return entry.Retention{Topic: ap.topic(), Until: ap.grant.Expires}
}

func (s *State) closeApproval(ap *Approval) {
	delete(s.approvals, ap.fingerprint)
	delete(ap.grant.root().agent.approvals, ap.fingerprint)
	s.dirty = append(s.dirty, ap.grant)
}

func (ap *Approval) newEntry(typ, detail string) *entry.Entry {
	e := ap.grant.entry(typ, "", detail)
	e.Approval, e.Fingerprint, e.Tool, e.Action, e.Resource = ap.id, ap.fingerprint, ap.entry.Tool, ap.entry.Action, ap.entry.Resource
	return e
}
