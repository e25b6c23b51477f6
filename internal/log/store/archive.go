package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
)

// An Archive is a file that holds the entries from one index up to another.
type Archive struct {
	From     int64  `json:"from"`
	To       int64  `json:"to"`
	Location string `json:"location"`
	Hash     string `json:"sha256"`
}

// purgeBatch is small enough that a running server hardly waits for the database.
const purgeBatch = 500

// ArchiveOf returns the file that holds an entry, or nil.
func (r Reader) ArchiveOf(ctx context.Context, index int64) (*Archive, error) {
	fields := func(a *Archive) []any { return []any{&a.From, &a.To, &a.Location, &a.Hash} }
	found, err := query(ctx, r, fields,
		`SELECT first, next, location, hash FROM archives WHERE next > $1 ORDER BY next LIMIT 1`, index)
	if len(found) == 0 {
		return nil, err
	}
	return &found[0], err
}

func one[T any](v *T) []any { return []any{v} }

// Archived returns the number of entries that are in archives.
func (r Reader) Archived(ctx context.Context) (int64, error) {
	found, err := query(ctx, r, one[int64], `SELECT COALESCE(MAX(next), 0) FROM archives`)
	if err != nil {
		return 0, err
	}
	return found[0], nil
}

// Hashes returns the hashes that are stored with each of a few entries, even if the entry is archived.
func (r Reader) Hashes(ctx context.Context, indexes ...int64) (map[int64][]byte, error) {
	found := map[int64][]byte{}
	fields := func(row *Row) []any { return []any{&row.Index, &row.Hashes} }
	keep := func(row Row) error {
		found[row.Index] = row.Hashes
		return nil
	}
	which := ` WHERE idx IN (` + list(indexes) + `)`
	err := each(ctx, r, fields, keep,
		`SELECT idx, hashes FROM entries`+which+` UNION ALL SELECT idx, hashes FROM archived`+which)

	for _, index := range indexes {
		if found[index] == nil {
			return nil, cmp.Or(err, fmt.Errorf("the database lacks entry %d", index))
		}
	}
	return found, err
}

// AddArchive records an archive, which must start where the last archive ends.
func (s *Store) AddArchive(ctx context.Context, a *Archive) error {
	const statement = `INSERT INTO archives (first, next, location, hash) SELECT CAST($1 AS BIGINT), CAST($2 AS BIGINT), $3, $4
		WHERE $1 = (SELECT COALESCE(MAX(next), 0) FROM archives) ON CONFLICT DO NOTHING`
	added, err := exec(ctx, s.writer, statement, a.From, a.To, a.Location, a.Hash)
	if added != 1 {
		return cmp.Or(err, errors.New("another command is archiving: let it finish"))
	}
	return nil
}

// Purge drops the archived entries. It keeps their hashes, and the entries that the state depends on.
func (s *Store) Purge(ctx context.Context) error {
	const unneeded = `idx < (SELECT COALESCE(MAX(next), 0) FROM archives) AND idx NOT IN (SELECT idx FROM state)`
	statements := []string{
		`INSERT INTO archived SELECT idx, hashes FROM entries`,
		`DELETE FROM records`,
		`DELETE FROM entries`,
	}
	for {
		due, err := query(ctx, s.Committed(), one[int64],
			`SELECT idx FROM entries WHERE `+unneeded+` ORDER BY idx LIMIT $1`, purgeBatch)
		if err != nil || len(due) == 0 {
			return err
		}

		began := time.Now()
		tx, err := s.writer.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		for _, statement := range statements {
			_, err := tx.ExecContext(ctx, statement+` WHERE idx >= $1 AND idx <= $2 AND `+unneeded,
				due[0], due[len(due)-1])
			if err != nil {
				return errors.Join(err, tx.Rollback())
			}
		}
		if err := tx.Commit(); err != nil {
			return err
		}
		// SQLite's lock has no queue, so a server gets the lock only while nobody else wants it.
		time.Sleep(4 * time.Since(began))
	}
}
