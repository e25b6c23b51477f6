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

// maxFirstUses is how many findings of that detector an agent may have open. It has one of each other detector.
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

func (a *Agent) isNews(f *watch.Finding) bool {
	if a.revoked != nil || f.Response == watch.Revoke {
		return a.revoked == nil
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

func (s *State) applyFinding(e *entry.Entry) (keep entry.Retention) {
	a := s.byIdentifier[e.Identifier]
	if a == nil || e.Finding == nil {
		return keep
	}
	key := FindingKey(e.Finding)
	switch open, topic := a.findings[key], "finding/"+a.identifier+"/"+key; {
	case e.Type == entry.FindingCleared:
		delete(a.findings, key)
		a.profile.Accept(e.Finding.Detector, e.Time)
		a.profileKept, keep = false, entry.Retention{Forget: topic}
	case open == nil || e.Finding.Response.Above(open.Finding.Response):
		a.findings[key], keep = e, entry.Retention{Topic: topic, Replace: true}
	}
	for _, g := range a.grants {
		s.dirty, s.weakened = append(s.dirty, g), true
	}
	return keep
}

// agentRisk follows from the most severe finding that is open for any agent of the chain.
func (g *Grant) agentRisk() policy.Risk {
	risk := policy.NoRisk
	for link := range g.Chain {
		for _, e := range link.agent.findings {
			if risk = policy.Alerted; e.Finding.Response.Above(watch.Alert) {
				return policy.Restricted
			}
		}
	}
	return risk
}

// ClearFinding closes a finding, and has what led to the finding count as usual.
func (s *State) ClearFinding(b *entry.Batch, act Act[api.Clearance]) (*api.Result, *problem.Problem) {
	a, p := s.AgentNamed(act.Body.Agent)
	if p == nil && a.owner != act.Person.Name {
		p = s.OnlyOwners(act.Person, "clear a finding about someone else's agent")
	}
	if p == nil && !plainReason(act.Body.Reason) {
		p = badReason()
	}
	if p != nil {
		return nil, p
	}
	for _, open := range a.findings {
		if open.Index == act.Body.Finding {
			e := a.entry(entry.FindingCleared)
			e.By, e.Detail, e.SignOff, e.Request, e.Rule, e.Finding = act.Person.Name, act.Body.Reason, act.SignOff, open.Index, open.Rule, open.Finding
			b.Add(e)
			return &api.Result{Entry: e.Index}, nil
		}
	}
	return nil, problem.New(problem.NotFound, "agent %s has no open finding %d", a.name, act.Body.Finding).Try("behalf finding list shows those that are")
}
