package authority

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

const (
	// previewEntries is how far back a draft is tried.
	previewEntries = 20_000
	maxChanged     = 200
	maxExamples    = 3
)

// A trial decides past requests under one version, with people's accounts as they are now.
type trial struct {
	*state
	runs map[int64]*run // by the index of a grant's entry
}

// Preview says which recent requests and standing grants a draft would treat differently from the
// active version. It calls files only for someone who may see all of those.
func (a *Authority) Preview(ctx context.Context, r *Reader, files func() (policy.Files, error)) (*api.Preview, error) {
	if err := onlyAuditors(r, "try a draft on the log"); err != nil {
		return nil, err
	}
	draft, err := files()
	if err != nil {
		return nil, err
	}
	loaded, err := a.engines.Load(draft)
	if err != nil {
		return nil, problem.New(problem.BadRequest, "%v", err).Try("behalf policy check lists the mistakes")
	}
	active, next := &trial{newState(a.engines), map[int64]*run{}}, &trial{newState(a.engines), map[int64]*run{}}
	var standing []*held
	a.mu.RLock()
	active.policy, next.policy = a.state.policy, &policy.Version{Policy: loaded, Number: a.state.policy.Number + 1}
	for name, ac := range a.state.accounts {
		active.accounts[name] = &account{issuer: ac.issuer, subject: ac.subject, groups: ac.groups}
	}
	for _, g := range a.state.grants {
		if g.stands(a.now()) {
			standing = append(standing, &held{Grant: g.Grant, index: g.index, signatory: g.signatory, presence: g.presence, depth: g.depth,
				agent: &agent{name: g.Agent, partner: g.agent.partner, owner: g.agent.owner, reviewed: g.agent.reviewed, until: g.agent.until}})
		}
	}
	a.mu.RUnlock()
	next.accounts = active.accounts

	p := &api.Preview{Grants: changedGrants(standing, active, next, a.now())}
	return p, a.tryRequests(ctx, p, active, next)
}

func changedGrants(standing []*held, active, next *trial, now time.Time) (changed []api.ChangedGrant) {
	slices.SortFunc(standing, func(x, y *held) int { return cmp.Compare(x.index, y.index) })
	without := func(all, some scope.Set) scope.Set {
		return slices.DeleteFunc(slices.Clone(all), func(s scope.Scope) bool {
			return slices.ContainsFunc(some, func(other scope.Scope) bool { return other.String() == s.String() })
		})
	}
	ended := maps.Collect(conflicting(next.policy.Policy, slices.Values(standing)))
	for _, g := range standing {
		before, after := g.allowed(active.state), g.allowed(next.state)
		c := api.ChangedGrant{ID: g.ID(), Agent: g.Agent, Person: g.person, Loses: without(before.scope, after.scope), Gains: without(after.scope, before.scope)}
		why := ended[g]
		if why == nil && active.unanswered(g.agent, now) == nil {
			why = next.unanswered(g.agent, now)
		}
		if why != nil {
			c.Loses, c.Gains, c.Why = g.Scope, nil, why.Detail
		} else if len(c.Loses) > 0 {
			i := slices.IndexFunc(after.refused, func(s scope.Scope) bool { return s.String() == c.Loses[0].String() })
			_, c.Why, _ = strings.Cut(after.refusals[i].Detail, ": ")
		}
		if len(c.Loses)+len(c.Gains) > 0 {
			changed = append(changed, c)
		}
	}
	return changed
}

func (a *Authority) tryRequests(ctx context.Context, p *api.Preview, active, next *trial) error {
	known := map[int64]*entry.Entry{}
	get := func(index int64) (e *entry.Entry, err error) {
		if known[index] == nil {
			if e, err = ledger.Get(ctx, a.ledger, index); err != nil {
				return nil, err
			}
			e.Records, known[index] = nil, e
		}
		return known[index], nil
	}
	return a.ledger.Scan(ctx, max(a.ledger.Size()-previewEntries, 0), ledger.End, true, func(s *ledger.Stored) error {
		e, err := s.Decode()
		if err != nil || e.RestsOn == nil || e.RestsOn.Admission == 0 || e.RestsOn.Grant == 0 || !triable(e) {
			return err
		}
		before, err := active.outcome(e, get)
		if err != nil {
			return err
		}
		after, err := next.outcome(e, get)
		if p.Requests++; p.Requests == 1 {
			p.Since = e.Time
		}
		if err == nil && before != after {
			note(p, api.Changed{Agent: e.Agent, Tool: cmp.Or(e.Tool, e.Host), Action: cmp.Or(e.Action, e.Method), Active: before, Draft: after}, e.Index)
		}
		return err
	})
}

// triable reports whether e is the end of a request that was read whole, from a run that stood.
func triable(e *entry.Entry) bool {
	switch e.Code {
	case problem.OutOfScope, problem.NoClass, problem.Assurance, problem.NoRelation, problem.UnknownTool:
		return true
	default:
		return e.Type != entry.RequestHeld && e.Assurance != "" && e.Code != problem.BadRequest && e.Code != problem.TooLarge
	}
}

func note(p *api.Preview, c api.Changed, index int64) {
	i := slices.IndexFunc(p.Changed, func(other api.Changed) bool {
		return other.Agent == c.Agent && other.Tool == c.Tool && other.Action == c.Action && other.Active == c.Active && other.Draft == c.Draft
	})
	if i < 0 && len(p.Changed) == maxChanged {
		p.More++
		return
	} else if i < 0 {
		i, p.Changed = len(p.Changed), append(p.Changed, c)
	}
	like := &p.Changed[i]
	like.Count, like.Entries = like.Count+1, append(like.Entries[max(len(like.Entries)-maxExamples+1, 0):], index)
}

func (t *trial) outcome(e *entry.Entry, get func(int64) (*entry.Entry, error)) (string, error) {
	admission, err := get(e.RestsOn.Admission)
	if err != nil {
		return "", err
	}
	r := t.runs[e.RestsOn.Grant]
	if r == nil {
		r = new(run)
		if r.grant, err = chainAt(e.RestsOn.Grant, r, get); err != nil {
			return "", err
		}
		t.runs[e.RestsOn.Grant] = r
	}
	r.assurance, r.isolated, r.address = policy.Assurance(cmp.Or(e.Assurance, admission.Assurance)), *cmp.Or(e.Isolated, admission.Isolated), admission.Address
	r.touched, t.account(e.Person).risk = e.Touched, policy.Risk(e.Risk)
	clear(r.grant.agent.findings)
	if response := map[policy.Risk]watch.Response{policy.Alerted: watch.Alert, policy.Restricted: watch.Approval}[e.AgentRisk]; response != "" {
		r.grant.agent.findings[""] = &entry.Entry{Finding: &watch.Finding{Response: response}}
	}
	return t.redecide(r, e).outcome(), nil
}

// chainAt rebuilds a grant and those above it. One run stands for all of theirs, since a
// request's entry has the standing of the weakest.
func chainAt(index int64, r *run, get func(int64) (*entry.Entry, error)) (*held, error) {
	e, err := get(index)
	if err != nil {
		return nil, err
	}
	g := &held{agent: &agent{partner: e.Partner, findings: map[string]*entry.Entry{}}, signatory: signatoryOf(e.Person, e.SignOff), presence: e.SignOff != nil && e.SignOff.Presence, depth: e.Depth}
	if g.Grant, err = e.Granted(); err != nil || e.Parent == "" {
		return g, err
	}
	if g.parent, err = chainAt(e.RestsOn.Grant, r, get); err != nil {
		return nil, err
	}
	g.signatory, g.presence, g.parent.runs = g.parent.signatory, g.parent.presence, map[string]*run{g.ParentRun: r}
	return g, nil
}
