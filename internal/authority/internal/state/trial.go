package state

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/conflicts"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Trial decides past requests and active grants under one version of the policy, with people's accounts as they are
// now. A preview compares two trials. A Trial shares nothing that changes with the state that it came from.
type Trial struct {
	state *State
	runs  map[int64]*Run // by the index of their grant's entry
	// grants has a copy of each grant that was active, in the order of the log.
	grants []*Grant
}

// Trials returns a trial of the active version, and a trial of a draft.
func (s *State) Trials(draft *policy.Policy, now time.Time) (active, next *Trial) {
	accounts := s.accounts.Identities()
	var grants []*Grant
	for g := range s.activeGrants(now) {
		a := g.agent
		agent := &Agent{name: g.Agent, partner: a.partner, owner: a.owner, reviewed: a.reviewed, until: a.until}
		grants = append(grants, &Grant{
			Grant:     g.Grant,
			index:     g.index,
			agent:     agent,
			signatory: g.signatory,
			presence:  g.presence,
			depth:     g.depth,
		})
	}
	slices.SortFunc(grants, func(x, y *Grant) int { return cmp.Compare(x.index, y.index) })

	under := func(v *policy.Version) *Trial {
		t := &Trial{state: New(s.engines), runs: map[int64]*Run{}, grants: grants}
		t.state.policy = v
		t.state.accounts = accounts
		return t
	}
	return under(s.policy), under(&policy.Version{Policy: draft, Number: s.policy.Number + 1})
}

// ChangedGrants returns the grants that would lose or gain a scope if next's version followed this trial's.
func (t *Trial) ChangedGrants(next *Trial, now time.Time) (changed []api.ChangedGrant) {
	ended := maps.Collect(conflicts.Losers(next.state.policy.Policy, holdings(slices.Values(t.grants))))
	for _, g := range t.grants {
		before, after := g.allowedBy(t.state), g.allowedBy(next.state)
		c := api.ChangedGrant{
			ID:     g.ID(),
			Agent:  g.Agent,
			Person: g.person,
			Loses:  without(before.scope, after.scope),
			Gains:  without(after.scope, before.scope),
		}
		why := ended[g.ID()]
		if why == nil && t.state.checkOwner(g.agent, at(now)) == nil {
			why = next.state.checkOwner(g.agent, at(now))
		}
		if why != nil {
			c.Loses, c.Gains = g.Scope, nil
			c.Why = why.Detail
		} else if len(c.Loses) > 0 {
			c.Why = after.causes[indexOf(after.refused, c.Loses[0])]
		}
		if len(c.Loses)+len(c.Gains) > 0 {
			changed = append(changed, c)
		}
	}
	return changed
}

func indexOf(scopes scope.Set, wanted scope.Scope) int {
	return slices.IndexFunc(scopes, func(other scope.Scope) bool { return other.String() == wanted.String() })
}

func without(all, some scope.Set) scope.Set {
	return slices.DeleteFunc(slices.Clone(all), func(one scope.Scope) bool { return indexOf(some, one) >= 0 })
}

// Outcome says what would become of the request of an entry. get returns the entry at an index.
func (t *Trial) Outcome(e *entry.Entry, get func(int64) (*entry.Entry, error)) (string, error) {
	admission, err := get(e.RestsOn.Admission)
	if err != nil {
		return "", err
	}
	r := t.runs[e.RestsOn.Grant]
	if r == nil {
		r = new(Run)
		if r.grant, err = chainAt(e.RestsOn.Grant, r, get); err != nil {
			return "", err
		}
		t.runs[e.RestsOn.Grant] = r
	}

	// The run is put as the entry says that it was. See [assess.Assessment.RecordReadings].
	r.assurance = policy.Assurance(cmp.Or(e.Assurance, admission.Assurance))
	r.isolated = *cmp.Or(e.Isolated, admission.Isolated)
	r.address = admission.Address
	r.touched = e.Touched
	t.state.accounts.Apply(&entry.Entry{Type: entry.PersonRisk, Person: e.Person, Risk: e.Risk})
	r.grant.agent.findings = findingsBehind(e.AgentRisk)
	return t.state.Reassess(r, e).Outcome(), nil
}

// findingsBehind returns findings from which an agent's risk would follow.
func findingsBehind(risk policy.Risk) map[string]*entry.Entry {
	switch risk {
	case policy.Alerted:
		return map[string]*entry.Entry{"": {Finding: &watch.Finding{Response: watch.Alert}}}
	case policy.Restricted:
		return map[string]*entry.Entry{"": {Finding: &watch.Finding{Response: watch.Approval}}}
	default:
		return nil
	}
}

// chainAt rebuilds the grant of the entry at an index, and the grants above it. One run stands for all of their runs,
// since a request's entry records the weakest of those.
func chainAt(index int64, r *Run, get func(int64) (*entry.Entry, error)) (*Grant, error) {
	e, err := get(index)
	if err != nil {
		return nil, err
	}
	var parent *Grant
	if e.Parent != "" {
		if parent, err = chainAt(e.RestsOn.Grant, r, get); err != nil {
			return nil, err
		}
	}
	g, err := newGrant(e, &Agent{partner: e.Partner}, parent)
	if err == nil && parent != nil {
		parent.runs[g.ParentRun] = r
	}
	return g, err
}
