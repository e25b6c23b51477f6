// Package fga asks a remote OpenFGA or Okta FGA store about relations.
package fga

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/policy"
)

const (
	// Timeout is for all the checks of one decision.
	Timeout   = 5 * time.Second
	maxCached = 1 << 17
)

// A Client asks the store of one policy version, with one secret.
type Client struct {
	store         *policy.RemoteStore
	secret        string
	checks, login oauth.Service

	mu    sync.Mutex
	cache map[string]answer

	tokenMu sync.Mutex
	token   string
	renew   time.Time
}

type answer struct {
	allowed bool
	until   time.Time
}

// New returns a Client that reaches each URL by the transport that it is given for it.
func New(store *policy.RemoteStore, secret string, transport func(*url.URL, policy.CA) *http.Transport) *Client {
	return &Client{store: store, secret: secret, cache: map[string]answer{},
		checks: oauth.Service{Transport: transport(store.URL, store.CA)}, login: oauth.Service{Transport: transport(store.Credential.TokenURL, store.CA)}}
}

// Check reports whether an edge holds.
func (c *Client) Check(ctx context.Context, e policy.Edge, roles []policy.Edge) (bool, error) {
	question, asked := policy.Question(e, roles), time.Now().Round(0)
	c.mu.Lock()
	known := c.cache[question]
	c.mu.Unlock()
	if asked.Before(known.until) {
		return known.allowed, nil
	}
	// The store's own cache could keep a relation alive for longer than the policy says.
	body := map[string]any{"tuple_key": e, "contextual_tuples": map[string]any{"tuple_keys": roles}, "consistency": "HIGHER_CONSISTENCY"}
	if c.store.Model != "" {
		body["authorization_model_id"] = c.store.Model
	}
	call := oauth.Call{URL: c.store.URL.JoinPath("stores", c.store.Store, "check").String(), JSON: body}
	if token, err := c.bearer(ctx); err != nil {
		return false, fmt.Errorf("at its token endpoint, %w", err)
	} else if token != "" {
		call.Header = http.Header{"Authorization": {"Bearer " + token}}
	}
	var reply struct {
		Allowed bool `json:"allowed"`
	}
	if err := c.checks.Do(ctx, call, &reply); err != nil {
		if refusal, ok := errors.AsType[*oauth.Error](err); ok && refusal.Status == http.StatusUnauthorized {
			c.forgetToken()
		}
		return false, err
	}
	if c.store.Cache > 0 {
		c.mu.Lock()
		defer c.mu.Unlock()
		if len(c.cache) >= maxCached {
			clear(c.cache)
		}
		c.cache[question] = answer{reply.Allowed, asked.Add(c.store.Cache)}
	}
	return reply.Allowed, nil
}

func (c *Client) bearer(ctx context.Context) (string, error) {
	spec := c.store.Credential
	if spec.Form != policy.OAuth {
		return c.secret, nil
	}
	c.tokenMu.Lock()
	defer c.tokenMu.Unlock()
	if time.Now().Before(c.renew) {
		return c.token, nil
	}
	// Okta FGA takes the secret in the form, as OpenFGA's own SDKs send it.
	form := url.Values{"grant_type": {"client_credentials"}, "client_secret": {c.secret}, "audience": {spec.Audience}, "scope": {strings.Join(spec.Scopes, " ")}}
	maps.DeleteFunc(form, func(_ string, values []string) bool { return values[0] == "" })
	t, err := c.login.Token(ctx, oauth.Client{ID: spec.ClientID}, oauth.Call{URL: spec.TokenURL.String(), Form: form})
	if err == nil {
		c.token, c.renew = t.Access, time.Now().Round(0).Add(t.Life()*3/4)
	}
	return c.token, err
}

// forgetToken has a new one fetched, though not at once: the store may refuse them all.
func (c *Client) forgetToken() {
	c.tokenMu.Lock()
	defer c.tokenMu.Unlock()
	if soon := time.Now().Add(5 * time.Second); soon.Before(c.renew) {
		c.renew = soon
	}
}
