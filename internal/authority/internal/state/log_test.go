package state_test

import (
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// This file stands in for packages ledger and store.

// A memoryLog is a log in a slice, with the store's table of the entries that still matter.
type memoryLog struct {
	rows []row
	kept []keptRow
}

// A row is an entry as it is stored.
type row struct {
	entryType string
	body      []byte
	records   []entry.Record
	sealed    []byte
}

type keptRow struct {
	index int
	topic string
	until time.Time
}

// append does what the store's Tx.Append does.
func (l *memoryLog) append(r row, keep entry.Retention) {
	l.kept = slices.DeleteFunc(l.kept, func(k keptRow) bool {
		return k.topic == keep.Forget || keep.Replace && k.topic == keep.Topic
	})
	if keep.Topic != "" {
		l.kept = append(l.kept, keptRow{index: len(l.rows), topic: keep.Topic, until: keep.Until})
	}
	l.rows = append(l.rows, r)
}

// prune does what the store's Prune does, which counts in whole seconds. It returns how many entries it let go.
func (l *memoryLog) prune(before time.Time) int {
	had := len(l.kept)
	l.kept = slices.DeleteFunc(l.kept, func(k keptRow) bool {
		return !k.until.IsZero() && k.until.Unix() < before.Unix()
	})
	return had - len(l.kept)
}

// retained returns the rows that a server replays when it starts.
func (l *memoryLog) retained() (rows []row) {
	for _, k := range l.kept {
		rows = append(rows, l.rows[k.index])
	}
	return rows
}

// batch returns a batch that does with each entry what the log's sequencer does.
func (w *world) batch() *entry.Batch {
	return entry.NewBatch(w.now, func(e *entry.Entry) {
		e.Index = int64(len(w.log.rows))
		e.Time = w.now
		if e.Policy == "" {
			w.state.Stamp(e)
		}
		body, err := codec.Marshal(e)
		w.check(err)
		keep, err := w.state.Apply(e)
		w.check(err)
		w.log.append(row{entryType: e.Type, body: body, records: e.Records, sealed: e.Sealed}, keep)
	})
}

// decode reads rows back, so that a replay sees only what was stored.
func (w *world) decode(rows []row) (entries []*entry.Entry) {
	for _, r := range rows {
		e := new(entry.Entry)
		w.check(codec.Unmarshal(r.body, e))
		e.Records, e.Sealed = r.records, r.sealed
		entries = append(entries, e)
	}
	return entries
}

// entries returns the log's entries of one type.
func (w *world) entries(entryType string) []*entry.Entry {
	return w.decode(slices.DeleteFunc(slices.Clone(w.log.rows), func(r row) bool { return r.entryType != entryType }))
}

// restart replaces the state with the state that the retained entries make.
func (w *world) restart() {
	w.note("the server restarts")
	w.replay(w.log.retained())
}

func (w *world) replay(rows []row) {
	rebuilt, err := w.state.Rebuilt(w.decode(rows))
	w.check(err)
	w.state = rebuilt
}

// fork returns a world that has replayed some rows. What happens there leaves this world as it is.
func (w *world) fork(rows []row) *world {
	forked := *w
	forked.log = memoryLog{rows: slices.Clone(w.log.rows), kept: slices.Clone(w.log.kept)}
	forked.story = nil
	forked.replay(rows)
	return &forked
}
