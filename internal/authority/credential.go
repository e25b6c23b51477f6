package authority

import (
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/rand"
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
	return a.issue(r, now, api.CredentialSchema, map[string]string{
		"person": g.person, "delegator": g.person, "chain": g.Hash, "depth": "0", "scope": strings.Join(scopes, "\n"),
	})
}

// receipt says that a run was admissible.
func (a *Authority) receipt(r *run, now time.Time) ([]byte, error) {
	return a.issue(r, now, api.ReceiptSchema, map[string]string{
		"chain": r.grant.Hash, "channel": r.channel, "assurance": string(r.grant.agent.assurance), "isolated": strconv.FormatBool(r.isolated),
	})
}

func (a *Authority) issue(r *run, now time.Time, schema uint64, attributes map[string]string) ([]byte, error) {
	k, err := a.purposeKeys(now)
	if err != nil {
		return nil, err
	}
	p, history := a.state.policy, r.grant.agent.history
	attributes["agent"], attributes["run"] = r.grant.Agent, r.id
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
func (a *Authority) reissue(b *ledger.Batch, c *caller) error {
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
	return nil
}
