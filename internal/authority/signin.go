package authority

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file keeps people's sessions of the console. Each is a login: it can read, and signs nothing.

const (
	// LinkLife is the time within which a browser must take up a sign-in.
	LinkLife = signoff.MaxAge
	// SessionLife is how long it then lasts, unless the IdP's logins are shorter.
	SessionLife = 12 * time.Hour

	consoleForm = "console"
)

// SignIn lets one browser, which has the secret whose hash was signed, read as the person.
func (a *Authority) SignIn(ctx context.Context, s *Signed[api.SignIn]) (*api.Result, error) {
	return act(ctx, a, s, func(b *entry.Batch, person *signoff.Person) (*api.Result, *problem.Problem) {
		if p := a.state.roomForLogin(person.Name, b.Now); p != nil {
			return nil, p
		}
		if a.state.logins[s.body.Secret] != nil {
			return nil, badSignIn()
		}
		return a.state.signIn(b, person, s)
	})
}

func badSignIn() *problem.Problem {
	return problem.New(problem.BadRequest, "a sign-in needs a secret of its own").Try("use behalf console")
}

func (s *state) signIn(b *entry.Batch, person *signoff.Person, signed *Signed[api.SignIn]) (*api.Result, *problem.Problem) {
	if hash, err := hex.DecodeString(signed.body.Secret); err != nil || len(hash) != sha256.Size {
		return nil, badSignIn()
	}
	e := &entry.Entry{Type: entry.PersonLoggedIn, Form: consoleForm, Person: person.Name, Login: signed.body.Secret, Expires: b.Now.Add(SessionLife), SignOff: signed.signOff}
	if signed.signOff.IDToken != "" {
		e.Issuer, e.Subject, e.Expires = s.policy.IdP.Issuer, s.subjectOf(person.Name), b.Now.Add(min(SessionLife, s.policy.IdP.LoginFor))
	}
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}

// TakeUp turns a sign-in's secret into a session's token, once. The secret alone is then worth nothing.
func (a *Authority) TakeUp(ctx context.Context, secret string) (token string, err error) {
	hash, now := codec.Hash([]byte(secret)), a.now()
	refused := unauthenticated(errors.New("this link has been used, or has expired")).Try("behalf console makes a new one")
	a.mu.RLock()
	l := a.state.logins[hash]
	a.mu.RUnlock()
	if l == nil || !l.console || now.Sub(l.made) > LinkLife {
		return "", refused
	}
	if fresh, err := a.store.Spend(ctx, "sign-in "+hash, l.expires); err != nil || !fresh {
		return "", cmp.Or(err, error(refused))
	}
	return hash + "." + a.vault.Tag("session", hash), nil
}

// Visitor returns the reader to whom TakeUp gave a token.
func (a *Authority) Visitor(token string) (*Reader, error) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	hash, tag, _ := strings.Cut(token, ".")
	r := &Reader{login: hash, under: a.state.policy, person: a.state.loggedIn(hash, a.now())}
	if r.person == nil || !vault.Equal(tag, a.vault.Tag("session", hash)) {
		return nil, unauthenticated(errors.New("you are not signed in")).Try("sign in again")
	}
	return r, nil
}

// SignOut ends a visitor's session, and no other login of theirs.
func (a *Authority) SignOut(ctx context.Context, r *Reader) error {
	return a.ledger.Append(ctx, func(b *entry.Batch) error {
		if l := a.state.logins[r.login]; l != nil {
			b.Add(l.ending(r.login, l.person))
		}
		return nil
	})
}

func (l *login) ending(hash, by string) *entry.Entry {
	return &entry.Entry{Type: entry.PersonLoggedOut, Form: consoleForm, Person: l.person, By: by, Login: hash, Expires: l.expires}
}

// endOrphanedSessions ends for good those whose key or account the policy no longer has.
func (s *state) endOrphanedSessions(b *entry.Batch) {
	for hash, l := range s.logins {
		if l.console && b.Now.Before(l.expires) && !s.lasts(l, b.Now) {
			b.Add(l.ending(hash, ""))
		}
	}
}

// Provider returns the IdP, or nil if the policy has none.
func (a *Authority) Provider() *idp.Login {
	c := a.Policy().IdP
	if c == nil {
		return nil
	}
	return &idp.Login{IdP: *a.IdP(), Transport: a.transport(c.URL, c.CA)}
}
