package authority

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/fga"
	"github.com/behalf-iam/behalf/internal/remote/idp"
)

// This file holds the ways to the services that a policy names.

// remotes has the clients of the IdP and of the store of relations, each with what it was made for.
type remotes struct {
	mu       sync.Mutex
	idpName  string
	provider *idp.Provider

	store     *policy.RemoteStore
	secretID  string
	relations *fga.Client
}

// provider returns the client of an IdP. It keeps the IdP's keys and rate limits from one policy version to the next.
func (a *Authority) provider(c *policy.IdP) *idp.Provider {
	r := &a.remotes
	r.mu.Lock()
	defer r.mu.Unlock()
	if name := c.Issuer + c.PEM; r.idpName != name {
		r.idpName = name
		r.provider = idp.New(c.Issuer, a.config.Transport(c.URL, c.CA), a.now)
	}
	return r.provider
}

// client returns how to authenticate as a registration.
func (a *Authority) client(c *policy.IdP, r *policy.Registration) (client oauth.Client, err error) {
	client.ID = r.ClientID
	value, _, refusal := a.unseal(cmp.Or(r.Secret, r.Key), c.Destination(r))
	switch {
	case refusal != nil:
		return client, refusal
	case r.Secret != "":
		client.Secret = value
	case r.Key == "":
		client.Signer, err = a.OIDCKey()
	default:
		client.Signer, err = jwt.ParseSigner(value)
		if err != nil {
			err = problem.New(problem.Unavailable, "the secret %s cannot be used: %v", r.Key, err).
				Try("an owner must enter it again: behalf secret set %s", r.Key)
		}
	}
	return client, err
}

// OIDCKey returns the key that signs leases now.
func (a *Authority) OIDCKey() (*jwt.Signer, error) {
	signer, err := a.config.OIDCKey()
	if err != nil {
		a.log.Error("the server's OIDC key cannot be used", "error", err)
	}
	return signer, err
}

// relationsAsker returns the way to a store of relations for one decision, or nil if there is none.
func (a *Authority) relationsAsker(ctx context.Context, store *policy.RemoteStore) policy.AskFunc {
	if store == nil {
		return nil
	}
	deadline := time.Now().Add(fga.Timeout)
	return func(e policy.Edge, roles []policy.Edge) (bool, error) {
		ctx, cancel := context.WithDeadline(ctx, deadline)
		defer cancel()
		secret, id, refusal := a.unseal(store.Credential.Secret, store.Destination())
		if refusal != nil {
			return false, refusal
		}

		r := &a.remotes
		r.mu.Lock()
		if r.store != store || r.secretID != id {
			r.store, r.secretID = store, id
			r.relations = fga.New(store, secret, a.config.Transport)
		}
		client := r.relations
		r.mu.Unlock()
		return client.Check(ctx, e, roles)
	}
}
