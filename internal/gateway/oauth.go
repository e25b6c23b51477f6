package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
	"golang.org/x/sync/singleflight"

	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/vault"
)

const (
	// minTokenAge keeps an agent that provokes 401s from hammering the token endpoint.
	minTokenAge = 5 * time.Second
	// scrubbedTokens is how many tokens are kept out of replies: earlier ones may still be valid.
	scrubbedTokens = 4
)

// An oauthSource gets access tokens by OAuth's client credentials grant.
type oauthSource struct {
	tool    string
	secrets []string
	config  *clientcredentials.Config
	client  *http.Client
	fetches singleflight.Group

	mu             sync.Mutex
	current        *credential
	fetched, renew time.Time
	tokens         []string
}

func newOAuthSource(tool *policy.Tool, secret string, others []string, transport *http.Transport) *oauthSource {
	spec := tool.Credential
	config := &clientcredentials.Config{ClientID: spec.ClientID, ClientSecret: secret, TokenURL: spec.TokenURL.String(), Scopes: spec.Scopes}
	if spec.Audience != "" {
		config.EndpointParams = url.Values{"audience": {spec.Audience}}
	}
	transport.DisableKeepAlives = true
	return &oauthSource{tool: tool.Name, secrets: append(others, secret), config: config, client: &http.Client{
		Transport: transport, Timeout: 30 * time.Second,
		// A redirect would carry the secret to where it was not pinned.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

func (s *oauthSource) valid() *credential {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Now().Before(s.renew) {
		return s.current
	}
	return nil
}

func (s *oauthSource) credential(ctx context.Context) (*credential, error) {
	if c := s.valid(); c != nil {
		return c, nil
	}
	select {
	case result := <-s.fetches.DoChan("", func() (any, error) { return s.fetch() }):
		c, _ := result.Val.(*credential)
		return c, result.Err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (s *oauthSource) fetch() (*credential, error) {
	if c := s.valid(); c != nil {
		return c, nil
	}
	token, err := s.config.Token(context.WithValue(context.Background(), oauth2.HTTPClient, s.client))
	if err != nil {
		// The library's error quotes the reply, which may repeat the secret.
		what := "could not be reached, or gave no token"
		if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
			what = fmt.Sprint("answered with status ", refused.Response.StatusCode)
		}
		return nil, problem.New(problem.UpstreamFailed, "the token endpoint of the tool %s %s", s.tool, what).
			Try("an owner should check its token_url, client_id and secret")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tokens = append(s.tokens[max(len(s.tokens)-scrubbedTokens+1, 0):], token.AccessToken)
	s.current = &credential{header: "Authorization", value: "Bearer " + token.AccessToken,
		scrubber: vault.NewScrubber(slices.Concat(s.secrets, s.tokens)...)}
	// Round drops the monotonic reading, which stands still while a laptop sleeps.
	s.fetched = time.Now().Round(0)
	if s.renew = s.fetched.Add(time.Hour); !token.Expiry.IsZero() {
		s.renew = s.fetched.Add(token.Expiry.Sub(s.fetched) * 3 / 4)
	}
	return s.current, nil
}

func (s *oauthSource) rejected(c *credential) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if soonest := s.fetched.Add(minTokenAge); c == s.current && soonest.Before(s.renew) {
		s.renew = soonest
	}
}
