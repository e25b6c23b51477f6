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
	found, err := query(ctx, r, func(a *Archive) []any { return []any{&a.From, &a.To, &a.Location, &a.Hash} },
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

// Hashes returns those that are stored with each of a few entries, even if it is archived.
func (r Reader) Hashes(ctx context.Context, indexes ...int64) (map[int64][]byte, error) {
	found, which := map[int64][]byte{}, ` WHERE idx IN (`+list(indexes)+`)`
	err := each(ctx, r, func(r *Row) []any { return []any{&r.Index, &r.Hashes} }, func(r Row) error { found[r.Index] = r.Hashes; return nil },
		`SELECT idx, hashes FROM entries`+which+` UNION ALL SELECT idx, hashes FROM archived`+which)
	for _, index := range indexes {
		if found[index] == nil {
			return nil, cmp.Or(err, fmt.Errorf("the database lacks entry %d", index))
		}
	}
	return found, err
}

// AddArchive records a file, which must follow the last.
func (s *Store) AddArchive(ctx context.Context, a *Archive) error {
	if n, err := exec(ctx, s.writer, `INSERT INTO archives (first, next, location, hash) SELECT CAST($1 AS BIGINT), CAST($2 AS BIGINT), $3, $4
		WHERE $1 = (SELECT COALESCE(MAX(next), 0) FROM archives) ON CONFLICT DO NOTHING`, a.From, a.To, a.Location, a.Hash); n != 1 {
		return cmp.Or(err, errors.New("another command is archiving: let it finish"))
	}
	return nil
}

// Purge drops the archived entries, but for their hashes and those that the state depends on.
func (s *Store) Purge(ctx context.Context) error {
	const unneeded = `idx < (SELECT COALESCE(MAX(next), 0) FROM archives) AND idx NOT IN (SELECT idx FROM state)`
	for {
		due, err := query(ctx, s.Committed(), one[int64], `SELECT idx FROM entries WHERE `+unneeded+` ORDER BY idx LIMIT $1`, purgeBatch)
		if err != nil || len(due) == 0 {
			return err
		}
		began := time.Now()
		tx, err := s.writer.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		for _, statement := range []string{`INSERT INTO archived SELECT idx, hashes FROM entries`, `DELETE FROM records`, `DELETE FROM entries`} {
			if _, err := tx.ExecContext(ctx, statement+` WHERE idx >= $1 AND idx <= $2 AND `+unneeded, due[0], due[len(due)-1]); err != nil {
				return errors.Join(err, tx.Rollback())
			}
		}
		if err := tx.Commit(); err != nil {
			return err
		}
		// SQLite's lock has no queue, so a server gets it only while nobody wants it.
		time.Sleep(4 * time.Since(began))
	}
}
