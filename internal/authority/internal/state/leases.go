package state

import (
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file says which short-lived tokens a run may have, and what they state.

// BoundForm is the form, in its entry, of a lease that an agent holds itself. Such a lease is bound to the agent's key.
const BoundForm = "dpop"

// Assurance returns the assurance that counts for an admitted run: the weakest of its chain.
func (r *Run) Assurance() policy.Assurance {
	assurance, _ := r.weakest()
	return assurance
}

// LeaseExpires returns the latest moment until which a lease with some life may last.
func (r *Run) LeaseExpires(life time.Duration, now time.Time) time.Time {
	return earliest(now.Add(life), r.grant.Expires)
}

// LeaseClaims returns the claims of the lease that an entry describes by its ID, tool and audience.
// It sets the entry's Expires.
func (s *State) LeaseClaims(r *Run, e *entry.Entry, assurance policy.Assurance, life time.Duration, now time.Time) *api.Lease {
	g := r.grant
	e.Expires = r.LeaseExpires(life, now).Truncate(time.Second)
	onOtherTool := func(granted scope.Scope) bool { return granted.Tool() != e.Tool }
	lease := &api.Lease{
		Issuer:      s.policy.Tools.Issuer,
		Subject:     g.person,
		Audience:    e.Audience,
		ID:          e.Lease,
		Expires:     e.Expires.Unix(),
		Person:      g.person,
		Depth:       g.depth,
		Grant:       g.ID(),
		Tool:        e.Tool,
		Scopes:      slices.DeleteFunc(slices.Clone(g.allowedBy(s).scope), onOtherTool),
		Assurance:   string(assurance),
		Attestation: r.evidence,
		Policy:      s.policy.Hash,
		Matrix:      s.policy.MatrixHash,
		Catalog:     s.policy.CatalogHash,
	}
	// The lease is backdated, and even so lasts no longer than the limit.
	lease.IssuedAt = max(now.Add(-oauth.Backdate).Unix(), lease.Expires-int64(policy.MaxLease.Seconds()))
	next := &lease.Act
	for link := range g.chain {
		*next = &api.Actor{Subject: link.Agent, Identifier: link.agent.identifier}
		next = &(*next).Act
	}
	return lease
}

// MayHold returns why a run can have no lease of its own for a tool, or nil.
func (s *State) MayHold(r *Run, tool string) *problem.Problem {
	if s.policy.Tools.Enforced(tool) == nil {
		return problem.New(problem.UnknownTool, "no enforcer stands before a tool %q", text.Clip(tool, 64)).
			Try("an owner can list one under enforcers in %s", policy.ToolsFile)
	}
	if link := s.LinkWithout(r, tool); link != nil {
		return s.checkNamesTool(link, tool).Try("a person can allow it with --allow %s:ACTION", tool)
	}
	return nil
}

// Exchanged counts a person's ID-JAGs for an audience in the calendar month, in UTC.
func (s *State) Exchanged(person, audience string, now time.Time) int64 {
	const month = "2006-01"
	ac := s.accounts[person]
	if ac == nil || ac.exchanged[audience].Time.Format(month) != now.UTC().Format(month) {
		return 0
	}
	return ac.exchanged[audience].Exchanged
}

func (s *State) applyLease(e *entry.Entry) entry.Retention {
	if e.Exchanged == 0 {
		return entry.Retention{}
	}
	s.account(e.Person).exchanged[e.Audience] = entry.Entry{Time: e.Time, Exchanged: e.Exchanged}
	return entry.Retention{Topic: "exchanged/" + e.Person + "/" + e.Audience, Replace: true, Until: e.Time.AddDate(0, 1, 4)}
}

// exchangeQuota returns what is left of a person's ID-JAGs for a tool, in words, once that is a fifth or less.
func (s *State) exchangeQuota(person string, tool *policy.Tool, now time.Time) (warning string, spent bool) {
	if tool.Credential.Form != policy.XAA {
		return "", false
	}
	quota, used := s.policy.IdP.Quota, s.Exchanged(person, tool.Credential.Audience, now)
	if quota == 0 || used*5 < quota*4 {
		return "", false
	}
	return fmt.Sprintf("%s has used %d of this month's %d ID-JAGs for %s", person, used, quota, tool.Name), used >= quota
}

// PersonsTokens are what the IdP may take as proof of a person, in exchange for an ID-JAG. The best come first.
type PersonsTokens struct {
	ID      []string
	Refresh []vault.Sealed
}

// TokensFor returns the tokens of the person whom an allowed request's entry names.
func (s *State) TokensFor(allowed *entry.Entry, tool *policy.Tool, now time.Time) (tokens PersonsTokens, _ *problem.Problem) {
	if warning, spent := s.exchangeQuota(allowed.Person, tool, now); spent {
		return tokens, problem.New(problem.RateLimited, "%s", warning).
			Try("wait for the next month; with a licence that allows more, an owner can raise id_jag_quota")
	}
	g := s.grants[allowed.Grant]
	if g == nil || g.agent.partner != "" {
		return tokens, problem.New(problem.Forbidden,
			"%s is reached with a person's own login, which serves no partner's agent", tool.Name).
			Try("give the tool another credential")
	}
	tokens.ID = []string{g.root().link.SignOff.IDToken}
	for _, l := range s.loginsOf(allowed.Person, now) {
		if !l.console {
			tokens.ID = append(tokens.ID, l.idToken)
			tokens.Refresh = append(tokens.Refresh, l.refresh)
		}
	}
	return tokens, nil
}
