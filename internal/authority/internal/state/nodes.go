package state

import (
	"maps"
	"slices"

	"github.com/behalf-iam/behalf/internal/log/entry"
)

// This file keeps track of the nodes that serve from one log.

type node struct {
	index   int64
	address string // at which other nodes reach it
}

func (s *State) applyNode(e *entry.Entry) entry.Retention {
	if e.Type == entry.ServerStopped {
		delete(s.nodes, e.Node)
		s.nodeStopped = e.Time
		return entry.Retention{Forget: "node/" + e.Node}
	}
	s.nodes[e.Node] = node{index: e.Index, address: e.Address}
	return entry.Retention{Topic: "node/" + e.Node, Replace: true}
}

// Nodes returns the names of the nodes that are serving.
func (s *State) Nodes() []string { return slices.Collect(maps.Keys(s.nodes)) }

// StopNode records that a node no longer serves, unless the log says so already.
func (s *State) StopNode(b *entry.Batch, name, why string) {
	if _, serving := s.nodes[name]; serving {
		b.Add(&entry.Entry{Type: entry.ServerStopped, Node: name, Detail: why})
	}
}

// Elsewhere returns the address of the node that has a run's channel, if that node is serving and is not this one.
func (s *State) Elsewhere(r *Run, thisNode string) (address string, elsewhere bool) {
	other, serving := s.nodes[r.node]
	return other.address, serving && r.node != thisNode
}

// isSteward reports whether a node is the oldest. The steward does what only one node should.
func (s *State) isSteward(name string) bool {
	own, serving := s.nodes[name]
	for _, other := range s.nodes {
		if other.index < own.index {
			return false
		}
	}
	return serving
}

// LastRotation returns the last entry that changed the server's keys, or nil.
func (s *State) LastRotation() *entry.Entry { return s.rotated }
