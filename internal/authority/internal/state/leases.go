package state

import (
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/people"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file says which short-lived tokens and proofs a run may have. Package claims says what they state.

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

// MayHold returns why a run can have no lease of its own for a tool, or nil.
func (s *State) MayHold(r *Run, tool string) *problem.Problem {
	if s.policy.Tools.Enforced(tool) == nil {
		return problem.New(problem.UnknownTool, "no enforcer stands before a tool %q", text.Clip(tool, 64)).
			Try("an owner can list one under enforcers in %s", policy.ToolsFile)
	}
	if link := s.LinkWithout(r, tool); link != nil {
		return lacksTool(link, tool).Try("a person can allow it with --allow %s:ACTION", tool)
	}
	return nil
}

// TokensFor returns the tokens of the person whom an allowed request's entry names.
func (s *State) TokensFor(
	allowed *entry.Entry, tool *policy.Tool, now time.Time,
) (tokens people.Tokens, _ *problem.Problem) {
	if warning, spent := s.People().ExchangeQuota(allowed.Person, tool, now); spent {
		return tokens, problem.New(problem.RateLimited, "%s", warning).
			Try("wait for the next month; with a licence that allows more, an owner can raise id_jag_quota")
	}
	g := s.grants[allowed.Grant]
	if g == nil || g.agent.partner != "" {
		return tokens, problem.New(problem.Forbidden,
			"%s is reached with a person's own login, which serves no partner's agent", tool.Name).
			Try("give the tool another credential")
	}
	tokens = s.People().TokensOf(allowed.Person, now)
	tokens.ID = slices.Insert(tokens.ID, 0, g.root().link.SignOff.IDToken)
	return tokens, nil
}

// ChainProof returns the signed links of the caller's chain, from the person down.
func (s *State) ChainProof(c *Caller, now time.Time) (links []api.Link, _ *problem.Problem) {
	r, refusal := s.AdmittedRun(c, now)
	if refusal == nil {
		refusal = r.grant.refuseIfPartner("get a proof")
	}
	if refusal != nil {
		return nil, refusal
	}
	for g := range r.grant.Chain {
		links = slices.Insert(links, 0, g.link)
	}
	return links, nil
}

// CheckVoided refuses a token that was issued under another version than v. hash names the token's version.
func CheckVoided(v *policy.Version, hash string) *problem.Problem {
	if v.Hash == hash {
		return nil
	}
	return problem.New(problem.Unauthenticated, "a new policy has voided the token").
		Try("fetch the credential again, and exchange it")
}
