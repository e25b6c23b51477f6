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
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/signoff"
	"github.com/behalf-iam/behalf/internal/text"
)

// A Login is the command line's way to have a person log in.
type Login struct {
	api.IdP
	Transport http.RoundTripper
	// Visit sends the person to a page. If Paste is set, their browser is on another machine, and
	// Paste returns the address that it was sent back to. The device flow would be neater, but
	// it has no nonce, and so could not sign a statement.
	Visit func(address string)
	Paste func() (string, error)
}

// Sign has the person log in afresh for a statement. With offline, it also asks for a refresh token.
func (l *Login) Sign(ctx context.Context, statement string, offline bool) (so *signoff.SignOff, refresh string, err error) {
	ctx, cancel := context.WithTimeout(ctx, signoff.MaxAge)
	defer cancel()
	service := &oauth.Service{Transport: l.Transport}
	m, err := service.Discover(ctx, l.Issuer, oauth.OpenID)
	if err != nil {
		return nil, "", problem.New(problem.Unavailable, "the IdP at %s was asked for its endpoints, and %v", l.Issuer, err).
			Try("check idp.issuer in people.yaml; meanwhile, --ssh-key signs with a key that it lists")
	}
	so = &signoff.SignOff{Statement: statement}
	// Okta's Classic Engine takes a max_age of 0 for none, so prompt says it again.
	ask := url.Values{"scope": {"openid " + strings.Join(l.Scopes, " ")}, "nonce": {so.Hash()}, "max_age": {"0"}, "prompt": {"login"}, "acr_values": {l.WantedACR()}}
	if offline {
		ask.Set("scope", ask.Get("scope")+" offline_access")
		ask.Set("prompt", "login consent")
	}
	t, err := l.code(ctx, service, m, ask)
	if err == nil && t.ID == "" {
		err = errors.New("it issued no ID token")
	}
	if err != nil {
		return nil, "", fmt.Errorf("logging in at %s: %w", l.Issuer, err)
	}
	so.IDToken = t.ID
	return so, t.Refresh, nil
}

func (l *Login) code(ctx context.Context, service *oauth.Service, m *oauth.Metadata, ask url.Values) (*oauth.Token, error) {
	redirect, err := url.Parse(l.Redirect)
	page, badPage := url.Parse(m.Authorization)
	if err != nil || badPage != nil || page.Host == "" || !policy.IsLoopback(redirect.Hostname()) {
		return nil, errors.New("it has no page to log in at, or the redirect is not on loopback")
	}
	state, verifier, answers := rand.Text(), oauth2.GenerateVerifier(), make(chan url.Values, 1)
	if l.Paste == nil {
		stop, err := listen(redirect, state, answers)
		if err != nil {
			return nil, fmt.Errorf("the browser cannot come back (%w): finish any other login, or use behalf login --no-browser", err)
		}
		defer stop()
	} else if redirect.Port() == "0" {
		redirect.Host = net.JoinHostPort(redirect.Hostname(), "7472") // browsers refuse the port 0
	}
	query := page.Query()
	maps.Copy(query, ask)
	maps.Copy(query, url.Values{"response_type": {"code"}, "client_id": {l.ClientID}, "redirect_uri": {redirect.String()}, "state": {state},
		"code_challenge": {oauth2.S256ChallengeFromVerifier(verifier)}, "code_challenge_method": {"S256"}})
	page.RawQuery = query.Encode()
	if l.Visit(page.String()); l.Paste != nil {
		pasted, err := l.Paste()
		back, malformed := url.Parse(pasted)
		if err != nil || malformed != nil || back.Query().Get("state") != state {
			return nil, cmp.Or(err, errors.New("that is not the whole address at which this login ended"))
		}
		answers <- back.Query()
	}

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

// listen waits at redirect, whose port it fills in, for the browser that carries state.
func listen(redirect *url.URL, state string, answers chan<- url.Values) (stop func(), err error) {
	listener, err := net.Listen("tcp", redirect.Host)
	if err != nil {
		return nil, err
	}
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	redirect.Host = net.JoinHostPort(redirect.Hostname(), port)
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
	return func() {
		soon, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = server.Shutdown(soon) // a browser may hold a spare connection open
	}, nil
}
