package authority

import (
	"context"
	"crypto/hmac"
	"sync"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/secrets"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file stores secrets, reads those that are in outside stores, and opens a secret for the server's own use.

const (
	// refetchEvery is how often a secret in an outside store is read again.
	refetchEvery = time.Minute
	// outsideLife is for how long the last value of such a secret is used while reading fails.
	outsideLife = 5 * time.Minute
)

// A secretCache has what this node knows of secrets and the log does not.
type secretCache struct {
	mu       sync.Mutex
	readings map[string]*reading // by the name of the secret

	// values is replaced whole when a reading changes, so that a request needs no lock for it.
	values   atomic.Pointer[secrets.Fetched]
	detector atomic.Pointer[cachedDetector]
}

// A reading is what an outside store has said of one secret.
type reading struct {
	secretID    string       // of the secret as it was set
	value       vault.Sealed // has no Box until the secret has been read
	asked, read time.Time
}

// A cachedDetector finds the secrets as they were when two things were as they are here.
type cachedDetector struct {
	*vault.Detector
	lastSecret string
	values     *secrets.Fetched
}

func (c *secretCache) fetched() secrets.Fetched {
	if values := c.values.Load(); values != nil {
		return *values
	}
	return nil
}

// isDue reports whether a secret in an outside store should be read now.
func (c *secretCache) isDue(sec secrets.Secret, now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.readings[sec.Name]
	if r == nil || r.secretID != sec.ID {
		return true
	}
	age := now.Sub(r.asked).Abs()
	return age > refetchEvery || r.value.Box == nil && age > refetchEvery/6
}

// cacheSecret notes what an outside store has said. An empty value says that the store could not be read.
func (a *Authority) cacheSecret(st *state.State, name, from, value string, now time.Time) {
	sec, found := st.Secrets().Named(name)
	if !found || sec.From != from { // the secret has been set anew meanwhile
		return
	}
	c := &a.secrets
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.readings[name]
	if r == nil || r.secretID != sec.ID {
		r = &reading{secretID: sec.ID}
		c.readings[name] = r
	}
	r.asked = now
	before := r.value.ID
	if value != "" {
		r.read = now
		if id := a.vault.Tag("outside", name, value); id != r.value.ID {
			r.value = vault.Sealed{Name: name, ID: id, Box: a.vault.Seal(id, value)}
		}
	} else if now.Sub(r.read) > outsideLife {
		r.value = vault.Sealed{}
	}
	if r.value.ID != before {
		c.publishLocked()
	}
}

// dropReplaced forgets the values of the secrets that have been set anew, so that no old value stays in memory.
func (c *secretCache) dropReplaced(st *state.State) {
	if cached := c.detector.Load(); cached != nil && cached.lastSecret != st.Secrets().LastID() {
		c.detector.Store(nil)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for name, r := range c.readings {
		if sec, _ := st.Secrets().Named(name); sec.ID != r.secretID {
			delete(c.readings, name)
			c.publishLocked()
		}
	}
}

func (c *secretCache) publishLocked() {
	values := secrets.Fetched{}
	for _, r := range c.readings {
		values[r.secretID] = r.value
	}
	c.values.Store(&values)
}

// readSecrets reads the secrets in outside stores that are due.
func (a *Authority) readSecrets(ctx context.Context) {
	var due []secrets.Secret
	a.view(func(st *state.State) {
		a.secrets.dropReplaced(st)
		for sec := range st.Secrets().All {
			if sec.From != "" && a.secrets.isDue(sec, a.now()) {
				due = append(due, sec)
			}
		}
	})
	var wg sync.WaitGroup
	defer wg.Wait()
	for _, sec := range due {
		wg.Go(func() {
			value, err := a.config.Fetch(ctx, sec.From)
			if err != nil && ctx.Err() != nil {
				return // the secret stays due
			}
			if err != nil {
				a.log.Warn("could not read a secret from its store", "secret", sec.Name, "error", err)
			}
			a.view(func(st *state.State) { a.cacheSecret(st, sec.Name, sec.From, value, a.now()) })
		})
	}
}

// SetSecret stores a secret, or the secret's place in an outside store.
func (a *Authority) SetSecret(ctx context.Context, s *Signed[api.Secret], given *api.SecretValue) (*api.Result, error) {
	from, value := s.body.From, given.Value
	var stored secrets.Value
	switch {
	case from == "":
		stored.Box = a.vault.Seal(s.signer.SignOff.Hash(), value)
		stored.Signed = hmac.Equal([]byte(given.Commitment()), []byte(s.body.Commitment))
	case s.signer.Under.IsOwner(s.Person()): // nobody else may have the server read from a store
		value, stored.Unread = a.config.Fetch(ctx, from)
		stored.Signed = true
	}
	stored.Length = len(value)

	set := state.SetSecretTo(stored)
	setAndCache := func(st *state.State, b *entry.Batch, act state.Act[api.Secret]) (*api.Result, *problem.Problem) {
		result, refusal := set(st, b, act)
		if refusal == nil && from != "" {
			a.cacheSecret(st, act.Body.Name, from, value, b.Now)
		}
		return result, refusal
	}
	return enact(ctx, a, s, setAndCache)
}

// SecretFaults says which secrets cannot go where the policy sends them.
func (a *Authority) SecretFaults(*Reader) (faults []string) {
	a.view(func(st *state.State) { faults = st.Secrets().Faults() })
	return faults
}

// Detector returns the detector of every stored secret.
func (s *Session) Detector() (detector *vault.Detector) {
	a := s.authority
	a.view(func(st *state.State) {
		values, cached := a.secrets.values.Load(), a.secrets.detector.Load()
		if cached == nil || cached.lastSecret != st.Secrets().LastID() || cached.values != values {
			cached = &cachedDetector{Detector: a.newDetector(st), lastSecret: st.Secrets().LastID(), values: values}
			a.secrets.detector.Store(cached)
		}
		detector = cached.Detector
	})
	return detector
}

func (a *Authority) newDetector(st *state.State) *vault.Detector {
	var values []string
	for sec := range st.Secrets().All {
		value, _ := a.vault.Unseal(sec.Value(a.secrets.fetched())) // a secret that cannot be read is not sent either
		values = append(values, value)
	}
	return vault.NewDetector(values...)
}

// unseal returns a secret, if the secret may be sent to a destination. An empty name stands for no secret.
func (a *Authority) unseal(name, destination string) (value, id string, refusal *problem.Problem) {
	var sealed vault.Sealed
	a.view(func(st *state.State) { sealed, refusal = st.Secrets().For(name, destination, a.secrets.fetched()) })
	if refusal != nil || name == "" {
		return "", "", refusal
	}
	value, err := a.vault.Unseal(sealed)
	if err != nil {
		return "", "", problem.New(problem.Unavailable, "%v", err).
			Try("an owner must enter it again: behalf secret set %s", name)
	}
	return value, sealed.ID, nil
}

// sameSecret compares hashes, so that the time which it takes gives away not even a length.
func sameSecret(a, b string) bool { return vault.Equal(codec.Hash([]byte(a)), codec.Hash([]byte(b))) }
