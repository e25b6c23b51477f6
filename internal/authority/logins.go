package authority

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/people"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file keeps people's logins, and their sessions of the console. Each can read, and signs nothing.

const (
	// LinkLife is the time within which a browser must redeem a sign-in.
	LinkLife = signoff.MaxAge
	// SessionLife is how long the session then lasts, unless the IdP's logins are shorter.
	SessionLife = people.SessionLife
)

// Login lets a key read as the person who has just logged in, and keeps their refresh token if they send one.
func (a *Authority) Login(ctx context.Context, s *Signed[api.Login], offline *api.Offline) (*api.Result, error) {
	login := people.IdPLogin{Account: s.signer.Account, RefreshToken: offline.RefreshToken, Seal: a.vault.Seal}
	return enact(ctx, a, s, state.LogInAs(login))
}

// Logout ends a person's logins.
func (a *Authority) Logout(ctx context.Context, s *Signed[api.Logout]) (*api.Result, error) {
	return enact(ctx, a, s, (*state.State).LogOut)
}

// SignIn lets one browser read as the person. That browser has the secret whose hash was signed.
func (a *Authority) SignIn(ctx context.Context, s *Signed[api.SignIn]) (*api.Result, error) {
	return enact(ctx, a, s, (*state.State).SignInIfRoom)
}

// RedeemSignIn turns the secret of a sign-in into the token of a session, once. The secret is then worth nothing.
func (a *Authority) RedeemSignIn(ctx context.Context, secret string) (token string, err error) {
	hash := codec.Hash([]byte(secret))
	var made, expires time.Time
	var found bool
	a.view(func(st *state.State) { made, expires, found = st.People().ConsoleSession(hash) })

	refused := state.Unauthenticated(errors.New("this link has been used, or has expired")).
		Try("behalf console makes a new one")
	if !found || a.now().Sub(made) > LinkLife {
		return "", refused
	}
	if fresh, err := a.store.Spend(ctx, "sign-in "+hash, expires); err != nil || !fresh {
		return "", cmp.Or(err, error(refused))
	}
	return hash + "." + a.vault.Tag("session", hash), nil
}

// ConsoleReader returns the reader to whom RedeemSignIn gave a token.
func (a *Authority) ConsoleReader(token string) (*Reader, error) {
	hash, tag, _ := strings.Cut(token, ".")
	r := a.readerOf(hash, people.View.LoggedIn)
	if r.Person() == nil || !vault.Equal(tag, a.vault.Tag("session", hash)) {
		return nil, state.Unauthenticated(errors.New("you are not signed in")).Try("sign in again")
	}
	return r, nil
}

// Bearer returns the reader for whom Redeem issued a token.
func (a *Authority) Bearer(token string) (*Reader, error) {
	r := a.readerOf(codec.Hash([]byte(token)), people.View.LoggedInByToken)
	if r.Person() == nil {
		return nil, state.Unauthenticated(errors.New("the token is unknown, or has ended")).Try("redeem a new ID-JAG")
	}
	return r, nil
}

// readerOf returns a reader whose person is nil unless personOf knows the login.
func (a *Authority) readerOf(login string, personOf func(people.View, string, time.Time) *signoff.Person) *Reader {
	r := new(Reader)
	a.view(func(st *state.State) {
		r.signer = state.Signer{Login: login, Under: st.Policy(), Person: personOf(st.People(), login, a.now())}
	})
	return r
}

// SignOut ends a reader's session of the console, and no other login of theirs.
func (a *Authority) SignOut(ctx context.Context, r *Reader) error {
	return a.update(ctx, nil, func(st *state.State, b *entry.Batch) error {
		st.People().SignOut(b, r.signer.Login)
		return nil
	})
}

// IdP says how people log in, or is nil if they do not. It is no secret.
func (a *Authority) IdP() *api.IdP {
	p := a.Policy()
	if p.IdP == nil {
		return nil
	}
	return &api.IdP{
		Provider: p.IdP.Provider,
		CA:       p.IdP.PEM,
		Redirect: p.IdP.Redirect,
		Scopes:   p.IdP.Scopes,
		Offline:  p.Tools.Uses(policy.XAA),
	}
}

// Provider returns the IdP, or nil if the policy has none.
func (a *Authority) Provider() *idp.Login {
	c := a.Policy().IdP
	if c == nil {
		return nil
	}
	return &idp.Login{IdP: *a.IdP(), Transport: a.config.Transport(c.URL, c.CA)}
}
