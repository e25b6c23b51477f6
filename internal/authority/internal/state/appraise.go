package state

import (
	"maps"
	"slices"

	"github.com/behalf-iam/behalf/internal/authority/internal/evidence"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file decides an admission's assurance, and tells drift from a mere refusal.

// The causes for which the server revokes an agent by itself.
const (
	causeDrift = "drift"
	causeFork  = "fork"
)

const nobodyVouches = "nobody vouches for how the key is kept"

// A vouching is a person's word that a key is in hardware.
type vouching struct {
	api.Vouching
	signatory
}

// platformsOf returns the platforms that an agent must be on. A sub-agent has none: its key is in its sidecar's
// memory, and its admission rests on its parent's.
func (s *State) platformsOf(a *Agent) attest.Platforms {
	if a == nil || a.IsSubAgent() {
		return nil
	}
	return s.policy.Matrix.Attestation.Platforms.For(a.name)
}

// appraise returns what may be believed of a run, and revokes an agent that has drifted.
// r is nil at the run's first admission.
func (s *State) appraise(
	b *entry.Batch, g *Grant, r *Run, app Application,
) (none evidence.Appraisal, _ *problem.Problem) {
	a := g.agent
	ev := app.Evidence

	// A pin that has never been met is a mistake, not a change.
	if changes := evidence.Drift(g.Workload, ev.Claims.Workload); changes != "" && g.measured {
		return none, g.revokeForDrift(b, ev, "workload", changes)
	}

	found := s.byStatement(a, &ev.Claims)
	if platforms := s.platformsOf(a); len(platforms) > 0 {
		before := a.appraised.Measurements
		if r != nil { // an agent's runs may be on different machines
			before = r.state
		}
		shown, drifted, refusal := app.Verified.Appraise(ev, a.name, platforms, before)
		if refusal != nil {
			return none, refusal
		}
		if drifted != "" {
			return none, g.revokeForDrift(b, ev, "platform", drifted)
		}
		found = shown
	}

	if changes := attest.Changes(g.Workload, ev.Claims.Workload); changes != "" {
		return none, Inadmissible("grant %s pins the workload, and %s", g.ID(), changes).By("no_measurement").
			Try("behalf run needs --measure for each pinned path, spelt as in the grant, and what is there must be what was pinned")
	}
	if len(g.Workload) > 0 && !g.measured {
		b.Add(g.entry(entry.GrantMeasured, "", ""))
	}
	return found, nil
}

// revokeForDrift revokes the grant's agent, and returns the refusal of the run that showed the drift.
func (g *Grant) revokeForDrift(b *entry.Batch, ev *evidence.Evidence, what, changes string) *problem.Problem {
	e := g.agent.entry(entry.AgentRevoked)
	e.Rule = causeDrift
	e.Grant = g.ID()
	e.Detail = "its " + what + " drifted: " + changes
	e.Evidence = e.Attach(ev.Record(nil))
	b.Add(e)
	return g.agent.revokedProblem()
}

// byStatement returns the appraisal of an agent that shows no evidence. The agent's own claims can only lower it.
func (s *State) byStatement(a *Agent, claims *api.Claims) evidence.Appraisal {
	v := a.vouched
	switch {
	case v == nil:
		return evidence.SoftwareOnly(nobodyVouches)
	case v.Key != keys.Fingerprint(a.history):
		return evidence.SoftwareOnly(v.person + " vouched for an earlier key")
	case !s.policy.IsOwner(s.personOf(v.signatory)):
		return evidence.SoftwareOnly(v.person + " vouched for the key, and is no longer an owner")
	case claims.Software != "" || claims.Holder != v.Holder:
		return evidence.SoftwareOnly(v.person +
			" vouched for the key, but its sidecar says that it is not in hardware of that kind")
	}
	return evidence.Appraisal{
		Assurance: policy.HardwareKey,
		Basis:     evidence.BasisStatement,
		Meaning:   v.person + " vouches that the key is in " + v.Holder + "; nothing proves it",
	}
}

// noteAppraisal records an appraisal that differs from the agent's last.
func (a *Agent) noteAppraisal(b *entry.Batch, found evidence.Appraisal) {
	last := a.appraised
	sameKey := last.Assurance == found.Assurance && last.Meaning == found.Meaning
	sameMachine := last.Platform == found.Platform && maps.Equal(last.Measurements, found.Measurements)
	if sameKey && sameMachine {
		return
	}
	e := a.entry(entry.AgentAttested)
	e.Assurance = string(found.Assurance)
	e.Basis = found.Basis
	e.Detail = found.Meaning
	e.Platform = found.Platform
	e.Measurements = found.Measurements
	b.Add(e)
}

// Vouch records an owner's word that an agent's present key is in hardware, for holders that cannot prove that.
func (s *State) Vouch(b *entry.Batch, act Act[api.Vouching]) (*api.Result, *problem.Problem) {
	a, refusal := s.AgentNamed(act.Body.Agent)
	switch {
	case refusal != nil:
	case !slices.Contains(api.Vouchable(), act.Body.Holder):
		refusal = problem.New(problem.BadRequest, "nobody can vouch for the holder %q", text.Clip(act.Body.Holder, 32)).
			Try("%s; a TPM proves itself", text.Suggest(act.Body.Holder, api.Vouchable()))
	case a.IsSubAgent() || act.Body.Key != keys.Fingerprint(a.history):
		refusal = problem.New(problem.Conflict, "that is not the present key of an enrolled agent %s", a.name).
			Try("see behalf agent show %s, and sign again", a.name)
	default:
		refusal = s.OnlyOwners(act.Person, "vouch for a key")
	}
	if refusal != nil {
		return nil, refusal
	}

	e := a.entry(entry.AgentVouched)
	e.By, e.SignOff = act.Person.Name, act.SignOff
	e.Detail = act.Body.Holder
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}
