package store

import (
	"context"
	"database/sql"
	"fmt"
	"strconv"
	"time"

	"github.com/behalf-iam/behalf/internal/log/entry"
)

// A Row is one entry as it is stored.
type Row struct {
	Index  int64
	Body   []byte
	Hashes []byte
	Sealed []byte
}

// A Reader reads rows.
type Reader struct {
	db interface {
		QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	}
}

// maxQuery bounds the longest query, which reads the whole state.
const maxQuery = time.Minute

// each runs a query, scans each row into the fields of a new T, and calls yield with that T.
func each[T any](
	ctx context.Context, r Reader, fields func(*T) []any, yield func(T) error, text string, args ...any,
) error {
	ctx, cancel := context.WithTimeout(ctx, maxQuery)
	defer cancel()
	rows, err := r.db.QueryContext(ctx, text, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		var v T
		if err := rows.Scan(fields(&v)...); err != nil {
			return err
		}
		if err := yield(v); err != nil {
			return err
		}
	}
	return rows.Err()
}

func query[T any](ctx context.Context, r Reader, fields func(*T) []any, text string, args ...any) (out []T, err error) {
	keep := func(v T) error {
		out = append(out, v)
		return nil
	}
	err = each(ctx, r, fields, keep, text, args...)
	return out, err
}

func rowFields(r *Row) []any { return []any{&r.Index, &r.Body, &r.Hashes, &r.Sealed} }

func indexAndBody(r *Row) []any { return []any{&r.Index, &r.Body} }

// Missing is the error for entries that are archived, or lost.
type Missing struct{ error }

// Range returns the entries from index from up to, but not including, to.
func (r Reader) Range(ctx context.Context, from, to int64) ([]Row, error) {
	rows, err := query(ctx, r, rowFields, `SELECT e.idx, e.body, e.hashes, s.sealed FROM entries e
		LEFT JOIN state s ON s.idx = e.idx AND s.idx >= $1 AND s.idx < $2 WHERE e.idx >= $1 AND e.idx < $2 ORDER BY e.idx`,
		from, to)
	if err == nil && int64(len(rows)) != to-from {
		err = Missing{fmt.Errorf("the database lacks entries between %d and %d", from, to-1)}
	}
	return rows, err
}

// Some returns the entries at a few indexes, in order. It leaves out any entry that the database lacks.
func (r Reader) Some(ctx context.Context, indexes []int64) ([]Row, error) {
	return query(ctx, r, indexAndBody, `SELECT idx, body FROM entries WHERE idx IN (`+list(indexes)+`) ORDER BY idx`)
}

// EachBlock calls yield with the blocks of the index from last down to first.
func (r Reader) EachBlock(ctx context.Context, first, last int64, yield func(number int64, block []byte) error) error {
	yieldRow := func(row Row) error { return yield(row.Index, row.Body) }

	// Most searches end in the first few blocks, so the steps start small.
	step := int64(4)
	for last >= max(first, 0) {
		err := each(ctx, r, indexAndBody, yieldRow,
			`SELECT number, body FROM blocks WHERE number >= $1 AND number <= $2 ORDER BY number DESC`,
			max(first, last-step+1), last)
		if err != nil {
			return err
		}
		last -= step
		step = min(4*step, 256)
	}
	return nil
}

// State returns the entries that the state depends on, in order.
func (r Reader) State(ctx context.Context) ([]Row, error) {
	return query(ctx, r, rowFields,
		`SELECT e.idx, e.body, e.hashes, s.sealed FROM state s JOIN entries e ON e.idx = s.idx ORDER BY s.idx`)
}

// EachRecord calls yield with the records of the entries in a range, in order.
// Records can be large, so only one record is held at a time.
func (r Reader) EachRecord(ctx context.Context, from, to int64, yield func(entry.Record) error) error {
	return each(ctx, r, func(r *entry.Record) []any { return []any{&r.Entry, &r.Hash, &r.Data} }, yield,
		`SELECT idx, hash, body FROM records WHERE idx >= $1 AND idx < $2 ORDER BY idx, hash`, from, to)
}

func list(indexes []int64) string {
	text := []byte("-1")
	for _, index := range indexes {
		text = strconv.AppendInt(append(text, ','), index, 10)
	}
	return string(text)
}
