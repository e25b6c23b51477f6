package oauth

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// The well-known names of an issuer's metadata.
const (
	OpenID  = "/.well-known/openid-configuration"
	RFC8414 = "/.well-known/oauth-authorization-server"
)

// Metadata says where an authorization server's endpoints are.
type Metadata struct {
	Issuer        string `json:"issuer"`
	Authorization string `json:"authorization_endpoint"`
	Token         string `json:"token_endpoint"`
	Backchannel   string `json:"backchannel_authentication_endpoint"`
	Revocation    string `json:"revocation_endpoint"`
	Keys          string `json:"jwks_uri"`
}

// Discover fetches an issuer's metadata, under the first of the well-known names that it has.
func (s *Service) Discover(ctx context.Context, issuer string, names ...string) (m *Metadata, err error) {
	u, err := url.Parse(issuer)
	if err != nil {
		return nil, errors.New("the issuer is not a URL")
	}
	for _, name := range names {
		at, path := *u, strings.TrimSuffix(u.Path, "/")
		if at.Path = path + name; name == RFC8414 {
			at.Path = name + path
		}
		m = new(Metadata)
		if err = s.Do(ctx, Call{URL: at.String()}, m); err == nil {
			return m, m.check(issuer, u)
		}
	}
	return nil, err
}

func (m *Metadata) check(issuer string, own *url.URL) error {
	if m.Issuer != issuer {
		return fmt.Errorf("it calls itself %q, where the policy has %s", text.Clip(m.Issuer, 200), issuer)
	}
	for _, endpoint := range []string{m.Authorization, m.Token, m.Backchannel, m.Revocation, m.Keys} {
		if u, err := url.Parse(endpoint); endpoint != "" && (err != nil || u.Scheme != "https" && (u.Scheme != own.Scheme || u.Host != own.Host)) {
			return errors.New("its metadata names an endpoint without TLS")
		}
	}
	return nil
}
