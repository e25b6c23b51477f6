package server_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/behalf-iam/behalf/internal/authority/audit"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/witness"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// backUp copies the database, and returns the function that puts the copy back.
func backUp(k *Kit) (restore func()) {
	k.Stop()
	defer k.Start()
	path := k.Config.Home.Server("behalf.db")
	backup := Must(os.ReadFile(path))
	return func() {
		k.Stop()
		Check(os.WriteFile(path, backup, 0o600))
		k.Start()
	}
}

func observe(k *Kit, dir string) error {
	c := k.As("alice")
	return (&witness.Witness{Dir: dir, Server: c.Identity.Identifier(), Now: k.Now}).Observe(func(seen api.Seen) (*api.LogState, error) {
		return c.LogState(k.T.Context(), seen)
	})
}

func acknowledge(k *Kit, person string) error {
	state := Must(k.As(person).LogState(k.T.Context(), api.Seen{}))
	tree := Must(checkpoint.TreeOf(state))
	return k.Do(person, api.Restoration{Size: tree.N, Root: tree.Hash, Reason: "the disk failed"})
}

func fill(k *Kit, n int) {
	for range n {
		Check(k.SetSecret("alice", "filler", "something"))
	}
}

func TestSidecarsCatchASecondHistory(t *testing.T) {
	t.Parallel()
	k := New(t)
	grantID := standing(k, "bot")
	restore := backUp(k)
	fill(k, 5)
	a := Must(k.StartRun("bot", grantID))
	a.Get("/docs/a").WantOK()

	restore()
	WantProblem(t, errOf(k.StartRun("bot", grantID)), problem.Forbidden, "has rolled back its log")
	fill(k, 20)
	WantProblem(t, errOf(k.StartRun("bot", grantID)), problem.Forbidden, k.As("alice").Identity.Identifier().String()+" has rewritten its log")
	// One that is running sends it nothing more.
	Eventually(t, "the sidecar refuses", func() bool {
		r := a.Get("/docs/b")
		if r.OK() {
			t.Fatal("a call went through")
		}
		return r.Problem != nil && strings.Contains(r.Problem.Detail, "rewritten")
	})

	// What the witness kept convinces an auditor.
	var kept checkpoint.Head
	Check(json.Unmarshal(Must(os.ReadFile(Must(filepath.Glob(filepath.Join(k.Config.Home.Witness(), "*conflict*")))[0])), &kept))
	if _, err := Audit(k.Export(), audit.Config{Key: k.As("alice").Server.LogKey, Earlier: []string{kept.Checkpoint}}); err == nil || !strings.Contains(err.Error(), "two histories") {
		t.Errorf("got %v", err)
	}

	WantProblem(t, acknowledge(k, "bob"), problem.Forbidden, "only an owner")
	WantProblem(t, k.Do("alice", api.Restoration{Size: 3, Reason: "no"}), problem.Conflict, "does not begin")
	Check(acknowledge(k, "alice"))
	Must(k.StartRun("bot", grantID)).Get("/docs/a").WantOK()
	Eventually(t, "the first sidecar is back", func() bool { return a.Get("/docs/b").OK() })

	// It is good for that restore alone.
	restore = backUp(k)
	fill(k, 20)
	Check(observe(k, k.Config.Home.Witness()))
	restore()
	WantProblem(t, observe(k, k.Config.Home.Witness()), problem.Forbidden, "rolled back")
}

func TestAWitnessKnowsWhoTheOwnersAre(t *testing.T) {
	t.Parallel()
	k, dir := New(t), t.TempDir()
	Check(observe(k, dir))
	k.Edit(policy.PeopleFile, "roles: [developer]", "roles: [owner]")
	Check(k.Sign("bob", k.Draft(policy.PeopleFile, "alice: {roles: [owner]", "alice: {roles: [auditor]")))
	restore := backUp(k)
	Check(k.SetSecret("bob", "one", "something"))
	Check(k.SetSecret("bob", "two", "something"))
	Check(observe(k, dir))
	restore()

	// A dishonest server names an owner of its own, or uses the key of one who has left.
	c, w := k.As("bob"), &witness.Witness{Dir: dir, Server: k.As("bob").Identity.Identifier(), Now: k.Now}
	for _, name := range []string{"mallory", "alice"} {
		WantProblem(t, w.Observe(func(seen api.Seen) (*api.LogState, error) {
			s, own := Must(c.LogState(t.Context(), seen)), k.As(name)
			tree := Must(checkpoint.TreeOf(s))
			s.Owners = []string{ssh.FingerprintSHA256(Must(own.Signer.PublicKey()))}
			s.Changes = append(s.Changes, Must(own.Sign(api.Manifest{Owners: s.Owners})))
			s.Restored = Must(own.Sign(api.Restoration{Size: tree.N, Root: tree.Hash}))
			return s, nil
		}), problem.Forbidden, "rolled back")
	}
	WantProblem(t, w.Observe(func(api.Seen) (*api.LogState, error) { return nil, nil }), problem.Forbidden, "no checkpoint")
	other := New(t).As("alice")
	WantProblem(t, w.Observe(func(seen api.Seen) (*api.LogState, error) { return other.LogState(t.Context(), seen) }), problem.Forbidden, "did not sign")

	Check(acknowledge(k, "bob"))
	Check(observe(k, dir))
	Check(os.WriteFile(w.Path(), []byte("{"), 0o600))
	WantProblem(t, observe(k, dir), problem.Forbidden, "cannot be read")
}

func TestWitnessesFollowTheLogsKey(t *testing.T) {
	t.Parallel()
	k, dir := New(t), t.TempDir()
	Check(observe(k, dir))
	k.Stop()
	Check(admin.RotateKey(k.Config.Home, KeyServices(), admin.LogKey, "", k.Now()))
	k.Start()
	Check(observe(k, t.TempDir())) // perhaps of a checkpoint by the key before
	fill(k, 1)
	Check(observe(k, dir))
}
