package entry

import "time"

// A Batch takes the entries that a rule makes. The rule cannot tell where the entries go: the log's
// sequencer applies and writes each one, and [Rehearse] only collects them.
type Batch struct {
	// Now is the time of the batch's entries. Rules read no other clock.
	Now time.Time

	add func(*Entry)
}

// NewBatch returns a batch that gives each entry to add.
func NewBatch(now time.Time, add func(*Entry)) *Batch { return &Batch{Now: now, add: add} }

// Add appends an entry. Unless this is a rehearsal, the entry then has its index and its time, and the
// state has applied it. If that fails, the whole batch fails, and the state may lack the entry.
func (b *Batch) Add(e *Entry) { b.add(e) }

// Rehearse returns the entries that build would add at a time. None is applied or written.
func Rehearse(now time.Time, build func(*Batch)) (entries []*Entry) {
	build(NewBatch(now, func(e *Entry) { entries = append(entries, e) }))
	return entries
}
