package state

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/log/entry"
)

// This file keeps the labels that runs have touched. A run and all its sub-agents have one set of labels, which
// the topmost run keeps. Runs that have called each other are peers, and have the same set from then on.

// top returns the run from which an admitted one descends.
func (r *Run) top() *Run {
	for link := range r.grant.Chain {
		if link.ParentRun != "" {
			r = link.parent.runs[link.ParentRun]
		}
	}
	return r
}

// spreadLabels records what an allowed request adds to the labels of its run, and of all that this one can hear from or tell.
func (s *State) spreadLabels(b *entry.Batch, e *entry.Entry) {
	if !s.policy.Tools.Labelled {
		return
	}
	top := s.runs[e.Run].top()
	all, peers, reached := top.touched|e.Labels, top.peers, []*Run{top}
	if callee := s.runs[e.Callee]; callee != nil && callee.top() != top && !slices.Contains(peers, callee.top().id) {
		callee = callee.top()
		peers = append(slices.DeleteFunc(slices.Clone(peers), func(id string) bool { return !s.runs[id].lasts(b.Now) }), callee.id)
		all, reached = all|callee.touched, append(reached, callee)
	}
	if slices.ContainsFunc(reached, func(r *Run) bool { return r.touched != all }) {
		reached = s.connected(reached, b.Now)
	}
	for _, r := range reached {
		labelled := r.grant.entry(entry.RunLabelled, r.id, "")
		if labelled.Touched, labelled.Peers, labelled.Request = all|r.touched, r.peers, e.Index; r == top {
			labelled.Peers = peers
		}
		if labelled.Touched != r.touched || !slices.Equal(labelled.Peers, r.peers) {
			b.Add(labelled)
		}
	}
}

// lasts does not depend on when a server, or an auditor, gets round to forgetting a run.
func (r *Run) lasts(now time.Time) bool { return r != nil && now.Before(r.grant.Expires) }

// connected returns some runs with their peers, at any remove, in order.
func (s *State) connected(runs []*Run, now time.Time) []*Run {
	next, seen := map[*Run][]*Run{}, map[*Run]bool{}
	for _, r := range s.runs {
		for _, id := range r.peers {
			if peer := s.runs[id]; peer.lasts(now) && r.lasts(now) {
				next[r], next[peer] = append(next[r], peer), append(next[peer], r)
			}
		}
	}
	for ; len(runs) > 0; runs = runs[1:] {
		if !seen[runs[0]] {
			seen[runs[0]], runs = true, append(runs, next[runs[0]]...)
		}
	}
	return slices.SortedFunc(maps.Keys(seen), func(x, y *Run) int { return cmp.Compare(x.id, y.id) })
}
