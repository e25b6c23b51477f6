package authority

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Reader is a person who has authenticated a call that only reads.
type Reader = Signed[api.Call]

// SeesAll reports whether r may see what concerns other people.
func SeesAll(r *Reader) bool {
	return r.under.IsOwner(r.person) || r.person.HasRole(r.under.Matrix.Auditors)
}

// PolicyStatus identifies the active version. It is no secret.
func (a *Authority) PolicyStatus() api.Policy {
	a.mu.RLock()
	defer a.mu.RUnlock()
	v := a.state.policy
	return api.Policy{Version: v.Number, Hash: v.Hash, Matrix: v.MatrixHash, Catalog: v.CatalogHash, Signed: a.state.signed, Stale: a.state.stale()}
}

// IdP says how people log in, or is nil if they do not. It is no secret.
func (a *Authority) IdP() *api.IdP {
	p := a.Policy()
	if p.IdP == nil {
		return nil
	}
	return &api.IdP{Provider: p.IdP.Provider, CA: p.IdP.PEM, Redirect: p.IdP.Redirect, Scopes: p.IdP.Scopes, Offline: p.Tools.Uses(policy.XAA)}
}

// SignedPolicy returns the active version's content, which all who sign under it
// may read.
func (a *Authority) SignedPolicy(*Reader) *api.SignedPolicy {
	a.mu.RLock()
	defer a.mu.RUnlock()
	e := a.state.policyEntry
	return &api.SignedPolicy{Statement: e.SignOff.Statement, Signer: e.Person, Files: a.state.policy.Files, SignOff: e.SignOff, Bundles: e.PolicyBundles()}
}

// Agents describes the agents that r may see, or the one with that name and all
// that it has delegated.
func (a *Authority) Agents(ctx context.Context, r *Reader, name string) ([]api.Agent, error) {
	agents, err := a.agents(r, name, false)
	if name != "" && err == nil && a.addFit(ctx, &agents[0]) != nil {
		agents[0].Fit = nil // the log is failing, and the rest is worth showing
	}
	return agents, err
}

func (a *Authority) agents(r *Reader, name string, subAgents bool) ([]api.Agent, error) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	now, agents := a.now(), []api.Agent{}
	for _, ag := range a.state.agents {
		if name != "" && ag.name != name || name == "" && (ag.gone(now) || ag.ephemeral() && !subAgents) {
			continue
		}
		if ag.shownTo(r, now) {
			agents = append(agents, a.state.describe(ag, now, name != ""))
		}
	}
	if name != "" && len(agents) == 0 {
		return nil, noAgent(name)
	}
	slices.SortFunc(agents, func(a, b api.Agent) int { return cmp.Compare(a.Name, b.Name) })
	return agents, nil
}

// Status describes the agents that have a run, of those that r may see, and the
// state of the secrets.
func (a *Authority) Status(r *Reader) (*api.Status, error) {
	agents, err := a.agents(r, "", true)
	a.mu.RLock()
	defer a.mu.RUnlock()
	var findings, reviews int
	for _, d := range agents {
		findings += len(d.Findings)
		if ag := a.state.byIdentifier[d.Identifier]; ag != nil && a.state.needsReview(ag, a.now()) {
			reviews++
		}
	}
	return &api.Status{Findings: findings, Reviews: reviews, Held: len(a.state.pendingFor(r, a.now())), Secrets: a.state.secretFaults(), Agents: slices.DeleteFunc(agents, func(ag api.Agent) bool {
		return !slices.ContainsFunc(ag.Grants, func(g api.Grant) bool { return len(g.Runs) > 0 })
	})}, err
}

func (a *agent) shownTo(r *Reader, now time.Time) bool {
	for _, g := range a.grants {
		if g.person == r.person.Name && g.stands(now) {
			return true
		}
	}
	return a.owner == r.person.Name || SeesAll(r)
}

// stateOf returns one of [States], and why.
func (s *state) stateOf(a *agent, now time.Time) (state, reason string) {
	if a.revoked != nil {
		return "revoked", "it " + a.revoked.String()
	}
	if why := s.unanswered(a, now); why != nil {
		_, reason, _ = strings.Cut(why.Detail, ": ")
		return "lapsed", reason
	}
	state = "idle"
	for _, g := range a.grants {
		for _, r := range g.runs {
			if stands := g.stands(now); stands && r.admitted(now) {
				return "running", ""
			} else if stands {
				state, reason = "lapsed", cmp.Or(r.lapsed, receiptExpired)
			}
		}
	}
	return state, reason
}

const receiptExpired = "its receipt expired"

func (s *state) describe(a *agent, now time.Time, deep bool) api.Agent {
	d := api.Agent{Name: a.name, Identifier: a.identifier, Owner: a.owner, Assurance: string(a.found.assurance), Enrolled: a.enrolled,
		Key: keys.Fingerprint(a.history), Keyed: a.keyed, Basis: a.found.basis, Meaning: a.found.meaning, Platform: a.found.platform, Measurements: a.found.state,
		Ephemeral: a.ephemeral(), Grants: describeGrants(a.grants, now, deep)}
	d.LastUsed, d.Findings = a.lastUsed, a.describeFindings()
	for _, g := range a.grants {
		g.descend(func(below *held) bool {
			if below != g && below.agent.ephemeral() && below.stands(now) {
				d.SubAgents++
			}
			return !a.ephemeral() && below.stands(now)
		})
	}
	if d.State, d.Reason = s.stateOf(a, now); !a.ephemeral() {
		d.ReviewDue, d.OwnerLeft = s.reviewDue(a), s.ownerLeft(a)
	}
	return d
}

func describeGrants(grants map[string]*held, now time.Time, deep bool) (described []api.Grant) {
	for _, g := range grants {
		if !g.stands(now) {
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

func (g *held) summary() api.Grant {
	return api.Grant{ID: g.ID(), Hash: g.Hash, Agent: g.Agent, Person: g.person, Scope: g.Scope, Purpose: g.Purpose, Signed: g.Signed,
		Expires: g.Expires, Limits: g.Limits, Used: g.meter.Used, Standing: g.Run == "", Pins: g.Workload, Through: g.agents()[:g.depth]}
}

// OnlyOwners refuses a reader who is not one.
func (a *Authority) OnlyOwners(r *Reader, to string) *problem.Problem {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.state.onlyOwners(r.person, to)
}

// SecretFaults says which secrets cannot go where the policy sends them.
func (a *Authority) SecretFaults(*Reader) []string {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.state.secretFaults()
}
