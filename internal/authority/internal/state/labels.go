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

// top returns the run from which an admitted run descends.
func (r *Run) top() *Run {
	for link := range r.grant.Chain {
		if link.ParentRun != "" {
			r = link.parent.runs[link.ParentRun]
		}
	}
	return r
}

// spreadLabels records what an allowed request adds to the labels of its run, and of all the runs that its run
// can hear from or tell.
func (s *State) spreadLabels(b *entry.Batch, e *entry.Entry) {
	if !s.policy.Tools.Labelled {
		return
	}
	top := s.runs[e.Run].top()
	all := top.touched | e.Labels
	peers := top.peers
	reached := []*Run{top}

	if callee := s.runs[e.Callee]; callee != nil && callee.top() != top && !slices.Contains(peers, callee.top().id) {
		newPeer := callee.top()
		isOver := func(id string) bool { return !s.runs[id].lasts(b.Now) }
		peers = append(slices.DeleteFunc(slices.Clone(peers), isOver), newPeer.id)
		all |= newPeer.touched
		reached = append(reached, newPeer)
	}
	if slices.ContainsFunc(reached, func(r *Run) bool { return r.touched != all }) {
		reached = s.connected(reached, b.Now)
	}

	for _, r := range reached {
		labelled := r.grant.entry(entry.RunLabelled, r.id, "")
		labelled.Request = e.Index
		labelled.Touched = all | r.touched
		labelled.Peers = r.peers
		if r == top {
			labelled.Peers = peers
		}
		if labelled.Touched != r.touched || !slices.Equal(labelled.Peers, r.peers) {
			b.Add(labelled)
		}
	}
}

// lasts reports whether a run, which may be nil, has a grant that is yet to expire. The answer does not depend on
// when a server, or an auditor, gets round to forgetting the run.
func (r *Run) lasts(now time.Time) bool { return r != nil && now.Before(r.grant.Expires) }

// connected returns some runs with their peers, at any remove, in order.
func (s *State) connected(runs []*Run, now time.Time) []*Run {
	next := map[*Run][]*Run{}
	for _, r := range s.runs {
		for _, id := range r.peers {
			if peer := s.runs[id]; peer.lasts(now) && r.lasts(now) {
				next[r] = append(next[r], peer)
				next[peer] = append(next[peer], r)
			}
		}
	}

	seen := map[*Run]bool{}
	for queue := runs; len(queue) > 0; queue = queue[1:] {
		if r := queue[0]; !seen[r] {
			seen[r] = true
			queue = append(queue, next[r]...)
		}
	}
	return slices.SortedFunc(maps.Keys(seen), func(x, y *Run) int { return cmp.Compare(x.id, y.id) })
}
