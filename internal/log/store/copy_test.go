//go:build unix

package store_test

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/postgres"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/store"
)

func openForCopy(t *testing.T, dbURL string) *store.Store {
	s := Must(store.Open(t.Context(), dbURL))
	t.Cleanup(func() { s.Close() })
	return s
}

// dump returns each row that a query finds in a SQLite file, with its types.
func dump(path, query string) (lines []string) {
	db := Must(sql.Open("sqlite", path))
	defer db.Close()
	rows := Must(db.Query(query))
	defer rows.Close()
	for rows.Next() {
		fields, line := make([]any, len(Must(rows.Columns()))), ""
		for i := range fields {
			fields[i] = new(any)
		}
		Check(rows.Scan(fields...))
		for _, f := range fields {
			line += fmt.Sprintf("%T %[1]q ", *f.(*any))
		}
		lines = append(lines, line)
	}
	Check(rows.Err())
	slices.Sort(lines)
	return lines
}

func TestCopyKnowsEveryTable(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "db")
	openForCopy(t, "sqlite:"+path)
	query := `SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT IN ('head', 'nodes', 'goose_db_version', 'sqlite_sequence'`
	for _, table := range store.Copied() {
		query += ", '" + table + "'"
	}
	if missed := dump(path, query+")"); len(missed) > 0 {
		t.Errorf("a move or a backup would lose %v: add it to copied", missed)
	}
}

func TestCopyThereAndBack(t *testing.T) {
	t.Parallel()
	ctx, first, last := t.Context(), filepath.Join(t.TempDir(), "db"), filepath.Join(t.TempDir(), "db")
	shared, from := openForCopy(t, Must(postgres.For(t).NewDatabase())), openForCopy(t, "sqlite:"+first)
	tx := Must(from.Begin(ctx))
	for i := range int64(300) {
		row, keep := store.Row{Index: i, Body: fmt.Append(nil, i), Hashes: bytes.Repeat([]byte{byte(i)}, 32)}, entry.Retention{}
		if i%50 == 0 {
			row.Sealed, keep = []byte{0, 255}, entry.Retention{Topic: "sealed", Until: time.Unix(1<<40, 0)}
		} else if i%50 == 1 {
			keep.Topic = "plain"
		}
		tx.Append(row, []entry.Record{{Hash: "123"}, {Hash: "large", Data: make([]byte, i*100)}}, keep)
	}
	tx.AddBlock(0, []byte("block"))
	Check(tx.Commit())
	tx.Close()
	Must(from.Spend(ctx, "statement", time.Now()))
	Check(errors.Join(from.SaveCheckpoint(ctx, 300, []byte("note")), from.AddArchive(ctx, &store.Archive{To: 10, Location: "there", Hash: "1"}), from.Purge(ctx)))
	copyTo := func(ctx context.Context, to, from *store.Store, check func(store.Reader) error) error {
		return from.View(ctx, func(r store.Reader) error { return to.Copy(ctx, r, check) })
	}
	fine := func(store.Reader) error { return nil }

	for _, to := range []*store.Store{shared, openForCopy(t, "sqlite:"+last)} {
		Check(to.SaveCheckpoint(ctx, 0, []byte("of nothing")))
		interrupted, interrupt := context.WithCancel(ctx)
		if err := copyTo(interrupted, to, from, func(store.Reader) error { interrupt(); return nil }); err == nil ||
			Must(to.Committed().Head(ctx)).Size != 0 || len(Must(to.Committed().State(ctx))) != 0 {
			t.Fatalf("an interrupted copy gave %v, or left rows", err)
		}
		Check(copyTo(ctx, to, from, fine))
		if err := copyTo(ctx, to, from, fine); !errors.Is(err, store.ErrNotEmpty) {
			t.Errorf("a second copy gave %v", err)
		}
		from = to
	}
	queries := []string{"SELECT size, leaf FROM head"}
	for _, table := range store.Copied() {
		queries = append(queries, "SELECT * FROM "+table)
	}
	for _, query := range queries {
		if want, got := dump(first, query), dump(last, query); len(want) == 0 || !slices.Equal(want, got) {
			t.Errorf("%s: %d rows became %d, or changed", query, len(want), len(got))
		}
	}
}
