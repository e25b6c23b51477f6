package server_test

import (
	"crypto"
	"crypto/ecdh"
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

func trusting(root *hardware.Root) func(*server.Config) {
	return func(c *server.Config) { c.TestRoot = root.Certificate }
}

// requireBoot puts agents' keys in chip, and has those called bot* show that it booted "loader".
func requireBoot(k *Kit, chip *hardware.TPM, kind attest.Kind) {
	chip.Boot(4, "loader")
	k.TPM = chip.Device
	k.Edit(policy.MatrixFile, "", hardware.Block(chip.Roots, fmt.Sprintf("fleet: {kind: %s, agents: [bot*], allow: [{pcr4: %q}]}", kind, hardware.Extended("loader"))))
}

func standing(k *Kit, agent string) string {
	return Must(k.Grant("alice", agent, "", time.Hour, "shop:read", "shop:launch"))
}

func launch(a *Agent) Reply { return a.Post("/launch", jsonType, "{}") }

// awaitDenial waits for a call to be denied, and checks how.
func awaitDenial(t *testing.T, a *Agent, words string) {
	t.Helper()
	var r Reply
	Eventually(t, "a call is denied because "+words, func() bool {
		r = a.Get("/docs/a")
		return r.Problem != nil && strings.Contains(r.Problem.Detail, words)
	})
	r.Want(problem.Inadmissible, words)
}

func awaitOK(t *testing.T, a *Agent) {
	t.Helper()
	Eventually(t, "a call is allowed", func() bool { return a.Get("/docs/a").OK() })
}

func TestDriftRevokesAnAgentAndItsChild(t *testing.T) {
	t.Parallel()
	k, chip := New(t), hardware.StockTPM(t)
	requireBoot(k, chip, attest.TPM)
	k.Edit(policy.MatrixFile, "recheck_every: 60s", "recheck_every: 3s")
	a := Must(k.StartRun("bot", standing(k, "bot"), func(c *run.Config) { c.Machine.EventLog = chip.EventLog }))
	child := a.Sub("child", "shop:read")
	awaitOK(t, child)
	launch(a).Want(problem.Assurance, "software")
	if e := k.Await(entry.AgentAttested); e.Basis != "evidence" || e.Assurance != "software" || !strings.Contains(e.Detail, "swtpm") {
		t.Errorf("got %+v", e)
	}

	stream := child.Stream("/stream")
	chip.Extend(4, "rootkit")
	extended := k.Now()
	<-stream
	change := "pcr4 changed from " + hardware.Extended("loader") + " to " + hardware.Extended("loader", "rootkit")
	awaitDenial(t, a, change)
	awaitDenial(t, child, change)
	if e := k.Await(entry.AgentRevoked); e.Agent != "bot" || !strings.Contains(e.Detail, change) || e.Evidence == "" {
		t.Errorf("got %+v", e)
	}
	for _, e := range k.Entries(entry.RequestAllowed) {
		if e.Time.Sub(extended) > 3*time.Second {
			t.Errorf("entry %d allows a call after recheck_every", e.Index)
		}
	}

	// A reboot mends the machine, and only a person the agent.
	chip.Kill()
	chip.Start()
	chip.Boot(4, "loader")
	WantProblem(t, errOf(k.StartRun("bot", a.Grant)), problem.Inadmissible, "drifted")
	Check(k.Do("alice", api.Reinstatement{Agent: "bot"}))
	awaitOK(t, Must(k.StartRun("bot", standing(k, "bot"))))
}

func TestWhatIsNotDrift(t *testing.T) {
	t.Parallel()
	k, chip := New(t), hardware.NewTPM(t, hardware.NewRoot())
	requireBoot(k, chip, attest.TPM)
	k.Edit(policy.MatrixFile, "recheck_every: 60s", "recheck_every: 2s")
	a := Must(k.StartRun("bot", standing(k, "bot")))
	old, upgraded := hardware.Extended("loader"), hardware.Extended("loader", "upgrade")

	// A planned upgrade, and a PCR that is not pinned.
	k.Edit(policy.MatrixFile, "allow: [", fmt.Sprintf("allow: [{pcr4: %q}, ", upgraded))
	chip.Extend(10, "a program")
	chip.Extend(4, "upgrade")
	Eventually(t, "the new state is noted", func() bool {
		attested := k.Entries(entry.AgentAttested)
		return attested[len(attested)-1].Measurements["pcr4"] == upgraded
	})

	// A policy that withdraws the state.
	k.Edit(policy.MatrixFile, upgraded, old)
	awaitDenial(t, a, "measurements are not allowed")
	k.Edit(policy.MatrixFile, old, upgraded)
	awaitOK(t, a)

	// A TPM that is away.
	chip.Kill()
	awaitDenial(t, a, "receipt expired")
	k.Edit(policy.MatrixFile, upgraded, hardware.Extended())
	k.Edit(policy.MatrixFile, old, upgraded)
	chip.Start()
	awaitOK(t, a)
	if revoked := k.Entries(entry.AgentRevoked); len(revoked) > 0 {
		t.Errorf("got %+v", revoked)
	}
}

// showing returns an application with evidence from a TPM.
func (h *handMade) showing(grantID string, device tpm.Device, held *keys.Key) api.Application {
	var c api.Challenge
	Check(h.call("POST", "http://server"+api.ChallengePath, nil, &c))
	app, key := api.Application{Claims: api.Claims{Grant: grantID}}, h.id.History().PublicKey()
	binding := Must(api.Binding(c.Nonce, key, h.key.PublicKey().Bytes(), h.handshake, app.Claims))
	app.Signature = Must(h.id.Sign(api.AdmissionLabel, binding))
	app.Evidence = Must((&measure.Machine{TPM: device}).Collect(c.Evidence, measure.Request{Challenge: attest.Challenge{Binding: binding}, Held: held,
		Activate: func(e *attest.Endorsement, open func(*attest.Activation) ([]byte, error)) ([]byte, error) {
			activation := new(attest.Activation)
			Check(h.call("POST", "http://server"+api.ActivationPath, e, activation))
			return open(activation)
		}}))
	return app
}

// A looseKey is in a TPM that would hand it over.
type looseKey struct {
	device tpm.Device
	blob   *tpm.Blob
}

func (k looseKey) Public() crypto.PublicKey { return Must(k.blob.PublicKey()) }

func (k looseKey) Sign(_ io.Reader, digest []byte, _ crypto.SignerOpts) ([]byte, error) {
	return k.device.Sign(k.blob, digest)
}

func TestEvidenceThatProvesNothingIsRefused(t *testing.T) {
	t.Parallel()
	k, root := New(t), hardware.NewRoot()
	chip, twin, stranger := hardware.NewTPM(t, root), hardware.NewTPM(t, root), hardware.NewTPM(t, hardware.NewRoot())
	requireBoot(k, chip, attest.TPM)
	twin.Boot(4, "loader")
	id, grantID := k.Stored("bot"), standing(k, "bot")
	h := connectByHand(k, id.Identity, Must(ecdh.X25519().GenerateKey(rand.Reader)))
	good := h.showing(grantID, chip.Device, id.Key)
	Check(h.apply(good))
	Check(h.get())

	refused := func(app api.Application, words string) {
		t.Helper()
		WantProblem(t, h.apply(app), problem.Inadmissible, words)
		WantProblem(t, h.get(), problem.Inadmissible, "lapsed")
	}
	replayed := h.answer(grantID)
	replayed.Evidence = good.Evidence
	refused(replayed, "made for another challenge")
	refused(h.answer(grantID), "the run showed none")
	refused(h.showing(grantID, twin.Device, nil), "did not certify the identity key")
	refused(h.showing(grantID, twin.Device, Must(keys.Ring{Dir: t.TempDir(), TPM: twin.Device}.Create(keys.TPM))), "did not certify the identity key")
	refused(h.showing(grantID, stranger.Device, nil), "does not lead to a trusted root")

	// The right TPM's certificate, with all else from another.
	borrowed := h.showing(grantID, stranger.Device, nil)
	borrowed.Evidence.Files[attest.EKCertificate], borrowed.Evidence.Files[attest.Activated] = good.Evidence.Files[attest.EKCertificate], good.Evidence.Files[attest.Activated]
	refused(borrowed, "nothing shows that the attestation key is in a TPM")

	Check(h.apply(h.showing(grantID, chip.Device, id.Key)))
	Check(h.get())

	template := tpm.SigningTemplate()
	template.ObjectAttributes.FixedTPM, template.ObjectAttributes.FixedParent = false, false
	blob := Must(chip.Device.Create(template))
	loose := Must(ockam.NewIdentity(looseKey{chip.Device, blob}, k.Now()))
	Check(durable.Write(k.Config.Home.Agent("bot2")+"/k.tpm", Must(codec.Marshal(blob))))
	Check(durable.Write(k.Config.Home.Agent("bot2")+"/identity.json", fmt.Appendf(nil, `{"format":1,"history":%q,"key":"tpm:#k.tpm"}`, keys.FormatHistory(loose.History()))))
	WantProblem(t, errOf(k.StartRun("bot2", standing(k, "bot2"))), problem.Inadmissible, "or can leave it")

	if revoked := k.Entries(entry.AgentRevoked); len(revoked) > 0 {
		t.Errorf("evidence that says nothing of the agent revoked it: %+v", revoked)
	}
}

func TestTwentyAgentsShareThreeSlots(t *testing.T) {
	t.Parallel()
	root := hardware.NewRoot()
	k, chip := New(t, trusting(root)), hardware.NewTPM(t, root)
	requireBoot(k, chip, attest.TPM)
	var wg sync.WaitGroup
	for i := range 20 {
		name := fmt.Sprint("bot", i)
		grantID := standing(k, name)
		wg.Go(func() {
			a, err := k.StartRun(name, grantID)
			if err != nil || !a.Get("/docs/a").OK() {
				t.Errorf("%s: %v", name, err)
			} else if got := a.Admission(); got.Assurance != "software" || !strings.Contains(got.Meaning, "simulator") {
				t.Errorf("a simulator with a maker's certificate is %s: %s", got.Assurance, got.Meaning)
			}
		})
	}
	wg.Wait()
	if n := chip.Loaded(); n != 0 {
		t.Errorf("%d handles are left", n)
	}
}

func TestCloudTPMs(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		cloud    string
		testRoot bool
		want     policy.Assurance
	}{{"google", true, policy.HardwareKey}, {"google", false, policy.Software}, {"azure", true, policy.Attested}} {
		root, collateral := hardware.NewRoot(), t.TempDir()
		k, chip := New(t, func(config *server.Config) {
			config.TestRoot = map[bool]*x509.Certificate{true: root.Certificate}[c.testRoot]
		}), hardware.NewTPM(t, root)
		requireBoot(k, chip, attest.VTPM)
		start := func() (*Agent, error) {
			return k.StartRun("bot", standing(k, "bot"), func(c *run.Config) { c.Machine.Collateral = collateral })
		}
		if c.cloud == "google" {
			chip.AsGoogle(root)
		} else {
			guest := chip.AsAzure(hardware.SNP{Root: root, Image: 1})
			for _, name := range []string{attest.VCEK, attest.Intermediates, attest.AMDCRL} {
				Check(durable.Write(collateral+"/vtpm/"+name, guest.Files[name]))
			}
			WantProblem(t, errOf(start()), problem.Inadmissible, "no allowed state pins the measurement")
			k.Edit(policy.MatrixFile, "{pcr4:", fmt.Sprintf("{measurement: %q, pcr4:", strings.Repeat("01", 48)))
		}
		if a := Must(start()); a.Admission().Assurance != string(c.want) || launch(a).OK() != c.testRoot {
			t.Errorf("%+v: it is %s: %s", c, a.Admission().Assurance, a.Admission().Meaning)
		}
	}
}
