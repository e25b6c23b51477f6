package state

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/quorum"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file describes held requests to the people whom they concern.

// CountPendingFor counts the approvals that still wait for someone, and that a reader may see.
func (s *State) CountPendingFor(reader *Signer, now time.Time) int {
	isDecided := func(ap *Approval) bool { return !ap.pending(s.policy, now) }
	return len(slices.DeleteFunc(s.openFor(reader, now), isDecided))
}

// openFor returns the open approvals that a reader may see, oldest first. That includes the approvals that are given
// and not yet used, since those can still be denied.
func (s *State) openFor(reader *Signer, now time.Time) (open []*Approval) {
	// Someone who watches may have been logged out, or dropped from the policy, since they signed.
	person, refusal := s.Recognise(reader, now)
	if refusal != nil {
		return nil
	}
	isAuditor := person.HasRole(s.policy.Matrix.Auditors)
	for _, ap := range s.approvals {
		if ap.isOpen(now) && (isAuditor || ap.poll.Concerns(s.policy, person, now)) {
			open = append(open, ap)
		}
	}
	slices.SortFunc(open, func(x, y *Approval) int { return cmp.Compare(x.entry.Index, y.entry.Index) })
	return open
}

// A Listed approval is an approval as a reader is shown it. The request's content is in the log's side records.
type Listed struct {
	api.Approval
	// Record is the hash of the side record that has the content.
	Record string
}

// ListApprovals returns the approvals that a reader may see: all that still wait for someone if id is empty,
// and otherwise the open approval that has the ID.
func (s *State) ListApprovals(reader *Signer, id string, now time.Time) (listed []Listed) {
	for _, ap := range s.openFor(reader, now) {
		if id != ap.id && (id != "" || !ap.pending(s.policy, now)) {
			continue
		}
		// Whether the reader can approve is asked of the best vote that they could give.
		best := quorum.NewVote(reader.Person, now, true)
		best.Confirmed = ap.poll.Confirmations(s.policy, best)
		described := ap.Describe(s.policy, now)
		described.Yours = ap.poll.Helps(s.policy, best)
		described.MayDeny = ap.poll.Concerns(s.policy, reader.Person, now)
		listed = append(listed, Listed{Approval: described, Record: ap.entry.Held})
	}
	return listed
}

// MarkApprovals returns a value that changes when a reader's list does, in a log that has some number of durable
// entries. Watchers ask for the mark several times a second, so it describes nothing.
func (s *State) MarkApprovals(reader *Signer, durable int64, now time.Time) string {
	var mark strings.Builder
	for _, ap := range s.openFor(reader, now) {
		if ap.pending(s.policy, now) {
			fmt.Fprintln(&mark, ap.id, len(ap.poll.Votes), ap.escalated, ap.entry.Index < durable, s.policy.Number)
		}
	}
	return mark.String()
}

// IsEscalated reports whether more roles may now answer.
func (ap *Approval) IsEscalated() bool { return ap.escalated }

// Describe describes the approval without the request's content, which is in the store.
func (ap *Approval) Describe(p *policy.Version, now time.Time) api.Approval {
	e := ap.entry
	described := api.Approval{
		ID:          ap.id,
		Entry:       e.Index,
		Held:        e.Time,
		Expires:     ap.expires,
		Fingerprint: ap.fingerprint,
		Risk:        e.Risk,
		Touched:     e.Touched.Names(),
		Needs:       ap.poll.Needs(p, now),
		Request: api.HeldRequest{
			Grant:    e.Grant,
			Tool:     e.Tool,
			Action:   e.Action,
			Host:     e.Host,
			Method:   e.Method,
			Resource: e.Resource,
		},
	}
	for link := range ap.grant.Chain {
		described.Chain = slices.Insert(described.Chain, 0, link.Summary())
		described.Findings = append(described.Findings, link.agent.Findings()...)
	}
	return described
}
