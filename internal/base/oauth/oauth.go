// Package oauth calls authorization servers and the APIs beside them.
//
// It follows no redirect, bounds each reply, and keeps to a server's rate limits. Its
// errors repeat nothing that was sent.
package oauth

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	mrand "math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
)

// Grant types and token types.
const (
	TokenExchange = "urn:ietf:params:oauth:grant-type:token-exchange"
	JWTBearer     = "urn:ietf:params:oauth:grant-type:jwt-bearer"
	TokenType     = "urn:ietf:params:oauth:token-type:"
	// AssertionType is that of private_key_jwt.
	AssertionType = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
)

const (
	maxReply = 1 << 20
	timeout  = 20 * time.Second
)

// A Service is one server, with what is known of its rate limits.
type Service struct {
	Transport http.RoundTripper
	limits    limits
}

// An Error is a server's refusal.
type Error struct {
	Status int
	// Code is OAuth's error, or what the server has for one.
	Code, Description string
	// Wait is set if it is a matter of a rate limit.
	Wait   time.Duration
	Header http.Header
}

func (e *Error) Error() string {
	if e.Wait > 0 {
		return "its rate limit is used up for the next " + text.Duration(e.Wait)
	}
	return strings.TrimRight(fmt.Sprintf("it answered with status %d: %s: %s", e.Status, e.Code, e.Description), ": ")
}

// Code returns that of the Error within err, or "".
func Code(err error) string {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return ""
}

// A Call is one request.
type Call struct {
	Method, URL string // the default is GET, or POST if there is a body
	Header      http.Header
	Form        url.Values
	JSON        any
	// Bucket names the rate limit that it counts against. The default is its URL.
	Bucket string
	// Refusal, if set, reads a refusal that is not in JSON.
	Refusal func(body []byte) (code, description string)

	secrets []string // beside those that can be seen in it
}

func (c *Call) request(ctx context.Context) (*http.Request, error) {
	body, contentType := []byte(c.Form.Encode()), "application/x-www-form-urlencoded"
	if c.JSON != nil {
		var err error
		if body, err = codec.Marshal(c.JSON); err != nil {
			return nil, err
		}
		contentType = "application/json"
	}
	req, err := http.NewRequestWithContext(ctx, c.Method, c.URL, bytes.NewReader(body))
	if err != nil {
		return nil, errors.New("its URL is not valid")
	}
	if len(body) > 0 {
		req.Method = cmp.Or(c.Method, http.MethodPost)
		req.Header.Set("Content-Type", contentType)
	}
	req.Header.Set("Accept", "application/json")
	for name, values := range c.Header {
		req.Header[name] = values
	}
	return req, nil
}

// Send makes a call, and returns the body and the header of a reply that is no refusal.
func (s *Service) Send(ctx context.Context, c Call) ([]byte, http.Header, error) {
	bucket := cmp.Or(c.Bucket, c.URL)
	if wait := s.limits.wait(bucket); wait > 0 {
		return nil, nil, &Error{Status: http.StatusTooManyRequests, Wait: wait}
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := c.request(ctx)
	if err != nil {
		return nil, nil, err
	}
	reply, err := s.Transport.RoundTrip(req)
	if err != nil {
		return nil, nil, fmt.Errorf("it could not be reached (%s)", c.scrub(err.Error()))
	}
	defer reply.Body.Close()
	s.limits.note(bucket, reply)
	body, err := io.ReadAll(io.LimitReader(reply.Body, maxReply+1))
	switch {
	case err != nil || len(body) > maxReply:
		return nil, nil, errors.New("its reply broke off, or is too long")
	case reply.StatusCode/100 == 2:
		return body, reply.Header, nil
	case reply.StatusCode == http.StatusTooManyRequests:
		return nil, nil, &Error{Status: reply.StatusCode, Wait: max(s.limits.wait(bucket), time.Second)}
	}
	if c.Refusal == nil {
		c.Refusal = jsonRefusal
	}
	code, description := c.Refusal(body)
	return nil, nil, &Error{Status: reply.StatusCode, Code: c.scrub(code), Description: c.scrub(description), Header: reply.Header}
}

// scrub makes a server's words safe to pass on. They may quote the request.
func (c *Call) scrub(words string) string {
	secrets := append([]string{c.Header.Get("Authorization")}, c.secrets...)
	for name := range c.Form {
		if lower := strings.ToLower(name); strings.HasSuffix(lower, "token") || strings.HasSuffix(lower, "assertion") || strings.HasSuffix(lower, "secret") {
			secrets = append(secrets, c.Form.Get(name))
		}
	}
	kept := strings.Fields(vault.NewScrubber(secrets...).String(words))
	for i, word := range kept {
		if strings.Contains(word, "eyJ") { // a piece of a JWT
			kept[i] = "(token)"
		}
	}
	return text.Escape(text.Clip(strings.Join(kept, " "), 300))
}

// jsonRefusal reads the forms of OAuth, Okta, Google and OpenFGA.
func jsonRefusal(body []byte) (code, description string) {
	var fields map[string]any
	_ = codec.UnmarshalLoose(body, &fields) // the status says enough
	if inner, ok := fields["error"].(map[string]any); ok {
		fields = inner
	}
	first := func(names ...string) string {
		for _, name := range names {
			if s, ok := fields[name].(string); ok {
				return s
			}
		}
		return ""
	}
	return first("error", "errorCode", "status", "code"), first("error_description", "errorSummary", "message")
}

// Do makes a call, and decodes its reply into out, unless that is nil.
func (s *Service) Do(ctx context.Context, c Call, out any) error {
	body, _, err := s.Send(ctx, c)
	if err == nil && out != nil && codec.UnmarshalLoose(body, out) != nil {
		return errors.New("its reply is not the JSON that was expected")
	}
	return err
}

// A Client is a registration at an authorization server. With neither a Secret nor a
// Signer it is a public one.
type Client struct {
	ID, Secret string
	Signer     *jwt.Signer
}

// Post sends a form as client.
func (s *Service) Post(ctx context.Context, client Client, c Call, out any) error {
	form, header := url.Values{}, http.Header{}
	maps.Copy(form, c.Form)
	maps.Copy(header, c.Header)
	switch {
	case client.Secret != "":
		(&http.Request{Header: header}).SetBasicAuth(url.QueryEscape(client.ID), url.QueryEscape(client.Secret))
		c.secrets = []string{client.Secret}
	case client.Signer != nil:
		// An assertion is good for one request, so a retry signs anew.
		now := time.Now()
		assertion, err := client.Signer.Sign("JWT", map[string]any{"iss": client.ID, "sub": client.ID, "aud": c.URL, "jti": rand.Text(),
			"iat": now.Add(-Backdate).Unix(), "exp": now.Add(2 * time.Minute).Unix()})
		if err != nil {
			return errors.New("the key that authenticates to it did not sign")
		}
		form.Set("client_assertion_type", AssertionType)
		form.Set("client_assertion", assertion)
		fallthrough
	case client.ID != "":
		form.Set("client_id", client.ID)
	}
	c.Form, c.Header = form, header
	return s.Do(ctx, c, out)
}

// Backdate is taken from the iat of what we sign, which some servers refuse if it is ahead of their clock.
const Backdate = 10 * time.Second

// A Token is a token endpoint's answer.
type Token struct {
	Access     string  `json:"access_token"`
	Type       string  `json:"token_type"`
	IssuedType string  `json:"issued_token_type"`
	ID         string  `json:"id_token"`
	Refresh    string  `json:"refresh_token"`
	Seconds    float64 `json:"expires_in"`
}

// Life returns for how long the token may be used. One that does not say is taken to last five minutes.
func (t *Token) Life() time.Duration {
	return time.Duration(cmp.Or(min(t.Seconds, 24*3600), 300) * float64(time.Second))
}

// Token asks a token endpoint for an access token.
func (s *Service) Token(ctx context.Context, client Client, c Call) (*Token, error) {
	t := new(Token)
	err := s.Post(ctx, client, c, t)
	if err == nil && (t.Access == "" || !httpguts.ValidHeaderFieldValue(t.Access)) {
		err = errors.New("its reply holds no usable token")
	}
	return t, err
}

// Retry calls try up to three times, while it fails with a fault of the server or with one of codes.
func Retry(ctx context.Context, try func() error, codes ...string) (err error) {
	for pause := 200 * time.Millisecond; ; pause *= 4 {
		err = try()
		e, ok := errors.AsType[*Error](err)
		if !ok || pause > time.Second || e.Status < 500 && !slices.Contains(codes, e.Code) && (e.Wait == 0 || e.Wait > 3*time.Second) {
			return err
		}
		if !Pause(ctx, max(e.Wait, pause+mrand.N(pause))) {
			return err
		}
	}
}

// Pause waits, and reports whether ctx has outlasted the wait.
func Pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// Passing reports whether err is a rate limit or a fault of the server, which waiting may mend.
func Passing(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && (e.Wait > 0 || e.Status >= 500)
}

// Revoke gives an access token back, as RFC 7009 has it.
func (s *Service) Revoke(ctx context.Context, client Client, endpoint, token string) error {
	return Retry(ctx, func() error {
		return s.Post(ctx, client, Call{URL: endpoint, Form: url.Values{"token": {token}, "token_type_hint": {"access_token"}}}, nil)
	})
}
