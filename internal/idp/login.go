package idp

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"github.com/behalf-iam/behalf/internal/api"
	"github.com/behalf-iam/behalf/internal/oauth"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/signoff"
	"github.com/behalf-iam/behalf/internal/text"
)

// A Login is the command line's way to have a person log in.
type Login struct {
	api.IdP
	Transport http.RoundTripper
	// Device picks the flow in which the browser is on another machine.
	Device bool
	// Visit tells the person where to go. The code is empty unless they must compare or type one.
	Visit func(address, code string)
}

// Sign has the person log in afresh for a statement. With offline, it also asks for a refresh token.
func (l *Login) Sign(ctx context.Context, statement string, offline bool) (so *signoff.SignOff, refresh string, err error) {
	ctx, cancel := context.WithTimeout(ctx, signoff.MaxAge)
	defer cancel()
	service := &oauth.Service{Transport: l.Transport}
	m, err := service.Discover(ctx, l.Issuer, oauth.OpenID)
	if err != nil {
		return nil, "", fmt.Errorf("asking %s for its endpoints: %w", l.Issuer, err)
	}
	so = &signoff.SignOff{Statement: statement}
	// Okta's Classic Engine takes a max_age of 0 for none, so prompt says it again.
	ask := url.Values{"scope": {"openid " + strings.Join(l.Scopes, " ")}, "nonce": {so.Hash()}, "max_age": {"0"}, "prompt": {"login"}, "acr_values": {l.WantedACR()}}
	if offline {
		ask.Set("scope", ask.Get("scope")+" offline_access")
		ask.Set("prompt", "login consent")
	}
	flow := l.code
	if l.Device {
		flow = l.device
	}
	t, err := flow(ctx, service, m, ask)
	if err == nil && t.ID == "" {
		err = errors.New("it issued no ID token")
	}
	if err != nil {
		return nil, "", fmt.Errorf("logging in at %s: %w", l.Issuer, err)
	}
	so.IDToken = t.ID
	return so, t.Refresh, nil
}

func (l *Login) device(ctx context.Context, service *oauth.Service, m *oauth.Metadata, ask url.Values) (*oauth.Token, error) {
	if m.Device == "" {
		return nil, errors.New("it has no device flow")
	}
	var started struct {
		Code     string  `json:"device_code"`
		UserCode string  `json:"user_code"`
		URI      string  `json:"verification_uri"`
		Complete string  `json:"verification_uri_complete"`
		Interval float64 `json:"interval"`
	}
	client := oauth.Client{ID: l.ClientID}
	if err := service.Post(ctx, client, oauth.Call{URL: m.Device, Form: ask}, &started); err != nil {
		return nil, err
	}
	l.Visit(cmp.Or(started.Complete, started.URI), cmp.Or(started.UserCode, "none"))
	return poll(ctx, service, client, m.Token, url.Values{"grant_type": {"urn:ietf:params:oauth:grant-type:device_code"}, "device_code": {started.Code}}, started.Interval)
}

func (l *Login) code(ctx context.Context, service *oauth.Service, m *oauth.Metadata, ask url.Values) (*oauth.Token, error) {
	redirect, err := url.Parse(l.Redirect)
	page, badPage := url.Parse(m.Authorization)
	if err != nil || badPage != nil || page.Host == "" || !policy.IsLoopback(redirect.Hostname()) {
		return nil, errors.New("it has no page to log in at, or the redirect is not on loopback")
	}
	listener, err := net.Listen("tcp", redirect.Host)
	if err != nil {
		return nil, fmt.Errorf("the browser cannot come back (%w): finish any other login, or use behalf login --device", err)
	}
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	redirect.Host = net.JoinHostPort(redirect.Hostname(), port)

	state, verifier, answers := rand.Text(), oauth2.GenerateVerifier(), make(chan url.Values, 1)
	server := &http.Server{ReadHeaderTimeout: 10 * time.Second, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Any page can send a browser here, so a stranger's answer must not end the wait.
		if r.URL.Query().Get("state") != state {
			http.NotFound(w, r)
			return
		}
		select {
		case answers <- r.URL.Query():
		default:
		}
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		fmt.Fprintln(w, "You can close this page: behalf goes on in your terminal.")
	})}
	go server.Serve(listener) //nolint:errcheck // it ends only by the Shutdown below
	defer func() {
		soon, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = server.Shutdown(soon) // a browser may hold a spare connection open
	}()

	query := page.Query()
	maps.Copy(query, ask)
	maps.Copy(query, url.Values{"response_type": {"code"}, "client_id": {l.ClientID}, "redirect_uri": {redirect.String()}, "state": {state},
		"code_challenge": {oauth2.S256ChallengeFromVerifier(verifier)}, "code_challenge_method": {"S256"}})
	page.RawQuery = query.Encode()
	l.Visit(page.String(), "")

	select {
	case <-ctx.Done():
		return nil, errUnanswered
	case answer := <-answers:
		if answer.Has("error") {
			return nil, fmt.Errorf("it refused: %s", text.Clip(answer.Get("error")+" "+answer.Get("error_description"), 300))
		} else if answer.Has("iss") && answer.Get("iss") != l.Issuer {
			return nil, errors.New("another issuer answered")
		}
		return service.Token(ctx, oauth.Client{ID: l.ClientID}, oauth.Call{URL: m.Token, Form: url.Values{"grant_type": {"authorization_code"},
			"code": {answer.Get("code")}, "redirect_uri": {redirect.String()}, "code_verifier": {verifier}}})
	}
}
