package gateway

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
)

const (
	// minTokenAge keeps an agent that provokes 401s from hammering a token endpoint.
	minTokenAge = 5 * time.Second
	// scrubbedTokens is how many tokens are kept out of replies: earlier tokens may still be valid.
	scrubbedTokens = 4
)

// A token is a credential that has been obtained, and that expires.
type token struct {
	credential
	hidden []string // the parts of the token to keep out of replies
	life   time.Duration
	// minAge, if it is set, replaces minTokenAge.
	minAge time.Duration
	// revoke is nil if the token's issuer has no way to revoke it.
	revoke func(context.Context) error
}

func bearer(t *oauth.Token) *token {
	return &token{
		credential: credential{header: "Authorization", value: "Bearer " + t.Access},
		hidden:     []string{t.Access},
		life:       t.Life(),
	}
}

// A tokenCache keeps a token, and replaces it before it expires. Callers who ask meanwhile share one fetch.
type tokenCache struct {
	secrets []string // the stored secrets, which replies could hold too
	fetches singleflight.Group

	mu      sync.Mutex
	tokens  []*token // the latest last
	failure error
	fetched time.Time // when the latest token was asked for
	renew   time.Time // when the latest token, or the failure, stops standing
}

// kept returns the token or the failure that still stands, or neither.
func (tc *tokenCache) kept() (*credential, error) {
	tc.mu.Lock()
	defer tc.mu.Unlock()
	switch {
	case !time.Now().Before(tc.renew):
		return nil, nil
	case tc.failure != nil:
		return nil, tc.failure
	}
	return &tc.tokens[len(tc.tokens)-1].credential, nil
}

// get returns the token that is kept, or else calls fetch for a new token.
func (tc *tokenCache) get(ctx context.Context, fetch func() (*token, error)) (*credential, error) {
	if c, err := tc.kept(); c != nil || err != nil {
		return c, err
	}

	fetched := tc.fetches.DoChan("", func() (any, error) {
		if c, err := tc.kept(); c != nil || err != nil {
			return c, err
		}
		// Round drops the monotonic reading, which stands still while a laptop sleeps.
		asked := time.Now().Round(0)
		t, err := fetch()
		return tc.keep(t, err, asked)
	})
	select {
	case result := <-fetched:
		c, _ := result.Val.(*credential)
		return c, result.Err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (tc *tokenCache) keep(t *token, err error, asked time.Time) (*credential, error) {
	tc.mu.Lock()
	defer tc.mu.Unlock()
	tc.failure = err
	if err != nil {
		// What a person can mend at once is tried again at once.
		if problem.Is(err, problem.UpstreamFailed) {
			tc.renew = time.Now().Add(time.Second)
		}
		return nil, err
	}

	tc.tokens = append(tc.tokens[max(len(tc.tokens)-scrubbedTokens+1, 0):], t)
	hidden := slices.Clone(tc.secrets)
	for _, t := range tc.tokens {
		hidden = append(hidden, t.hidden...)
	}
	t.scrubber = vault.NewScrubber(hidden...)
	t.from = tc
	tc.fetched = asked
	tc.renew = asked.Add(max(t.life*3/4, t.life-2*time.Minute))
	return &t.credential, nil
}

// rejected says that the tool answered c with a 401.
func (tc *tokenCache) rejected(c *credential) {
	tc.mu.Lock()
	defer tc.mu.Unlock()
	last := tc.tokens[len(tc.tokens)-1]
	soonest := tc.fetched.Add(cmp.Or(last.minAge, minTokenAge))
	if c == &last.credential && soonest.Before(tc.renew) {
		tc.renew = soonest
	}
}
