// Package store keeps the log in a database, SQLite or PostgreSQL. It knows rows, not what they mean.
//
// A commit that returns nil is on disk. A commit that returns an error may have been
// saved all the same: the caller must look before it assumes either.
//
// Each statement is written once, for both databases, but for the two that every batch runs.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

// patience bounds a write, so that a connection which has gone silent is given up.
const patience = 5 * time.Second

// A Store is an open database. It is safe for concurrent use.
type Store struct {
	// log has the one connection that extends the log. SQLite has one writer at a time, so there log is also writer.
	// reader keeps an export from holding up requests. pulse keeps readers from holding up a node's sign of life.
	log, writer, reader, pulse *sql.DB

	dialect   dialect
	shared    bool
	intercept atomic.Pointer[func(commit func() error) error]
}

// A dialect runs a batch in as few steps as its database can.
type dialect interface {
	// lock begins a transaction that no other process can be in at once.
	lock(ctx context.Context, driverConn any) (Head, error)
	// commit writes what t has gathered, and ends the transaction.
	commit(ctx context.Context, driverConn any, t *Tx) error
	rollback(ctx context.Context, driverConn any) error
}

// Canonical returns a database's URL in a form that means the same in any folder.
func Canonical(dbURL string) (string, error) {
	if IsShared(dbURL) {
		_, err := postgresConfig(dbURL)
		return dbURL, err
	}
	path, err := Path(dbURL)
	return "sqlite:" + path, err
}

// Open opens a database, making or migrating it as needed.
func Open(ctx context.Context, dbURL string) (s *Store, err error) {
	open := openSQLite
	if IsShared(dbURL) {
		open = openPostgres
	}
	if s, err = open(dbURL); err != nil {
		return nil, err
	}
	if err := s.migrate(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("opening %s: %w", Describe(dbURL), err), s.Close())
	}
	return s, nil
}

// Shared reports whether several nodes can serve from the database.
func (s *Store) Shared() bool { return s.shared }

// View calls read with the database as it is at one moment.
func (s *Store) View(ctx context.Context, read func(Reader) error) error {
	options := &sql.TxOptions{ReadOnly: true}
	if s.shared {
		options.Isolation = sql.LevelRepeatableRead
	}
	// Each query has a time limit. Beginning and ending need a limit too,
	// but a deadline would be for the whole transaction.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	limit := time.AfterFunc(2*patience, cancel)
	defer limit.Stop()
	tx, err := s.reader.BeginTx(ctx, options)
	if err != nil {
		return err
	}
	limit.Stop()
	defer tx.Rollback() //nolint:errcheck // the transaction has changed nothing
	defer limit.Reset(patience)
	return read(Reader{tx})
}

// Committed reads what has been committed, outside any transaction.
func (s *Store) Committed() Reader { return Reader{s.reader} }

// Close closes the database.
func (s *Store) Close() error {
	if lite, ok := s.dialect.(*sqlite); ok {
		lite.forget() // or SQLite would stay open, and leave its write-ahead log behind
	}
	return errors.Join(s.pulse.Close(), s.reader.Close(), s.writer.Close(), s.log.Close())
}

// InterceptCommits puts f in charge of every commit of the log, so that a test
// can delay it, lose it, or save it and report failure. A nil f undoes that.
func (s *Store) InterceptCommits(f func(commit func() error) error) { s.intercept.Store(&f) }

// exec returns the number of rows that a statement has changed.
func exec(ctx context.Context, db *sql.DB, statement string, args ...any) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	result, err := db.ExecContext(ctx, statement, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// Spend records a statement's hash until expires, and reports whether the hash is new.
func (s *Store) Spend(ctx context.Context, hash string, expires time.Time) (bool, error) {
	n, err := exec(ctx, s.writer, `INSERT INTO spent (hash, expires) VALUES ($1, $2) ON CONFLICT DO NOTHING`,
		hash, expires.Unix())
	return n == 1, err
}

// Prune forgets the spent statements and the state that expired before t. It
// never touches an entry.
func (s *Store) Prune(ctx context.Context, t time.Time) error {
	_, err := exec(ctx, s.writer, `DELETE FROM spent WHERE expires < $1`, t.Unix())
	if err == nil {
		_, err = exec(ctx, s.log, `DELETE FROM state WHERE expires < $1`, t.Unix())
	}
	return err
}

// SaveCheckpoint keeps a signed checkpoint, unless a checkpoint of a larger tree is kept.
func (s *Store) SaveCheckpoint(ctx context.Context, size int64, note []byte) error {
	_, err := exec(ctx, s.writer, `INSERT INTO checkpoints (id, size, note) VALUES (1, $1, $2)
		ON CONFLICT (id) DO UPDATE SET size = excluded.size, note = excluded.note WHERE checkpoints.size < excluded.size`,
		size, note)
	return err
}

// Checkpoint returns the kept checkpoint, or nil.
func (s *Store) Checkpoint(ctx context.Context) (note []byte, err error) {
	return s.Committed().KeptCheckpoint(ctx)
}
