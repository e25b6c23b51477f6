package authority

import (
	"context"

	"github.com/behalf-iam/behalf/internal/authority/internal/claims"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// reissue replaces an admitted run's credential, if a new policy has voided that credential.
func (s *Session) reissue(st *state.State, b *entry.Batch, c *state.Caller) error {
	r := st.Run(c.Run)
	voided := state.CheckVoided(st.Policy(), r.CredentialPolicy())
	if voided == nil {
		return nil
	}
	if s.issuer == nil { // only the run's own node can issue a credential
		return voided
	}
	// The keys are those that signed the receipt, so that one history verifies both.
	credential, err := s.issuer.sign(claims.Credential(st, r, b.Now))
	if err != nil {
		return err
	}
	e := c.Entry(entry.CredentialIssued)
	e.Credential = codec.Hash(credential)
	e.Expires = r.Expires()
	b.Add(e)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.credential = credential
	return nil
}

// Proof returns the run's credential and receipt, with the grants that those name.
func (s *Session) Proof(ctx context.Context) (*api.Proof, error) {
	p := new(api.Proof)
	return p, s.update(ctx, func(st *state.State, b *entry.Batch) error {
		c := s.caller.Load()
		chain, refusal := st.ChainProof(c, b.Now)
		if refusal != nil {
			return refusal
		}
		err := s.reissue(st, b, c)
		s.mu.Lock()
		defer s.mu.Unlock()
		*p = api.Proof{Chain: chain, Server: s.issuer.history.Bytes(), Credential: s.credential, Receipt: s.receipt}
		return err
	})
}
