package gateway

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file obtains tokens by way of the IdP. The calls for these tokens are never cancelled, since a token
// whose answer was not heard could not be revoked.

// xaaState spares the person's monthly quota. It needs no lock, since a holding runs one fetch at a time.
type xaaState struct {
	// grant is an ID-JAG, which is presented again while it lasts.
	grant   string
	expires time.Time
	// refusal is a final answer that was given to a fresh ID-JAG.
	refusal error
}

func revocable(t *oauth.Token, service *oauth.Service, client oauth.Client, endpoint string) *token {
	obtained := bearer(t)
	if endpoint != "" {
		obtained.revoke = func(ctx context.Context) error { return service.Revoke(ctx, client, endpoint, t.Access) }
	}
	return obtained
}

// crossApp has the IdP vouch for the person, and then has the tool's own authorization server issue a token.
func (s *federatedSource) crossApp(h *holding, permit *authority.Permit) (*token, error) {
	ctx := context.WithoutCancel(h.ctx)
	spec := &s.tool.Credential
	x := &h.xaa
	if x.refusal != nil {
		return nil, x.refusal
	}

	m, err := s.tokens.Discover(ctx, spec.Audience, oauth.RFC8414, oauth.OpenID)
	if err != nil {
		return nil, fmt.Errorf("asking %s for its endpoints: %w", spec.Audience, err)
	}
	client := oauth.Client{ID: spec.ClientID, Secret: s.secret}
	if s.secret == "" {
		if client.Signer, err = permit.OIDCKey(); err != nil {
			return nil, problem.From(err)
		}
	}

	for tries := 1; ; tries++ {
		if err := x.ensureGrant(ctx, permit); err != nil {
			return nil, err
		}
		form := url.Values{"grant_type": {oauth.JWTBearer}, "assertion": {x.grant}}
		got, err := s.tokens.Token(ctx, client, oauth.Call{URL: m.Token, Form: form})
		if err == nil {
			t := revocable(got, &s.tokens, client, m.Revocation)
			t.minAge = policy.MaxLease
			return s.track(h, permit, t), nil
		}
		if oauth.Code(err) == "invalid_grant" && tries == 1 {
			x.grant = ""
			continue
		}
		failure := fmt.Errorf("%s did not take the ID-JAG: %w", spec.Audience, err)
		if oauth.Code(err) != "" && !oauth.Passing(err) {
			x.refusal = failure
		}
		return nil, failure
	}
}

func (x *xaaState) ensureGrant(ctx context.Context, permit *authority.Permit) error {
	if x.grant != "" && time.Now().Before(x.expires) {
		return nil
	}

	provider, client, err := permit.Registration()
	if err != nil {
		return problem.From(err)
	}
	subject, err := permit.SubjectToken()
	if err != nil {
		return err
	}
	got, err := provider.IDJAG(ctx, client, subject, &permit.Tool.Credential)
	if err != nil {
		return fmt.Errorf("the IdP gave no ID-JAG: %w", err)
	}
	if err := permit.Obtained(client.ID, got); err != nil {
		return problem.From(err)
	}
	x.grant = got.Access
	x.expires = time.Now().Round(0).Add(got.Life() * 9 / 10)
	return nil
}

// asRegistration gets a token for the agent itself, by client credentials.
func (s *federatedSource) asRegistration(h *holding, permit *authority.Permit) (*token, error) {
	ctx := context.WithoutCancel(h.ctx)
	spec := &s.tool.Credential
	provider, client, err := permit.Registration()
	if err != nil {
		return nil, problem.From(err)
	}
	m, err := provider.Server(ctx, spec.Server)
	if err != nil {
		return nil, err
	}

	form := url.Values{"grant_type": {"client_credentials"}}
	if len(spec.Scopes) > 0 {
		form.Set("scope", strings.Join(spec.Scopes, " "))
	}
	got, err := provider.Service().Token(ctx, client, oauth.Call{URL: m.Token, Form: form})
	if err != nil {
		return nil, fmt.Errorf("the IdP gave no token: %w", err)
	}
	t := s.track(h, permit, revocable(got, provider.Service(), client, m.Revocation))
	if err := permit.Obtained(client.ID, got); err != nil {
		return nil, problem.From(err)
	}
	return t, nil
}
