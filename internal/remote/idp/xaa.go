package idp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"

	josejwt "github.com/go-jose/go-jose/v4/jwt"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/policy"
)

const idJAG = oauth.TokenType + "id-jag"

// A SubjectToken shows the IdP for whom an ID-JAG is wanted. Type is id_token or refresh_token.
type SubjectToken struct{ Type, Value string }

// IDJAG gets one for a tool.
func (p *Provider) IDJAG(ctx context.Context, client oauth.Client, subject SubjectToken, c *policy.Credential) (*oauth.Token, error) {
	m, err := p.Metadata(ctx)
	if err != nil {
		return nil, err
	}
	form := url.Values{"grant_type": {oauth.TokenExchange}, "requested_token_type": {idJAG}, "audience": {c.Audience},
		"subject_token": {subject.Value}, "subject_token_type": {oauth.TokenType + subject.Type}}
	for name, value := range map[string]string{"resource": c.Resource, "scope": strings.Join(c.Scopes, " ")} {
		if value != "" {
			form.Set(name, value)
		}
	}
	var t *oauth.Token
	err = oauth.Retry(ctx, func() (err error) {
		t, err = p.service.Token(ctx, client, oauth.Call{URL: m.Token, Form: form})
		return err
	})
	// Okta's token_type is not to be relied on.
	if err == nil && t.IssuedType != idJAG {
		err = errors.New("what it issued is not an ID-JAG")
	}
	return t, err
}

// A Grant is an ID-JAG that is addressed to this server.
type Grant struct {
	*jwt.Token
	Key   *jwt.Key
	Email string
}

// ReadIDJAG checks one that the app with a client ID presents.
func (p *Provider) ReadIDJAG(ctx context.Context, c *policy.IdP, clientID, raw string) (*Grant, error) {
	t, key, err := p.Verify(ctx, raw)
	if err != nil {
		return nil, err
	}
	var claims struct {
		ClientID string           `json:"client_id"`
		Resource josejwt.Audience `json:"resource"`
		Binding  any              `json:"cnf"`
		Tenant   any              `json:"tenant"`
		Email    string           `json:"email"`
	}
	switch err := cmp.Or(t.Check(p.issuer, c.PublicURL, p.now()), t.Decode(&claims)); {
	case err != nil:
		return nil, err
	case t.Type != "oauth-id-jag+jwt" || t.ID == "" || t.Subject == "":
		return nil, errors.New("it is not an ID-JAG, with jti and sub")
	case claims.ClientID != clientID:
		return nil, errors.New("it was issued to another client")
	case claims.Binding != nil || claims.Tenant != nil:
		return nil, errors.New("it is bound to a key or a tenant, which this server does not support")
	}
	for _, resource := range claims.Resource {
		if strings.TrimSuffix(resource, "/") != c.PublicURL {
			return nil, fmt.Errorf("it is for a resource other than %s", c.PublicURL)
		}
	}
	return &Grant{t, key, claims.Email}, nil
}

// Service returns the way to the IdP, which knows its rate limits.
func (p *Provider) Service() *oauth.Service { return &p.service }

// Server returns the metadata of one of Okta's custom authorization servers, or for "" the IdP's own.
func (p *Provider) Server(ctx context.Context, id string) (*oauth.Metadata, error) {
	if id == "" {
		return p.Metadata(ctx)
	}
	return p.service.Discover(ctx, p.org("/oauth2/"+id), oauth.OpenID)
}
