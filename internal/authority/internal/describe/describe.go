// Package describe describes agents, their grants and their findings to the people who may see them.
//
// The package is pure, and only reads the state. No decision depends on it.
package describe

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// Agents describes the agents that a reader may see, in the order of their names.
func Agents(st *state.State, reader *state.Signer, withSubAgents bool, now time.Time) []api.Agent {
	agents := []api.Agent{}
	for a := range st.Agents() {
		listed := !a.IsGone(now) && (withSubAgents || !a.IsSubAgent())
		if listed && isShown(a, reader, now) {
			agents = append(agents, describeAgent(st, a, now, false))
		}
	}
	slices.SortFunc(agents, func(x, y api.Agent) int { return cmp.Compare(x.Name, y.Name) })
	return agents
}

// Agent describes one agent that a reader may see, with all that the agent has delegated.
func Agent(st *state.State, reader *state.Signer, name string, now time.Time) (api.Agent, *problem.Problem) {
	a, refusal := st.AgentNamed(name)
	if refusal != nil || !isShown(a, reader, now) {
		return api.Agent{}, state.NoAgent(name)
	}
	return describeAgent(st, a, now, true), nil
}

// Status counts what needs a reader's attention, and describes those of the reader's agents that have a run.
func Status(st *state.State, reader *state.Signer, now time.Time) *api.Status {
	status := &api.Status{Agents: []api.Agent{}, Held: st.CountPendingFor(reader, now), Secrets: st.Secrets().Faults()}
	for _, described := range Agents(st, reader, true, now) {
		status.Findings += len(described.Findings)
		a, _ := st.AgentNamed(described.Name) // it has just been listed
		if st.NeedsReview(a, now) {
			status.Reviews++
		}
		if slices.ContainsFunc(described.Grants, func(g api.Grant) bool { return len(g.Runs) > 0 }) {
			status.Agents = append(status.Agents, described)
		}
	}
	return status
}

// StandingGrants describes the active grants of an agent that were signed for no single run.
func StandingGrants(st *state.State, identifier string, now time.Time) ([]api.Grant, *problem.Problem) {
	a := st.Agent(identifier)
	if a == nil {
		return nil, nil
	}
	if refusal := a.CheckRevoked(); refusal != nil {
		return nil, refusal
	}
	isForOneRun := func(g api.Grant) bool { return !g.Standing }
	return slices.DeleteFunc(describeGrants(a.Grants(), now, false), isForOneRun), nil
}

// isShown reports whether a reader owns an agent, has an active grant to the agent, or may see everything.
func isShown(a *state.Agent, reader *state.Signer, now time.Time) bool {
	for g := range a.Grants() {
		if g.Person() == reader.Person.Name && g.Active(now) {
			return true
		}
	}
	return a.Owner() == reader.Person.Name || reader.SeesAll()
}

// Findings returns the open findings of the agents that a reader may see, the latest first.
func Findings(st *state.State, reader *state.Signer, now time.Time) (findings []api.Finding) {
	for a := range st.Agents() {
		if open := a.Findings(); len(open) > 0 && isShown(a, reader, now) {
			findings = append(findings, open...)
		}
	}
	slices.SortFunc(findings, func(x, y api.Finding) int { return cmp.Compare(y.ID, x.ID) })
	return findings
}

// describeAgent describes an agent with its active grants. With deep, it also describes what those have delegated.
func describeAgent(st *state.State, a *state.Agent, now time.Time, deep bool) api.Agent {
	described := st.Summary(a, now)
	described.Grants = describeGrants(a.Grants(), now, deep)
	for g := range a.Grants() {
		g.Descend(func(below *state.Grant) bool {
			if below != g && below.Grantee().IsSubAgent() && below.Active(now) {
				described.SubAgents++
			}
			return !a.IsSubAgent() && below.Active(now)
		})
	}
	return described
}

// describeGrants describes the grants that are active, with their runs, in the order in which they were signed.
func describeGrants(grants iter.Seq[*state.Grant], now time.Time, deep bool) (described []api.Grant) {
	for g := range grants {
		if !g.Active(now) {
			continue
		}
		d := g.Summary()
		for r := range g.Runs() {
			d.Runs = append(d.Runs, r.Summary(now))
		}
		slices.SortFunc(d.Runs, func(x, y api.Run) int { return cmp.Compare(x.ID, y.ID) })
		if deep {
			d.Delegated = describeGrants(g.Children(), now, true)
		}
		described = append(described, d)
	}
	slices.SortFunc(described, func(x, y api.Grant) int {
		return cmp.Or(x.Signed.Compare(y.Signed), cmp.Compare(x.ID, y.ID))
	})
	return described
}
