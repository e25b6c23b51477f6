package authority

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/ockam"
)

// This file keeps track of the nodes that serve from one log. Each run is with one of them,
// which alone can tell whether it has its channel. The others step in when that node is gone.

const (
	beatEvery = 500 * time.Millisecond
	// missedBeats is the number of its own beats that a node counts before it gives another up.
	missedBeats = 10
	// hangUpAfter is how long a node that is cut off from the log keeps its channels. Sidecars then try another.
	hangUpAfter = 8 * time.Second
)

type node struct {
	index   int64
	address string // at which other nodes reach it
}

func (s *state) applyNode(e *entry.Entry) entry.Retention {
	if e.Type == entry.ServerStopped {
		delete(s.nodes, e.Node)
		s.nodeStopped = e.Time
		return entry.Retention{Forget: "node/" + e.Node}
	}
	s.nodes[e.Node] = node{e.Index, e.Address}
	return entry.Retention{Topic: "node/" + e.Node, Replace: true}
}

// Start records that this node is accepting channels, and where other nodes reach it.
func (a *Authority) Start(ctx context.Context, address string) error {
	// A server that is only ever up for moments would otherwise never do it.
	if err := a.prune(ctx); err != nil {
		return err
	}
	a.ReadSecrets(ctx)
	a.address = address
	return a.join(ctx)
}

func (a *Authority) join(ctx context.Context) error {
	return a.ledger.Append(ctx, func(b *entry.Batch) error {
		a.noteOutage(b.Now)
		for id := range a.state.nodes {
			if !a.store.Shared() { // the home's lock shows that it is gone
				b.Add(&entry.Entry{Type: entry.ServerStopped, Node: id, Detail: "another has taken its place"})
			}
		}
		e := keysEntry(entry.ServerStarted, a.Identity(), a.LogSigner())
		e.Node, e.Address = a.node, a.address
		b.Add(e)
		return a.recordDue(b)
	})
}

// Stop records that this node has no more channels.
func (a *Authority) Stop(ctx context.Context) error {
	return a.bury(ctx, a.node, "")
}

func (a *Authority) bury(ctx context.Context, id, why string) error {
	return errors.Join(a.ledger.Append(ctx, func(b *entry.Batch) error {
		if _, known := a.state.nodes[id]; known {
			b.Add(&entry.Entry{Type: entry.ServerStopped, Node: id, Detail: why})
		}
		return a.recordDue(b)
	}), a.store.Bury(ctx, id))
}

// noteOutage has grace periods count from now, since no run could have come back before.
func (a *Authority) noteOutage(now time.Time) {
	a.sessionsMu.Lock()
	defer a.sessionsMu.Unlock()
	a.outage = now
}

// isSteward reports whether this is the oldest node, which does what only one should.
func (a *Authority) isSteward() bool {
	own, joined := a.state.nodes[a.node]
	for _, other := range a.state.nodes {
		joined = joined && own.index <= other.index
	}
	return joined
}

// Nodes returns the number of those that are serving.
func (a *Authority) Nodes() int {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return len(a.state.nodes)
}

// beat shows that this node is alive, and buries those that are not, until ctx ends.
func (a *Authority) beat(ctx context.Context) {
	last, missed := map[string]int64{}, map[string]int{}
	every(ctx, beatEvery, func() {
		beats, err := a.store.Beat(ctx, a.node)
		if err != nil {
			clear(missed) // the others may have been as unable
			return
		}
		a.mu.RLock()
		nodes := slices.Collect(maps.Keys(a.state.nodes))
		a.mu.RUnlock()
		before := missed
		missed = map[string]int{}
		for _, id := range nodes {
			if beats[id] == last[id] {
				missed[id] = before[id] + 1
			}
			if missed[id] >= missedBeats && a.bury(ctx, id, "it fell silent") == nil {
				a.log.Warn("another node has fallen silent", "node", id)
			}
		}
		if last = beats; !slices.Contains(nodes, a.node) {
			_ = a.join(ctx) // the ledger reports its own faults, and the next beat tries again
		}
	})
}

func cutOff() *problem.Problem {
	return problem.New(problem.Unavailable, "the server cannot confirm that it has the whole log").Try("try again in a moment").After(time.Second)
}

// guard cuts every stream while the node might be missing a revocation. It waits for no lock that a slow sweep holds.
func (a *Authority) guard() {
	unconfirmed := a.ledger.Unconfirmed()
	if unconfirmed > ledger.StaleAfter || a.ledger.Fault() != nil {
		a.noteOutage(a.now())
	}
	if unconfirmed <= ledger.StaleAfter {
		return
	}
	a.sessionsMu.Lock()
	defer a.sessionsMu.Unlock()
	for _, s := range a.sessions {
		if s.cut(cutOff()); unconfirmed > hangUpAfter {
			s.channel.Hangup()
		}
	}
}

// Current returns why this node should take no channel, or nil.
func (a *Authority) Current() error {
	if a.ledger.Unconfirmed() > ledger.StaleAfter {
		return cutOff()
	}
	a.mu.RLock()
	e := a.state.rotated
	a.mu.RUnlock()
	if e == nil || !a.store.Shared() || e.History == keys.FormatHistory(a.Identity().History()) && e.LogKey == a.LogSigner().VerifierKey() {
		return nil
	}
	// Sidecars and witnesses that have met the new keys would take this node for an impostor.
	if latest, err := keys.ParseHistory(e.History); err == nil && a.Identity().History().Compare(latest) != ockam.Older && a.LogSigner().Succeeds(e.LogKey) {
		return nil
	}
	return problem.New(problem.Unavailable, "the server's keys were rotated in entry %d, and this node has the old ones", e.Index).
		Try("copy the folder server from the home in which they were rotated")
}

// Sync returns once this node has all that others had written, so that a caller sees its own changes on any node.
func (a *Authority) Sync(ctx context.Context) error {
	if !a.store.Shared() {
		return nil
	}
	// Anyone can ask for this, so all share one turn in the log. The first may have begun before the call.
	for range 2 {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case done := <-a.syncing.DoChan("", func() (any, error) { return nil, a.strangers.append(context.WithoutCancel(ctx), nil) }):
			if done.Err != nil {
				return done.Err
			}
		}
	}
	return nil
}
