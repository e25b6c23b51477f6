package server_test

import (
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/audit"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func introduce(k *Kit, id *keys.Identity) error {
	return run.Introduce(k.T.Context(), run.Config{Identity: id, Server: Must(keys.ReadHistory(k.Config.Home.Server())), Dial: k.Config.Home.DialChannel, Now: k.Now, Witness: k.Config.Home.Witness()})
}

func TestOnlyTwoSuccessorsAreAFork(t *testing.T) {
	t.Parallel()
	k := New(t)
	grantID, stolen := standing(k, "bot"), keys.Ring{Dir: t.TempDir()}
	Check(os.CopyFS(stolen.Dir, os.DirFS(k.Config.Home.Agent("bot"))))
	old := k.Identity("bot")

	// A sidecar keeps no reply, so stopping before one arrives is the same as asking twice.
	rotated := Must(k.Stored("bot").Rotate("", k.Now()))
	Check(introduce(k, rotated))
	k.Stop()
	k.Start()
	Check(introduce(k, k.Stored("bot")))
	a := Must(k.StartRun("bot", grantID))
	a.Get("/docs/a").WantOK()
	WantProblem(t, k.NewRun(old).Start(t.Context(), grantID), problem.Inadmissible, "replaced by a newer one")

	other := Must(Must(stolen.Identity()).Rotate("", k.Now()))
	WantProblem(t, introduce(k, other), problem.Inadmissible, "forked")
	awaitDenial(t, a, "forked")
	if both := k.Entries(entry.AgentRotated, entry.AgentRevoked); len(both) != 2 ||
		both[0].History != keys.FormatHistory(rotated.History()) || both[1].History != keys.FormatHistory(other.History()) {
		t.Errorf("the log has %+v", both)
	}
}

func TestRotationBesideRunsAndDelegations(t *testing.T) {
	t.Parallel()
	k := New(t)
	grantID := standing(k, "bot")
	first, second := Must(k.StartRun("bot", grantID)), Must(k.StartRun("bot", grantID))
	child := first.Sub("child", "shop:read")
	stream := child.Stream("/stream")
	_, stop := load(child)
	for i := range 4 {
		var wg sync.WaitGroup
		wg.Go(func() { Must(k.Stored("bot").Rotate("", k.Now())) })
		for j, parent := range []*Agent{first, second} {
			wg.Go(func() {
				if sub, err := parent.SubUnder(run.Delegation{Agent: fmt.Sprint("sub", i, "-", j), Scope: Scopes("shop:read")}); err != nil || !sub.Get("/docs/a").OK() {
					t.Errorf("delegating beside a rotation: %v", err)
				}
			})
		}
		wg.Go(func() {
			if _, err := k.StartRun("bot", grantID); err != nil {
				t.Errorf("starting beside a rotation: %v", err)
			}
		})
		wg.Wait()
	}
	if failures := stop(); len(failures) > 0 || len(stream) > 0 {
		t.Errorf("a rotation disturbed a grant that the old key signed: %+v", failures)
	}
	k.Stop()
	k.Start()
	awaitOK(t, child)
}

func TestScheduledRotation(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.MatrixFile, "", "rotate_every: 30m\n")
	grantID, before := standing(k, "bot"), k.Stored("bot")
	runs := []*Agent{Must(k.StartRun("bot", grantID)), Must(k.StartRun("bot", grantID))}
	if len(k.Entries(entry.AgentRotated)) > 0 {
		t.Error("a fresh key was rotated")
	}
	k.Stop()
	k.Advance(31 * time.Minute)
	k.Start()
	k.Await(entry.AgentRotated)
	for _, a := range runs {
		awaitOK(t, a)
	}
	if after := k.Stored("bot"); after.Identifier() != before.Identifier() || len(after.History().Changes()) != 2 {
		t.Errorf("the identity has %d changes", len(after.History().Changes()))
	}
}

func TestRetirementFreesAName(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.RunFor("bob", "bot", time.Hour, "shop:read")
	retirement := api.Retirement{Agent: "bot", Identifier: k.Identity("bot").Identifier().String()}
	Check(k.Do("alice", api.Revocation{Agent: "bot"}))
	WantProblem(t, k.Do("bob", retirement), problem.Forbidden, "only an owner")
	Check(k.Do("alice", retirement))
	WantProblem(t, errOf(k.Grant("alice", "bot", "", time.Hour, "shop:read")), problem.Inadmissible, "retired")
	Check(os.RemoveAll(k.Config.Home.Agent("bot")))
	successor := k.Run("bot", "shop:read")
	WantProblem(t, k.Do("alice", retirement), problem.Conflict, "another identity")
	k.Stop()
	k.Start()
	awaitOK(t, successor)
	awaitDenial(t, a, "retired")
}

// It sets the TPM in the environment, so it is not parallel.
func TestTheServersKeysRotateAndMove(t *testing.T) {
	chip := hardware.NewTPM(t, hardware.NewRoot())
	t.Setenv(tpm.Variable, string(chip.Device))
	k := New(t)
	a, known := k.Run("bot", "shop:read"), k.As("alice").Server
	stream, oldExport := a.Stream("/stream"), k.Export()
	_, stop := load(a)
	logKeys := []string{known.LogKey}
	for _, holder := range []string{"", keys.TPM} {
		before := k.As("alice").Server
		for _, which := range []string{admin.AuthorityKey, admin.LogKey, admin.SecretsKey} {
			Check(admin.RotateKey(k.Config.Home, KeyServices(), which, holder, k.Now()))
		}
		Eventually(t, "the server has taken them up", func() bool {
			now := k.As("alice").Server
			return now.History != before.History && now.LogKey != before.LogKey
		})
		logKeys = append(logKeys, k.As("alice").Server.LogKey)
	}
	export := k.Export()
	for _, key := range logKeys {
		Must(Audit(export, audit.Config{Key: key}))
	}
	Must(Audit(oldExport, audit.Config{Key: known.LogKey}))
	if _, err := Audit(export, audit.Config{Key: New(t).As("alice").Server.LogKey}); err == nil {
		t.Error("the log verifies under a stranger's key")
	}

	// Nothing on an agent's way waits for the hardware.
	chip.Kill()
	k.Run("other", "shop:read").Sub("child", "shop:read").Get("/docs/a").WantOK()
	if failures := stop(); len(failures) > 0 || len(stream) > 0 {
		t.Errorf("the agent was disturbed: %+v", failures)
	}
	chip.Start()
	k.Stop()
	chip.Kill()
	if _, err := server.Open(t.Context(), k.Config); err == nil {
		t.Fatal("the server opened without its TPM")
	}
	chip.Start()
	k.Start()
	if awaitOK(t, a); k.Upstream.Last().Header.Get("Authorization") != "Bearer "+Token {
		t.Error("the secret did not survive")
	}
}
