package state

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// This file says what a run's credential and receipt state. The server signs them.

// CredentialClaims say what a run may do.
func (s *State) CredentialClaims(r *Run, now time.Time) ockam.Claims {
	g := r.grant
	var scopes []string
	for _, allowed := range g.allowedBy(s).scope {
		scopes = append(scopes, allowed.String())
	}
	delegator := g.person
	if g.parent != nil {
		delegator = g.parent.agent.identifier
	}
	claims := s.claimsAbout(r, api.CredentialSchema, now)
	claims.Attributes["person"] = g.person
	claims.Attributes["delegator"] = delegator
	claims.Attributes["depth"] = strconv.Itoa(g.depth)
	claims.Attributes["scope"] = strings.Join(scopes, "\n")
	claims.Attributes["signoff"] = g.root().link.SignOffHash()
	if partners := s.policy.Tools.PartnerToolsIn(g.root().Scope); partners != "" {
		claims.Attributes["partners"] = partners
	}
	return claims
}

// ReceiptClaims say that a run was admissible.
func (s *State) ReceiptClaims(r *Run, now time.Time) ockam.Claims {
	claims := s.claimsAbout(r, api.ReceiptSchema, now)
	claims.Attributes["channel"] = r.channel
	claims.Attributes["assurance"] = string(r.assurance)
	claims.Attributes["isolated"] = strconv.FormatBool(r.isolated)
	return claims
}

// claimsAbout returns the claims that the credential and the receipt share.
func (s *State) claimsAbout(r *Run, schema uint64, now time.Time) ockam.Claims {
	var hashes []string
	for link := range r.grant.chain {
		hashes = slices.Insert(hashes, 0, link.Hash)
	}
	history := r.grant.agent.history
	keyChanges := history.Changes()
	return ockam.Claims{
		Subject:       history.Identifier(),
		SubjectChange: keyChanges[len(keyChanges)-1].Hash,
		Schema:        schema,
		Created:       now,
		// Ockam counts the last second as valid, which must not stretch the limit.
		Expires: latest(now, r.expires.Add(-time.Second)),
		Attributes: map[string]string{
			"agent":       r.grant.Agent,
			"run":         r.id,
			"chain":       strings.Join(hashes, " "),
			"attestation": r.evidence,
			"policy":      s.policy.Hash,
			"matrix":      s.policy.MatrixHash,
			"catalog":     s.policy.CatalogHash,
		},
	}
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
	for g := range r.grant.chain {
		links = slices.Insert(links, 0, g.link)
	}
	return links, nil
}

// CredentialSubject describes an admitted run for a Verifiable Credential.
func (s *State) CredentialSubject(r *Run) api.CredentialSubject {
	g := r.grant
	assurance, _ := r.weakest()
	return api.CredentialSubject{
		Agent:       g.Agent,
		Identifier:  g.agent.identifier,
		Person:      g.person,
		Chain:       g.agents(),
		Grant:       g.ID(),
		Run:         r.id,
		Scopes:      g.allowedBy(s).scope,
		Assurance:   string(assurance),
		Attestation: r.evidence,
		Policy:      s.policy.Hash,
		Matrix:      s.policy.MatrixHash,
		Catalog:     s.policy.CatalogHash,
	}
}

// CheckVoided refuses a token that was issued under another version than v. hash names the token's version.
func CheckVoided(v *policy.Version, hash string) *problem.Problem {
	if v.Hash == hash {
		return nil
	}
	return problem.New(problem.Unauthenticated, "a new policy has voided the token").Try("fetch the credential again, and exchange it")
}
