package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
)

// An oauthSource gets access tokens by OAuth's client credentials grant.
type oauthSource struct {
	cache  tokenCache
	tool   string
	config *clientcredentials.Config
	client *http.Client
}

func newOAuthSource(tool *policy.Tool, secret string, others []string, transport *http.Transport) *oauthSource {
	spec := tool.Credential
	config := &clientcredentials.Config{
		ClientID:     spec.ClientID,
		ClientSecret: secret,
		TokenURL:     spec.TokenURL.String(),
		Scopes:       spec.Scopes,
	}
	if spec.Audience != "" {
		config.EndpointParams = url.Values{"audience": {spec.Audience}}
	}

	transport.DisableKeepAlives = true
	client := &http.Client{
		Transport: transport,
		Timeout:   30 * time.Second,
		// A redirect would carry the secret to where it was not pinned.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return &oauthSource{
		cache:  tokenCache{secrets: append(others, secret)},
		tool:   tool.Name,
		config: config,
		client: client,
	}
}

func (s *oauthSource) credential(permit *authority.Permit) (*credential, error) {
	return s.cache.get(permit.Context(), s.fetch)
}

func (s *oauthSource) fetch() (*token, error) {
	got, err := s.config.Token(context.WithValue(context.Background(), oauth2.HTTPClient, s.client))
	if err != nil {
		// The library's error quotes the reply, which may repeat the secret.
		what := "could not be reached, or gave no token"
		if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
			what = fmt.Sprint("answered with status ", refused.Response.StatusCode)
		}
		return nil, problem.New(problem.UpstreamFailed, "the token endpoint of the tool %s %s", s.tool, what).
			Try("an owner should check its token_url, client_id and secret")
	}

	t := bearer(&oauth.Token{Access: got.AccessToken})
	t.life = time.Hour
	if !got.Expiry.IsZero() {
		t.life = time.Until(got.Expiry)
	}
	return t, nil
}
