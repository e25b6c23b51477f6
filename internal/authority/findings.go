package authority

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file feeds the detectors, and keeps what they find. An agent's profile is the one part of the
// state that changes outside apply, on the sequencer. No decision reads it: only findings count, and they are entries.

const (
	// keepProfileEvery bounds both the entries that profiles take, and the learning that a crash loses.
	keepProfileEvery = 10 * time.Minute
	// maxFirstUses is how many findings of that detector an agent may have open. It has one of each other.
	maxFirstUses = 32
	// weighedAtOnce is the size of a body that does not wait for the agent's next request to be counted.
	weighedAtOnce = 256 << 10

	causeFinding = "finding"
)

// watched returns the agent whose behaviour a grant's counts as. A sub-agent has no past, and could be made afresh for each step.
func (g *held) watched() *agent {
	for g.agent.ephemeral() && g.parent != nil {
		g = g.parent
	}
	return g.agent
}

func findingKey(f *watch.Finding) string {
	if f.Detector == watch.FirstUse {
		return f.Detector + "/" + text.Short(codec.Hash([]byte(f.Detail)))
	}
	return f.Detector
}

func (a *agent) isNews(f *watch.Finding) bool {
	if a.revoked != nil || f.Response == watch.Revoke {
		return a.revoked == nil
	}
	full := f.Detector == watch.FirstUse && len(a.findings) >= maxFirstUses
	for key, open := range a.findings {
		if (full || key == findingKey(f)) && !f.Response.Above(open.Finding.Response) {
			return false
		}
	}
	return true
}

// raise records the findings that are news, with their response, and reports whether there were any.
func (g *held) raise(b *entry.Batch, run string, found []watch.Finding) (news bool) {
	a := g.watched()
	a.profileKept = false
	for _, f := range found {
		if !a.isNews(&f) {
			continue
		}
		e := a.entry(entry.FindingRaised)
		e.Grant, e.Run, e.Rule, e.Finding = g.ID(), run, f.Detector, &f
		if b.Add(e); f.Response == watch.Revoke {
			revoked := a.entry(entry.AgentRevoked)
			revoked.Rule, revoked.Detail = causeFinding, fmt.Sprintf("finding %d, %s", e.Index, f.Detail)
			b.Add(revoked)
		}
		news = true
	}
	return news
}

func (s *state) applyFinding(e *entry.Entry) (keep entry.Retention) {
	a := s.byIdentifier[e.Identifier]
	if a == nil || e.Finding == nil {
		return keep
	}
	key := findingKey(e.Finding)
	switch open, topic := a.findings[key], "finding/"+a.identifier+"/"+key; {
	case e.Type == entry.FindingCleared:
		delete(a.findings, key)
		a.profile.Accept(e.Finding.Detector, e.Time)
		a.profileKept, keep = false, entry.Retention{Forget: topic}
	case open == nil || e.Finding.Response.Above(open.Finding.Response):
		a.findings[key], keep = e, entry.Retention{Topic: topic, Replace: true}
	}
	for _, g := range a.grants {
		s.touched, s.weakened = append(s.touched, g), true
	}
	return keep
}

// agentRisk follows from the most severe finding that is open for any agent of the chain.
func (g *held) agentRisk() policy.Risk {
	risk := policy.NoRisk
	for link := range g.chain {
		for _, e := range link.agent.findings {
			if risk = policy.Alerted; e.Finding.Response.Above(watch.Alert) {
				return policy.Restricted
			}
		}
	}
	return risk
}

// observe takes in a request that has passed the rules, and reports whether that has changed its agent's standing.
func (s *Session) observe(b *entry.Batch, g *held, in *policy.Input) bool {
	if s.authority.ledger.Fault() != nil { // or retries would have the fault revoke the agent
		return false
	}
	rules, a := s.authority.state.policy.Catalog.Watch, g.watched()
	return g.raise(b, s.caller.Load().run, append(a.profile.Sent(rules, b.Now, a.unweighed.Swap(0)), g.learn(rules, b.Now, in)...))
}

func (g *held) learn(rules watch.Rules, now time.Time, in *policy.Input) []watch.Finding {
	a := g.watched()
	found := a.profile.Request(rules, now, in.Tool, in.Action, in.Resource)
	for _, part := range in.Also {
		found = append(found, a.profile.Request(rules, now, in.Tool, part.Action, part.Resource)...)
	}
	// Those who delegated need the scope too.
	for link := range g.chain {
		if other := link.agent; other != a && !other.ephemeral() {
			for part := range in.Parts {
				other.profile.Use(now, part.Tool, part.Action, part.Resource)
			}
			other.profileKept = false
		}
	}
	return found
}

// overhear has the profiles count what agents do on another node, which should raise the findings. If it has counted
// less, this node does at the agent's next request.
func (s *state) overhear(e *entry.Entry) {
	if a := s.byIdentifier[e.Identifier]; a != nil && e.Type == entry.AgentProfiled {
		a.keeping = true
	}
	g := s.grants[e.Grant]
	if g == nil {
		return
	}
	switch rules, profile := s.policy.Catalog.Watch, &g.watched().profile; {
	case e.Type == entry.RequestHeld, e.Type == entry.RequestAllowed && e.Approval == "" && !e.Housekeeping:
		profile.Rearm(g.learn(rules, e.Time, &policy.Input{Tool: e.Tool, Action: e.Action, Resource: e.Resource, Also: e.Also}))
	case e.Type == entry.RequestDenied && isAvoidable(e.Code):
		profile.Rearm(profile.Denial(rules, e.Time, e.Host, e.Action, e.Resource))
	case e.Type == entry.RequestFinished && e.Sent > 0 && rules.Weighs(e.Tool, e.Action):
		profile.Rearm(profile.Sent(rules, e.Time, e.Sent))
	}
}

// isAvoidable leaves out the denials that an agent could not have known to avoid.
func isAvoidable(code problem.Code) bool {
	return slices.Contains([]problem.Code{problem.UnknownTool, problem.OutOfScope, problem.NoRelation, problem.Constraint, problem.NoClass}, code)
}

func (s *state) observeDenial(b *entry.Batch, e *entry.Entry) {
	if g := s.grants[e.Grant]; g != nil && isAvoidable(e.Code) {
		g.raise(b, e.Run, g.watched().profile.Denial(s.policy.Catalog.Watch, b.Now, e.Host, e.Action, e.Resource))
	}
}

// weigh counts the bytes that the finished requests of the run's agent have sent.
func (s *Session) weigh(b *entry.Batch) error {
	c, st := s.caller.Load(), s.authority.state
	if g := st.grants[c.grant]; g != nil && g.watched().unweighed.Load() > 0 {
		g.raise(b, c.run, g.watched().profile.Sent(st.policy.Catalog.Watch, b.Now, g.watched().unweighed.Swap(0)))
	}
	return nil
}

// observeAdmission looks for a run at another address that was admitted between this run's last two admissions.
// A laptop that has moved leaves one behind too, but that one does not come back.
func (s *state) observeAdmission(b *entry.Batch, before, r *run) {
	rules, a := s.policy.Catalog.Watch, r.grant.agent
	if rules[watch.Machines] == nil || before == nil || before.address != r.address || r.address == "" {
		return
	}
	for _, g := range a.grants {
		for _, other := range g.runs {
			if other.index > before.index && other.address != r.address && other.address != "" && other.admitted(b.Now) {
				r.grant.raise(b, r.id, rules.Found(watch.Machines, 2, 1, "its key is in use at %s and at %s at once", r.address, other.address))
				return
			}
		}
	}
}

// canaryOf returns a credential that opens nothing. It is new for each grant that a person signs, so one that has leaked is soon of no use for framing its agent.
func (a *Authority) canaryOf(g *held) string {
	return watch.CanaryPrefix + a.vault.Tag("canary", g.watched().identifier, g.root().Hash)
}

// keepProfiles records those that have changed, and were last recorded before a time.
func (s *state) keepProfiles(b *entry.Batch, before time.Time) {
	for _, a := range s.agents {
		if !a.profileKept && !a.ephemeral() && !a.profileAt.After(before) && len(a.profile.Used)+len(a.profile.Counters) > 0 {
			e := a.entry(entry.AgentProfiled)
			e.Profile = a.profile.Clone()
			a.keeping = true
			b.Add(e)
		}
	}
}

func (s *state) applyProfile(e *entry.Entry) entry.Retention {
	a := s.byIdentifier[e.Identifier]
	if a == nil || e.Profile == nil {
		return entry.Retention{}
	}
	// The one that it was made from has the open windows too.
	if !a.keeping {
		a.profile = *e.Profile
		maps.DeleteFunc(a.profile.Counters, func(_ string, c *watch.Counter) bool { return c == nil })
		maps.DeleteFunc(a.profile.Used, func(_ string, u *watch.Use) bool { return u == nil })
	}
	for _, u := range a.profile.Used {
		a.lastUsed = latest(a.lastUsed, u.Last)
	}
	a.keeping, a.profileKept, a.profileAt = false, true, e.Time
	return entry.Retention{Topic: "profile/" + a.identifier, Replace: true}
}

func (a *agent) describeFindings() (findings []api.Finding) {
	for _, e := range a.findings {
		findings = append(findings, api.Finding{ID: e.Index, Agent: a.name, Time: e.Time, Finding: *e.Finding})
	}
	slices.SortFunc(findings, func(x, y api.Finding) int { return cmp.Compare(x.ID, y.ID) })
	return findings
}

// Clear closes a finding, and has what led to it count as usual.
func (a *Authority) Clear(ctx context.Context, s *Signed[api.Clearance]) (*api.Result, error) {
	return enact(ctx, a, s, (*state).clear)
}

func (s *state) clear(b *entry.Batch, person *signoff.Person, signed *Signed[api.Clearance]) (*api.Result, *problem.Problem) {
	a, p := s.agentNamed(signed.body.Agent)
	if p == nil && a.owner != person.Name {
		p = s.onlyOwners(person, "clear a finding about someone else's agent")
	}
	if p == nil && !plainReason(signed.body.Reason) {
		p = badReason()
	}
	if p != nil {
		return nil, p
	}
	for _, open := range a.findings {
		if open.Index == signed.body.Finding {
			e := a.entry(entry.FindingCleared)
			e.By, e.Detail, e.SignOff, e.Request, e.Rule, e.Finding = person.Name, signed.body.Reason, signed.signOff, open.Index, open.Rule, open.Finding
			b.Add(e)
			return &api.Result{Entry: e.Index}, nil
		}
	}
	return nil, problem.New(problem.NotFound, "agent %s has no open finding %d", a.name, signed.body.Finding).Try("behalf finding list shows those that are")
}
