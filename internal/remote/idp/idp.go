// Package idp talks to the identity provider: any that speaks OpenID Connect for logins,
// and Okta for risk, pushes and signals.
package idp

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/oauth"
)

const (
	// refetchEvery bounds how often a token that names an unknown key, which anyone can
	// send, makes us ask for the keys again.
	refetchEvery = 30 * time.Second
	retryAfter   = 2 * time.Second
)

// A Provider is the server's view of one IdP.
type Provider struct {
	issuer  string
	service oauth.Service
	now     func() time.Time

	known atomic.Pointer[published]

	fetching            sync.Mutex
	failed, lastRefetch time.Time
	fault               error

	api apiTokens
}

type published struct {
	*oauth.Metadata
	keys  []jwt.Key
	until time.Time
}

// New returns the Provider with that issuer.
func New(issuer string, transport http.RoundTripper, now func() time.Time) *Provider {
	return &Provider{issuer: issuer, service: oauth.Service{Transport: transport}, now: now}
}

// An Unreachable error says that the IdP did not answer as it should, and nothing of the token at hand.
type Unreachable struct{ error }

func (k *published) key(id string) *jwt.Key {
	for i := range k.keys {
		if k.keys[i].KeyID == id || id == "" && len(k.keys) == 1 {
			return &k.keys[i]
		}
	}
	return nil
}

// current returns what the IdP publishes. It asks again if that is old, or is not enough.
func (p *Provider) current(ctx context.Context, enough func(*published) bool) (*published, error) {
	if k := p.known.Load(); k != nil && p.now().Before(k.until) && enough(k) {
		return k, nil
	}
	p.fetching.Lock()
	defer p.fetching.Unlock()
	k, now := p.known.Load(), p.now()
	if k != nil && now.Before(k.until) {
		if enough(k) || now.Sub(p.lastRefetch) < refetchEvery {
			return k, nil
		}
		p.lastRefetch = now
	} else if now.Sub(p.failed) < retryAfter {
		return nil, p.fault
	}
	// A caller who hangs up must not use up the turn of the others.
	k, err := p.fetch(context.WithoutCancel(ctx), k)
	if err != nil {
		p.failed, p.fault = p.now(), Unreachable{fmt.Errorf("asking the IdP for its keys: %w", err)}
		return nil, p.fault
	}
	p.known.Store(k)
	return k, nil
}

func (p *Provider) fetch(ctx context.Context, before *published) (k *published, err error) {
	if k = new(published); before != nil && p.now().Before(before.until) {
		k.Metadata = before.Metadata
	} else if k.Metadata, err = p.service.Discover(ctx, p.issuer, oauth.OpenID, oauth.RFC8414); err != nil {
		return nil, err
	}
	body, header, err := p.service.Send(ctx, oauth.Call{URL: k.Keys})
	if err != nil {
		return nil, err
	}
	var set struct {
		Keys []jsontext.Value `json:"keys"`
	}
	_ = codec.UnmarshalLoose(body, &set) // the lack of keys is reported below
	for _, raw := range set.Keys {
		// One key of a type that is unknown here must not hide the others.
		if key := new(jwt.Key); key.UnmarshalJSON(raw) == nil && key.IsPublic() && key.Use != "enc" {
			k.keys = append(k.keys, jwt.Key{Key: key.Key, KeyID: key.KeyID, Algorithm: key.Algorithm})
		}
	}
	if len(k.keys) == 0 {
		return nil, errors.New("it lists no signing key")
	}
	life := time.Hour
	if m := regexp.MustCompile(`\bmax-age=(\d{1,9})`).FindStringSubmatch(header.Get("Cache-Control")); m != nil {
		seconds, _ := strconv.Atoi(m[1])
		life = min(max(time.Duration(seconds)*time.Second, time.Minute), 24*time.Hour)
	}
	k.until = p.now().Add(life)
	return k, nil
}

// Metadata says where the IdP's endpoints are.
func (p *Provider) Metadata(ctx context.Context) (*oauth.Metadata, error) {
	k, err := p.current(ctx, func(*published) bool { return true })
	if err != nil {
		return nil, err
	}
	return k.Metadata, nil
}

// Verify returns a token that one of the IdP's present keys has signed, and that key. It checks no claim.
func (p *Provider) Verify(ctx context.Context, raw string) (*jwt.Token, *jwt.Key, error) {
	t, err := jwt.Parse(raw)
	if err != nil {
		return nil, nil, err
	}
	k, err := p.current(ctx, func(k *published) bool { return k.key(t.KeyID) != nil })
	if err != nil {
		return t, nil, err
	}
	key := k.key(t.KeyID)
	if key == nil {
		return nil, nil, errors.New("it names a key that the IdP does not publish")
	}
	return t, key, t.Verify(key)
}
