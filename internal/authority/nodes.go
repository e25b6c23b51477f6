package authority

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/ockam"
)

// This file keeps track of the nodes that serve from one log. Each run is with one node, which alone can tell whether
// the run has its channel. The other nodes step in when that node is gone.

const (
	beatEvery = 500 * time.Millisecond
	// missedBeats is the number of its own beats that a node counts before it gives another up.
	missedBeats = 10
	// hangUpAfter is how long a node that is cut off from the log keeps its channels. Sidecars then try another.
	hangUpAfter = 8 * time.Second
)

// Start records that this node is accepting channels, and where other nodes reach it.
func (a *Authority) Start(ctx context.Context, address string) error {
	// A server that is only ever up for moments would otherwise never prune.
	if err := a.prune(ctx); err != nil {
		return err
	}
	a.readSecrets(ctx)
	a.address = address
	return a.markNodeStarted(ctx)
}

func (a *Authority) markNodeStarted(ctx context.Context) error {
	return a.update(ctx, nil, func(st *state.State, b *entry.Batch) error {
		a.sessions.noteOutage(b.Now)
		if !a.store.Shared() { // then the home's lock shows that every other node is gone
			for _, node := range st.Nodes() {
				st.StopNode(b, node, "another has taken its place")
			}
		}
		e := keysEntry(entry.ServerStarted, a.Identity(), a.LogSigner())
		e.Node, e.Address = a.node, a.address
		b.Add(e)
		return a.recordDue(st, b)
	})
}

// Stop records that this node has no more channels.
func (a *Authority) Stop(ctx context.Context) error {
	return a.markNodeStopped(ctx, a.node, "")
}

func (a *Authority) markNodeStopped(ctx context.Context, node, why string) error {
	err := a.update(ctx, nil, func(st *state.State, b *entry.Batch) error {
		st.StopNode(b, node, why)
		return a.recordDue(st, b)
	})
	return errors.Join(err, a.store.Bury(ctx, node))
}

func (a *Authority) nodes() (nodes []string) {
	a.view(func(st *state.State) { nodes = st.Nodes() })
	return nodes
}

// Nodes returns the number of nodes that are serving.
func (a *Authority) Nodes() int { return len(a.nodes()) }

// beat shows that this node is alive, and marks the nodes that are not as stopped, until ctx ends.
func (a *Authority) beat(ctx context.Context) {
	last, missed := map[string]int64{}, map[string]int{}
	every(ctx, beatEvery, func() {
		beats, err := a.store.Beat(ctx, a.node)
		if err != nil {
			clear(missed) // the other nodes may have been as unable to beat
			return
		}
		nodes := a.nodes()
		missedBefore := missed
		missed = map[string]int{}
		for _, node := range nodes {
			if beats[node] == last[node] {
				missed[node] = missedBefore[node] + 1
			}
			if missed[node] < missedBeats {
				continue
			}
			if err := a.markNodeStopped(ctx, node, "it fell silent"); err == nil {
				a.log.Warn("another node has fallen silent", "node", node)
			}
		}
		last = beats
		if !slices.Contains(nodes, a.node) {
			_ = a.markNodeStarted(ctx) // the ledger reports its own faults, and the next beat tries again
		}
	})
}

func cutOff() *problem.Problem {
	return problem.New(problem.Unavailable, "the server cannot confirm that it has the whole log").
		Try("try again in a moment").After(time.Second)
}

// guard cuts every stream while the node might be missing a revocation. It does not wait for the state's lock.
func (a *Authority) guard() {
	unconfirmed := a.ledger.Unconfirmed()
	if unconfirmed > ledger.StaleAfter || a.ledger.Fault() != nil {
		a.sessions.noteOutage(a.now())
	}
	if unconfirmed <= ledger.StaleAfter {
		return
	}
	a.sessions.mu.Lock()
	defer a.sessions.mu.Unlock()
	for _, s := range a.sessions.byRun {
		s.cut(cutOff())
		if unconfirmed > hangUpAfter {
			s.channel.Hangup()
		}
	}
}

// CheckFresh returns an error if this node may lack some of the log, or has keys that have been replaced.
func (a *Authority) CheckFresh() error {
	if a.ledger.Unconfirmed() > ledger.StaleAfter {
		return cutOff()
	}
	var rotation *entry.Entry
	a.view(func(st *state.State) { rotation = st.LastRotation() })
	if rotation == nil || !a.store.Shared() || a.hasKeysOf(rotation) {
		return nil
	}
	// Sidecars and witnesses that have met the new keys would take this node for an impostor.
	return problem.New(problem.Unavailable,
		"the server's keys were rotated in entry %d, and this node has the old ones", rotation.Index).
		Try("copy the folder server from the home in which they were rotated")
}

// hasKeysOf reports whether this node has the keys that an entry names, or later keys.
func (a *Authority) hasKeysOf(rotation *entry.Entry) bool {
	own := a.Identity().History()
	if rotation.History == keys.FormatHistory(own) && rotation.LogKey == a.LogSigner().VerifierKey() {
		return true
	}
	named, err := keys.ParseHistory(rotation.History)
	return err == nil && own.Compare(named) != ockam.Older && a.LogSigner().Succeeds(rotation.LogKey)
}

// Sync returns once this node has all that others had written, so that a caller sees its own changes on any node.
func (a *Authority) Sync(ctx context.Context) error {
	if !a.store.Shared() {
		return nil
	}
	// Anyone can ask for this, so all share one turn in the log. The first may have begun before the call.
	catchUp := func() (any, error) { return nil, a.strangers.append(context.WithoutCancel(ctx), nil) }
	for range 2 {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case done := <-a.syncing.DoChan("", catchUp):
			if done.Err != nil {
				return done.Err
			}
		}
	}
	return nil
}
