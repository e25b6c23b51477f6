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
	// scrubbedTokens is how many tokens are kept out of replies: earlier ones may still be valid.
	scrubbedTokens = 4
)

// A token is a credential that has been obtained, and that expires.
type token struct {
	credential
	hidden []string
	life   time.Duration
	// minAge, if it is set, replaces minTokenAge.
	minAge time.Duration
	// revoke is nil if its issuer has no way to.
	revoke func(context.Context) error
}

func bearer(t *oauth.Token) *token {
	return &token{credential: credential{header: "Authorization", value: "Bearer " + t.Access}, hidden: []string{t.Access}, life: t.Life()}
}

// A renewed is a token that is replaced before it expires. Those who ask meanwhile share one fetch.
type renewed struct {
	secrets []string // which replies could hold too
	fetches singleflight.Group

	mu             sync.Mutex
	tokens         []*token // the latest last
	failure        error
	fetched, renew time.Time
}

// kept returns the token or the failure that still stands, or neither.
func (r *renewed) kept() (*credential, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case !time.Now().Before(r.renew):
		return nil, nil
	case r.failure != nil:
		return nil, r.failure
	}
	return &r.tokens[len(r.tokens)-1].credential, nil
}

func (r *renewed) get(ctx context.Context, fetch func() (*token, error)) (*credential, error) {
	if c, err := r.kept(); c != nil || err != nil {
		return c, err
	}
	select {
	case result := <-r.fetches.DoChan("", func() (any, error) {
		if c, err := r.kept(); c != nil || err != nil {
			return c, err
		}
		// Round drops the monotonic reading, which stands still while a laptop sleeps.
		asked := time.Now().Round(0)
		t, err := fetch()
		return r.keep(t, err, asked)
	}):
		c, _ := result.Val.(*credential)
		return c, result.Err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (r *renewed) keep(t *token, err error, asked time.Time) (*credential, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failure = err; err != nil {
		// What a person can mend at once is tried again at once.
		if problem.Is(err, problem.UpstreamFailed) {
			r.renew = time.Now().Add(time.Second)
		}
		return nil, err
	}
	r.tokens = append(r.tokens[max(len(r.tokens)-scrubbedTokens+1, 0):], t)
	hidden := slices.Clone(r.secrets)
	for _, t := range r.tokens {
		hidden = append(hidden, t.hidden...)
	}
	t.scrubber, t.from = vault.NewScrubber(hidden...), r
	r.fetched, r.renew = asked, asked.Add(max(t.life*3/4, t.life-2*time.Minute))
	return &t.credential, nil
}

// rejected says that the tool answered c with a 401.
func (r *renewed) rejected(c *credential) {
	r.mu.Lock()
	defer r.mu.Unlock()
	last := r.tokens[len(r.tokens)-1]
	if soonest := r.fetched.Add(cmp.Or(last.minAge, minTokenAge)); c == &last.credential && soonest.Before(r.renew) {
		r.renew = soonest
	}
}
