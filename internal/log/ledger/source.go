package ledger

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/store"
)

// End is an index beyond that of any entry.
const End = math.MaxInt64

// How many entries, and bytes of their records, are read from the database at once.
const (
	page      = 1000
	pageBytes = 4 << 20
)

// Stored is an entry as the tree has it. Body is good only until the next entry is yielded.
type Stored struct {
	Index   int64
	Body    []byte
	Records []entry.Record
	leaf    []byte // as the database has it
}

// Decode returns the entry, with any records that were read.
func (s *Stored) Decode() (*entry.Entry, error) {
	e := &entry.Entry{Records: s.Records}
	if err := codec.UnmarshalLoose(s.Body, e); err != nil {
		return nil, fmt.Errorf("reading entry %d: %w", s.Index, err)
	}
	return e, nil
}

// A Source is a log that can be read: a server's, or an export.
type Source interface {
	// Scan calls yield with the entries from one index up to another, until yield returns an error.
	Scan(ctx context.Context, from, to int64, records bool, yield func(*Stored) error) error
}

// ErrEnough is for a yield to end a scan with.
var ErrEnough = errors.New("enough entries have been read")

// Get returns one entry, with its records.
func Get(ctx context.Context, src Source, index int64) (e *entry.Entry, err error) {
	if index >= 0 && index < End {
		err = src.Scan(ctx, index, index+1, true, func(s *Stored) (err error) {
			e, err = s.Decode()
			return err
		})
	}
	if err == nil && e == nil {
		err = NoEntry(index)
	}
	return e, err
}

// NoEntry is the error for an index that the log does not have, or that someone may not see.
func NoEntry(index int64) error {
	return problem.New(problem.NotFound, "there is no entry %d that you may read", index).
		Try("behalf log list shows the entries")
}

// Scan implements [Source], for the durable entries wherever they are kept.
func (l *Ledger) Scan(ctx context.Context, from, to int64, records bool, yield func(*Stored) error) error {
	to = min(to, l.Size())
	for from < to {
		next, err := l.scanSome(ctx, from, to, records, yield)
		if err != nil {
			return err
		}
		from = next
	}
	return nil
}

// scanSome scans one page or one archive, and returns the index at which to go on.
func (l *Ledger) scanSome(
	ctx context.Context, from, to int64, records bool, yield func(*Stored) error,
) (next int64, err error) {
	// No archiving can take rows from one view of the database. The view does not
	// wait for yield, or a slow reader would hold one of few connections.
	var a *store.Archive
	var read []Stored
	err = l.store.View(ctx, func(r store.Reader) (err error) {
		a, err = r.ArchiveOf(ctx, from)
		if a == nil && err == nil {
			read, err = readPage(ctx, r, from, to, records)
		}
		return err
	})
	if err != nil {
		return 0, err
	}

	if a != nil {
		return min(a.To, to), l.scanArchive(ctx, a, from, to, yield)
	}
	for i := 0; err == nil && i < len(read); i++ {
		err = yield(&read[i])
	}
	return from + int64(len(read)), err
}

// readPage returns the first entries of a range: at least one, and about a page at most.
func readPage(ctx context.Context, r store.Reader, from, to int64, records bool) ([]Stored, error) {
	to = min(from+page, to)
	rows, err := r.Range(ctx, from, to)
	read := make([]Stored, len(rows))
	for i, row := range rows {
		read[i] = Stored{Index: row.Index, Body: row.Body, leaf: row.Hashes[:min(len(row.Hashes), tlog.HashSize)]}
	}
	if err != nil || !records {
		return read, err
	}

	size := 0
	err = r.EachRecord(ctx, from, to, func(record entry.Record) error {
		s := &read[record.Entry-from]
		if size > pageBytes && s.Records == nil {
			read = read[:record.Entry-from]
			return ErrEnough
		}
		s.Records = append(s.Records, record)
		size += len(record.Data)
		return nil
	})
	if errors.Is(err, ErrEnough) {
		err = nil
	}
	return read, err
}

// StartOfLast returns the index from which n of the first size entries match, or 0 if fewer do.
func StartOfLast(ctx context.Context, src Source, size int64, n int, match func(*Brief) bool) (int64, error) {
	window := int64(page)
	for to := size; to > 0; {
		var found []int64
		err := src.Scan(ctx, max(to-window, 0), to, false, func(s *Stored) error {
			e, err := s.Decode()
			if err == nil && match(BriefOf(e)) {
				found = append(found, s.Index)
			}
			return err
		})
		if err != nil {
			return 0, err
		}
		if len(found) >= n {
			return found[len(found)-n], nil
		}
		n -= len(found)
		to -= window
		window = min(2*window, 256*page)
	}
	return 0, nil
}

// Copy writes the entries of a range that match, one a line.
func Copy(ctx context.Context, w io.Writer, src Source, from, to int64, match func(*Brief) bool) error {
	return src.Scan(ctx, from, to, false, func(s *Stored) error {
		e, err := s.Decode()
		if err == nil && match(BriefOf(e)) {
			_, err = fmt.Fprintf(w, "%s\n", s.Body)
		}
		return err
	})
}
