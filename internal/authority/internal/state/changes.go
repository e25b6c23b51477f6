package state

import (
	"maps"
	"slices"
)

// changes is what the entries since the last [State.TakeChanges] mean for open requests.
type changes struct {
	// dirty has the grants whose runs may have lost or regained their admission. allDirty says that any may have.
	dirty    []*Grant
	allDirty bool
	// weakened says that the rules might now judge an open request otherwise.
	weakened   bool
	relabelled bool
	// announce has the approvals that people are yet to hear of.
	announce []*Approval
}

// Changes tell a server which of its sessions to look at again.
type Changes struct {
	// Runs may have lost or regained their admission. AllRuns says that any run may have.
	Runs    []string
	AllRuns bool
	// Rejudge says that the rules might now judge an open request otherwise, even under the same policy.
	Rejudge bool
	// Announce has the approvals that people are yet to hear of.
	Announce []*Approval
}

// TakeChanges returns what has changed since it was last called.
func (s *State) TakeChanges() Changes {
	taken := Changes{
		AllRuns:  s.allDirty,
		Rejudge:  s.weakened || s.relabelled && s.policy.ReadsTouched(),
		Announce: s.announce,
	}
	if !s.allDirty {
		taken.Runs = runsUnder(s.dirty)
	}
	s.DropChanges()
	return taken
}

// DropChanges is TakeChanges for a caller that has no sessions.
func (s *State) DropChanges() { s.changes = changes{} }

// runsUnder returns the runs of some grants, and of all the grants that were delegated from those.
func runsUnder(grants []*Grant) (runs []string) {
	seen := map[*Grant]bool{}
	for _, top := range grants {
		top.Descend(func(g *Grant) bool {
			if seen[g] {
				return false
			}
			seen[g] = true
			if g.runs[g.Run] == nil { // the run that the grant was signed for may be waiting to be admitted
				runs = append(runs, g.Run)
			}
			runs = slices.AppendSeq(runs, maps.Keys(g.runs))
			return true
		})
	}
	return runs
}
