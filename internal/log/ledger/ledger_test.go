package ledger

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// names is a Machine whose state is the agents that are enrolled.
type names struct{ agents []string }

func (m *names) Restore(entries []*entry.Entry) error {
	m.agents = nil
	for _, e := range entries {
		must.Get(m.Apply(e))
	}
	return nil
}

func (m *names) Apply(e *entry.Entry) (entry.Retention, error) {
	if e.Type != entry.AgentEnrolled {
		return entry.Retention{}, nil
	}
	m.agents = append(m.agents, e.Agent)
	return entry.Retention{Topic: e.Agent}, nil
}

func (m *names) Follow(e *entry.Entry) error {
	_, err := m.Apply(e)
	return err
}

func (*names) Stamp(e *entry.Entry) { e.Policy = "p" }
func (*names) Committed()           {}

type testLog struct {
	*Ledger
	state *names
}

func testSigner(seed byte) *checkpoint.Signer {
	return must.Get(checkpoint.NewSigner("test/log", testKey(seed)))
}

func testKey(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, 32))
}

func openAt(t testing.TB, path string) (*testLog, error) {
	s, state := must.Get(store.Open(context.Background(), "sqlite:"+path)), new(names)
	t.Cleanup(func() { s.Close() })
	l, err := Open(context.Background(), Config{Store: s, Machine: state, Signer: testSigner(1), Now: time.Now, Log: slog.New(slog.DiscardHandler)})
	if err == nil {
		t.Cleanup(func() { l.Close() })
	}
	return &testLog{l, state}, err
}

func newLog(t testing.TB) *testLog {
	return must.Get(openAt(t, filepath.Join(t.TempDir(), "a b?#.db")))
}

func (l *testLog) add(entries ...*entry.Entry) error {
	return l.Append(context.Background(), func(b *entry.Batch) error {
		for _, e := range entries {
			b.Add(e)
		}
		return nil
	})
}

func (l *testLog) agents() (s string) {
	must.Do(l.Append(context.Background(), func(*entry.Batch) error { s = strings.Join(l.state.agents, " "); return nil }))
	return s
}

func (l *testLog) export(t testing.TB) fstest.MapFS {
	var stream bytes.Buffer
	must.Do(l.Export(context.Background(), &stream))
	dir, files := t.TempDir(), fstest.MapFS{}
	if _, err := SaveExport(bytes.NewReader(stream.Bytes()[:stream.Len()-9]), dir); err == nil || len(must.Get(os.ReadDir(dir))) > 0 {
		t.Error("an export that broke off was kept")
	}
	must.Get(SaveExport(&stream, dir))
	for _, f := range must.Get(os.ReadDir(dir)) {
		files[f.Name()] = &fstest.MapFile{Data: must.Get(fs.ReadFile(os.DirFS(dir), f.Name()))}
	}
	return files
}

// rfc6962 is the tree hash, straight from its definition.
func rfc6962(leaves []string) [32]byte {
	if len(leaves) == 1 {
		return sha256.Sum256([]byte("\x00" + leaves[0]))
	}
	k := 1 << (bits.Len(uint(len(leaves)-1)) - 1)
	left, right := rfc6962(leaves[:k]), rfc6962(leaves[k:])
	return sha256.Sum256(slices.Concat([]byte{1}, left[:], right[:]))
}

func TestTwoWritersShareOneTree(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	a, b := must.Get(openAt(t, path)), must.Get(openAt(t, path))
	for i := range 20 {
		must.Do([]*testLog{a, b, b}[i%3].add(&entry.Entry{Type: entry.AgentEnrolled, Agent: fmt.Sprint(i)}, &entry.Entry{Type: entry.RequestAllowed}))
	}
	if a.agents() != b.agents() || len(a.state.agents) != 20 || must.Get(openAt(t, path)).agents() != a.agents() {
		t.Errorf("the states are %q and %q", a.agents(), b.agents())
	}
	export := a.export(t)
	leaves := strings.Split(strings.TrimSpace(string(export[EntriesFile].Data)), "\n")
	if tree := must.Get(checkpoint.Open(export[CheckpointFile].Data, testSigner(1))); tree.N != 40 || tree.Hash != rfc6962(leaves) {
		t.Errorf("the checkpoint says %v", tree)
	}
}

func TestCallersShareCommits(t *testing.T) {
	l, commits, release := newLog(t), 0, make(chan struct{})
	l.store.InterceptCommits(func(commit func() error) error {
		if commits++; commits == 1 {
			release <- struct{}{}
			<-release
		}
		return commit()
	})
	var wg sync.WaitGroup
	for i := range 50 {
		if wg.Go(func() { must.Do(l.add(&entry.Entry{Type: entry.RequestAllowed})) }); i == 0 {
			<-release
		}
	}
	for len(l.queue) < 49 {
		time.Sleep(time.Millisecond)
	}
	close(release)
	if wg.Wait(); commits != 2 || l.Size() != 50 {
		t.Errorf("%d entries took %d commits", l.Size(), commits)
	}
}

func TestFailedCommits(t *testing.T) {
	for want, saved := range map[string]bool{"a c": false, "a b c": true} {
		l := newLog(t)
		must.Do(l.add(&entry.Entry{Type: entry.AgentEnrolled, Agent: "a"}))
		l.store.InterceptCommits(func(commit func() error) error {
			if saved {
				must.Do(commit())
			}
			return errors.New("I/O error")
		})
		l.AppendLater(&entry.Entry{Type: entry.RequestFinished})
		if l.add(&entry.Entry{Type: entry.AgentEnrolled, Agent: "b"}) == nil {
			t.Error("the failure was not reported")
		}
		if l.Sync(t.Context()) == nil || l.Fault() == nil {
			t.Error("the fault is said to be over, though nothing was written")
		}
		l.store.InterceptCommits(nil)
		must.Do(l.add(&entry.Entry{Type: entry.AgentEnrolled, Agent: "c"}))
		export := l.export(t)
		must.Get(verify(export, testSigner(1).VerifierKey()))
		if finished := bytes.Count(export[EntriesFile].Data, []byte(entry.RequestFinished)); l.agents() != want || finished != 1 || l.Fault() != nil {
			t.Errorf("the state is %q, want %q; the later entry is there %d times", l.agents(), want, finished)
		}
	}
}

func TestADamagedDatabaseIsNotOpened(t *testing.T) {
	for damage, words := range map[string]string{
		`DELETE FROM entries WHERE idx = 2; UPDATE head SET size = 2`:           "last checkpoint",
		`UPDATE entries SET hashes = zeroblob(32) WHERE idx = 2`:                "last checkpoint",
		`UPDATE entries SET body = replace(body, 'ada', 'eve')`:                 "entry 0 is damaged",
		`INSERT INTO goose_db_version (version_id, is_applied) VALUES (999, 1)`: "use a newer behalf",
	} {
		path := filepath.Join(t.TempDir(), "db")
		l := must.Get(openAt(t, path))
		must.Do(l.add(&entry.Entry{Type: entry.AgentEnrolled, Agent: "ada"}, &entry.Entry{Type: entry.RequestAllowed}, &entry.Entry{Type: entry.RequestAllowed}))
		l.export(t)
		db := must.Get(sql.Open("sqlite", path))
		must.Get(db.Exec(damage))
		db.Close()
		s, err := store.Open(t.Context(), "sqlite:"+path)
		if err == nil {
			s.Close()
			_, err = openAt(t, path)
		}
		if err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("after %s, got %v", damage, err)
		}
	}
}

func sampleExport(t testing.TB) fstest.MapFS {
	l := newLog(t)
	for i := range 9 {
		e := &entry.Entry{Type: entry.RequestAllowed, Resource: fmt.Sprint("/é<", i)}
		if i == 3 {
			e.Args = e.Attach([]byte("arguments"))
		} else if i == 5 {
			e.Evidence = e.Attach([]byte("evidence"))
		}
		must.Do(l.add(e))
	}
	return l.export(t)
}

func with(export fstest.MapFS, name string, content []byte) fstest.MapFS {
	changed := maps.Clone(export)
	changed[name] = &fstest.MapFile{Data: content}
	return changed
}

func TestAnyChangeToAnExportIsCaught(t *testing.T) {
	export, key := sampleExport(t), testSigner(1).VerifierKey()
	if r := must.Get(verify(export, key)); r.Entries != 9 || r.Records != 2 {
		t.Errorf("got %+v", r)
	}
	fails := func(name string, lines []string, words string) {
		t.Helper()
		if _, err := verify(with(export, name, []byte(strings.Join(lines, ""))), key); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
	entries := slices.Collect(strings.Lines(string(export[EntriesFile].Data)))
	for i := range entries {
		words := fmt.Sprintf("entry %d was changed", i)
		fails(EntriesFile, slices.Replace(slices.Clone(entries), i, i+1, strings.Replace(entries[i], "allowed", "denied", 1)), words)
		fails(EntriesFile, slices.Replace(slices.Clone(entries), i, i+1, " "+entries[i]), words)
		if i < 8 {
			fails(EntriesFile, slices.Delete(slices.Clone(entries), i, i+1), words)
			fails(EntriesFile, slices.Replace(slices.Clone(entries), i, i+2, entries[i+1], entries[i]), words)
		}
	}
	fails(EntriesFile, entries[:8], "commits to 9 entries, and entries.jsonl has 8")
	fails(EntriesFile, append(entries, entries[8]), "has 10")
	fails(CheckpointFile, []string{strings.Replace(string(export[CheckpointFile].Data), "\n9\n", "\n8\n", 1)}, "not signed by this key")
	if _, err := verify(export, testSigner(2).VerifierKey()); err == nil {
		t.Error("another key verified it")
	}

	records := slices.Collect(strings.Lines(string(export[RecordsFile].Data)))
	fails(RecordsFile, records[:1], "a record of entry 5 is missing")
	fails(RecordsFile, []string{strings.Replace(records[0], `"data":"Y`, `"data":"Z`, 1), records[1]}, "a record of entry 3 was changed")
	fails(RecordsFile, append(records, records[0]), "no entry names")
	if r := must.Get(verify(with(export, RecordsFile, []byte(records[1])), key)); r.Erased != 1 {
		t.Errorf("without the arguments, got %+v", r)
	}
	for name, f := range export {
		if name != LeavesFile {
			must.Get(verify(with(export, name, bytes.ReplaceAll(f.Data, []byte("\n"), []byte("\r\n"))), key))
		}
	}
}

func FuzzVerify(f *testing.F) {
	export, key := sampleExport(f), testSigner(1).VerifierKey()
	want := must.Get(verify(export, key))
	names := slices.Sorted(maps.Keys(export))
	for i, name := range names {
		f.Add(uint8(i), export[name].Data)
	}
	f.Fuzz(func(t *testing.T, which uint8, content []byte) {
		if got, err := verify(with(export, names[int(which)%len(names)], content), key); err == nil && got.Root != want.Root {
			t.Errorf("verified %+v", got)
		}
	})
}

func verify(export fs.FS, key string) (*Report, error) {
	return Verify(context.Background(), Folder{export}, key, Checks{})
}
