// Package claims says what the credentials, receipts and leases of an admitted run state. The server signs them.
//
// The package is pure, and only reads the state. Package state says whether a run may have any of them.
package claims

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// Credential returns the claims that say what a run may do.
func Credential(st *state.State, r *state.Run, now time.Time) ockam.Claims {
	g := r.Grant()
	var scopes []string
	for _, allowed := range st.AllowedScope(g) {
		scopes = append(scopes, allowed.String())
	}
	chain := slices.Collect(g.Chain)
	root := chain[len(chain)-1]
	delegator := g.Person()
	if len(chain) > 1 {
		delegator = chain[1].Grantee().Identifier()
	}

	claims := about(st, r, api.CredentialSchema, now)
	claims.Attributes["person"] = g.Person()
	claims.Attributes["delegator"] = delegator
	claims.Attributes["depth"] = strconv.Itoa(g.Depth())
	claims.Attributes["scope"] = strings.Join(scopes, "\n")
	claims.Attributes["signoff"] = g.SignOffHash()
	if partners := st.Policy().Tools.PartnerToolsIn(root.Scope); partners != "" {
		claims.Attributes["partners"] = partners
	}
	return claims
}

// Receipt returns the claims that say that a run was admissible.
func Receipt(st *state.State, r *state.Run, now time.Time) ockam.Claims {
	own := r.Summary(now) // of this run alone, and not of its chain
	claims := about(st, r, api.ReceiptSchema, now)
	claims.Attributes["channel"] = r.Caller().Channel
	claims.Attributes["assurance"] = own.Assurance
	claims.Attributes["isolated"] = strconv.FormatBool(own.Isolated)
	return claims
}

// about returns the claims that the credential and the receipt share.
func about(st *state.State, r *state.Run, schema uint64, now time.Time) ockam.Claims {
	var hashes []string
	for link := range r.Grant().Chain {
		hashes = slices.Insert(hashes, 0, link.Hash)
	}
	history := r.Grant().Grantee().History()
	keyChanges := history.Changes()

	// Ockam counts the last second as valid, which must not stretch the limit.
	expires := r.Expires().Add(-time.Second)
	if now.After(expires) {
		expires = now
	}
	return ockam.Claims{
		Subject:       history.Identifier(),
		SubjectChange: keyChanges[len(keyChanges)-1].Hash,
		Schema:        schema,
		Created:       now,
		Expires:       expires,
		Attributes: map[string]string{
			"agent":       r.Grant().Agent,
			"run":         r.ID(),
			"chain":       strings.Join(hashes, " "),
			"attestation": r.Evidence(),
			"policy":      st.Policy().Hash,
			"matrix":      st.Policy().MatrixHash,
			"catalog":     st.Policy().CatalogHash,
		},
	}
}

// Subject describes an admitted run for a Verifiable Credential.
func Subject(st *state.State, r *state.Run) api.CredentialSubject {
	g := r.Grant()
	return api.CredentialSubject{
		Agent:       g.Agent,
		Identifier:  g.Grantee().Identifier(),
		Person:      g.Person(),
		Chain:       g.Agents(),
		Grant:       g.ID(),
		Run:         r.ID(),
		Scopes:      st.AllowedScope(g),
		Assurance:   string(r.Assurance()),
		Attestation: r.Evidence(),
		Policy:      st.Policy().Hash,
		Matrix:      st.Policy().MatrixHash,
		Catalog:     st.Policy().CatalogHash,
	}
}

// Lease returns the claims of the lease that an entry describes by its ID, tool and audience.
// It sets the entry's Expires.
func Lease(
	st *state.State, r *state.Run, e *entry.Entry, assurance policy.Assurance, life time.Duration, now time.Time,
) *api.Lease {
	g := r.Grant()
	e.Expires = r.LeaseExpires(life, now).Truncate(time.Second)
	onOtherTool := func(granted scope.Scope) bool { return granted.Tool() != e.Tool }
	lease := &api.Lease{
		Issuer:      st.Policy().Tools.Issuer,
		Subject:     g.Person(),
		Audience:    e.Audience,
		ID:          e.Lease,
		Expires:     e.Expires.Unix(),
		Person:      g.Person(),
		Depth:       g.Depth(),
		Grant:       g.ID(),
		Tool:        e.Tool,
		Scopes:      slices.DeleteFunc(st.AllowedScope(g), onOtherTool),
		Assurance:   string(assurance),
		Attestation: r.Evidence(),
		Policy:      st.Policy().Hash,
		Matrix:      st.Policy().MatrixHash,
		Catalog:     st.Policy().CatalogHash,
	}
	// The lease is backdated, and even so lasts no longer than the limit.
	lease.IssuedAt = max(now.Add(-oauth.Backdate).Unix(), lease.Expires-int64(policy.MaxLease.Seconds()))
	next := &lease.Act
	for link := range g.Chain {
		*next = &api.Actor{Subject: link.Agent, Identifier: link.Grantee().Identifier()}
		next = &(*next).Act
	}
	return lease
}
