package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"time"
)

// A Row is one entry as it is stored.
type Row struct {
	Index  int64
	Body   []byte
	Hashes []byte
	Sealed []byte
}

// A Record is data that an entry names by hash.
type Record struct {
	Entry int64  `json:"entry"`
	Hash  string `json:"hash"`
	Data  []byte `json:"data"`
}

// Retention says for how long the state depends on an entry. The zero value
// says that it never does.
type Retention struct {
	Topic   string
	Replace bool      // the topic's earlier entries no longer matter
	Until   time.Time // zero: until it is replaced
	// Forget is a topic none of whose entries matters any more.
	Forget string
}

// A Reader reads rows.
type Reader struct {
	db interface {
		QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	}
}

func each[T any](ctx context.Context, r Reader, fields func(*T) []any, yield func(T) error, text string, args ...any) error {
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
	err = each(ctx, r, fields, func(v T) error { out = append(out, v); return nil }, text, args...)
	return out, err
}

func rowFields(r *Row) []any { return []any{&r.Index, &r.Body, &r.Hashes, &r.Sealed} }

// Range returns the entries from index from up to, but not including, to.
func (r Reader) Range(ctx context.Context, from, to int64) ([]Row, error) {
	rows, err := query(ctx, r, rowFields, `SELECT e.idx, e.body, e.hashes, s.sealed FROM entries e
		LEFT JOIN state s ON s.idx = e.idx WHERE e.idx >= $1 AND e.idx < $2 ORDER BY e.idx`, from, to)
	if err == nil && int64(len(rows)) != to-from {
		err = fmt.Errorf("the database lacks entries between %d and %d", from, to-1)
	}
	return rows, err
}

// Some returns those of a few entries that the database has, in order.
func (r Reader) Some(ctx context.Context, indexes []int64) ([]Row, error) {
	list := "-1"
	for _, index := range indexes {
		list += "," + strconv.FormatInt(index, 10)
	}
	return query(ctx, r, func(r *Row) []any { return []any{&r.Index, &r.Body} }, `SELECT idx, body FROM entries WHERE idx IN (`+list+`) ORDER BY idx`)
}

// EachBlock calls yield with the blocks of the index from last down to first.
func (r Reader) EachBlock(ctx context.Context, first, last int64, yield func(number int64, block []byte) error) error {
	// Most searches end in the first few.
	for step := int64(4); last >= max(first, 0); last, step = last-step, min(4*step, 256) {
		if err := each(ctx, r, func(r *Row) []any { return []any{&r.Index, &r.Body} }, func(r Row) error { return yield(r.Index, r.Body) },
			`SELECT number, body FROM blocks WHERE number >= $1 AND number <= $2 ORDER BY number DESC`, max(first, last-step+1), last); err != nil {
			return err
		}
	}
	return nil
}

// State returns the entries that the state depends on, in order.
func (r Reader) State(ctx context.Context) ([]Row, error) {
	return query(ctx, r, rowFields, `SELECT e.idx, e.body, e.hashes, s.sealed FROM state s JOIN entries e ON e.idx = s.idx ORDER BY s.idx`)
}

// EachRecord calls yield with the records of the entries in a range, in order.
// They can be large, so only one is held at a time.
func (r Reader) EachRecord(ctx context.Context, from, to int64, yield func(Record) error) error {
	return each(ctx, r, func(r *Record) []any { return []any{&r.Entry, &r.Hash, &r.Data} }, yield,
		`SELECT idx, hash, body FROM records WHERE idx >= $1 AND idx < $2 ORDER BY idx, hash`, from, to)
}

// statements are those that run for every batch.
type statements struct{ lockHead, setHead, addEntry, addRecord, keep, forget *sql.Stmt }

func (s *statements) prepare(ctx context.Context, db *sql.DB) (err error) {
	for stmt, text := range map[**sql.Stmt]string{
		&s.lockHead:  `UPDATE head SET size = size RETURNING size`,
		&s.setHead:   `UPDATE head SET size = $1, commits = commits + 1`,
		&s.addEntry:  `INSERT INTO entries (idx, hashes, body) VALUES ($1, $2, $3)`,
		&s.addRecord: `INSERT INTO records (idx, hash, body) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`,
		&s.keep:      `INSERT INTO state (idx, topic, expires, sealed) VALUES ($1, $2, $3, $4)`,
		&s.forget:    `DELETE FROM state WHERE topic = $1`,
	} {
		if *stmt, err = db.PrepareContext(ctx, text); err != nil {
			return err
		}
	}
	return nil
}

// A Tx is the right to extend the log. Only one exists at a time, among all the
// processes that share a database.
type Tx struct {
	Reader
	// Size is the number of entries, with those appended in this transaction.
	Size int64

	store    *Store
	tx       *sql.Tx
	addEntry *sql.Stmt
}

// Begin takes the log's head.
func (s *Store) Begin(ctx context.Context) (*Tx, error) {
	tx, err := s.writer.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	t := &Tx{Reader: Reader{tx}, store: s, tx: tx, addEntry: tx.Stmt(s.prepared.addEntry)}
	if err := tx.Stmt(s.prepared.lockHead).QueryRow().Scan(&t.Size); err != nil {
		return nil, errors.Join(err, tx.Rollback())
	}
	return t, nil
}

// Append adds the next entry.
func (t *Tx) Append(row Row, records []Record, keep Retention) error {
	if _, err := t.addEntry.Exec(row.Index, row.Hashes, row.Body); err != nil {
		return err
	}
	t.Size = row.Index + 1
	for _, r := range records {
		if _, err := t.tx.Stmt(t.store.prepared.addRecord).Exec(row.Index, r.Hash, r.Data); err != nil {
			return err
		}
	}
	obsolete := []string{keep.Forget}
	if keep.Replace {
		obsolete = append(obsolete, keep.Topic)
	}
	for _, topic := range obsolete {
		if topic == "" {
			continue
		}
		if _, err := t.tx.Stmt(t.store.prepared.forget).Exec(topic); err != nil {
			return err
		}
	}
	if keep.Topic == "" {
		return nil
	}
	expires := sql.NullInt64{Int64: keep.Until.Unix(), Valid: !keep.Until.IsZero()}
	_, err := t.tx.Stmt(t.store.prepared.keep).Exec(row.Index, keep.Topic, expires, row.Sealed)
	return err
}

// AddBlock adds one to the index.
func (t *Tx) AddBlock(number int64, block []byte) error {
	_, err := t.tx.Exec(`INSERT INTO blocks (number, body) VALUES ($1, $2)`, number, block)
	return err
}

// Commit makes the appended entries durable.
func (t *Tx) Commit() error {
	if _, err := t.tx.Stmt(t.store.prepared.setHead).Exec(t.Size); err != nil {
		return err
	}
	if f := t.store.intercept.Load(); f != nil && *f != nil {
		return (*f)(t.tx.Commit)
	}
	return t.tx.Commit()
}

// Close gives up the head, and whatever was not committed.
func (t *Tx) Close() { _ = t.tx.Rollback() } // fails only if it has already ended
