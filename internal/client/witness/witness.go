// Package witness keeps the last checkpoint that a machine has seen of a server's log, and holds
// each later checkpoint to it. A server that rewrites or rolls back its log is thereby caught.
package witness

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/gofrs/flock"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
	"github.com/behalf-iam/behalf/ockam"
)

// Rule marks the [problem.Problem] of a server that is caught.
const Rule = "witness"

// A Witness watches one server. Any number of processes may share its folder.
type Witness struct {
	Dir    string
	Server ockam.Identifier
	Now    func() time.Time
}

// memory is what a witness keeps.
type memory struct {
	// Key is the key that the log had when the log was first seen.
	Key        string    `json:"key"`
	Checkpoint string    `json:"checkpoint"`
	Size       int64     `json:"size"`
	Root       tlog.Hash `json:"root"`
	Seen       time.Time `json:"seen"`
	// Owners are the keys that may acknowledge a restore, as of OwnersTime.
	Owners     []string  `json:"owners"`
	OwnersTime time.Time `json:"owners_time,omitzero"`
	// Restored is the time of the last acknowledgement, which is good for one restore.
	Restored time.Time `json:"restored,omitzero"`
}

// Path returns the file that has the last checkpoint.
func (w *Witness) Path() string { return w.file(".json") }

func (w *Witness) file(suffix string) string { return filepath.Join(w.Dir, w.Server.String()+suffix) }

func (w *Witness) load() (m memory, err error) {
	err = home.ReadJSON(w.Path(), &m)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return m, problem.New(problem.Forbidden, "the last checkpoint that was seen here cannot be read: %v", err).
			Try("put that file back; or remove it, and this machine forgets what the log held")
	}
	return m, nil
}

// Observe tells ask what has been seen, and checks and keeps the server's answer, which ask returns.
func (w *Witness) Observe(ask func(api.Seen) (*api.LogState, error)) error {
	before, err := w.load()
	if err != nil {
		return err
	}
	s, err := ask(api.Seen{Size: before.Size, Owners: before.OwnersTime})
	if err != nil {
		return err
	}
	if s == nil {
		return w.caught(&before, nil, "shows no checkpoint of its log")
	}

	after := before
	firstSight := before.Size == 0
	if firstSight {
		after.Key = s.Key
		after.Owners = s.Owners
		after.OwnersTime = s.OwnersTime
	}
	head := checkpoint.Head{Checkpoint: s.Checkpoint, Successions: s.Successions}
	tree, err := head.Open(after.Key)
	if err != nil || tree.N == 0 || checkpoint.OriginOf(after.Key) != checkpoint.OriginPrefix+w.Server.String() {
		return w.caught(&before, nil, "shows a checkpoint that its log's key did not sign")
	}

	w.followOwners(&after, s.Changes)
	acknowledged := w.takeAcknowledgement(&after, s, tree)
	switch {
	case firstSight || acknowledged || extends(tree, tlog.Tree{N: before.Size, Hash: before.Root}, s.Proof):
	case tree.N < before.Size:
		return w.caught(&before, s, fmt.Sprintf(
			"has rolled back its log: it had signed %d entries, and now has %d", before.Size, tree.N))
	default:
		return w.caught(&before, s, fmt.Sprintf(
			"has rewritten its log: the first %d entries are not those that it had signed", before.Size))
	}
	if tree.N == before.Size && tree.Hash == before.Root {
		return nil
	}

	after.Checkpoint = s.Checkpoint
	after.Size = tree.N
	after.Root = tree.Hash
	after.Seen = w.Now().UTC()
	if err := w.replace(&before, &after); err != nil {
		return problem.New(problem.Forbidden, "the server's checkpoint cannot be kept: %v", err).
			Try("make that folder writable")
	}
	return nil
}

func extends(tree, old tlog.Tree, proof tlog.TreeProof) bool {
	return old.N > 0 && old.N <= tree.N && tlog.CheckTree(proof, tree.N, tree.Hash, old.N, old.Hash) == nil
}

// signedBy returns the statement of a sign-off by one of the owners, for this server, or nil.
func signedBy[B signoff.Body](w *Witness, owners []string, so *signoff.SignOff) *signoff.Statement[B] {
	if so == nil {
		return nil
	}
	key, forged := so.VerifyKey()
	st, err := signoff.Parse[B](so.Statement)
	if err != nil || forged != nil || !slices.Contains(owners, key) || st.Server != w.Server {
		return nil
	}
	return st
}

// followOwners applies each change of owners that an owner signed. The server's word would not do,
// or the server could name itself an owner.
func (w *Witness) followOwners(m *memory, changes []*signoff.SignOff) {
	for _, so := range changes {
		if st := signedBy[api.Manifest](w, m.Owners, so); st != nil && st.Time.After(m.OwnersTime) {
			m.Owners = st.Body.Owners
			m.OwnersTime = st.Time
		}
	}
}

// takeAcknowledgement reports whether an owner has said, since the last checkpoint was seen, that the log
// was restored to a tree that the present tree extends. It notes in m that the acknowledgement has been used.
func (w *Witness) takeAcknowledgement(m *memory, s *api.LogState, tree tlog.Tree) bool {
	st := signedBy[api.Restoration](w, m.Owners, s.Restored)
	if st == nil || !st.Time.After(m.Restored) {
		return false
	}
	m.Restored = st.Time
	restored := tlog.Tree{N: st.Body.Size, Hash: st.Body.Root}
	return st.Time.Add(signoff.MaxSkew).After(m.Seen) && extends(tree, restored, s.RestoredProof)
}

// replace keeps a checkpoint, unless another process has kept a checkpoint meanwhile. The next observation
// is held to whichever was kept, so a server gains nothing by telling two processes different things.
func (w *Witness) replace(before, after *memory) error {
	if err := os.MkdirAll(w.Dir, 0o700); err != nil {
		return err
	}
	lock := flock.New(w.file(".lock"))
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	if now, err := w.load(); err != nil || now.Checkpoint != before.Checkpoint {
		return err
	}
	return home.WriteJSON(w.Path(), after)
}

// caught returns the problem of a server that is caught. If s is not nil, caught keeps the two
// checkpoints in a file of their own, which an acknowledgement will not wipe out.
func (w *Witness) caught(before *memory, s *api.LogState, what string) error {
	hint := "if it was restored from a backup, an owner can say so with behalf log acknowledge"
	if s != nil {
		path := w.file(fmt.Sprintf(".conflict-%d.json", before.Size))
		evidence, _ := codec.Marshal(map[string]any{
			"key":         before.Key,
			"checkpoint":  before.Checkpoint,
			"later":       s.Checkpoint,
			"successions": s.Successions,
		})
		if err := durable.Create(path, evidence); err == nil || errors.Is(err, os.ErrExist) {
			hint += "; if not, stop using it, and give an auditor " + path
		}
	}
	return problem.New(problem.Forbidden, "the server %v %s", w.Server, what).By(Rule).Try("%s", hint)
}

// Caught reports whether err says that a server was caught.
func Caught(err error) bool {
	p, ok := errors.AsType[*problem.Problem](err)
	return ok && p.Rule == Rule
}
