package state

import (
	"fmt"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file keeps what the detectors have found.

// maxFirstUses is how many findings of that detector an agent may have open.
// An agent has at most one finding of each other detector.
const maxFirstUses = 32

// causeFinding is the cause of a revocation that a finding brought about.
const causeFinding = "finding"

// FindingKey tells apart the findings that an agent can have open at once.
func FindingKey(f *watch.Finding) string {
	if f.Detector == watch.FirstUse {
		return f.Detector + "/" + text.Short(codec.Hash([]byte(f.Detail)))
	}
	return f.Detector
}

// isNews reports whether a finding would add anything to the findings that are open.
func (a *Agent) isNews(f *watch.Finding) bool {
	if a.revoked != nil {
		return false
	}
	if f.Response == watch.Revoke {
		return true
	}
	full := f.Detector == watch.FirstUse && len(a.findings) >= maxFirstUses
	for key, open := range a.findings {
		if (full || key == FindingKey(f)) && !f.Response.Above(open.Finding.Response) {
			return false
		}
	}
	return true
}

// raise records the findings that are news, with their response, and reports whether there were any.
func (g *Grant) raise(b *entry.Batch, run string, found []watch.Finding) (news bool) {
	a := g.watched()
	a.profileKept = false
	for _, f := range found {
		if !a.isNews(&f) {
			continue
		}
		e := a.entry(entry.FindingRaised)
		e.Grant, e.Run = g.ID(), run
		e.Rule, e.Finding = f.Detector, &f
		b.Add(e)
		if f.Response == watch.Revoke {
			revoked := a.entry(entry.AgentRevoked)
			revoked.Rule, revoked.Detail = causeFinding, fmt.Sprintf("finding %d, %s", e.Index, f.Detail)
			b.Add(revoked)
		}
		news = true
	}
	return news
}

func (s *State) applyFinding(e *entry.Entry) (keep entry.Retention) {
	a := s.byIdentifier[e.Identifier]
	if a == nil || e.Finding == nil {
		return keep
	}
	key := FindingKey(e.Finding)
	open := a.findings[key]
	topic := "finding/" + a.identifier + "/" + key
	switch {
	case e.Type == entry.FindingCleared:
		delete(a.findings, key)
		a.profile.Accept(e.Finding.Detector, e.Time)
		a.profileKept = false
		keep = entry.Retention{Forget: topic}
	case open == nil || e.Finding.Response.Above(open.Finding.Response):
		a.findings[key] = e
		keep = entry.Retention{Topic: topic, Replace: true}
	}
	for _, g := range a.grants {
		s.dirty = append(s.dirty, g)
		s.weakened = true
	}
	return keep
}

// agentRisk follows from the most severe finding that is open for any agent of the chain.
func (g *Grant) agentRisk() policy.Risk {
	risk := policy.NoRisk
	for link := range g.Chain {
		for _, e := range link.agent.findings {
			if e.Finding.Response.Above(watch.Alert) {
				return policy.Restricted
			}
			risk = policy.Alerted
		}
	}
	return risk
}

// ClearFinding closes a finding, and has what led to the finding count as usual.
func (s *State) ClearFinding(b *entry.Batch, act Act[api.Clearance]) (*api.Result, *problem.Problem) {
	a, refusal := s.AgentNamed(act.Body.Agent)
	if refusal == nil && a.owner != act.Person.Name {
		refusal = s.OnlyOwners(act.Person, "clear a finding about someone else's agent")
	}
	if refusal == nil && !plainReason(act.Body.Reason) {
		refusal = badReason()
	}
	if refusal != nil {
		return nil, refusal
	}

	for _, open := range a.findings {
		if open.Index == act.Body.Finding {
			e := a.entry(entry.FindingCleared)
			e.By, e.SignOff = act.Person.Name, act.SignOff
			e.Detail = act.Body.Reason
			e.Request = open.Index
			e.Rule, e.Finding = open.Rule, open.Finding
			b.Add(e)
			return &api.Result{Entry: e.Index}, nil
		}
	}
	return nil, problem.New(problem.NotFound, "agent %s has no open finding %d", a.name, act.Body.Finding).
		Try("behalf finding list shows those that are")
}
