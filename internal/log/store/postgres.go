package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

// IsShared reports whether a URL names a PostgreSQL database.
func IsShared(dbURL string) bool {
	return strings.HasPrefix(dbURL, "postgres://") || strings.HasPrefix(dbURL, "postgresql://")
}

// Describe names a database without its password.
func Describe(dbURL string) string {
	if !IsShared(dbURL) {
		path, _ := Path(dbURL) // or else nothing
		return path
	}
	if c, err := postgresConfig(dbURL); err == nil {
		return "the database " + c.Database + " at " + net.JoinHostPort(c.Host, strconv.Itoa(int(c.Port)))
	}
	return "the database"
}

func postgresConfig(dbURL string) (*pgx.ConnConfig, error) {
	c, err := pgx.ParseConfig(dbURL)
	// A password with a bare @ or / is taken for a part of the host or the name, which errors show.
	if err != nil || strings.Contains(c.Host+c.Database, "@") {
		// The parser's words could quote the password.
		return nil, errors.New("the database's URL, or a file that it names, cannot be read: write postgres://USER@HOST:PORT/NAME?sslmode=verify-full, and percent-encode any password")
	}
	c.ConnectTimeout = cmp.Or(c.ConnectTimeout, patience)
	c.RuntimeParams["application_name"] = cmp.Or(c.RuntimeParams["application_name"], "behalf")
	// A standby could tell a node that the node is current when it is not.
	c.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	return c, nil
}

func openPostgres(dbURL string) (*Store, error) {
	c, err := postgresConfig(dbURL)
	if err != nil {
		return nil, err
	}
	pool := func(conns int, settings string) *sql.DB {
		db := stdlib.OpenDB(*c, stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, settings+`SET default_transaction_isolation = 'read committed';
				SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`)
			return err
		}), stdlib.OptionShouldPing(failsPing))
		db.SetMaxOpenConns(conns)
		db.SetMaxIdleConns(conns)
		return db
	}

	// A node that freezes while it holds the head must not stop the others for long.
	return &Store{
		dialect: postgres{},
		shared:  true,
		log:     pool(1, `SET idle_in_transaction_session_timeout = '1500ms'; `),
		writer:  pool(3, ""),
		reader:  pool(4, ""),
		pulse:   pool(2, ""),
	}, nil
}

// failsPing finds an idle connection that has gone silent, so that another is taken. The driver's
// own ping would wait as long as the query may, for each connection of the pool in turn.
func failsPing(ctx context.Context, p stdlib.ShouldPingParams) bool {
	if p.IdleDuration <= time.Second {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, pulseWithin)
	defer cancel()
	return p.Conn.Ping(ctx) != nil // a failure closes the connection, so the driver's ping fails at once
}

// postgres takes one round trip to lock, and one to commit.
type postgres struct{}

func pgxOf(conn any) *pgx.Conn {
	c, _ := conn.(*stdlib.Conn)
	return c.Conn()
}

func (postgres) lock(ctx context.Context, conn any) (h Head, _ error) {
	var b pgx.Batch
	b.Queue(`BEGIN`)
	// This lock has a queue, where a row's lock lets the quickest node starve the others.
	b.Queue(`LOCK TABLE head IN SHARE ROW EXCLUSIVE MODE`)
	b.Queue(`SELECT size, leaf FROM head`).QueryRow(func(row pgx.Row) error { return row.Scan(&h.Size, &h.Leaf) })
	err := pgxOf(conn).SendBatch(ctx, &b).Close()
	return h, err
}

func column[T, V any](rows []T, of func(*T) V) []V {
	values := make([]V, len(rows))
	for i := range rows {
		values[i] = of(&rows[i])
	}
	return values
}

func (postgres) commit(ctx context.Context, conn any, t *Tx) error {
	var b pgx.Batch
	b.Queue(`INSERT INTO entries (idx, hashes, body) SELECT * FROM unnest($1::bigint[], $2::bytea[], $3::bytea[])`,
		column(t.rows, func(r *Row) int64 { return r.Index }),
		column(t.rows, func(r *Row) []byte { return r.Hashes }),
		column(t.rows, func(r *Row) []byte { return r.Body }))
	for _, r := range t.records {
		b.Queue(`INSERT INTO records (idx, hash, body) VALUES ($1, $2, COALESCE($3, ''::bytea)) ON CONFLICT DO NOTHING`,
			r.Entry, r.Hash, r.Data)
	}
	for _, block := range t.blocks {
		b.Queue(`INSERT INTO blocks (number, body) VALUES ($1, $2)`, block.Index, block.Body)
	}
	for topic := range t.forget {
		b.Queue(`DELETE FROM state WHERE topic = $1`, topic)
	}
	for topic, all := range t.keep {
		for _, k := range all {
			b.Queue(`INSERT INTO state (idx, topic, expires, sealed) VALUES ($1, $2, $3, $4)`,
				k.index, topic, k.expires, k.sealed)
		}
	}
	b.Queue(`UPDATE head SET size = $1, leaf = $2, commits = commits + 1`, t.Size, t.Leaf)
	b.Queue(`COMMIT`).Exec(func(tag pgconn.CommandTag) error {
		if tag.String() != "COMMIT" {
			return pgx.ErrTxCommitRollback
		}
		return nil
	})
	return pgxOf(conn).SendBatch(ctx, &b).Close()
}

func (postgres) rollback(ctx context.Context, conn any) error {
	_, err := pgxOf(conn).Exec(ctx, `ROLLBACK`)
	return err
}
