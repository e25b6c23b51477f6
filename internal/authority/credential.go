package authority

import (
	"context"
	"crypto/rand"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// credential says what a run may do.
func (a *Authority) credential(k *purposeKeys, r *run, now time.Time) ([]byte, error) {
	g := r.grant
	var scopes []string
	for _, s := range g.allowed(a.state).scope {
		scopes = append(scopes, s.String())
	}
	delegator := g.person
	if g.parent != nil {
		delegator = g.parent.agent.identifier
	}
	attributes := map[string]string{"person": g.person, "delegator": delegator, "depth": strconv.Itoa(g.depth), "scope": strings.Join(scopes, "\n"),
		"signoff": g.root().link.SignOffHash()}
	if abroad := a.state.policy.Tools.AbroadIn(g.root().Scope); abroad != "" {
		attributes["partners"] = abroad
	}
	return a.issue(k, r, now, api.CredentialSchema, attributes)
}

// receipt says that a run was admissible.
func (a *Authority) receipt(k *purposeKeys, r *run, now time.Time) ([]byte, error) {
	return a.issue(k, r, now, api.ReceiptSchema, map[string]string{
		"channel": r.channel, "assurance": string(r.assurance), "isolated": strconv.FormatBool(r.isolated),
	})
}

func (a *Authority) issue(k *purposeKeys, r *run, now time.Time, schema uint64, attributes map[string]string) ([]byte, error) {
	p, history := a.state.policy, r.grant.agent.history
	var hashes []string
	for link := range r.grant.chain {
		hashes = slices.Insert(hashes, 0, link.Hash)
	}
	attributes["agent"], attributes["run"], attributes["chain"] = r.grant.Agent, r.id, strings.Join(hashes, " ")
	attributes["attestation"], attributes["nonce"] = r.evidence, rand.Text()
	attributes["policy"], attributes["matrix"], attributes["catalog"] = p.Hash, p.MatrixHash, p.CatalogHash
	changes := history.Changes()
	c, err := k.issuer.Issue(ockam.Claims{
		Subject: history.Identifier(), SubjectChange: changes[len(changes)-1].Hash, Schema: schema, Attributes: attributes,
		// Ockam counts the last second as valid, which must not stretch the limit.
		Created: now, Expires: latest(now, r.expires.Add(-time.Second)),
	})
	if err != nil {
		return nil, err
	}
	return c.Bytes(), nil
}

// reissue replaces a standing run's credential if a new policy has voided it.
func (s *Session) reissue(b *entry.Batch, c *caller) error {
	a := s.authority
	r := a.state.runs[c.run]
	if r.policy == a.state.policy.Hash {
		return nil
	} else if s.issuer == nil { // only the run's own node can
		return voided(a.state.policy, r.policy)
	}
	// The keys are those of the receipt, so that one history verifies both.
	credential, err := a.credential(s.issuer, r, b.Now)
	if err != nil {
		return err
	}
	e := c.entry(entry.CredentialIssued)
	e.Credential, e.Expires = codec.Hash(credential), r.expires
	b.Add(e)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.credential = credential
	return nil
}

// Proof returns the run's credential and receipt with the grants that they name.
func (s *Session) Proof(ctx context.Context) (*api.Proof, error) {
	a := s.authority
	proof := new(api.Proof)
	return proof, s.append(ctx, func(b *entry.Batch) error {
		c := s.caller.Load()
		r, refusal := a.state.standing(c, b.Now)
		if refusal == nil {
			refusal = r.grant.homebound("get a proof")
		}
		if refusal != nil {
			return refusal
		}
		for link := range r.grant.chain {
			proof.Chain = slices.Insert(proof.Chain, 0, link.link)
		}
		err := s.reissue(b, c)
		s.mu.Lock()
		defer s.mu.Unlock()
		proof.Server, proof.Credential, proof.Receipt = s.issuer.history.Bytes(), s.credential, s.receipt
		return err
	})
}
