package authority

import (
	"context"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file is the only one that has the state. All other code is handed the state by view or by update.
//
// Locks are taken in this order: the machine's, then the session table's, then one session's. Whoever holds any other
// lock of this package takes no further lock. Adding an entry takes the machine's lock, so no lock may be held
// for that.

// view runs read while no entry is being applied. read must change nothing, must not wait, and must not call view.
//
// The state has each entry from the moment that the entry is added, which is shortly before the entry is durable.
// What must show only durable entries compares their index with the ledger's size.
func (a *Authority) view(read func(*state.State)) {
	a.machine.mu.RLock()
	defer a.machine.mu.RUnlock()
	read(a.machine.state)
}

// update runs change in its turn in the log, and returns when the entries that change has added are durable.
// Those entries are written even if change returns an error, which is how a refusal is recorded.
//
// The ledger's one goroutine runs change. Nothing else changes the state, so change needs no lock to read it.
// via is the lane of the agent who is asking, or is nil for a person and for the server itself.
func (a *Authority) update(ctx context.Context, via *lane, change func(*state.State, *entry.Batch) error) error {
	build := func(b *entry.Batch) error { return change(a.machine.state, b) }
	if via == nil {
		return a.ledger.Append(ctx, build)
	}
	return via.append(ctx, build)
}

// machine is the state as the ledger sees it. Only the ledger's goroutine calls its methods.
type machine struct {
	mu    sync.RWMutex
	state *state.State

	committed func(st *state.State, policyChanged bool)
	reviewed  *policy.Version // the version that was active at the last call of committed
}

// Restore replaces the state with the state that the retained entries make.
func (m *machine) Restore(retained []*entry.Entry) error {
	rebuilt, err := m.state.Rebuilt(retained)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state = rebuilt
	return nil
}

// Apply takes in an entry that this node is adding.
func (m *machine) Apply(e *entry.Entry) (entry.Retention, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.Apply(e)
}

// Follow takes in an entry that another process has written.
func (m *machine) Follow(e *entry.Entry) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state.ObserveRemote(e)
	_, err := m.state.Apply(e)
	return err
}

// Stamp writes into a new entry the policy and the entries that it rests on.
func (m *machine) Stamp(e *entry.Entry) { m.state.Stamp(e) }

// Committed has the open requests held to the entries that have become durable.
func (m *machine) Committed() {
	active := m.state.Policy()
	m.committed(m.state, active != m.reviewed)
	m.reviewed = active
}

// forget drops what expired before a time. It is the one change that readers could see and that no entry makes,
// so it takes the lock itself. It may be called only within an update.
func (m *machine) forget(before time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state.Forget(before)
}
