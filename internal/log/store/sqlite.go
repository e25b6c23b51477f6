package store

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	_ "modernc.org/sqlite" // the driver
)

// Path returns the file of a database URL, which is sqlite:PATH.
func Path(dbURL string) (string, error) {
	path, ok := strings.CutPrefix(dbURL, "sqlite:")
	path = strings.TrimPrefix(path, "//")
	if !ok || path == "" {
		// The URL is not repeated, because it may hold a password.
		return "", errors.New("the database must be given as sqlite:PATH or postgres://USER@HOST/NAME")
	}
	return filepath.Abs(path)
}

func openSQLite(dbURL string) (*Store, error) {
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
	s := &Store{dialect: new(sqlite)}
	s.log, err = sql.Open("sqlite",
		dsn+"&_txlock=immediate&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_pragma=fullfsync(1)")
	if err != nil {
		return nil, err
	}
	s.reader, err = sql.Open("sqlite", dsn+"&_pragma=query_only(1)")
	if err != nil {
		return nil, errors.Join(err, s.log.Close())
	}
	s.writer, s.pulse = s.log, s.log
	s.log.SetMaxOpenConns(1)
	s.reader.SetMaxOpenConns(4)
	s.reader.SetMaxIdleConns(4)
	return s, nil
}

// sqlite keeps the prepared statements of the log's connection. It goes past database/sql,
// which costs as much for each row as SQLite itself does.
type sqlite struct {
	conn       any
	statements map[string]driver.Stmt
	args       []driver.NamedValue
	err        error // the first error of a commit, which sticks
}

func (s *sqlite) prepare(conn any, text string) (_ driver.Stmt, err error) {
	if s.conn != conn {
		s.conn = conn
		s.statements = map[string]driver.Stmt{}
	}
	if s.statements[text] == nil {
		c, _ := conn.(driver.Conn)
		stmt, err := c.Prepare(text)
		if err != nil {
			return nil, err
		}
		s.statements[text] = stmt
	}
	return s.statements[text], nil
}

func (s *sqlite) exec(conn any, text string, args ...any) {
	var stmt driver.Stmt
	if s.err == nil {
		stmt, s.err = s.prepare(conn, text)
	}
	if executor, ok := stmt.(driver.StmtExecContext); ok {
		s.args = s.args[:0]
		for i, arg := range args {
			s.args = append(s.args, driver.NamedValue{Ordinal: i + 1, Value: arg})
		}
		_, s.err = executor.ExecContext(context.Background(), s.args)
	}
}

// done returns the first error since done was last called.
func (s *sqlite) done() (err error) {
	err, s.err = s.err, nil
	return err
}

func (s *sqlite) lock(ctx context.Context, conn any) (h Head, _ error) {
	s.exec(conn, `BEGIN IMMEDIATE`)
	stmt, err := s.prepare(conn, `SELECT size, leaf FROM head`)
	querier, _ := stmt.(driver.StmtQueryContext)
	if err := cmp.Or(s.done(), err); err != nil {
		return h, err
	}
	rows, err := querier.QueryContext(ctx, nil)
	if err != nil {
		return h, err
	}
	defer rows.Close()
	values := make([]driver.Value, 2)
	err = rows.Next(values)
	h.Size, _ = values[0].(int64)
	h.Leaf, _ = values[1].([]byte)
	return h, err
}

func (s *sqlite) commit(_ context.Context, conn any, t *Tx) error {
	for _, r := range t.rows {
		s.exec(conn, `INSERT INTO entries (idx, hashes, body) VALUES (?, ?, ?)`, r.Index, r.Hashes, r.Body)
	}
	for _, r := range t.records {
		s.exec(conn, `INSERT INTO records (idx, hash, body) VALUES (?, ?, COALESCE(?, x'')) ON CONFLICT DO NOTHING`,
			r.Entry, r.Hash, r.Data)
	}
	for _, b := range t.blocks {
		s.exec(conn, `INSERT INTO blocks (number, body) VALUES (?, ?)`, b.Index, b.Body)
	}
	for topic := range t.forget {
		s.exec(conn, `DELETE FROM state WHERE topic = ?`, topic)
	}
	for topic, all := range t.keep {
		for _, k := range all {
			var expires any
			if k.expires != nil {
				expires = *k.expires
			}
			s.exec(conn, `INSERT INTO state (idx, topic, expires, sealed) VALUES (?, ?, ?, ?)`,
				k.index, topic, expires, k.sealed)
		}
	}
	s.exec(conn, `UPDATE head SET size = ?, leaf = ?, commits = commits + 1`, t.Size, t.Leaf)
	s.exec(conn, `COMMIT`)
	return s.done()
}

func (s *sqlite) rollback(_ context.Context, conn any) error {
	s.exec(conn, `ROLLBACK`)
	err := s.done()
	if err != nil { // the connection is about to be closed
		s.forget()
	}
	return err
}

func (s *sqlite) forget() {
	for _, stmt := range s.statements {
		stmt.Close()
	}
	s.conn, s.statements = nil, nil
}
