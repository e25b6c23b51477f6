package server_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func image(b byte) string { return strings.Repeat(fmt.Sprintf("%02x", b), 48) }

func TestConfidentialMachines(t *testing.T) {
	t.Parallel()
	root := hardware.NewRoot()
	k := New(t, trusting(root))
	k.Edit(policy.MatrixFile, "", hardware.Block(root.PEM(),
		fmt.Sprintf("a: {kind: nitro, agents: [nitro], allow: [{pcr0: %q}]}", image(1)),
		fmt.Sprintf("b: {kind: sev-snp, agents: [vcek, vlek], min_tcb: {snp: 5}, allow: [{measurement: %q}]}", image(1)),
		fmt.Sprintf("c: {kind: tdx, agents: [tdx], allow: [{mrtd: %[1]q, rtmr0: %[1]q, rtmr1: %[1]q, rtmr2: %[1]q}]}", image(1))))
	vm := func(evidence func([]byte) *attest.Evidence) measure.Machine {
		dir := t.TempDir()
		return measure.Machine{Collateral: dir, TSM: hardware.TSM(evidence, dir)}
	}
	for name, machine := range map[string]func(image byte) measure.Machine{
		"nitro": func(b byte) measure.Machine { return measure.Machine{NSM: hardware.Nitro{Root: root, Image: b}.Attest} },
		"vcek":  func(b byte) measure.Machine { return vm(hardware.SNP{Root: root, Image: b}.Evidence) },
		"vlek":  func(b byte) measure.Machine { return vm(hardware.SNP{Root: root, Image: b, VLEK: true}.Evidence) },
		"tdx": func(b byte) measure.Machine {
			return vm(hardware.Intel{Root: root, Kind: attest.TDX, Image: b}.Evidence)
		},
	} {
		grantID := standing(k, name)
		start := func(b byte) (*Agent, error) {
			return k.StartRun(name, grantID, func(c *run.Config) { c.Machine = machine(b) })
		}
		// It has been in no allowed state, so it has left none.
		WantProblem(t, errOf(start(2)), problem.Inadmissible, "measurements are not allowed")
		a := Must(start(1))
		if launch(a).WantOK(); a.Admission().Assurance != "attested" {
			t.Errorf("%s is %s", name, a.Admission().Assurance)
		}
		if name == "tdx" {
			k.Stop() // what it was last is remembered
			k.Start()
		}
		WantProblem(t, errOf(start(2)), problem.Inadmissible, "changed from "+image(1)+" to "+image(2))
		awaitDenial(t, a, "drifted")
	}
}

func TestAStatementCountsForOneKeyInRealHardware(t *testing.T) {
	t.Parallel()
	k := New(t)
	grantID := standing(k, "bot")
	// The sidecar's word is all that the server has of a key service.
	saying := func(uri, software string) *Agent {
		return Must(k.StartRun("bot", grantID, func(c *run.Config) { c.Identity.Key.URI, c.Identity.Key.Software = uri, software }))
	}
	launch(saying("awskms:r#k", "")).Want(problem.Assurance, "software")

	v := api.Vouching{Agent: "bot", Key: keys.Fingerprint(k.Identity("bot").History()), Holder: "awskms"}
	WantProblem(t, k.Do("bob", v), problem.Forbidden, "only an owner")
	WantProblem(t, k.Do("alice", api.Vouching{Agent: "bot", Key: v.Key, Holder: "file"}), problem.BadRequest, "nobody can vouch")
	WantProblem(t, k.Do("alice", api.Vouching{Agent: "bot", Key: "other", Holder: "awskms"}), problem.Conflict, "not the present key")
	Check(k.Do("alice", v))
	k.Stop()
	k.Start()
	launch(saying("awskms:r#k", "it is moto")).Want(problem.Assurance, "software")
	launch(saying("file:#k", "")).Want(problem.Assurance, "software")
	a := saying("awskms:r#k", "")
	if launch(a).WantOK(); a.Admission().Basis != "statement" || !strings.Contains(a.Admission().Meaning, "alice vouches") {
		t.Errorf("got %+v", a.Admission())
	}

	Check(introduce(k, Must(k.Stored("bot").Rotate("", k.Now()))))
	var shown []api.Agent
	if Check(k.As("alice").Get(t.Context(), "/v1/agents", &shown)); shown[0].Assurance != "software" {
		t.Errorf("a new key is shown as %s", shown[0].Assurance)
	}
	launch(saying("awskms:r#k", "")).Want(problem.Assurance, "software")
}

func TestAGrantPinsItsWorkload(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.MatrixFile, "recheck_every: 60s", "recheck_every: 2s")
	first, second := strings.Repeat("1", 64), strings.Repeat("2", 64)
	grantID := Must(k.GrantTerms("alice", time.Hour, grant.Terms{Agent: "bot", Scope: Scopes("shop:read"), Workload: map[string]string{"prompt": first}}))
	WantProblem(t, errOf(k.StartRun("bot", grantID)), problem.Inadmissible, "prompt is not measured")

	wrong := func(c *run.Config) {
		c.Workload = func() map[string]string { return map[string]string{"prompt": second} }
	}
	WantProblem(t, errOf(k.StartRun("bot", grantID, wrong)), problem.Inadmissible, "pins the workload")

	var now atomic.Value
	now.Store(map[string]string{"prompt": first, "notes": first})
	a := Must(k.StartRun("bot", grantID, func(c *run.Config) { c.Workload = func() map[string]string { return now.Load().(map[string]string) } }))
	child := a.Sub("child", "shop:read")
	now.Store(map[string]string{"notes": first})
	awaitDenial(t, a, "prompt is not measured")
	awaitDenial(t, child, "lapsed")

	now.Store(map[string]string{"prompt": first, "notes": second})
	awaitOK(t, child)

	now.Store(map[string]string{"prompt": second})
	awaitDenial(t, child, "prompt changed from "+first+" to "+second)
	if revoked := k.Entries(entry.AgentRevoked); len(revoked) != 1 || revoked[0].Agent != "bot" {
		t.Errorf("got %+v", revoked)
	}
}

func TestASidecarCanRequireTheServersEvidence(t *testing.T) {
	t.Parallel()
	root := hardware.NewRoot()
	k := New(t)
	grantID := standing(k, "bot")
	start := func(b byte, testRoot bool) error {
		return errOf(k.StartRun("bot", grantID, func(c *run.Config) {
			c.RequireServer = Must(policy.ReadAttestation("server.yaml", []byte(hardware.Block(root.PEM(), fmt.Sprintf("a: {kind: nitro, allow: [{pcr0: %q}]}", image(b))))))
			if testRoot {
				c.TestRoot = root.Certificate
			}
		}))
	}
	restart := func(change func(*server.Config)) {
		k.Stop()
		change(&k.Config)
		k.Start()
	}
	WantProblem(t, start(1, true), problem.Forbidden, "shows no evidence")

	enclave := hardware.Nitro{Root: root, Image: 1}
	restart(func(c *server.Config) { c.Attest, c.Machine.NSM = attest.Nitro, enclave.Attest })
	Check(start(1, true))
	WantProblem(t, start(2, true), problem.Forbidden, "pcr0 changed")
	WantProblem(t, start(1, false), problem.Forbidden, "proves nothing about hardware")

	restart(func(c *server.Config) {
		c.Machine.NSM = func(nonce, _, key []byte) ([]byte, error) { return enclave.Attest(nonce, make([]byte, 64), key) }
	})
	WantProblem(t, start(1, true), problem.Forbidden, "another challenge, key or channel")
}

func TestAWithdrawnStateLapsesOnlyItsRuns(t *testing.T) {
	t.Parallel()
	root := hardware.NewRoot()
	k, old := New(t), fmt.Sprintf("{pcr0: %q}, ", image(1))
	k.Edit(policy.MatrixFile, "", hardware.Block(root.PEM(), fmt.Sprintf("a: {kind: nitro, agents: [bot], allow: [%s{pcr0: %q}]}", old, image(2))))
	grantID := standing(k, "bot")
	start := func(b byte) *Agent {
		return Must(k.StartRun("bot", grantID, func(c *run.Config) { c.Machine.NSM = hardware.Nitro{Root: root, Image: b}.Attest }))
	}
	behind, upgraded := start(1), start(2)
	k.Edit(policy.MatrixFile, old, "")
	awaitDenial(t, behind, "measurements are not allowed")
	upgraded.Get("/docs/a").WantOK()
}
