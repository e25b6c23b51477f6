package idp

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
)

// apiTokens are those for Okta's own APIs. Each job has one with its own scope, so that an
// organisation need grant only those that it uses.
type apiTokens struct {
	mu     sync.Mutex
	prover *jwt.Signer
	tokens map[string]apiToken
}

type apiToken struct {
	*oauth.Token
	renew time.Time
}

// org returns a URL of the Okta organisation. The issuer may be one of its custom servers.
func (p *Provider) org(path string) string {
	u, _ := url.Parse(p.issuer) // the policy has read it
	return u.Scheme + "://" + u.Host + path
}

func (p *Provider) prove(c *oauth.Call, claims map[string]any) error {
	claims["htm"], claims["htu"], claims["iat"], claims["jti"] = c.Method, c.URL, time.Now().Unix(), rand.Text()
	proof, err := p.api.prover.Prove(claims)
	c.Header.Set("DPoP", proof)
	return err
}

// apiToken always offers DPoP, which a new service app demands.
func (p *Provider) apiToken(ctx context.Context, client oauth.Client, scope string) (_ *oauth.Token, err error) {
	p.api.mu.Lock()
	defer p.api.mu.Unlock()
	if t := p.api.tokens[client.ID+" "+scope]; time.Now().Before(t.renew) {
		return t.Token, nil
	}
	if p.api.prover == nil {
		key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader) // it cannot fail
		p.api.prover, _ = jwt.NewSigner(key)
		p.api.tokens = map[string]apiToken{}
	}
	c := oauth.Call{Method: http.MethodPost, URL: p.org("/oauth2/v1/token"), Header: http.Header{}, Form: url.Values{"grant_type": {"client_credentials"}, "scope": {scope}}}
	var t *oauth.Token
	for claims := map[string]any{}; p.prove(&c, claims) == nil; {
		t, err = p.service.Token(ctx, client, c)
		refusal, _ := errors.AsType[*oauth.Error](err)
		if refusal == nil || refusal.Code != "use_dpop_nonce" || claims["nonce"] != nil {
			break
		}
		claims["nonce"] = refusal.Header.Get("Dpop-Nonce")
	}
	if err != nil || t == nil {
		return nil, fmt.Errorf("asking Okta for a token with the scope %s: %w", scope, err)
	}
	p.api.tokens[client.ID+" "+scope] = apiToken{t, time.Now().Round(0).Add(t.Life() * 3 / 4)}
	return t, nil
}

// call makes one of Okta's API. Its path has %s for each of ids.
func (p *Provider) call(ctx context.Context, client oauth.Client, scope, route string, body, out any, ids ...string) error {
	t, err := p.apiToken(ctx, client, scope)
	if err != nil {
		return err
	}
	method, path, _ := strings.Cut(route, " ")
	for _, id := range ids {
		path = strings.Replace(path, "%s", url.PathEscape(id), 1)
	}
	c := oauth.Call{Method: method, URL: p.org(path), JSON: body, Bucket: route, Header: http.Header{"Authorization": {"Bearer " + t.Access}}}
	if strings.EqualFold(t.Type, "DPoP") {
		hash := sha256.Sum256([]byte(t.Access))
		c.Header.Set("Authorization", "DPoP "+t.Access)
		if err := p.prove(&c, map[string]any{"ath": base64.RawURLEncoding.EncodeToString(hash[:])}); err != nil {
			return err
		}
	}
	err = p.service.Do(ctx, c, out)
	if refusal, ok := errors.AsType[*oauth.Error](err); ok && refusal.Status == http.StatusUnauthorized {
		p.api.mu.Lock()
		defer p.api.mu.Unlock()
		delete(p.api.tokens, client.ID+" "+scope)
	}
	return err
}

// Risk reads an account's level.
func (p *Provider) Risk(ctx context.Context, client oauth.Client, subject string) (policy.Risk, error) {
	var reply struct {
		Level string `json:"riskLevel"`
	}
	if err := p.call(ctx, client, "okta.userRisk.read", "GET /api/v1/users/%s/risk", nil, &reply, subject); err != nil {
		return policy.UnknownRisk, err
	}
	if level := strings.ToLower(reply.Level); slices.Contains(policy.Risks(), level) {
		return policy.Risk(level), nil
	}
	return policy.UnknownRisk, fmt.Errorf("it gave the unknown level %q", text.Clip(reply.Level, 32))
}

// ErrRejected says that the person turned a confirmation down.
var ErrRejected = errors.New("it was rejected on the person's device")

var errUnanswered = errors.New("it was not answered in time")

// pollEvery is the pause between two polls, unless the IdP names another.
const pollEvery = 5 * time.Second

// Push sends a push to an account's Okta Verify, and returns nil once it is accepted.
func (p *Provider) Push(ctx context.Context, client oauth.Client, subject string) error {
	const scope, factor = "okta.users.manage okta.users.read", "/api/v1/users/%s/factors/%s"
	type enrolled struct {
		ID     string `json:"id"`
		Type   string `json:"factorType"`
		Status string `json:"status"`
	}
	var factors []enrolled
	if err := p.call(ctx, client, scope, "GET /api/v1/users/%s/factors", nil, &factors, subject); err != nil {
		return err
	}
	i := slices.IndexFunc(factors, func(f enrolled) bool { return f.Type == "push" && f.Status == "ACTIVE" })
	if i < 0 {
		return errors.New("the account has no Okta Verify that takes pushes")
	}
	var reply struct {
		Result string `json:"factorResult"`
		Links  struct {
			Poll struct {
				Href string `json:"href"`
			} `json:"poll"`
		} `json:"_links"`
	}
	if err := p.call(ctx, client, scope, "POST "+factor+"/verify", nil, &reply, subject, factors[i].ID); err != nil {
		return err
	}
	// Only its last segment is used, so that the token goes nowhere but to the organisation.
	transaction := reply.Links.Poll.Href[strings.LastIndexByte(reply.Links.Poll.Href, '/')+1:]
	for pause := time.Second / 4; reply.Result == "WAITING"; pause = min(2*pause, pollEvery) {
		if !oauth.Pause(ctx, pause) {
			// Or a late tap would look to the person like an approval.
			_ = p.call(context.WithoutCancel(ctx), client, scope, "DELETE "+factor+"/transactions/%s", nil, nil, subject, factors[i].ID, transaction)
			return errUnanswered
		}
		err := p.call(ctx, client, scope, "GET "+factor+"/transactions/%s", nil, &reply, subject, factors[i].ID, transaction)
		if err != nil && ctx.Err() == nil && !oauth.Passing(err) {
			return err
		}
	}
	switch reply.Result {
	case "SUCCESS":
		return nil
	case "REJECTED":
		return ErrRejected
	}
	return errUnanswered
}

// CIBA has the IdP show an account's device a message, and returns the ID token that it issues once that is accepted.
func (p *Provider) CIBA(ctx context.Context, client oauth.Client, subject, hint, message string) (string, error) {
	m, err := p.Metadata(ctx)
	if err != nil {
		return "", err
	}
	if m.Backchannel == "" {
		return "", errors.New("the IdP's metadata names no endpoint for CIBA")
	}
	deadline, _ := ctx.Deadline()
	seconds := fmt.Sprint(min(max(int(time.Until(deadline).Seconds()), 1), 300))
	var started struct {
		ID       string  `json:"auth_req_id"`
		Interval float64 `json:"interval"`
	}
	// Okta spells the expiry in its own way.
	form := url.Values{"scope": {"openid"}, "login_hint": {hint}, "binding_message": {message}, "request_expiry": {seconds}, "requested_expiry": {seconds}}
	if err := p.service.Post(ctx, client, oauth.Call{URL: m.Backchannel, Form: form}, &started); err != nil {
		return "", err
	}
	t, err := poll(ctx, &p.service, client, m.Token, url.Values{"grant_type": {"urn:openid:params:grant-type:ciba"}, "auth_req_id": {started.ID}}, started.Interval)
	if err != nil {
		return "", err
	}
	id, _, err := p.Verify(ctx, t.ID)
	if err == nil {
		err = id.Check(p.issuer, client.ID, p.now())
	}
	if err == nil && id.Subject != subject {
		err = errors.New("another account answered")
	}
	return t.ID, err
}

// poll asks a token endpoint until a person has answered.
func poll(ctx context.Context, s *oauth.Service, client oauth.Client, endpoint string, form url.Values, seconds float64) (*oauth.Token, error) {
	interval := pollEvery
	if seconds > 0 {
		interval = time.Duration(min(max(seconds, 1), 60) * float64(time.Second))
	}
	for oauth.Pause(ctx, interval) {
		t, err := s.Token(ctx, client, oauth.Call{URL: endpoint, Form: form})
		switch code := oauth.Code(err); {
		case code == "slow_down":
			interval += 5 * time.Second
		case code == "access_denied":
			return nil, ErrRejected
		case code == "expired_token":
			return nil, errUnanswered
		case code != "authorization_pending" && !oauth.Passing(err) && ctx.Err() == nil:
			return t, err
		}
	}
	return nil, errUnanswered
}

// Subscribe has Okta push its signals to endpoint, asks for a test event, and returns the audiences that they will name.
func (p *Provider) Subscribe(ctx context.Context, client oauth.Client, endpoint string) (audiences []string, tested bool, _ error) {
	var stream struct {
		jwt.Claims
		ID string `json:"stream_id"`
	}
	err := p.call(ctx, client, "ssf.manage", "POST /api/v1/ssf/stream", map[string]any{"events_requested": []string{sessionRevoked, credentialChange},
		"delivery": map[string]string{"method": "urn:ietf:rfc:8935", "endpoint_url": endpoint}, "format": "iss_sub"}, &stream)
	if err != nil {
		return nil, false, err
	}
	return stream.Audience, p.call(ctx, client, "ssf.manage", "POST /api/v1/ssf/stream/verification", map[string]string{"stream_id": stream.ID}, nil) == nil, nil
}
