//go:build unix

package store_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/postgres"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/store"
)

func open(t *testing.T, url string) *store.Store {
	s := Must(store.Open(t.Context(), url))
	t.Cleanup(func() { s.Close() })
	return s
}

func row(index int64) store.Row {
	hash := sha256.Sum256(fmt.Append(nil, index))
	return store.Row{Index: index, Body: fmt.Append(nil, "entry \x00", index), Hashes: hash[:]}
}

// add appends an entry for each retention, in one transaction.
func add(s *store.Store, keep ...entry.Retention) error {
	tx, err := s.Begin(context.Background())
	if err != nil {
		return err
	}
	defer tx.Close()
	for _, r := range keep {
		next := row(tx.Size)
		next.Sealed = []byte(r.Topic)
		tx.Append(next, []entry.Record{{Hash: "b", Data: next.Body}, {Hash: "a"}, {Hash: "a"}}, r)
	}
	return tx.Commit()
}

func state(s *store.Store) (kept string) {
	for _, r := range Must(s.Committed().State(context.Background())) {
		kept += fmt.Sprint(r.Index, string(r.Sealed), " ")
	}
	return kept
}

func TestBothDatabases(t *testing.T) {
	suite := map[string]func(*testing.T, string){"Retention": testRetention, "Writers": testWriters, "Failures": testFailures, "Tables": testTables, "Large": testLarge}
	t.Run("SQLite", func(t *testing.T) {
		for name, test := range suite {
			t.Run(name, func(t *testing.T) { test(t, "sqlite:"+filepath.Join(t.TempDir(), "db")) })
		}
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		pg := postgres.For(t)
		for name, test := range suite {
			t.Run(name, func(t *testing.T) { test(t, Must(pg.NewDatabase())) })
		}
		t.Run("StartingTogether", func(t *testing.T) {
			url := Must(pg.NewDatabase())
			var nodes sync.WaitGroup
			for range 6 {
				nodes.Go(func() { Check(add(open(t, url), entry.Retention{})) })
			}
			nodes.Wait()
			Check(pg.Exec(path.Base(strings.Split(url, "?")[0]), `INSERT INTO goose_db_version (version_id, is_applied) VALUES (999, true)`))
			if _, err := store.Open(t.Context(), strings.Replace(url, "behalf@", "behalf:hunter2@", 1)); err == nil || !strings.Contains(err.Error(), "use a newer behalf") || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("a newer format gave %v", err)
			}
		})
	})
}

func testRetention(t *testing.T, url string) {
	s, now := open(t, url), time.Now()
	Check(add(s, entry.Retention{Topic: "a"}, entry.Retention{}, entry.Retention{Topic: "b"}, entry.Retention{Topic: "c", Until: now}, entry.Retention{Topic: "d"}))
	Check(add(s, entry.Retention{Topic: "a"}, entry.Retention{Topic: "a", Replace: true}, entry.Retention{Topic: "a"}, entry.Retention{Topic: "b"},
		entry.Retention{Topic: "e", Forget: "b"}, entry.Retention{Topic: "b"}))
	if got := state(s); got != "3c 4d 6a 7a 9e 10b " {
		t.Errorf("the state is %s", got)
	}
	Check(s.Prune(t.Context(), now.Add(time.Second)))
	Check(s.AddArchive(t.Context(), &store.Archive{To: 7, Location: "there", Hash: "h"}))
	if s.AddArchive(t.Context(), &store.Archive{To: 8}) == nil {
		t.Error("two archives overlap")
	}
	Check(s.Purge(t.Context()))
	r := s.Committed()
	if _, err := r.Range(t.Context(), 0, 3); err == nil || state(s) != "4d 6a 7a 9e 10b " || Must(r.ArchiveOf(t.Context(), 6)).Location != "there" ||
		!bytes.Equal(Must(r.Hashes(t.Context(), 1, 8))[1], row(1).Hashes) || len(Must(r.Some(t.Context(), []int64{1, 4, 8}))) != 2 {
		t.Errorf("after archiving, the state is %s and the range gives %v", state(s), err)
	}
}

func testWriters(t *testing.T, url string) {
	stores, spent := []*store.Store{open(t, url), open(t, url), open(t, url)}, new(atomic.Int64)
	var writers sync.WaitGroup
	for _, s := range stores {
		writers.Go(func() {
			for i := 0; i < 20; {
				if add(s, entry.Retention{}, entry.Retention{}) == nil { // SQLite's lock has no queue
					i++
				}
			}
		})
	}
	writers.Wait()
	for _, s := range stores {
		writers.Go(func() {
			if Must(s.Spend(t.Context(), "once", time.Now())) {
				spent.Add(1)
			}
		})
	}
	writers.Wait()
	if head := Must(stores[0].Poll(t.Context())); head.Size != 120 || !bytes.Equal(head.Leaf, row(119).Hashes) || spent.Load() != 1 {
		t.Errorf("the head is %v, and the statement was spent %d times", head, spent.Load())
	}
	for i, got := range Must(stores[1].Committed().Range(t.Context(), 0, 120)) {
		if !bytes.Equal(got.Body, row(int64(i)).Body) {
			t.Errorf("entry %d is %q", i, got.Body)
		}
	}
}

func testFailures(t *testing.T, url string) {
	s := open(t, url)
	Check(add(s, entry.Retention{Topic: "a"}))
	s.InterceptCommits(func(func() error) error { return errors.New("lost") })
	lost := add(s, entry.Retention{Topic: "a", Replace: true})
	s.InterceptCommits(nil)
	tx := Must(s.Begin(t.Context()))
	tx.Append(row(1), nil, entry.Retention{Forget: "a"})
	tx.Append(row(0), nil, entry.Retention{})
	refused := tx.Commit()
	tx.Close()
	Check(s.View(t.Context(), func(r store.Reader) error {
		before := Must(r.Head(t.Context()))
		if Check(add(s, entry.Retention{Topic: "b"})); Must(r.Head(t.Context())).Size != before.Size {
			t.Error("a view has moved")
		}
		return nil
	}))
	if lost == nil || refused == nil || state(s) != "0a 1b " {
		t.Errorf("after %v and %v, the state is %s", lost, refused, state(s))
	}
}

func testTables(t *testing.T, url string) {
	s, got := open(t, url), ""
	Check(add(s, entry.Retention{}, entry.Retention{}))
	Check(s.Committed().EachRecord(t.Context(), 1, 2, func(r entry.Record) error { got += fmt.Sprintf("%d%s%q ", r.Entry, r.Hash, r.Data); return nil }))
	for _, size := range []int64{2, 5, 3} {
		Check(s.SaveCheckpoint(t.Context(), size, fmt.Append(nil, size)))
	}
	Must(s.Beat(t.Context(), "x"))
	Must(s.Beat(t.Context(), "y"))
	Check(s.Bury(t.Context(), "y"))
	if got += fmt.Sprint(string(Must(s.Checkpoint(t.Context()))), Must(s.Beat(t.Context(), "x"))); got != `1a"" 1b"entry \x001" 5map[x:2]` {
		t.Errorf("got %s", got)
	}
}

func testLarge(t *testing.T, url string) {
	const index = 1 << 40
	s := open(t, url)
	tx := Must(s.Begin(t.Context()))
	tx.Append(row(index), nil, entry.Retention{Topic: "a"})
	tx.AddBlock(index, []byte("block"))
	Check(tx.Commit())
	tx.Close()
	var found string
	Check(s.Committed().EachBlock(t.Context(), index-1, index, func(_ int64, block []byte) error { found += string(block); return nil }))
	if found != "block" || state(s) != fmt.Sprint(index, " ") || len(Must(s.Committed().Range(t.Context(), index, index+1))) != 1 {
		t.Errorf("got %q, and the state %s", found, state(s))
	}
}
