package ledger

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/codec"
	"github.com/behalf-iam/behalf/internal/store"
)

// maxCatchUp is the most entries that are applied one by one. Further behind
// than that, it is quicker to restore.
const maxCatchUp = 10_000

// sequencer is the part of a Ledger that only its goroutine touches.
type sequencer struct {
	// restored says that the machine holds exactly the durable entries. It is
	// false from the moment a state change is applied until it has committed.
	restored bool

	// After a failed commit, these are the entries of AppendLater that were in it,
	// and the last of them as it would have been stored.
	doubtful    []*Entry
	doubtfulRow store.Row
}

// A Batch is the entries of one commit.
type Batch struct {
	// Now is the time of its entries.
	Now time.Time

	rehearsed *[]*Entry // where entries go instead, if this is no real batch

	l       *Ledger
	tx      *store.Tx
	edge    edge
	open    []Brief
	last    store.Row
	changes bool
	err     error
}

// Add gives e its index, time and hashes, applies it, and appends it. If any of
// that fails, so does the whole batch.
func (b *Batch) Add(e *Entry) {
	if b.rehearsed != nil {
		*b.rehearsed = append(*b.rehearsed, e)
	}
	if b.err != nil || b.rehearsed != nil {
		return
	}
	e.Index, e.Time = b.edge.size, b.Now
	if e.Policy == "" {
		b.l.machine.Stamp(e)
	}
	body, err := codec.Marshal(e)
	if err != nil {
		b.err = err
		return
	}
	keep, err := b.l.machine.Apply(e)
	if keep != (store.Retention{}) || err != nil {
		b.changes, b.l.restored = true, false
	}
	if b.err = err; err != nil {
		return
	}
	b.last = store.Row{Index: e.Index, Body: body, Hashes: b.edge.add(nil, tlog.RecordHash(body)), Sealed: e.Sealed}
	if b.err = b.tx.Append(b.last, e.Records, keep); b.err == nil {
		b.err = b.index(e)
	}
}

// Rehearse returns the entries that build would add at a time. None is applied or written.
func Rehearse(now time.Time, build func(*Batch)) (entries []*Entry) {
	build(&Batch{Now: now, rehearsed: &entries})
	return entries
}

func (l *Ledger) run() {
	defer close(l.done)
	timer := time.NewTimer(time.Hour)
	timer.Stop()
	var ops []*op
	for stopping := false; !stopping; {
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
		for len(ops) < maxBatch && len(l.queue) > 0 {
			ops = append(ops, <-l.queue)
		}
		ops = slices.DeleteFunc(ops, func(o *op) bool { return o.taken.Swap(true) })
		err := l.commit(ops)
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

func (l *Ledger) commit(ops []*op) error {
	ctx := context.Background()
	tx, err := l.store.Begin(ctx)
	if err != nil {
		return err
	}
	defer tx.Close()
	if err := l.catchUp(ctx, tx); err != nil {
		return err
	}
	later, err := l.takeLater(ctx, tx)
	if err != nil {
		return err
	}

	b := &Batch{Now: l.now().UTC().Truncate(time.Microsecond), l: l, tx: tx, edge: l.durable, open: l.open}
	for _, e := range later {
		b.Add(e)
	}
	l.doubtful, l.doubtfulRow = later, b.last
	for _, o := range ops {
		o.err = o.build(b)
	}
	// Only a write can show that a fault is over.
	if b.err == nil && (b.edge.size > l.durable.size || l.Fault() != nil) {
		b.err = tx.Commit()
	}
	if b.err != nil {
		return b.err
	}
	l.restored, l.doubtful = true, nil
	l.setDurable(b.edge, b.open)
	if b.changes {
		l.machine.Committed()
	}
	return nil
}

func (l *Ledger) setDurable(e edge, open []Brief) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.durable, l.open = e, open
}

// takeLater returns the entries of AppendLater that are not yet in the log.
func (l *Ledger) takeLater(ctx context.Context, tx *store.Tx) ([]*Entry, error) {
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
		later, l.later = l.later, nil
	} else if len(later)+len(l.later) <= maxLater {
		later, l.later = append(later, l.later...), nil
	}
	return later, nil
}

// catchUp brings the machine and the edge up to the head that tx holds.
func (l *Ledger) catchUp(ctx context.Context, tx *store.Tx) error {
	behind := tx.Size - l.durable.size
	switch {
	case behind < 0:
		return fmt.Errorf("the database has %d entries where it had %d: it was rolled back", tx.Size, l.durable.size)
	case behind == 0 && l.restored:
		return nil
	}
	incremental := l.restored && behind <= maxCatchUp
	l.restored = false
	var rows []store.Row
	var err error
	if incremental {
		rows, err = tx.Range(ctx, l.durable.size, tx.Size)
	} else {
		rows, err = tx.State(ctx)
	}
	if err != nil {
		return err
	}
	entries, err := decodeRows(ctx, tx.Reader, rows)
	if err != nil {
		return err
	}
	if !incremental {
		err = l.machine.Restore(entries)
	}
	for i := 0; incremental && err == nil && i < len(entries); i++ {
		_, err = l.machine.Apply(entries[i])
	}
	if err != nil {
		return err
	}
	head, err := loadEdge(ctx, tx.Reader, tx.Size)
	if err != nil {
		return err
	}
	open, err := l.loadOpenBlock(ctx, tx.Reader, tx.Size)
	if err != nil {
		return err
	}
	l.setDurable(head, open)
	l.restored = true
	l.machine.Committed()
	return nil
}

// decodeRows reads stored entries for a Machine, with the files that they name.
func decodeRows(ctx context.Context, r store.Reader, rows []store.Row) ([]*Entry, error) {
	entries := make([]*Entry, len(rows))
	for i, row := range rows {
		if leaf := tlog.RecordHash(row.Body); !bytes.HasPrefix(row.Hashes, leaf[:]) {
			return nil, fmt.Errorf("entry %d is damaged: restore the database from a backup", row.Index)
		}
		e := &Entry{Sealed: row.Sealed}
		err := codec.Unmarshal(row.Body, e)
		if err == nil && e.Files != nil {
			err = r.EachRecord(ctx, row.Index, row.Index+1, func(r store.Record) error { e.Records = append(e.Records, r); return nil })
		}
		if err != nil {
			return nil, fmt.Errorf("reading entry %d: %w", row.Index, err)
		}
		entries[i] = e
	}
	return entries, nil
}
