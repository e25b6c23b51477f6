//go:build linux || darwin

package faults

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/audit"
	"github.com/behalf-iam/behalf/internal/client"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
)

// check exports the log, holds all that has happened to the invariants, and returns the entries.
func (w *world) check() []entry.Entry {
	// The load goes on, so only what was seen before the export must be in it.
	seen := map[string]int{}
	for _, r := range w.upstream.Seen() {
		seen[r.URI]++
	}
	w.export = filepath.Join(w.dir, "export")
	w.await("the log is exported", func() bool {
		return w.asOwner(func(c *client.Client) error {
			body, err := c.Stream(w.ctx, "/v1/log/export")
			if err == nil {
				defer body.Close()
				Check(os.RemoveAll(w.export))
				_, err = ledger.SaveExport(body, w.export)
			}
			return err
		})
	})

	victims := map[string]bool{}
	for _, a := range w.agents {
		if victims[a.name] = !a.revoked.IsZero(); victims[a.name] {
			for _, c := range a.since(a.revoked) {
				if seen[c.Path] > 0 || c.ok() {
					w.t.Errorf("%s was begun after the revocation had returned, and reached the upstream", c.Path)
				}
			}
		}
	}
	entries, allowed, revoked := w.readExport(), map[string]int{}, map[string]bool{}
	for _, e := range entries {
		switch e.Type {
		case entry.RequestAllowed:
			if allowed[e.Resource]++; revoked[e.Agent] {
				w.t.Errorf("entry %d allows %s after its revocation", e.Index, e.Resource)
			}
		case entry.AgentRevoked, entry.AgentRetired, entry.PersonRevoked, entry.GrantRevoked, entry.GrantEnded:
			if revoked[e.Agent] = true; !victims[e.Agent] || e.Type != entry.AgentRevoked || e.SignOff == nil {
				w.t.Errorf("nobody asked for entry %d, %s of %s: %s", e.Index, e.Type, e.Agent, e.Detail)
			}
		}
	}
	for name, is := range victims {
		if is && !revoked[name] {
			w.t.Errorf("the revocation of %s returned, and is not in the log", name)
		}
	}
	for path, times := range seen {
		if times > allowed[path] {
			w.t.Errorf("the upstream saw %s %d times, and the log allows it %d times", path, times, allowed[path])
		}
	}
	return entries
}

// readExport decodes only the entries that are new, having checked that the others are as they were.
func (w *world) readExport() []entry.Entry {
	all := Must(os.ReadFile(filepath.Join(w.export, ledger.EntriesFile)))
	added, continues := bytes.CutPrefix(all, w.exported)
	if !continues {
		w.t.Fatal("the log does not continue its last export")
	}
	for line := range bytes.Lines(added) {
		var e entry.Entry
		Check(json.Unmarshal(line, &e))
		w.entries = append(w.entries, e)
	}
	w.exported = all
	return w.entries
}

// audit replays the last export, while the next fault begins. If the audit before is still
// running, a later one covers these entries too: waiting would let the log grow faster than it is read.
func (w *world) audit(after string) {
	if w.auditing.Swap(true) {
		return
	}
	dir := filepath.Join(w.dir, "audit")
	Check(os.RemoveAll(dir))
	Check(os.Rename(w.export, dir))
	w.running.Go(func() {
		defer w.auditing.Store(false)
		if _, err := Audit(dir, audit.Config{Key: w.logKey}); err != nil {
			w.t.Errorf("the audit after %s: %v", after, err)
		}
	})
}

// finish has the command line audit the log, and reports the counts.
func (w *world) finish() {
	entries := w.check()
	if out, err := w.command(w.t.TempDir(), "behalf", "log", "verify", w.export, "--key", w.logKey).CombinedOutput(); err != nil {
		w.t.Errorf("behalf log verify: %v\n%s", err, out)
	}
	var calls, served, unavailable, late int
	for _, a := range w.agents {
		for _, c := range a.since(time.Time{}) {
			if calls++; c.ok() {
				served++
			} else if isUnavailable(c) {
				unavailable++
			}
			if !a.revoked.IsZero() && c.begun.After(a.revoked) {
				late++
			}
		}
	}
	w.t.Logf("%d faults (%d over another), %d revocations, %d calls (%d served, %d told to retry, %d after a revocation), %d seen upstream, %d entries",
		w.injected, w.overlaid, w.rounds, calls, served, unavailable, late, len(w.upstream.Seen()), len(entries))
}
