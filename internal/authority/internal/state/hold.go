package state

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file holds the requests that an agent may not make alone.

// maxPending is the most approvals that may be open for an agent and all below it.
const maxPending = 16

// Awaited names the approval that a held request waits for.
type Awaited struct {
	ID      string
	Expires time.Time
}

// consultApprovers decides a request that needs approval. If the request is allowed, its entry names the approval
// that the request uses up.
func (s *State) consultApprovers(b *entry.Batch, f *Facts, d *Decision) Outcome {
	e := d.Entry
	class := f.Held[0]
	e.Content = f.Question().ContentHash

	ap := s.approvals[f.Question().Fingerprint]
	expired := ap != nil && !b.Now.Before(ap.expires)
	if f.Awaited != nil && (ap == nil || expired || ap.id != f.Awaited.ID) {
		e.Approval = f.Awaited.ID
		return d.deny(f.Awaited.lost(class, b.Now))
	}
	if expired {
		b.Add(ap.newEntry(entry.ApprovalExpired, ""))
		ap = nil
	}

	// Under other classes the request is another question, which people must be asked afresh.
	if ap == nil || ap.denied == nil && !ap.wasHeldBy(f.Held) {
		var denial *problem.Problem
		if ap, denial = s.openApproval(b, *e, f, ap); denial != nil {
			return d.deny(denial)
		}
	}

	e.Approval, e.Fingerprint = ap.id, ap.fingerprint
	if ap.denied != nil {
		return d.deny(ap.denial(class))
	}
	// An approval must not be spent on a client that has left.
	if ap.poll.Lacking(s.policy, f.Held) == nil && !f.ClientLeft {
		return Allowed
	}
	d.Awaited = &Awaited{ID: ap.id, Expires: ap.expires}
	return Held
}

// lost says why the approval that a request waited for is open no more.
func (w *Awaited) lost(class *policy.Class, now time.Time) *problem.Problem {
	if now.Before(w.Expires) {
		return problem.New(problem.ApprovalDenied, "approval %s has released another copy of this request", w.ID).
			By(class.Name).Try("do not send it again, unless it should be done twice")
	}
	return problem.New(problem.ApprovalTimeout,
		"nobody approved it in time, and class %q leaves it to people: %s", class.Name, class.HumansDecide).
		By(class.Name).
		Try("send it again when someone with the role %s is at hand", strings.Join(class.Approval.Roles, " or "))
}

func (ap *Approval) denial(class *policy.Class) *problem.Problem {
	reason := strings.TrimSuffix(": "+ap.denied.reason, ": ")
	return problem.New(problem.ApprovalDenied, "%s denied it in entry %d%s", ap.denied.by, ap.denied.index, reason).
		By(class.Name).Try("do not send it again: ask your person what to do")
}

func (ap *Approval) wasHeldBy(classes []*policy.Class) bool {
	hasName := func(c *policy.Class, name string) bool { return c.Name == name }
	return slices.EqualFunc(classes, ap.poll.HeldBy, hasName)
}

// openApproval records that a request is held. e is the entry that would have allowed the request.
// If the request has an approval already, that is given as before, and starts over under the same ID.
func (s *State) openApproval(b *entry.Batch, e entry.Entry, f *Facts, before *Approval) (*Approval, *problem.Problem) {
	if before == nil {
		refusal := cmp.Or(s.checkServersPending(f.MaxApprovals), s.checkPending(s.grants[e.Grant], b.Now))
		if refusal != nil {
			return nil, refusal
		}
	}
	timeout := f.Held[0].Approval.Timeout
	for _, c := range f.Held {
		e.Classes = append(e.Classes, c.Name)
		timeout = min(timeout, c.Approval.Timeout)
	}
	record, _ := codec.Marshal(f.Question().Record) // the fingerprint was made the same way
	e.Type = entry.RequestHeld
	e.Approval = text.Short(codec.Hash(record))
	if before != nil {
		e.Approval = before.id // the waiting copies of the request know the approval by this ID
	}
	e.Fingerprint = f.Question().Fingerprint
	e.Expires = b.Now.Add(timeout)
	e.Records = slices.Clip(e.Records)
	e.Held = e.Attach(record)
	b.Add(&e)

	ap := s.approvals[e.Fingerprint]
	if ap == nil { // the batch has failed
		return nil, problem.From(errors.New("the request is held"))
	}
	s.announce = append(s.announce, ap)
	return ap, nil
}

func (s *State) checkServersPending(limit int) *problem.Problem {
	if len(s.approvals) < limit {
		return nil
	}
	return problem.New(problem.RateLimited, "the server is at its limit of %d requests waiting for approval", limit).
		Try("wait for people to answer some, or for them to time out").After(time.Minute)
}

// checkPending refuses an approval beyond the limit. Approvals are counted for the agent at the top, or that agent
// could flood people through sub-agents. The approvals that a sub-agent left behind count until they would have
// timed out, or the agent could flood people by ending its sub-agents.
func (s *State) checkPending(g *Grant, now time.Time) *problem.Problem {
	top := g.root().agent
	pending := len(slices.DeleteFunc(slices.Clone(top.abandoned), func(t time.Time) bool { return !now.Before(t) }))
	for _, ap := range top.approvals {
		if ap.isOpen(now) || ap.abandoned(now) {
			pending++
		}
	}
	if pending < maxPending {
		return s.checkPartnersPending(top.partner)
	}
	return problem.New(problem.RateLimited,
		"agent %s has %d requests waiting for approval, or approved and not sent again", top.name, pending).
		Try("wait for people to answer those, or for them to time out").After(time.Minute)
}

// abandoned reports whether the approval is of a delegated grant that is over, and has yet to time out.
func (ap *Approval) abandoned(now time.Time) bool {
	return ap.grant.depth > 0 && !ap.grant.Active(now) && now.Before(ap.expires)
}
