package state

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file feeds the detectors. An agent's profile changes outside Apply, and only the goroutine that runs the rules
// may read a profile. No decision does: only findings count, and findings are entries.

// KeepProfileEvery bounds both the entries that profiles take, and the learning that a crash loses.
const KeepProfileEvery = 10 * time.Minute

// watched returns the agent whose behaviour a grant's requests count as. That is no sub-agent, since a sub-agent has
// no past, and could be made afresh for each step.
func (g *Grant) watched() *Agent {
	for g.agent.IsSubAgent() && g.parent != nil {
		g = g.parent
	}
	return g.agent
}

// Watched returns the identifier of the agent whose behaviour the grant's requests count as.
func (g *Grant) Watched() string { return g.watched().identifier }

// CanaryParts returns what makes a grant's canary differ from any other. The canary is new for each grant that a
// person signs, so a canary that has leaked is soon of no use for framing its agent.
func (g *Grant) CanaryParts() (identifier, rootHash string) { return g.Watched(), g.root().Hash }

// observeRequest takes in a request that has passed the rules, and the bytes that its agent sent before.
// It reports whether that has raised a finding.
func (s *State) observeRequest(b *entry.Batch, g *Grant, run string, in *policy.Input, sent int64) bool {
	rules := s.policy.Catalog.Watch
	found := g.watched().profile.Sent(rules, b.Now, sent)
	return g.raise(b, run, append(found, g.learn(rules, b.Now, in)...))
}

// ObserveSent takes in the bytes that finished requests of the caller's agent have sent.
func (s *State) ObserveSent(b *entry.Batch, c *Caller, sent int64) {
	if g := s.grants[c.Grant]; g != nil && sent > 0 {
		g.raise(b, c.Run, g.watched().profile.Sent(s.policy.Catalog.Watch, b.Now, sent))
	}
}

// ObserveDelegation takes in a delegation that has been accepted from the caller.
func (s *State) ObserveDelegation(b *entry.Batch, c *Caller) {
	g := s.grants[c.Grant]
	g.raise(b, c.Run, g.watched().profile.Delegated(s.policy.Catalog.Watch, b.Now))
}

// raiseCanary records that an agent has presented its canary to a host, and returns the denial.
func (s *State) raiseCanary(b *entry.Batch, g *Grant, run, host string) *problem.Problem {
	rules := s.policy.Catalog.Watch
	const detail = "it presented the credential that was planted in %s to %s"
	g.raise(b, run, rules.Found(watch.Canary, 1, 0, detail, rules[watch.Canary].Variable, host))
	return problem.New(problem.Constraint, "the request carries a credential that the agent was not given to use").
		By(watch.Canary).Try("stop, and tell your person")
}

// learn has the profiles of a chain take in a request, and returns what the detectors find.
func (g *Grant) learn(rules watch.Rules, now time.Time, in *policy.Input) []watch.Finding {
	a := g.watched()
	found := a.profile.Request(rules, now, in.Tool, in.Action, in.Resource)
	for _, part := range in.Also {
		found = append(found, a.profile.Request(rules, now, in.Tool, part.Action, part.Resource)...)
	}
	// Those who delegated need the scope too.
	for link := range g.Chain {
		if other := link.agent; other != a && !other.IsSubAgent() {
			for part := range in.Parts {
				other.profile.Use(now, part.Tool, part.Action, part.Resource)
			}
			other.profileKept = false
		}
	}
	return found
}

// ObserveRemote has the profiles count what agents do on another node. That node should raise the findings.
// If that node has counted less, this node raises them at the agent's next request.
func (s *State) ObserveRemote(e *entry.Entry) {
	if a := s.byIdentifier[e.Identifier]; a != nil && e.Type == entry.AgentProfiled {
		a.keeping = true
	}
	g := s.grants[e.Grant]
	if g == nil {
		return
	}

	rules := s.policy.Catalog.Watch
	profile := &g.watched().profile
	switch {
	case e.Type == entry.RequestHeld, e.Type == entry.RequestAllowed && e.Approval == "" && !e.Housekeeping:
		in := &policy.Input{Tool: e.Tool, Action: e.Action, Resource: e.Resource, Also: e.Also}
		profile.Rearm(g.learn(rules, e.Time, in))
	case e.Type == entry.RequestDenied && isAvoidable(e.Code):
		profile.Rearm(profile.Denial(rules, e.Time, e.Host, e.Action, e.Resource))
	case e.Type == entry.RequestFinished && e.Sent > 0 && rules.Weighs(e.Tool, e.Action):
		profile.Rearm(profile.Sent(rules, e.Time, e.Sent))
	}
}

// isAvoidable leaves out the denials that an agent could not have known to avoid.
func isAvoidable(code problem.Code) bool {
	switch code {
	case problem.UnknownTool, problem.OutOfScope, problem.NoRelation, problem.Constraint, problem.NoClass:
		return true
	default:
		return false
	}
}

func (s *State) observeDenial(b *entry.Batch, e *entry.Entry) {
	if g := s.grants[e.Grant]; g != nil && isAvoidable(e.Code) {
		g.raise(b, e.Run, g.watched().profile.Denial(s.policy.Catalog.Watch, b.Now, e.Host, e.Action, e.Resource))
	}
}

// observeAdmission looks for a run at another address that was admitted between this run's last two admissions.
// A laptop that has moved leaves a run behind too, but that run is not admitted again.
func (s *State) observeAdmission(b *entry.Batch, before, r *Run) {
	rules := s.policy.Catalog.Watch
	if rules[watch.Machines] == nil || before == nil || before.address != r.address || r.address == "" {
		return
	}
	for _, g := range r.grant.agent.grants {
		for _, other := range g.runs {
			isElsewhere := other.address != r.address && other.address != ""
			if other.index > before.index && isElsewhere && other.admitted(b.Now) {
				const detail = "its key is in use at %s and at %s at once"
				r.grant.raise(b, r.id, rules.Found(watch.Machines, 2, 1, detail, r.address, other.address))
				return
			}
		}
	}
}

// KeepProfiles records the profiles that have changed, and were last recorded before a time.
func (s *State) KeepProfiles(b *entry.Batch, before time.Time) {
	for _, a := range s.agents {
		hasLearnt := len(a.profile.Used)+len(a.profile.Counters) > 0
		if hasLearnt && !a.profileKept && !a.IsSubAgent() && !a.profileAt.After(before) {
			e := a.entry(entry.AgentProfiled)
			e.Profile = a.profile.Clone()
			a.keeping = true
			b.Add(e)
		}
	}
}

func (s *State) applyProfile(e *entry.Entry) entry.Retention {
	a := s.byIdentifier[e.Identifier]
	if a == nil || e.Profile == nil {
		return entry.Retention{}
	}
	// The profile from which the entry was made is the better, since it has the open windows too.
	if !a.keeping {
		a.profile = *e.Profile
		maps.DeleteFunc(a.profile.Counters, func(_ string, c *watch.Counter) bool { return c == nil })
		maps.DeleteFunc(a.profile.Used, func(_ string, u *watch.Use) bool { return u == nil })
	}
	for _, u := range a.profile.Used {
		a.lastUsed = latest(a.lastUsed, u.Last)
	}
	a.keeping = false
	a.profileKept, a.profileAt = true, e.Time
	return entry.Retention{Topic: "profile/" + a.identifier, Replace: true}
}

// Fit compares what a described agent is granted, or else was last granted, with what the agent has used.
// It returns nil for a sub-agent.
func (s *State) Fit(described *api.Agent) []watch.Fit {
	a := s.byIdentifier[described.Identifier]
	if a == nil || a.IsSubAgent() {
		return nil
	}
	var granted scope.Set
	for _, g := range described.Grants {
		granted = append(granted, g.Scope...)
	}
	if len(granted) == 0 {
		granted = slices.Clone(a.profile.Granted)
	}
	slices.SortFunc(granted, func(x, y scope.Scope) int { return cmp.Compare(x.String(), y.String()) })
	return a.profile.Fit(slices.CompactFunc(granted, func(x, y scope.Scope) bool { return x.String() == y.String() }))
}
