// Package store keeps the log in a database. It knows rows, not what they mean.
//
// A commit that returns nil is on disk. One that returns an error may have been
// saved all the same: the caller must look before it assumes either.
package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pressly/goose/v3"
	_ "modernc.org/sqlite" // the driver
)

//go:embed migrations/*.sql
var migrations embed.FS

// A Store is an open database. It is safe for concurrent use.
type Store struct {
	// SQLite has one writer at a time. A pool of its own for readers keeps an
	// export from holding up requests.
	writer, reader *sql.DB
	prepared       statements
	intercept      atomic.Pointer[func(commit func() error) error]
}

// Path returns the file of a database URL, which is sqlite:PATH.
func Path(dbURL string) (string, error) {
	path, ok := strings.CutPrefix(dbURL, "sqlite:")
	if path = strings.TrimPrefix(path, "//"); !ok || path == "" {
		// The URL is not repeated, because it may hold a password.
		return "", errors.New("the database must be given as sqlite:PATH")
	}
	return filepath.Abs(path)
}

// Open opens a database, making or migrating it as needed.
func Open(ctx context.Context, dbURL string) (*Store, error) {
	path, err := Path(dbURL)
	if err != nil {
		return nil, err
	}
	// SQLite would make the file readable by all. Opening it only if it is new
	// matters: closing any descriptor drops the locks that this process holds.
	if f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600); err == nil {
		f.Close()
	}
	dsn := "file:" + (&url.URL{Path: filepath.ToSlash(path)}).EscapedPath() + "?_pragma=busy_timeout(1000)"
	s := new(Store)
	if s.writer, err = sql.Open("sqlite", dsn+"&_txlock=immediate&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_pragma=fullfsync(1)"); err != nil {
		return nil, err
	}
	if s.reader, err = sql.Open("sqlite", dsn+"&_pragma=query_only(1)"); err != nil {
		return nil, errors.Join(err, s.writer.Close())
	}
	s.writer.SetMaxOpenConns(1)
	s.reader.SetMaxOpenConns(4)
	if err = s.migrate(ctx); err == nil {
		err = s.prepared.prepare(ctx, s.writer)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("opening %s: %w", path, err), s.Close())
	}
	return s, nil
}

func (s *Store) migrate(ctx context.Context) error {
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(goose.DialectSQLite3, s.writer, files, goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	current, known, err := provider.GetVersions(ctx)
	if err != nil {
		return err
	}
	if current > known {
		return fmt.Errorf("it has format %d, and this release knows up to %d: use a newer behalf", current, known)
	}
	_, err = provider.Up(ctx)
	return err
}

// View calls read with the database as it is at one moment.
func (s *Store) View(ctx context.Context, read func(Reader) error) error {
	tx, err := s.reader.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // it has changed nothing
	return read(Reader{tx})
}

// Close closes the database.
func (s *Store) Close() error { return errors.Join(s.reader.Close(), s.writer.Close()) }

// InterceptCommits puts f in charge of every commit of the log, so that a test
// can delay it, lose it, or save it and report failure. A nil f undoes that.
func (s *Store) InterceptCommits(f func(commit func() error) error) { s.intercept.Store(&f) }

// Spend records a statement's hash until expires, and reports whether it is new.
func (s *Store) Spend(ctx context.Context, hash string, expires time.Time) (bool, error) {
	result, err := s.writer.ExecContext(ctx, `INSERT INTO spent (hash, expires) VALUES ($1, $2) ON CONFLICT DO NOTHING`, hash, expires.Unix())
	if err != nil {
		return false, err
	}
	n, err := result.RowsAffected()
	return n == 1, err
}

// Prune forgets the spent statements and the state that expired before t. It
// never touches an entry.
func (s *Store) Prune(ctx context.Context, t time.Time) error {
	_, err := s.writer.ExecContext(ctx, `DELETE FROM spent WHERE expires < $1`, t.Unix())
	if err == nil {
		_, err = s.writer.ExecContext(ctx, `DELETE FROM state WHERE expires < $1`, t.Unix())
	}
	return err
}

// SaveCheckpoint keeps a signed checkpoint, unless one of a larger tree is kept.
func (s *Store) SaveCheckpoint(ctx context.Context, size int64, note []byte) error {
	_, err := s.writer.ExecContext(ctx, `INSERT INTO checkpoints (id, size, note) VALUES (1, $1, $2)
		ON CONFLICT (id) DO UPDATE SET size = excluded.size, note = excluded.note WHERE checkpoints.size < excluded.size`, size, note)
	return err
}

// Checkpoint returns the kept checkpoint, or nil.
func (s *Store) Checkpoint(ctx context.Context) (note []byte, err error) {
	err = s.reader.QueryRowContext(ctx, `SELECT note FROM checkpoints`).Scan(&note)
	if errors.Is(err, sql.ErrNoRows) {
		return nil, nil
	}
	return note, err
}

// Committed reads what has been committed, outside any transaction.
func (s *Store) Committed() Reader { return Reader{s.reader} }
