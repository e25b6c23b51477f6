package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
)

// A statement of a copy has at most this many rows, and about this many bytes.
const copyRows, copyBytes = 128, 1 << 20

// ErrNotEmpty says that the target of a copy holds a log.
var ErrNotEmpty = errors.New("the database already holds a log")

// copied are the tables that make a log, besides head. nodes is left out: it says who serves from one database.
func copied() []string {
	return []string{"entries", "records", "state", "checkpoints", "spent", "archives", "archived", "blocks"}
}

// Copy fills an empty database, of either kind, with the log that from reads. from must come from [Store.View].
// The copy is one transaction, and commits only if check, which reads the copy, returns nil. Of several copies to
// one database, one copy goes ahead, and the others wait for that copy and get [ErrNotEmpty].
func (s *Store) Copy(ctx context.Context, from Reader, check func(Reader) error) error {
	head, err := from.Head(ctx)
	if err != nil {
		return err
	}
	tx, err := s.writer.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // a broken connection ends the transaction too

	claimed, err := tx.ExecContext(ctx, `UPDATE head SET size = $1, leaf = $2 WHERE size = 0`, head.Size, head.Leaf)
	if err != nil {
		return err
	}
	if n, err := claimed.RowsAffected(); n != 1 {
		return cmp.Or(err, ErrNotEmpty)
	}
	for _, table := range copied() {
		if err := copyTable(ctx, tx, from, table); err != nil {
			return fmt.Errorf("copying the table %s: %w", table, err)
		}
	}
	if err := check(Reader{tx}); err != nil {
		return err
	}
	return tx.Commit()
}

// copyTable asks the source for the columns, so that a migration that adds a column needs no change here.
func copyTable(ctx context.Context, to *sql.Tx, from Reader, table string) error {
	// A server that was pointed at the empty database has left a checkpoint of nothing.
	if _, err := to.ExecContext(ctx, `DELETE FROM `+table); err != nil { //nolint:gosec // the name is ours
		return err
	}
	rows, err := from.db.QueryContext(ctx, `SELECT * FROM `+table)
	if err != nil {
		return err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return err
	}

	row := make([]any, len(columns))
	fields := make([]any, len(columns))
	for i := range row {
		fields[i] = &row[i]
	}
	var values []any
	size := 0
	for rows.Next() {
		if err := rows.Scan(fields...); err != nil {
			return err
		}
		for _, v := range row {
			if b, ok := v.([]byte); ok {
				size += len(b)
				if b == nil {
					v = []byte{} // the value is empty, and nil would be written as NULL
				}
			}
			values = append(values, v)
		}
		if len(values) == copyRows*len(columns) || size >= copyBytes {
			if err := insert(ctx, to, table, columns, values); err != nil {
				return err
			}
			values, size = nil, 0
		}
	}
	if err := rows.Err(); err != nil || len(values) == 0 {
		return err
	}
	return insert(ctx, to, table, columns, values)
}

func insert(ctx context.Context, to *sql.Tx, table string, columns []string, values []any) error {
	var text strings.Builder
	for i, name := range columns {
		columns[i] = strings.ReplaceAll(name, `"`, "") // a file that is restored chooses the names
	}
	fmt.Fprintf(&text, `INSERT INTO %s ("%s") VALUES ($1`, table, strings.Join(columns, `", "`))
	for i := 1; i < len(values); i++ {
		if i%len(columns) == 0 {
			fmt.Fprintf(&text, "), ($%d", i+1)
		} else {
			fmt.Fprintf(&text, ", $%d", i+1)
		}
	}
	_, err := to.ExecContext(ctx, text.String()+")", values...)
	return err
}

// EachLeaf calls yield with the entries in a range, in order. An entry that is only in an archive has no Body.
func (r Reader) EachLeaf(ctx context.Context, from, to int64, yield func(Row) error) error {
	const which = ` WHERE idx >= $1 AND idx < $2`
	return each(ctx, r, func(r *Row) []any { return []any{&r.Index, &r.Hashes, &r.Body} }, yield,
		`SELECT idx, hashes, body FROM entries`+which+
			` UNION ALL SELECT idx, hashes, NULL FROM archived`+which+` ORDER BY idx`,
		from, to)
}

// KeptCheckpoint is [Store.Checkpoint] as r sees it.
func (r Reader) KeptCheckpoint(ctx context.Context) ([]byte, error) {
	found, err := query(ctx, r, one[[]byte], `SELECT note FROM checkpoints`)
	if len(found) == 0 {
		return nil, err
	}
	return found[0], err
}

// ArchiveLocations returns where each archive is, oldest first.
func (r Reader) ArchiveLocations(ctx context.Context) ([]string, error) {
	return query(ctx, r, one[string], `SELECT location FROM archives ORDER BY next`)
}
