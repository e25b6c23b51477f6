package authority

import (
	"context"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/rand"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/api"
	"github.com/behalf-iam/behalf/internal/codec"
	"github.com/behalf-iam/behalf/internal/ledger"
	"github.com/behalf-iam/behalf/ockam"
)

// purposeKeyLife is the time for which the server attests its purpose keys. It
// makes new ones halfway through.
const purposeKeyLife = 24 * time.Hour

// purposeKeys live in memory and do the daily signing, so that the identity key,
// which may be slow hardware, signs twice a day.
type purposeKeys struct {
	made    time.Time
	channel *ockam.ChannelKey
	issuer  *ockam.Issuer
}

func (a *Authority) purposeKeys(now time.Time) (*purposeKeys, error) {
	a.keysMu.Lock()
	defer a.keysMu.Unlock()
	// Round drops the monotonic reading, which stands still while a laptop sleeps.
	now = now.Round(0)
	if k := a.keys; k != nil && now.Sub(k.made) > -time.Minute && now.Sub(k.made) < purposeKeyLife/2 {
		return k, nil
	}
	static, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	_, signing, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	k, from, until := &purposeKeys{made: now}, now.Add(-time.Minute), now.Add(purposeKeyLife)
	if k.channel, err = a.identity.NewChannelKey(static, from, until); err != nil {
		return nil, err
	}
	if k.issuer, err = a.identity.NewIssuer(signing, from, until); err != nil {
		return nil, err
	}
	a.keys = k
	return k, nil
}

// ChannelKey returns the key with which to accept a channel now.
func (a *Authority) ChannelKey() (*ockam.ChannelKey, error) {
	k, err := a.purposeKeys(a.now())
	if err != nil {
		return nil, err
	}
	return k.channel, nil
}

// credential says what a run may do.
func (a *Authority) credential(r *run, now time.Time) ([]byte, error) {
	g := r.grant
	var scopes []string
	for _, s := range g.allowed(a.state.policy).scope {
		scopes = append(scopes, s.String())
	}
	delegator := g.person
	if g.parent != nil {
		delegator = g.parent.agent.identifier
	}
	return a.issue(r, now, api.CredentialSchema, map[string]string{
		"person": g.person, "delegator": delegator, "depth": strconv.Itoa(g.depth), "scope": strings.Join(scopes, "\n"),
	})
}

// receipt says that a run was admissible.
func (a *Authority) receipt(r *run, now time.Time) ([]byte, error) {
	return a.issue(r, now, api.ReceiptSchema, map[string]string{
		"channel": r.channel, "assurance": string(r.grant.agent.assurance), "isolated": strconv.FormatBool(r.isolated),
	})
}

func (a *Authority) issue(r *run, now time.Time, schema uint64, attributes map[string]string) ([]byte, error) {
	k, err := a.purposeKeys(now)
	if err != nil {
		return nil, err
	}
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
func (s *Session) reissue(b *ledger.Batch, c *caller) error {
	a := s.authority
	r := a.state.runs[c.run]
	if r.policy == a.state.policy.Hash {
		return nil
	}
	credential, err := a.credential(r, b.Now)
	if err != nil {
		return err
	}
	e := c.entry(ledger.CredentialIssued)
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
	proof := &api.Proof{Server: a.identity.History().Bytes()}
	return proof, a.ledger.Append(ctx, func(b *ledger.Batch) error {
		c := s.caller.Load()
		r, refusal := a.state.standing(c, b.Now)
		if refusal != nil {
			return refusal
		}
		for link := range r.grant.chain {
			proof.Chain = slices.Insert(proof.Chain, 0, link.link)
		}
		err := s.reissue(b, c)
		s.mu.Lock()
		defer s.mu.Unlock()
		proof.Credential, proof.Receipt = s.credential, s.receipt
		return err
	})
}
