package store

import (
	"cmp"
	"context"
	"errors"
	"time"
)

// This file has what nodes ask of the database many times a second.

// pulseWithin bounds those questions, since a late answer confirms nothing.
const pulseWithin = 1500 * time.Millisecond

// Head returns the head of the log, without locking the head.
func (r Reader) Head(ctx context.Context) (Head, error) {
	found, err := query(ctx, r, func(h *Head) []any { return []any{&h.Size, &h.Leaf} }, `SELECT size, leaf FROM head`)
	if len(found) == 0 {
		return Head{}, cmp.Or(err, errors.New("the database has lost the log's head"))
	}
	return found[0], err
}

// Poll is Head, promptly or not at all.
func (s *Store) Poll(ctx context.Context) (Head, error) {
	ctx, cancel := context.WithTimeout(ctx, pulseWithin)
	defer cancel()
	return Reader{s.pulse}.Head(ctx)
}

// Beat adds one to a node's count, and returns the count of each node. A node whose count stands still is dead:
// no clocks are compared. Beat also takes the head's lock from a node that has frozen while holding it.
func (s *Store) Beat(ctx context.Context, node string) (map[string]int64, error) {
	ctx, cancel := context.WithTimeout(ctx, pulseWithin)
	defer cancel()

	_, err := exec(ctx, s.pulse,
		`INSERT INTO nodes (id, beats) VALUES ($1, 1) ON CONFLICT (id) DO UPDATE SET beats = nodes.beats + 1`, node)
	if err != nil {
		return nil, err
	}
	if s.shared {
		// No setting of PostgreSQL's ends a transaction whose client has frozen in the middle of a message.
		_, _ = exec(ctx, s.pulse, `SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
			WHERE datname = current_database() AND relation = 'head'::regclass AND mode = 'ShareRowExclusiveLock' AND granted
			AND wait_event_type = 'Client' AND query_start < clock_timestamp() - interval '3 seconds'`) // the next beat tries again
	}

	type row struct {
		id    string
		beats int64
	}
	beats := map[string]int64{}
	fields := func(r *row) []any { return []any{&r.id, &r.beats} }
	keep := func(r row) error {
		beats[r.id] = r.beats
		return nil
	}
	err = each(ctx, Reader{s.pulse}, fields, keep, `SELECT id, beats FROM nodes`)
	return beats, err
}

// Bury forgets a node's count.
func (s *Store) Bury(ctx context.Context, node string) error {
	_, err := exec(ctx, s.writer, `DELETE FROM nodes WHERE id = $1`, node)
	return err
}
