package store

import (
	"context"
	"database/sql"
	"embed"
	"fmt"
	"strings"

	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"
)

// Each file is one version of the format, and is never changed once it is released.
//
//go:embed migrations/*.sql
var migrations embed.FS

func (s *Store) migrate(ctx context.Context) error {
	dialect := goose.DialectSQLite3
	if s.shared {
		// Goose makes its own table before it takes any lock, so nodes that start together
		// need a lock around the whole migration.
		conn, err := s.reader.Conn(ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		if _, err := conn.ExecContext(ctx, `SELECT pg_advisory_lock($1)`, lock.DefaultLockID); err != nil {
			return err
		}
		//nolint:errcheck // a broken connection releases the lock too
		defer conn.ExecContext(context.WithoutCancel(ctx), `SELECT pg_advisory_unlock($1)`, lock.DefaultLockID)
		dialect = goose.DialectPostgres
	}

	options := []goose.ProviderOption{goose.WithDisableGlobalRegistry(true)}
	files, _ := migrations.ReadDir("migrations") // the files are embedded
	for i, file := range files {
		content, _ := migrations.ReadFile("migrations/" + file.Name())
		statements := string(content)
		if s.shared { // only SQLite's INTEGER has 64 bits, and only that word makes a column its row ID
			statements = strings.ReplaceAll(statements, " INTEGER ", " BIGINT ")
		}
		up := func(ctx context.Context, tx *sql.Tx) error {
			_, err := tx.ExecContext(ctx, statements)
			return err
		}
		migration := goose.NewGoMigration(int64(i+1), &goose.GoFunc{RunTx: up}, nil)
		options = append(options, goose.WithGoMigrations(migration))
	}

	provider, err := goose.NewProvider(dialect, s.writer, nil, options...)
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
