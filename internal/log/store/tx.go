package store

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"database/sql/driver"

	"github.com/behalf-iam/behalf/internal/log/entry"
)

// A Head says how far the log goes.
type Head struct {
	Size int64
	// Leaf is the hash of the last entry, by which a node knows its own history from another.
	Leaf []byte
}

// A Tx is the right to extend the log. Only one exists at a time, among all the
// processes that share a database. Its Reader does not see what it has appended.
type Tx struct {
	Reader
	// Head has the entries that were appended in this transaction.
	Head

	store  *Store
	conn   *sql.Conn
	ctx    context.Context
	cancel context.CancelFunc
	ended  bool

	rows    []Row
	records []entry.Record
	blocks  []Row
	// forget are the topics whose stored entries no longer matter, and keep the new entries that do, by topic.
	forget map[string]bool
	keep   map[string][]kept
}

type kept struct {
	index   int64
	expires *int64
	sealed  []byte
}

// Begin takes the log's head.
func (s *Store) Begin(ctx context.Context) (*Tx, error) {
	t := &Tx{store: s, ctx: ctx, cancel: func() {}}
	if s.shared {
		t.ctx, t.cancel = context.WithTimeout(ctx, patience)
	}
	var err error
	t.conn, err = s.log.Conn(t.ctx)
	if err != nil {
		t.cancel()
		return nil, err
	}
	t.Reader = Reader{t.conn}

	err = t.conn.Raw(func(conn any) (err error) {
		t.Head, err = s.dialect.lock(t.ctx, conn)
		return err
	})
	if err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

// Append adds the next entry.
func (t *Tx) Append(row Row, records []entry.Record, r entry.Retention) {
	t.rows = append(t.rows, row)
	t.Size = row.Index + 1
	t.Leaf = row.Hashes[:sha256.Size]
	for _, record := range records {
		record.Entry = row.Index
		t.records = append(t.records, record)
	}

	if r == (entry.Retention{}) {
		return
	}
	if t.keep == nil {
		t.forget = map[string]bool{}
		t.keep = map[string][]kept{}
	}
	if r.Forget != "" {
		t.forget[r.Forget] = true
		t.keep[r.Forget] = nil
	}
	if r.Replace {
		t.forget[r.Topic] = true
		t.keep[r.Topic] = nil
	}
	if r.Topic != "" {
		k := kept{index: row.Index, sealed: row.Sealed}
		if !r.Until.IsZero() {
			k.expires = new(r.Until.Unix())
		}
		t.keep[r.Topic] = append(t.keep[r.Topic], k)
	}
}

// AddBlock adds a block to the index.
func (t *Tx) AddBlock(number int64, block []byte) {
	t.blocks = append(t.blocks, Row{Index: number, Body: block})
}

// Commit makes the appended entries durable. It writes even if there are none, and so tests the disk.
func (t *Tx) Commit() error {
	commit := func() error {
		err := t.conn.Raw(func(conn any) error { return t.store.dialect.commit(t.ctx, conn, t) })
		t.ended = err == nil
		return err
	}
	if f := t.store.intercept.Load(); f != nil && *f != nil {
		return (*f)(commit)
	}
	return commit()
}

// Close gives up the head, and whatever was not committed.
func (t *Tx) Close() {
	if !t.ended {
		_ = t.conn.Raw(func(conn any) error {
			if t.store.dialect.rollback(t.ctx, conn) != nil {
				return driver.ErrBadConn // closing the connection ends the transaction too
			}
			return nil
		})
	}
	t.conn.Close()
	t.cancel()
}
