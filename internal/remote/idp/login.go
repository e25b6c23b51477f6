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

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Login is the way to have a person log in.
type Login struct {
	api.IdP
	Transport http.RoundTripper
	// For Sign, Visit sends the person to a page. If Paste is set, their browser is on another machine, and
	// Paste returns the address that it was sent back to. The device flow would be neater, but
	// it has no nonce, and so could not sign a statement.
	Visit func(address string)
	Paste func() (string, error)
}

// An Attempt is one login, for one statement. Only whoever began it may know its Verifier.
type Attempt struct {
	Statement, Redirect, State, Verifier string
	// Offline asks for a refresh token too.
	Offline bool
}

func (l *Login) discover(ctx context.Context) (*oauth.Service, *oauth.Metadata, error) {
	service := &oauth.Service{Transport: l.Transport}
	m, err := service.Discover(ctx, l.Issuer, oauth.OpenID)
	if err != nil {
		return nil, nil, problem.New(problem.Unavailable, "the IdP at %s was asked for its endpoints, and %v", l.Issuer, err).
			Try("check idp.issuer in people.yaml; meanwhile, --ssh-key signs with a key that it lists")
	}
	return service, m, nil
}

// Begin returns the address of the page at which the person is to log in afresh.
func (l *Login) Begin(ctx context.Context, a *Attempt) (string, error) {
	_, m, err := l.discover(ctx)
	if err != nil {
		return "", err
	}
	page, err := url.Parse(m.Authorization)
	if err != nil || page.Host == "" || page.Scheme != "https" && page.Scheme != "http" {
		return "", l.failed(errors.New("it has no page to log in at"))
	}
	query := page.Query()
	// Okta's Classic Engine takes a max_age of 0 for none, so prompt says it again.
	maps.Copy(query, url.Values{"scope": {"openid " + strings.Join(l.Scopes, " ")}, "nonce": {codec.Hash([]byte(a.Statement))}, "max_age": {"0"}, "prompt": {"login"},
		"acr_values": {l.WantedACR()}, "response_type": {"code"}, "client_id": {l.ClientID}, "redirect_uri": {a.Redirect}, "state": {a.State},
		"code_challenge": {oauth2.S256ChallengeFromVerifier(a.Verifier)}, "code_challenge_method": {"S256"}})
	if a.Offline {
		query.Set("scope", query.Get("scope")+" offline_access")
		query.Set("prompt", "login consent")
	}
	page.RawQuery = query.Encode()
	return page.String(), nil
}

func (l *Login) failed(err error) error {
	return problem.New(problem.Unauthenticated, "logging in at %s: %v", l.Issuer, err)
}

// Finish takes the query with which the browser came back.
func (l *Login) Finish(ctx context.Context, a *Attempt, answer url.Values) (so *signoff.SignOff, refresh string, err error) {
	switch {
	case answer.Get("state") != a.State:
		return nil, "", l.failed(errors.New("that is not the whole address at which this login ended"))
	case answer.Has("error"):
		return nil, "", l.failed(fmt.Errorf("it refused: %s", text.Clip(answer.Get("error")+" "+answer.Get("error_description"), 300)))
	case answer.Has("iss") && answer.Get("iss") != l.Issuer:
		return nil, "", l.failed(errors.New("another issuer answered"))
	}
	service, m, err := l.discover(ctx)
	if err != nil {
		return nil, "", err
	}
	t, err := service.Token(ctx, oauth.Client{ID: l.ClientID}, oauth.Call{URL: m.Token, Form: url.Values{"grant_type": {"authorization_code"},
		"code": {answer.Get("code")}, "redirect_uri": {a.Redirect}, "code_verifier": {a.Verifier}}})
	if err != nil || t.ID == "" {
		return nil, "", l.failed(cmp.Or(err, errors.New("it issued no ID token")))
	}
	return &signoff.SignOff{Statement: a.Statement, IDToken: t.ID}, t.Refresh, nil
}

// Sign is Begin and Finish for the command line.
func (l *Login) Sign(ctx context.Context, statement string, offline bool) (so *signoff.SignOff, refresh string, err error) {
	ctx, cancel := context.WithTimeout(ctx, signoff.MaxAge)
	defer cancel()
	redirect, err := url.Parse(l.Redirect)
	if err != nil || !policy.IsLoopback(redirect.Hostname()) {
		return nil, "", l.failed(errors.New("the redirect is not on loopback"))
	}
	a, answers := &Attempt{Statement: statement, State: rand.Text(), Verifier: oauth2.GenerateVerifier(), Offline: offline}, make(chan url.Values, 1)
	if l.Paste == nil {
		stop, err := listen(redirect, a.State, answers)
		if err != nil {
			return nil, "", l.failed(fmt.Errorf("the browser cannot come back (%w): finish any other login, or use behalf login --no-browser", err))
		}
		defer stop()
	} else if redirect.Port() == "0" {
		redirect.Host = net.JoinHostPort(redirect.Hostname(), "7472") // browsers refuse the port 0
	}
	a.Redirect = redirect.String()
	page, err := l.Begin(ctx, a)
	if err != nil {
		return nil, "", err
	}
	if l.Visit(page); l.Paste != nil {
		pasted, err := l.Paste()
		if err != nil {
			return nil, "", l.failed(err)
		}
		back, _ := url.Parse(pasted) // Finish refuses what has no state
		answers <- cmp.Or(back, new(url.URL)).Query()
	}
	select {
	case <-ctx.Done():
		return nil, "", l.failed(errUnanswered)
	case answer := <-answers:
		return l.Finish(ctx, a, answer)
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
