package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/evidence"
	"github.com/behalf-iam/behalf/internal/authority/internal/secrets"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// An Application is a request for admission whose signature and certificates have been checked.
type Application struct {
	Evidence *evidence.Evidence
	Verified *evidence.Verified
	// Strict says that the server admits no run that falls short of the standard.
	Strict bool
}

// Admit checks that a run may exist now. It returns the entry that would admit the run, and does not add that
// entry: the server must first sign the credential and the receipt that the entry names. See [State.RecordAdmission].
//
// Admit does add what the application has shown on the way, such as a new key or a machine that has drifted.
func (s *State) Admit(b *entry.Batch, c *Caller, app Application) (*entry.Entry, *problem.Problem) {
	g, refusal := s.grantAppliedFor(b, c, app.Evidence)
	if refusal != nil {
		return nil, refusal
	}
	before := s.runs[c.Run]
	found, until, refusal := s.checkEvidence(b, g, before, app)
	if refusal != nil {
		// The run's receipt may have time left, but what the receipt rested on is gone.
		if before.admitted(b.Now) && !g.IsOver() {
			b.Add(g.entry(entry.RunLapsed, before.id, refusal.Detail))
		}
		return nil, refusal
	}
	g.agent.noteAppraisal(b, found)

	claims := app.Evidence.Claims
	e := c.Entry(entry.RunAdmitted)
	e.Channel = c.Channel
	e.Expires = earliest(b.Now.Add(s.policy.Matrix.RecheckEvery), until)
	e.Assurance = string(found.Assurance)
	e.Basis = found.Basis
	e.Platform = found.Platform
	e.Measurements = found.Measurements
	e.Isolated = &claims.Isolated
	e.Box = claims.Box
	e.Serves = claims.Serves
	e.Declared = claims.Declared
	if before != nil { // this entry replaces the entries that labelled the run
		e.Touched, e.Peers = before.touched, before.peers
	}
	return e, nil
}

// grantAppliedFor returns the grant that an application names, if the caller may run under that grant.
func (s *State) grantAppliedFor(b *entry.Batch, c *Caller, ev *evidence.Evidence) (*Grant, *problem.Problem) {
	if refusal := cmp.Or(s.Introduce(b, c.Identifier, ev.Presented), ev.CheckFresh(b.Now)); refusal != nil {
		return nil, refusal
	}
	g, refusal := s.GrantOf(c, b.Now)
	if refusal != nil {
		return nil, refusal
	}
	if r := s.runs[c.Run]; c.Grant != ev.Claims.Grant || r != nil && r.grant != g {
		return nil, Inadmissible("a run has one grant for its whole life").Try("start a new run")
	}
	return g, s.checkPrivate(g, ev.Claims.Box.Private)
}

// checkEvidence returns what may be believed of a run, and until when. r is nil at the run's first admission.
func (s *State) checkEvidence(
	b *entry.Batch, g *Grant, r *Run, app Application,
) (evidence.Appraisal, time.Time, *problem.Problem) {
	until, refusal := s.vouchedUntil(b, g, app)
	if refusal != nil {
		return evidence.Appraisal{}, until, refusal
	}
	found, refusal := s.appraise(b, g, r, app)
	if refusal == nil && app.Strict {
		refusal = checkStrict(g, found)
	}
	return found, until, refusal
}

// AdmittedBy returns the run that an entry of [State.Admit] would admit, so that its credential can be signed.
func (s *State) AdmittedBy(e *entry.Entry) *Run { return newRun(e, s.grants[e.Grant]) }

// RecordAdmission adds the entry that [State.Admit] returned, and returns what the sidecar is told.
func (s *State) RecordAdmission(b *entry.Batch, c *Caller, e *entry.Entry, fetched secrets.Fetched) *api.Admission {
	g := s.grants[e.Grant]
	admission := &api.Admission{
		Identifier:  g.Identifier,
		Assurance:   e.Assurance,
		Basis:       e.Basis,
		Meaning:     g.agent.appraised.Meaning,
		LifeMillis:  e.Expires.Sub(b.Now).Milliseconds(),
		RotationDue: s.rotationDue(g.agent, b.Now),
		Grant:       g.Summary(),
		Tools:       s.policy.Tools.Hints(g.Scope),
	}
	if rule := s.policy.Catalog.Watch[watch.Canary]; rule != nil {
		admission.Plant = map[string]string{rule.Variable: c.Canary}
	}
	if g.agent.partner == "" {
		admission.WithPorts = s.policy.Tools.WithPorts()
	}

	before := s.runs[c.Run]
	b.Add(e)
	if r := s.runs[c.Run]; r != nil { // or else the batch has failed
		s.observeAdmission(b, before, r)
		admission.Warnings = s.warnings(c, fetched, b.Now)
	}
	return admission
}

// EvidenceWanted returns the kinds of hardware evidence that an agent must show.
func (s *State) EvidenceWanted(identifier string) []attest.Kind {
	return s.platformsOf(s.byIdentifier[identifier]).Kinds()
}

// RestsOnEvidence reports whether an agent has shown more than a software key, or must show more.
func (s *State) RestsOnEvidence(a *Agent) bool {
	return a.appraised.Basis != evidence.BasisNone || len(s.platformsOf(a)) > 0
}

// warnings says what a run that has just been admitted will find that it cannot do.
func (s *State) warnings(c *Caller, fetched secrets.Fetched, now time.Time) (warnings []string) {
	r := s.runs[c.Run]
	if r == nil {
		return nil
	}
	if a := r.grant.agent; s.dueSoon(a, now) {
		due := s.reviewDue(a).Format(time.DateOnly)
		lapses := "this agent lapses on " + due + ", unless " + a.owner + " runs: behalf agent review " + a.name
		warnings = append(warnings, lapses)
	}
	if r.grant.agentRisk() == policy.Restricted {
		warnings = append(warnings, "each call needs approval while a finding is open: behalf finding list")
	}
	tools := s.policy.Tools.ServedBy(c.Agent)
	if r.serves && len(tools) == 0 {
		warnings = append(warnings, "nobody can call this agent, since no tool of the policy names it")
	}
	for _, tool := range tools {
		if why := s.mayServe(c, tool, now); r.serves && why != nil {
			warnings = append(warnings, "this run cannot answer calls to "+tool.Name+": "+why.Detail)
		}
	}
	for _, tool := range s.policy.Tools.All {
		isOnTool := func(granted scope.Scope) bool { return granted.Tool() == tool.Name }
		if !slices.ContainsFunc(r.grant.Scope, isOnTool) {
			continue
		}
		if warning, _ := s.People().ExchangeQuota(c.Person, tool, now); warning != "" {
			warnings = append(warnings, warning)
		}
		if _, why := s.Secrets().For(tool.Credential.Secret, tool.Destination, fetched); why != nil {
			warnings = append(warnings, why.Detail+"; "+why.Hint)
		}
	}
	return warnings
}
