package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file describes agents and their grants to the people who may see them.

// Agents describes the agents that a reader may see, in the order of their names.
func (s *State) Agents(reader *Signer, withSubAgents bool, now time.Time) []api.Agent {
	agents := []api.Agent{}
	for _, a := range s.agents {
		listed := !a.isGone(now) && (withSubAgents || !a.ephemeral())
		if listed && a.shownTo(reader, now) {
			agents = append(agents, s.describe(a, now, false))
		}
	}
	slices.SortFunc(agents, func(x, y api.Agent) int { return cmp.Compare(x.Name, y.Name) })
	return agents
}

// DescribeAgent describes one agent that a reader may see, with all that the agent has delegated.
func (s *State) DescribeAgent(reader *Signer, name string, now time.Time) (api.Agent, *problem.Problem) {
	a := s.agents[name]
	if a == nil || !a.shownTo(reader, now) {
		return api.Agent{}, noAgent(name)
	}
	return s.describe(a, now, true), nil
}

// Status counts what needs a reader's attention, and describes those of the reader's agents that have a run.
func (s *State) Status(reader *Signer, now time.Time) *api.Status {
	status := &api.Status{Agents: []api.Agent{}, Held: len(s.pendingFor(reader, now)), Secrets: s.SecretFaults()}
	for _, described := range s.Agents(reader, true, now) {
		status.Findings += len(described.Findings)
		if s.needsReview(s.agents[described.Name], now) {
			status.Reviews++
		}
		if slices.ContainsFunc(described.Grants, func(g api.Grant) bool { return len(g.Runs) > 0 }) {
			status.Agents = append(status.Agents, described)
		}
	}
	return status
}

// StandingGrants describes the active grants of an agent that were signed for no single run.
func (s *State) StandingGrants(identifier string, now time.Time) ([]api.Grant, *problem.Problem) {
	a := s.byIdentifier[identifier]
	if a == nil {
		return nil, nil
	}
	if a.revoked != nil {
		return nil, a.revokedProblem()
	}
	return slices.DeleteFunc(describeGrants(a.grants, now, false), func(g api.Grant) bool { return !g.Standing }), nil
}

func (a *Agent) shownTo(reader *Signer, now time.Time) bool {
	for _, g := range a.grants {
		if g.person == reader.Person.Name && g.active(now) {
			return true
		}
	}
	return a.owner == reader.Person.Name || reader.SeesAll()
}

// conditionOf returns whether an agent is running, idle, lapsed or revoked, and why.
func (s *State) conditionOf(a *Agent, now time.Time) (condition, reason string) {
	if a.revoked != nil {
		return "revoked", "it " + a.revoked.String()
	}
	if cause, _ := s.whyOwnerless(a, at(now)); cause != "" {
		return "lapsed", cause
	}
	condition = "idle"
	for _, g := range a.grants {
		if !g.active(now) {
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

func (s *State) describe(a *Agent, now time.Time, deep bool) api.Agent {
	d := api.Agent{Name: a.name, Identifier: a.identifier, Owner: a.owner, Assurance: string(a.appraised.assurance), Enrolled: a.enrolled,
		Key: keys.Fingerprint(a.history), Keyed: a.keyed, Basis: a.appraised.basis, Meaning: a.appraised.meaning, Platform: a.appraised.platform, Measurements: a.appraised.state,
		Ephemeral: a.ephemeral(), Grants: describeGrants(a.grants, now, deep)}
	d.LastUsed, d.Findings = a.lastUsed, a.describeFindings()
	for _, g := range a.grants {
		g.descend(func(below *Grant) bool {
			if below != g && below.agent.ephemeral() && below.active(now) {
				d.SubAgents++
			}
			return !a.ephemeral() && below.active(now)
		})
	}
	if d.State, d.Reason = s.conditionOf(a, now); !a.ephemeral() {
		d.ReviewDue, d.OwnerLeft = s.reviewDue(a), s.ownerLeft(a)
	}
	return d
}

func describeGrants(grants map[string]*Grant, now time.Time, deep bool) (described []api.Grant) {
	for _, g := range grants {
		if !g.active(now) {
			continue
		}
		d := g.summary()
		for _, r := range g.runs {
			run := api.Run{ID: r.id, Receipt: r.expires, Isolated: r.isolated, Assurance: string(r.assurance), Serves: r.serves, Lapsed: r.lapsed}
			if run.Lapsed == "" && !now.Before(r.expires) {
				run.Lapsed = receiptExpired
			}
			d.Runs = append(d.Runs, run)
		}
		slices.SortFunc(d.Runs, func(a, b api.Run) int { return cmp.Compare(a.ID, b.ID) })
		if deep {
			d.Delegated = describeGrants(g.children, now, true)
		}
		described = append(described, d)
	}
	slices.SortFunc(described, func(a, b api.Grant) int { return cmp.Or(a.Signed.Compare(b.Signed), cmp.Compare(a.ID, b.ID)) })
	return described
}

func (g *Grant) summary() api.Grant {
	return api.Grant{ID: g.ID(), Hash: g.Hash, Agent: g.Agent, Person: g.person, Scope: g.Scope, Purpose: g.Purpose, Signed: g.Signed,
		Expires: g.Expires, Limits: g.Limits, Used: g.meter.Used, Standing: g.Run == "", Pins: g.Workload, Through: g.agents()[:g.depth]}
}

func (a *Agent) describeFindings() (findings []api.Finding) {
	for _, e := range a.findings {
		findings = append(findings, api.Finding{ID: e.Index, Agent: a.name, Time: e.Time, Finding: *e.Finding})
	}
	slices.SortFunc(findings, func(x, y api.Finding) int { return cmp.Compare(x.ID, y.ID) })
	return findings
}

// Findings returns the open findings of the agents that a reader may see, the latest first.
func (s *State) Findings(reader *Signer, now time.Time) (findings []api.Finding) {
	for _, a := range s.agents {
		if len(a.findings) > 0 && a.shownTo(reader, now) {
			findings = append(findings, a.describeFindings()...)
		}
	}
	slices.SortFunc(findings, func(x, y api.Finding) int { return cmp.Compare(y.ID, x.ID) })
	return findings
}

// Counts are figures that anyone may know.
type Counts struct {
	// Approvals counts all that the state keeps, and Pending those that still wait for someone.
	Approvals, Pending int
	Nodes, Findings    int
}

// Counts returns the figures as they are now.
func (s *State) Counts(now time.Time) Counts {
	counts := Counts{Approvals: len(s.approvals), Nodes: len(s.nodes)}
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
