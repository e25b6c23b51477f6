package ledger

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/store"
)

// This file keeps an index of the log: for each block of entries, what filters read of them, in about ten bytes
// an entry. The index takes one row for a thousand requests, where an index of the database's would cost several
// rows for each request. It is outside the tree, and no decision or audit reads it.

const (
	blockSize = 1024
	// searchBlocks bounds the time that one search takes, whatever the size of the log.
	searchBlocks = 1536
)

// A Brief is as much of an entry as filters read.
type Brief struct {
	Index                                             int64
	Time                                              time.Time
	Type, Outcome, Agent, Delegator, Person, By, Tool string
}

// BriefOf returns the brief of an entry.
func BriefOf(e *entry.Entry) *Brief {
	return &Brief{e.Index, e.Time, e.Type, e.Outcome, e.Agent, e.Delegator, e.Person, e.By, e.Tool}
}

func (b *Brief) words() [7]*string {
	return [...]*string{&b.Type, &b.Outcome, &b.Agent, &b.Delegator, &b.Person, &b.By, &b.Tool}
}

// encodeBlock writes varints. Each brief is the microseconds since the brief before, then the
// number of each of its words. A word that is new is followed by its length and its bytes.
func encodeBlock(briefs []Brief) (block []byte) {
	numbers := map[string]uint64{}
	var last int64
	for i := range briefs {
		now := briefs[i].Time.UnixMicro()
		block = binary.AppendVarint(block, now-last)
		last = now
		for _, word := range briefs[i].words() {
			n, known := numbers[*word]
			if !known {
				n = uint64(len(numbers))
			}
			block = binary.AppendUvarint(block, n)
			if !known {
				numbers[*word] = n
				block = binary.AppendUvarint(block, uint64(len(*word)))
				block = append(block, *word...)
			}
		}
	}
	return block
}

// decodeBlock fills briefs, and reports whether the block was whole.
func decodeBlock(block []byte, first int64, briefs []Brief) bool {
	text := string(block)
	var at int
	var last int64
	var words []string
	for i := range briefs {
		since, size := binary.Varint(block[at:])
		if size <= 0 {
			return false
		}
		at += size
		last += since
		briefs[i].Index = first + int64(i)
		briefs[i].Time = time.UnixMicro(last)

		for _, word := range briefs[i].words() {
			n, size := binary.Uvarint(block[at:])
			at += size
			if size <= 0 || n > uint64(len(words)) {
				return false
			}
			if n == uint64(len(words)) {
				length, size := binary.Uvarint(block[at:])
				at += size
				if size <= 0 || length > uint64(len(block)-at) {
					return false
				}
				words = append(words, text[at:at+int(length)])
				at += int(length)
			}
			*word = words[n]
		}
	}
	return at == len(block)
}

// index adds an entry to the commit's open block, and stores the block once it is full.
func (b *pending) index(e *entry.Entry) {
	b.open = append(b.open, *BriefOf(e))
	if len(b.open) == blockSize {
		b.tx.AddBlock(e.Index/blockSize, encodeBlock(b.open))
		b.open = make([]Brief, 0, blockSize) // readers may still have the old block
	}
}

// loadOpenBlock reads the briefs of the entries that are in no stored block.
func (l *Ledger) loadOpenBlock(ctx context.Context, r store.Reader, size int64) (open []Brief, err error) {
	from, err := r.Archived(ctx)
	if err != nil {
		return nil, err
	}
	for index := size - size%blockSize; index < min(from, size); index++ {
		open = append(open, Brief{Index: index, Time: time.UnixMicro(0)}) // no search goes back that far
	}
	rows, err := r.Range(ctx, size-size%blockSize+int64(len(open)), size)
	for _, row := range rows {
		e, err := (&Stored{Index: row.Index, Body: row.Body}).Decode()
		if err != nil {
			return nil, err
		}
		open = append(open, *BriefOf(e))
	}
	return open, err
}

// Search calls found with the briefs of the entries before an index, the latest first, until found returns false.
// Search does not go into archives, or beyond a million and a half entries. It returns the index of the last
// entry that it has looked at.
func (l *Ledger) Search(ctx context.Context, before int64, found func(*Brief) bool) (reached int64, err error) {
	archived, err := l.Archived(ctx)
	l.mu.Lock()
	open, size := l.open, l.durable.size
	l.mu.Unlock()
	reached = max(min(before, size), 0)

	visit := func(briefs []Brief) error {
		for i := len(briefs) - 1; i >= 0; i-- {
			switch b := &briefs[i]; {
			case b.Index < archived:
				return ErrEnough
			case b.Index < reached:
				reached = b.Index
				if !found(b) {
					return ErrEnough
				}
			}
		}
		return nil
	}
	if err == nil {
		err = visit(open)
	}
	if err == nil && reached > 0 {
		briefs := make([]Brief, blockSize)
		last := (reached - 1) / blockSize
		err = l.store.Committed().EachBlock(ctx, last-searchBlocks+1, last, func(number int64, block []byte) error {
			if number != (reached-1)/blockSize || !decodeBlock(block, number*blockSize, briefs) {
				return fmt.Errorf("the index of the entries before %d is damaged", reached)
			}
			return visit(briefs)
		})
	}
	if errors.Is(err, ErrEnough) {
		err = nil
	}
	return reached, err
}

// Archived returns the number of entries that are in archives.
func (l *Ledger) Archived(ctx context.Context) (int64, error) {
	return l.store.Committed().Archived(ctx)
}

// Fetch returns some entries that are not archived, without their records, the latest first.
func (l *Ledger) Fetch(ctx context.Context, indexes ...int64) (entries []*entry.Entry, _ error) {
	rows, err := l.store.Committed().Some(ctx, indexes)
	for _, row := range slices.Backward(rows) {
		e, err := (&Stored{Index: row.Index, Body: row.Body}).Decode()
		if err != nil {
			return nil, err
		}
		entries = append(entries, e)
	}
	return entries, err
}
