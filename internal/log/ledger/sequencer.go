package ledger

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/store"
)

// sequencer is the part of a Ledger that only the sequencer's goroutine touches.
type sequencer struct {
	// restored says that the machine holds exactly the durable entries. It is
	// false from the moment a state change is applied until that change has committed.
	restored bool
	latest   time.Time // the time of the last entry

	// After a failed commit, these are the entries of AppendLater that were in the commit,
	// and the last of those entries as it would have been stored.
	doubtful    []*entry.Entry
	doubtfulRow store.Row
}

// A pending commit is the entries that one transaction has so far.
type pending struct {
	now time.Time

	l       *Ledger
	tx      *store.Tx
	edge    edge
	open    []Brief
	last    store.Row
	changes bool // some entry has changed the machine's state
	err     error
}

// add gives e its index, time and hashes, applies it, and appends it. If any of
// those steps fails, so does the whole commit.
func (b *pending) add(e *entry.Entry) {
	if b.err != nil {
		return
	}
	e.Index = b.edge.size
	e.Time = b.now
	if e.Policy == "" {
		b.l.machine.Stamp(e)
	}
	body, err := codec.Marshal(e)
	if err != nil {
		b.err = err
		return
	}

	keep, err := b.l.machine.Apply(e)
	if keep != (entry.Retention{}) || err != nil {
		b.changes = true
		b.l.restored = false
	}
	if err != nil {
		b.err = err
		return
	}

	hashes := b.edge.add(nil, tlog.RecordHash(body))
	b.last = store.Row{Index: e.Index, Body: body, Hashes: hashes, Sealed: e.Sealed}
	b.tx.Append(b.last, e.Records, keep)
	b.index(e)
}

// run is the sequencer's loop: it gathers the callers that are waiting, and serves them in one turn.
func (l *Ledger) run() {
	defer close(l.done)
	timer := time.NewTimer(time.Hour)
	timer.Stop()
	var ops []*op
	for stopping := false; !stopping; {
		gathered := len(ops)
		ops = ops[:0]
		select {
		case o := <-l.queue:
			ops = append(ops, o)
		case <-l.wake:
			timer.Reset(laterDelay)
			continue
		case <-timer.C:
		case <-l.stop:
			stopping = true
		}
		timer.Stop()

		if gathered > 1 {
			runtime.Gosched() // under load, more callers are about to come, and a commit costs as much as ten entries
		}
		for len(ops) < maxBatch && len(l.queue) > 0 {
			ops = append(ops, <-l.queue)
		}
		// Take each op, and drop those whose callers have given up.
		ops = slices.DeleteFunc(ops, func(o *op) bool { return o.taken.Swap(true) })

		err := l.turn(ops)
		l.noteFault(err)
		if err != nil {
			timer.Reset(10 * laterDelay) // to notice recovery without a caller
		}
		for _, o := range ops {
			if err != nil {
				o.err = fmt.Errorf("writing the log: %w", err)
			}
			close(o.done)
		}
	}
}

func (l *Ledger) noteFault(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case err != nil && l.fault == nil:
		l.log.Error("the log cannot be written, so every request is denied", "error", err)
	case err == nil && l.fault != nil:
		l.log.Info("the log can be written again")
	}
	l.fault = err
}

// maxSkew is how far a node's clock may be behind the last entry's time for the node to use that time instead.
const maxSkew = 2 * time.Second

// turn serves the callers that have gathered. If they all only read, they need not wait to lock the head.
func (l *Ledger) turn(ops []*op) error {
	ctx := context.Background()
	builds := func(o *op) bool { return o.build != nil }
	l.mu.Lock()
	writes := len(l.later) > 0 || l.fault != nil || slices.ContainsFunc(ops, builds)
	l.mu.Unlock()

	err := errBehind
	if writes && l.restored {
		err = l.commit(ctx, ops)
	}
	for try := 0; errors.Is(err, errBehind) && try < 8; try++ {
		err = l.follow(ctx)
		if err == nil && writes {
			err = l.commit(ctx, ops)
		}
	}
	return err
}

// commit locks the head, catches up, runs each caller's function, and writes all their entries in one transaction.
func (l *Ledger) commit(ctx context.Context, ops []*op) error {
	tx, err := l.store.Begin(ctx)
	if err != nil {
		return err
	}
	defer tx.Close()
	locked := time.Now()
	if tx.Size-l.durable.size > maxUnderLock {
		return errBehind
	}
	if err := l.catchUp(ctx, tx.Reader, tx.Head); err != nil {
		return err
	}
	l.confirm(locked)

	later, err := l.takeLater(ctx, tx)
	if err != nil {
		return err
	}
	b := &pending{now: l.now().UTC().Truncate(time.Microsecond), l: l, tx: tx, edge: l.durable, open: l.open}
	if behind := l.latest.Sub(b.now); behind > 0 && behind < maxSkew {
		b.now = l.latest
	}
	for _, e := range later {
		b.add(e)
	}
	l.doubtful = later
	l.doubtfulRow = b.last
	batch := entry.NewBatch(b.now, b.add)
	for _, o := range ops {
		if o.build != nil {
			o.err = o.build(batch)
		}
	}

	// Only a write can show that a fault is over.
	if b.err == nil && (b.edge.size > l.durable.size || l.Fault() != nil) {
		b.err = l.commitObserved(tx, b.edge.size-l.durable.size)
	}
	if b.err != nil {
		return b.err
	}

	l.restored = true
	l.doubtful = nil
	l.latest = b.now
	l.setDurable(b.edge, tx.Leaf, b.open)
	if b.changes {
		l.machine.Committed()
	}
	return nil
}

func (l *Ledger) setDurable(e edge, leaf []byte, open []Brief) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.durable = e
	l.leaf = leaf
	l.open = open
}

// takeLater returns the entries of AppendLater that are not yet in the log.
func (l *Ledger) takeLater(ctx context.Context, tx *store.Tx) ([]*entry.Entry, error) {
	later := l.doubtful
	if last := l.doubtfulRow; len(later) > 0 && last.Index < tx.Size {
		rows, err := tx.Range(ctx, last.Index, last.Index+1)
		if err != nil {
			return nil, err
		}
		if bytes.Equal(rows[0].Body, last.Body) {
			later = nil // the commit that reported failure was saved
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if len(later) == 0 {
		later = l.later
		l.later = nil
	} else if len(later)+len(l.later) <= maxLater {
		later = append(later, l.later...)
		l.later = nil
	}
	return later, nil
}
