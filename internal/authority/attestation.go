package authority

import (
	"context"
	"crypto/x509"
	"maps"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/proof"
	"github.com/behalf-iam/behalf/ockam"
)

// This file decides an admission's assurance, and tells drift from a mere refusal.

// What an assurance can rest on.
const (
	basisNone      = "none"
	basisEvidence  = "evidence"
	basisStatement = "statement"
)

// The causes for which the server revokes an agent by itself.
const (
	causeDrift = "drift"
	causeFork  = "fork"
)

// A finding is what an admission has established about an agent's key and machine.
type finding struct {
	assurance policy.Assurance
	basis     string
	meaning   string // who vouches for what
	platform  string
	// state is the allowed one that the machine was in. Leaving it for none is drift.
	state map[string]string
}

func unproved(why string) finding {
	return finding{assurance: policy.Software, basis: basisNone, meaning: why}
}

const nobodyVouches = "nobody vouches for how the key is kept"

// A vouching is a person's word that a key is in hardware.
type vouching struct {
	api.Vouching
	signatory
}

// platformsOf returns those that an agent must be on. A sub-agent's key is in its
// sidecar's memory, and its standing rests on its parent's.
func (s *state) platformsOf(a *agent) attest.Platforms {
	if a == nil || a.ephemeral() {
		return nil
	}
	return s.policy.Matrix.Attestation.Platforms.For(a.name)
}

// A showing is an application's evidence, authenticated under one version's roots.
type showing struct {
	policy    *policy.Version
	claims    *attest.Claims // nil unless they are authentic and answer the challenge
	objection *attest.Objection
	// Of a partner's agent: what its proof shows, or why it shows nothing, and the server that it is shown to.
	proof    *proof.Verified
	unproved error
	server   ockam.Identifier
}

// authenticate checks certificates, which is too slow to do while the log is held.
func (ev *evidence) authenticate(v *policy.Version, server ockam.Identifier, testRoot *x509.Certificate, activation attest.Challenge) *showing {
	sh, challenge := &showing{policy: v, server: server}, activation
	if ev.Proof != nil {
		sh.proof, sh.unproved = proof.Verify(ev.Proof, ev.history.Identifier(), ev.challenged())
	}
	if ev.Evidence != nil {
		challenge.Nonce, challenge.Binding, challenge.Key = ev.Nonce, ev.binding, ev.history.PublicKey()
		sh.claims, sh.objection = attest.Verifier{Roots: &v.Matrix.Attestation.Roots, Now: ev.challenged(), TestRoot: testRoot}.Verify(ev.Evidence, challenge)
	}
	return sh
}

// Activate challenges a TPM to show that it holds an attestation key.
func (s *Session) Activate(e *attest.Endorsement) (*attest.Activation, error) {
	activation, objection := attest.NewActivation(s.activationKey, e)
	if objection != nil {
		return nil, refusedEvidence(objection)
	}
	return activation, nil
}

func refusedEvidence(o *attest.Objection) *problem.Problem {
	hint := "behalf attest measure, on that machine, shows its evidence and what an owner would add to the matrix"
	switch o.Code {
	case attest.Expired, attest.Missing, "no_crl":
		hint = "behalf attest refresh, on that machine, fetches the vendor's collateral"
	case "key_not_certified", "exportable_key":
		hint = "move the key into that machine's TPM: behalf agent rotate, with --holder tpm:"
	}
	return inadmissible("the evidence is refused: %s", text.Clip(o.Detail, 2000)).By(o.Code).Try("%s", hint)
}

// appraise returns what may be believed of a run. If the agent has drifted, it revokes it.
// r is nil at its first admission.
func (s *state) appraise(b *entry.Batch, g *held, r *run, ev *evidence, sh *showing) (finding, *problem.Problem) {
	ag, platforms := g.agent, s.platformsOf(g.agent)
	drifted := func(what, changes string) (finding, *problem.Problem) {
		e := ag.entry(entry.AgentRevoked)
		e.Rule, e.Grant, e.Detail, e.Evidence = causeDrift, g.ID(), "its "+what+" drifted: "+changes, e.Attach(ev.record(nil))
		b.Add(e)
		return finding{}, ag.revokedProblem()
	}

	// A pin that has never been met is a mistake, not a change.
	if changes := drift(g.Workload, ev.Claims.Workload); changes != "" && g.measured {
		return drifted("workload", changes)
	}
	f := s.byStatement(ag, &ev.Claims)
	switch {
	case len(platforms) == 0:
	case sh.objection != nil:
		return f, refusedEvidence(sh.objection)
	case sh.claims == nil:
		return f, inadmissible("the policy requires evidence of the kind %v, and the run showed none: %s", platforms.Kinds(), ev.NoEvidence).
			By("no_evidence").Try("run it on such a machine, or have an owner take %s out of the platform %s", ag.name, platforms[0].Name)
	default:
		platform, state, objection := platforms.Accept(sh.claims)
		before := ag.found.state
		if r != nil { // an agent's runs may be on different machines
			before = r.state
		}
		// If the machine is as it was, it is the policy that has changed.
		if changes := drift(before, sh.claims.Measurements); objection != nil && objection.Code == attest.NotAllowed && changes != "" {
			return drifted("platform", changes)
		} else if objection != nil {
			return f, refusedEvidence(objection)
		}
		f = finding{policy.AssuranceOf(sh.claims), basisEvidence, sh.claims.Meaning(), platform.Name, state}
	}
	if changes := attest.Changes(g.Workload, ev.Claims.Workload); changes != "" {
		return f, inadmissible("grant %s pins the workload, and %s", g.ID(), changes).By("no_measurement").
			Try("behalf run needs --measure for each pinned path, spelt as in the grant, and what is there must be what was pinned")
	}
	if len(g.Workload) > 0 && !g.measured {
		b.Add(g.entry(entry.GrantMeasured, "", ""))
	}
	return f, nil
}

// drift says which measurements have changed. One that is missing now, or is of
// another kind of hardware and so of another size, has not.
func drift(before, now map[string]string) string {
	before = maps.Clone(before)
	maps.DeleteFunc(before, func(name, value string) bool { return len(now[name]) != len(value) })
	return attest.Changes(before, now)
}

// byStatement returns the finding where there is no evidence. The agent's own word
// can only lower it.
func (s *state) byStatement(a *agent, claims *api.Claims) finding {
	switch v := a.vouched; {
	case v == nil:
		return unproved(nobodyVouches)
	case v.Key != keys.Fingerprint(a.history):
		return unproved(v.person + " vouched for an earlier key")
	case !s.policy.IsOwner(s.personOf(v.signatory)):
		return unproved(v.person + " vouched for the key, and is no longer an owner")
	case claims.Software != "" || claims.Holder != v.Holder:
		return unproved(v.person + " vouched for the key, but its sidecar says that it is not in hardware of that kind")
	default:
		return finding{assurance: policy.HardwareKey, basis: basisStatement, meaning: v.person + " vouches that the key is in " + v.Holder + "; nothing proves it"}
	}
}

// note records a finding that differs from the agent's last.
func (a *agent) note(b *entry.Batch, f finding) {
	if last := a.found; last.assurance == f.assurance && last.meaning == f.meaning && last.platform == f.platform && maps.Equal(last.state, f.state) {
		return
	}
	e := a.entry(entry.AgentAttested)
	e.Assurance, e.Basis, e.Detail, e.Platform, e.Measurements = string(f.assurance), f.basis, f.meaning, f.platform, f.state
	b.Add(e)
}

// Vouch records an owner's word that an agent's present key is in hardware, for
// holders that cannot prove it.
func (a *Authority) Vouch(ctx context.Context, s *Signed[api.Vouching]) (*api.Result, error) {
	return enact(ctx, a, s, (*state).vouch)
}

func (s *state) vouch(b *entry.Batch, person *signoff.Person, signed *Signed[api.Vouching]) (*api.Result, *problem.Problem) {
	ag, p := s.agentNamed(signed.body.Agent)
	switch {
	case p != nil:
	case !slices.Contains(api.Vouchable(), signed.body.Holder):
		p = problem.New(problem.BadRequest, "nobody can vouch for the holder %q", text.Clip(signed.body.Holder, 32)).
			Try("%s; a TPM proves itself", text.Suggest(signed.body.Holder, api.Vouchable()))
	case ag.ephemeral() || signed.body.Key != keys.Fingerprint(ag.history):
		p = problem.New(problem.Conflict, "that is not the present key of an enrolled agent %s", ag.name).Try("see behalf agent show %s, and sign again", ag.name)
	default:
		p = s.onlyOwners(person, "vouch for a key")
	}
	if p != nil {
		return nil, p
	}
	e := ag.entry(entry.AgentVouched)
	e.By, e.Detail, e.SignOff = person.Name, signed.body.Holder, signed.signOff
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}
