package ledger

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/store"
)

// This file keeps a ledger up with what other processes write to its database.

const (
	// pollEvery bounds how long a node takes to hear of another node's entry.
	pollEvery = 25 * time.Millisecond
	// StaleAfter is how long a node goes on without confirming that it has every entry.
	StaleAfter = 2 * time.Second

	// maxCatchUp is the most entries that are applied one by one. Further behind than that, it is quicker to restore.
	maxCatchUp = 100_000
	// maxUnderLock is the most entries that are applied while other nodes wait for the head.
	maxUnderLock = 4096
	// readWithin bounds the reading of that many entries, because the node serves nobody meanwhile.
	readWithin = 10 * time.Second
)

var (
	errStale  = errors.New("this node cannot confirm that it has the whole log")
	errBehind = errors.New("this node is far behind the log")
)

// confirm notes that the ledger has all that was in the log at a time.
func (l *Ledger) confirm(at time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if at.After(l.confirmed) {
		l.confirmed = at
	}
}

// Unconfirmed returns for how long the ledger may have missed entries. The result is zero if no other node can write.
func (l *Ledger) Unconfirmed() time.Duration {
	if !l.store.Shared() {
		return 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return time.Since(l.confirmed)
}

// poll runs beside the sequencer, which may be waiting for the head.
func (l *Ledger) poll() {
	tick := time.Tick(pollEvery)
	failing := false
	for {
		select {
		case <-l.done:
			return
		case <-tick:
		}
		if l.Unconfirmed() < pollEvery {
			continue // the node's own commits confirm that it has the whole log
		}

		asked := time.Now()
		head, err := l.store.Poll(context.Background())
		if err != nil && !failing {
			l.log.Error("the database does not answer, so this node will deny every request", "error", err)
		} else if err == nil && failing {
			l.log.Info("the database answers again")
		}
		failing = err != nil
		if failing {
			continue
		}

		l.mu.Lock()
		same := head.Size == l.durable.size && bytes.Equal(head.Leaf, l.leaf)
		l.mu.Unlock()
		if same {
			l.confirm(asked)
		} else {
			_ = l.await(context.Background(), nil) // the sequencer reports its own faults
		}
	}
}

// follow catches up without locking the head.
func (l *Ledger) follow(ctx context.Context) error {
	asked := time.Now()
	head, err := l.store.Poll(ctx)
	switch {
	case err != nil:
	case l.restored && head.Size-l.durable.size <= maxCatchUp:
		err = l.catchUp(ctx, l.store.Committed(), head)
	default:
		err = l.store.View(ctx, func(r store.Reader) error { return l.restore(ctx, r) })
	}
	if err == nil {
		l.confirm(asked)
	}
	return err
}

func (l *Ledger) rolledBack(size int64) error {
	return fmt.Errorf("the database has %d entries, which do not continue the %d that it had: it was rolled back",
		size, l.durable.size)
}

// catchUp applies the entries up to a head.
func (l *Ledger) catchUp(ctx context.Context, r store.Reader, head store.Head) error {
	if head.Size < l.durable.size || head.Size == l.durable.size && !bytes.Equal(head.Leaf, l.leaf) {
		return l.rolledBack(head.Size)
	}
	for l.durable.size < head.Size {
		next := l.durable
		open := l.open
		// Reading the last durable entry again shows that this is the same history.
		from := max(l.durable.size-1, 0)
		soon, cancel := context.WithTimeout(ctx, readWithin)
		rows, err := r.Range(soon, from, min(head.Size, from+maxUnderLock))
		cancel()
		if _, archived := errors.AsType[store.Missing](err); archived {
			l.restored = false
		}
		if err != nil {
			return err
		}
		if from < next.size {
			if !bytes.HasPrefix(rows[0].Hashes, l.leaf) {
				return l.rolledBack(head.Size)
			}
			rows = rows[1:]
		}
		entries, err := decodeRows(ctx, r, rows)
		if err != nil {
			return err
		}

		l.restored = false
		for i, e := range entries {
			if err := l.machine.Follow(e); err != nil {
				return err
			}
			next.add(nil, tlog.Hash(rows[i].Hashes))
			open = append(open, *BriefOf(e))
			if len(open) == blockSize {
				open = make([]Brief, 0, blockSize)
			}
		}
		l.restored = true
		l.latest = entries[len(entries)-1].Time
		l.setDurable(next, rows[len(rows)-1].Hashes[:tlog.HashSize], open)
		l.machine.Committed()
	}
	return nil
}

// restore rebuilds the machine from the entries that the machine's state depends on.
func (l *Ledger) restore(ctx context.Context, r store.Reader) error {
	l.restored = false
	head, err := r.Head(ctx)
	if err != nil {
		return err
	}
	before, err := loadEdge(ctx, r, min(l.durable.size, head.Size))
	if err != nil || before.tree() != l.durable.tree() {
		return cmp.Or(err, l.rolledBack(head.Size))
	}

	rows, err := r.State(ctx)
	if err != nil {
		return err
	}
	entries, err := decodeRows(ctx, r, rows)
	if err != nil {
		return err
	}
	edge, err := loadEdge(ctx, r, head.Size)
	if err != nil {
		return err
	}
	open, err := l.loadOpenBlock(ctx, r, head.Size)
	if err != nil {
		return err
	}

	if err := l.machine.Restore(entries); err != nil {
		return err
	}
	l.restored = true
	l.setDurable(edge, head.Leaf, open)
	l.machine.Committed()
	return nil
}

// decodeRows reads stored entries for a Machine, with the files that they name.
func decodeRows(ctx context.Context, r store.Reader, rows []store.Row) ([]*entry.Entry, error) {
	entries := make([]*entry.Entry, len(rows))
	for i, row := range rows {
		if leaf := tlog.RecordHash(row.Body); !bytes.HasPrefix(row.Hashes, leaf[:]) {
			return nil, fmt.Errorf("entry %d is damaged: restore the database from a backup", row.Index)
		}
		e := &entry.Entry{Sealed: row.Sealed}
		err := codec.Unmarshal(row.Body, e)
		if err == nil && e.Files != nil {
			err = r.EachRecord(ctx, row.Index, row.Index+1, func(record entry.Record) error {
				e.Records = append(e.Records, record)
				return nil
			})
		}
		if err != nil {
			return nil, fmt.Errorf("reading entry %d: %w", row.Index, err)
		}
		entries[i] = e
	}
	return entries, nil
}
