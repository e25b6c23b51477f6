package state

import (
	"maps"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file decides an admission's assurance, and tells drift from a mere refusal.

// What an assurance can rest on.
const (
	basisNone      = "none"
	BasisEvidence  = "evidence"
	basisStatement = "statement"
)

// The causes for which the server revokes an agent by itself.
const (
	causeDrift = "drift"
	causeFork  = "fork"
)

// A appraisal is what an admission has established about an agent's key and machine.
type appraisal struct {
	assurance policy.Assurance
	basis     string
	meaning   string // who vouches for what
	platform  string
	// state is the allowed one that the machine was in. Leaving it for none is drift.
	state map[string]string
}

func softwareOnly(why string) appraisal {
	return appraisal{assurance: policy.Software, basis: basisNone, meaning: why}
}

const nobodyVouches = "nobody vouches for how the key is kept"

// A vouching is a person's word that a key is in hardware.
type vouching struct {
	api.Vouching
	signatory
}

// platformsOf returns those that an agent must be on. A sub-agent's key is in its
// sidecar's memory, and its standing rests on its parent's.
func (s *State) platformsOf(a *Agent) attest.Platforms {
	if a == nil || a.ephemeral() {
		return nil
	}
	return s.policy.Matrix.Attestation.Platforms.For(a.name)
}

// appraise returns what may be believed of a run. If the agent has drifted, it revokes it.
// r is nil at its first admission.
func (s *State) appraise(b *entry.Batch, g *Grant, r *Run, ev *Evidence, verified *VerifiedEvidence) (appraisal, *problem.Problem) {
	ag, platforms := g.agent, s.platformsOf(g.agent)
	drifted := func(what, changes string) (appraisal, *problem.Problem) {
		e := ag.entry(entry.AgentRevoked)
		e.Rule, e.Grant, e.Detail, e.Evidence = causeDrift, g.ID(), "its "+what+" drifted: "+changes, e.Attach(ev.Record(nil))
		b.Add(e)
		return appraisal{}, ag.revokedProblem()
	}

	// A pin that has never been met is a mistake, not a change.
	if changes := drift(g.Workload, ev.Claims.Workload); changes != "" && g.measured {
		return drifted("workload", changes)
	}
	f := s.byStatement(ag, &ev.Claims)
	switch {
	case len(platforms) == 0:
	case verified.objection != nil:
		return f, RefusedEvidence(verified.objection)
	case verified.claims == nil:
		return f, Inadmissible("the policy requires evidence of the kind %v, and the run showed none: %s", platforms.Kinds(), ev.NoEvidence).
			By("no_evidence").Try("run it on such a machine, or have an owner take %s out of the platform %s", ag.name, platforms[0].Name)
	default:
		platform, state, objection := platforms.Accept(verified.claims)
		before := ag.appraised.state
		if r != nil { // an agent's runs may be on different machines
			before = r.state
		}
		// If the machine is as it was, it is the policy that has changed.
		if changes := drift(before, verified.claims.Measurements); objection != nil && objection.Code == attest.NotAllowed && changes != "" {
			return drifted("platform", changes)
		} else if objection != nil {
			return f, RefusedEvidence(objection)
		}
		f = appraisal{policy.AssuranceOf(verified.claims), BasisEvidence, verified.claims.Meaning(), platform.Name, state}
	}
	if changes := attest.Changes(g.Workload, ev.Claims.Workload); changes != "" {
		return f, Inadmissible("grant %s pins the workload, and %s", g.ID(), changes).By("no_measurement").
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
func (s *State) byStatement(a *Agent, claims *api.Claims) appraisal {
	switch v := a.vouched; {
	case v == nil:
		return softwareOnly(nobodyVouches)
	case v.Key != keys.Fingerprint(a.history):
		return softwareOnly(v.person + " vouched for an earlier key")
	case !s.policy.IsOwner(s.personOf(v.signatory)):
		return softwareOnly(v.person + " vouched for the key, and is no longer an owner")
	case claims.Software != "" || claims.Holder != v.Holder:
		return softwareOnly(v.person + " vouched for the key, but its sidecar says that it is not in hardware of that kind")
	default:
		return appraisal{assurance: policy.HardwareKey, basis: basisStatement, meaning: v.person + " vouches that the key is in " + v.Holder + "; nothing proves it"}
	}
}

// noteAppraisal records a finding that differs from the agent's last.
func (a *Agent) noteAppraisal(b *entry.Batch, f appraisal) {
	if last := a.appraised; last.assurance == f.assurance && last.meaning == f.meaning && last.platform == f.platform && maps.Equal(last.state, f.state) {
		return
	}
	e := a.entry(entry.AgentAttested)
	e.Assurance, e.Basis, e.Detail, e.Platform, e.Measurements = string(f.assurance), f.basis, f.meaning, f.platform, f.state
	b.Add(e)
}

// Vouch records an owner's word that an agent's present key is in hardware, for holders that cannot prove that.
func (s *State) Vouch(b *entry.Batch, act Act[api.Vouching]) (*api.Result, *problem.Problem) {
	ag, p := s.agentNamed(act.Body.Agent)
	switch {
	case p != nil:
	case !slices.Contains(api.Vouchable(), act.Body.Holder):
		p = problem.New(problem.BadRequest, "nobody can vouch for the holder %q", text.Clip(act.Body.Holder, 32)).
			Try("%s; a TPM proves itself", text.Suggest(act.Body.Holder, api.Vouchable()))
	case ag.ephemeral() || act.Body.Key != keys.Fingerprint(ag.history):
		p = problem.New(problem.Conflict, "that is not the present key of an enrolled agent %s", ag.name).Try("see behalf agent show %s, and sign again", ag.name)
	default:
		p = s.OnlyOwners(act.Person, "vouch for a key")
	}
	if p != nil {
		return nil, p
	}
	e := ag.entry(entry.AgentVouched)
	e.By, e.Detail, e.SignOff = act.Person.Name, act.Body.Holder, act.SignOff
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}
