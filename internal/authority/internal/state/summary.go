package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file says how one agent, grant or run stands. Package describe puts those together for a reader.

// Summary describes an agent, without its grants and its sub-agents.
func (s *State) Summary(a *Agent, now time.Time) api.Agent {
	summary := api.Agent{
		Name:         a.name,
		Identifier:   a.identifier,
		Owner:        a.owner,
		Enrolled:     a.enrolled,
		Key:          keys.Fingerprint(a.history),
		Keyed:        a.keyed,
		Assurance:    string(a.appraised.Assurance),
		Basis:        a.appraised.Basis,
		Meaning:      a.appraised.Meaning,
		Platform:     a.appraised.Platform,
		Measurements: a.appraised.Measurements,
		Ephemeral:    a.IsSubAgent(),
		LastUsed:     a.lastUsed,
		Findings:     a.Findings(),
	}
	summary.State, summary.Reason = s.ConditionOf(a, now)
	if !a.IsSubAgent() {
		summary.ReviewDue = s.reviewDue(a)
		summary.OwnerLeft = s.hasNoRole(a.owner)
	}
	return summary
}

// ConditionOf returns whether an agent is running, idle, lapsed or revoked, and why.
func (s *State) ConditionOf(a *Agent, now time.Time) (condition, reason string) {
	if a.revoked != nil {
		return "revoked", "it " + a.revoked.String()
	}
	if cause, _ := s.whyOwnerless(a, at(now)); cause != "" {
		return "lapsed", cause
	}
	condition = "idle"
	for _, g := range a.grants {
		if !g.Active(now) {
			continue
		}
		for _, r := range g.runs {
			if r.admitted(now) {
				return "running", ""
			}
			condition, reason = "lapsed", cmp.Or(r.lapsed, receiptExpired)
		}
	}
	return condition, reason
}

const receiptExpired = "its receipt expired"

// Summary describes the grant, without its runs and without what it has delegated.
func (g *Grant) Summary() api.Grant {
	return api.Grant{
		ID:       g.ID(),
		Hash:     g.Hash,
		Agent:    g.Agent,
		Person:   g.person,
		Scope:    g.Scope,
		Purpose:  g.Purpose,
		Signed:   g.Signed,
		Expires:  g.Expires,
		Limits:   g.Limits,
		Used:     g.meter.Used,
		Standing: g.Run == "",
		Pins:     g.Workload,
		Through:  g.Agents()[:g.depth],
	}
}

// Summary describes the run. The assurance and the isolation are the run's own, whatever is above it in its chain.
func (r *Run) Summary(now time.Time) api.Run {
	summary := api.Run{
		ID:        r.id,
		Receipt:   r.expires,
		Isolated:  r.isolated,
		Assurance: string(r.assurance),
		Serves:    r.serves,
		Lapsed:    r.lapsed,
	}
	if r.lapsed == "" && !now.Before(r.expires) {
		summary.Lapsed = receiptExpired
	}
	return summary
}

// Findings describes the agent's open findings, the earliest first.
func (a *Agent) Findings() (findings []api.Finding) {
	for _, e := range a.findings {
		findings = append(findings, api.Finding{ID: e.Index, Agent: a.name, Time: e.Time, Finding: *e.Finding})
	}
	slices.SortFunc(findings, func(x, y api.Finding) int { return cmp.Compare(x.ID, y.ID) })
	return findings
}

// Counts are figures that anyone may know.
type Counts struct {
	// Pending counts the approvals that still wait for someone.
	Pending         int
	Nodes, Findings int
}

// Counts returns the figures as they are now.
func (s *State) Counts(now time.Time) Counts {
	counts := Counts{Nodes: len(s.nodes)}
	for _, ap := range s.approvals {
		if ap.pending(s.policy, now) {
			counts.Pending++
		}
	}
	for _, a := range s.agents {
		counts.Findings += len(a.findings)
	}
	return counts
}

// KeptApprovals counts all the approvals that the state keeps, also those that have been answered.
func (s *State) KeptApprovals() int { return len(s.approvals) }
