package state

import (
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// This file finds what time and lost channels have ended. No denial waits for these entries, since each decision
// compares the deadlines itself.

// Grace is how long a run may be without a channel before it ends.
const Grace = 90 * time.Second

// Liveness is what one node knows, and the log does not.
type Liveness struct {
	// Node is the name of that node, and Outage is when the node last could not admit anyone.
	Node   string
	Outage time.Time
	// HasChannel reports whether a run has a channel to the node.
	HasChannel func(run string) bool
	// SeenLately reports whether a run has lost a channel to the node within the grace period.
	SeenLately func(run string) bool
	// Lapse returns why a run is no longer admitted, if the node has the very channel that was admitted.
	Lapse func(run, channel string) *problem.Problem
	// RiskRead returns when the node last read a person's risk.
	RiskRead func(person string) time.Time
}

// A Chore adds entries that have become due.
type Chore func(*entry.Batch)

func adding(e *entry.Entry) Chore { return func(b *entry.Batch) { b.Add(e) } }

// Due returns what a node must record by now. Finding that changes nothing, so any reader of the state may ask.
func (s *State) Due(now time.Time, live Liveness) (due []Chore) {
	for _, g := range s.grants {
		switch {
		case g.IsOver():
		case !now.Before(g.Expires):
			due = append(due, adding(g.entry(entry.GrantEnded, "", "it expired")))
			continue // the grant's runs are for the next sweep
		case g.Run != "" && len(g.runs) == 0 && s.isAbandoned(g.Run, g.accepted, now, live):
			due = append(due, adding(g.entry(entry.GrantEnded, "", "its run never started")))
		}
		for _, r := range g.runs {
			if chore := s.dueForRun(r, now, live); chore != nil {
				due = append(due, chore)
			}
		}
	}
	return slices.Concat(due, s.dueForApprovals(now), s.dueForRisks(now, live))
}

// isAbandoned reports whether a run that has had no channel since some time has used up its grace period.
// The period starts over after an outage, since no run could have come back during that.
func (s *State) isAbandoned(run string, since, now time.Time, live Liveness) bool {
	since = latest(since, latest(live.Outage, s.nodeStopped))
	return !live.HasChannel(run) && now.Sub(since) > Grace && !live.SeenLately(run)
}

func (s *State) dueForRun(r *Run, now time.Time, live Liveness) Chore {
	if _, elsewhere := s.Elsewhere(r, live.Node); elsewhere {
		return nil // only that node can tell
	}
	g := r.grant
	hasChannel := live.HasChannel(r.id)
	switch {
	case !hasChannel && r.detached.IsZero():
		return adding(g.entry(entry.RunLapsed, r.id, ChannelLost))
	case !hasChannel && s.isAbandoned(r.id, r.detached, now, live):
		return func(b *entry.Batch) { g.endRun(b, r.id, "it had no channel for "+text.Duration(Grace)) }
	case hasChannel && r.lapsed == "" && !g.IsOver():
		if why := live.Lapse(r.id, r.channel); why != nil {
			return adding(g.entry(entry.RunLapsed, r.id, why.Detail))
		}
	}
	return nil
}

func (s *State) dueForApprovals(now time.Time) (due []Chore) {
	for _, ap := range s.approvals {
		switch {
		case !now.Before(ap.expires) || !ap.grant.Active(now):
			due = append(due, adding(ap.newEntry(entry.ApprovalExpired, "")))
		case !ap.escalated && ap.pending(s.policy, now) && ap.poll.IsOverdue(s.policy, now):
			due = append(due, func(b *entry.Batch) {
				b.Add(ap.newEntry(entry.ApprovalEscalated, ""))
				s.announce = append(s.announce, ap)
			})
		}
	}
	return due
}

// dueForRisks makes unknown the risks that have not been read for too long.
func (s *State) dueForRisks(now time.Time, live Liveness) (due []Chore) {
	if !s.isSteward(live.Node) {
		return nil
	}
	for _, e := range s.People().StaleRisks(now, live.RiskRead) {
		due = append(due, adding(e))
	}
	return due
}
