package leftover

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/fsnotify/fsnotify"
	"github.com/gofrs/flock"

	"github.com/behalf-iam/behalf/internal/base/durable"
)

// A Guard sees to it that one run's folders are swept, however the run ends. Finish does the sweep. If this
// process is killed, the keeper does it, which is a process of its own. Failing that, the next run does it.
type Guard struct {
	Mounts Mounts

	snapshot *Snapshot
	journal  string
	lock     *flock.Flock
	keeper   *keeper
	watcher  *fsnotify.Watcher
	watched  chan *Report
}

const journalSuffix = ".snapshot"

// Start takes a snapshot of a scope, and keeps the snapshot in the folder journals until the sweep. It first
// sweeps after any earlier run that was left unswept, and reports on that sweep. box is the process whose end
// means that the agent has ended.
func Start(scope Scope, journals string, box int) (g *Guard, earlier *Report, err error) {
	if err := os.MkdirAll(journals, 0o700); err != nil {
		return nil, nil, err
	}
	earlier, running := Recover(journals)
	g = &Guard{snapshot: Take(scope, running), journal: filepath.Join(journals, randomName()+journalSuffix)}
	g.Mounts = g.snapshot.planMounts()
	g.lock = lockOf(g.journal)

	var encoded bytes.Buffer
	locked := g.lock.Lock()
	err = errors.Join(locked, gob.NewEncoder(&encoded).Encode(g.snapshot))
	if err == nil {
		err = durable.Write(g.journal, encoded.Bytes())
	}
	if err == nil {
		g.keeper, err = startKeeper(g.journal, box)
	}
	if err != nil {
		discard(g.journal, g.lock)
		return nil, earlier, fmt.Errorf("preparing to check git's files after the run: %w", err)
	}

	g.snapshot.writeCopies(&g.Mounts)
	g.watch()
	return g, earlier, nil
}

func lockOf(journal string) *flock.Flock { return flock.New(journal + ".lock") }

func discard(journal string, lock *flock.Flock) {
	// A failure here leads at worst to a second sweep, which does no harm.
	_ = os.Remove(journal)
	_ = os.Remove(lock.Path())
	_ = lock.Unlock()
}

// watch undoes at once what would act on an editor's next git status. The watch is a courtesy: the agent can
// race it, and the machine may have no watch to spare.
func (g *Guard) watch() {
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		return
	}

	s := g.snapshot
	for _, dir := range s.mounted() {
		_ = watcher.Add(dir)
	}
	g.watcher = watcher
	g.watched = make(chan *Report, 1)
	go func() {
		r := new(Report)
		defer func() { g.watched <- r }()
		for len(r.SetAside)+len(r.Failures) < 10*maxNamed { // or an agent could have the watch fill the disk
			select {
			case <-watcher.Errors: //nolint:errcheck // the sweep finds what the watch misses
			case e, open := <-watcher.Events:
				if !open {
					return
				}
				switch filepath.Base(e.Name) {
				case "commondir":
					s.sweepPointer(e.Name, nil, r)
				case "config", "config.worktree":
					s.sweepConfig(e.Name, r)
				}
			}
		}
	}()
}

// Finish sweeps. The agent must have ended.
func (g *Guard) Finish() *Report {
	r := new(Report)
	if g.watcher != nil {
		g.watcher.Close()
		r = <-g.watched
		r.Failures = nil // the sweep tries again
	}
	g.snapshot.sweep(r)
	discard(g.journal, g.lock)
	g.keeper.stop()
	return r
}

// Recover sweeps after each run whose journal is left and that nobody is watching over.
// It returns the snapshots of the runs that are still going.
func Recover(journals string) (r *Report, running []*Snapshot) {
	r = new(Report)
	entries, _ := os.ReadDir(journals) // the folder does not exist before the first run
	for _, e := range entries {
		if !strings.HasSuffix(e.Name(), journalSuffix) {
			continue
		}
		journal := filepath.Join(journals, e.Name())
		lock := lockOf(journal)
		if free, _ := lock.TryLock(); free {
			sweepJournal(journal, lock, r)
		} else if s, err := readJournal(journal); err == nil {
			running = append(running, s)
		}
	}
	return r, running
}

func sweepJournal(journal string, lock *flock.Flock, r *Report) {
	defer discard(journal, lock)
	s, err := readJournal(journal)
	if err == nil {
		s.sweep(r)
	} else if !errors.Is(err, os.ErrNotExist) { // if the journal is gone, another process has just swept
		r.fail(journal, fmt.Errorf("the folders of an earlier run could not be checked: %w", err))
	}
}

func readJournal(path string) (*Snapshot, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	s := new(Snapshot)
	return s, gob.NewDecoder(f).Decode(s)
}

// KeeperCommand is the first argument with which this program must call [Keep].
const KeeperCommand = "isolate-keep"
