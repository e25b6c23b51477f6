package state

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file keeps people's logins. A login lets a key or a token read as a person, and signs nothing.

// maxLogins is the most that one person may have at once.
const maxLogins = 256

const (
	// SessionLife is how long a session of the console lasts, unless the IdP's logins are shorter.
	SessionLife = 12 * time.Hour
	// ConsoleForm is the form, in its entry, of such a login.
	ConsoleForm = "console"
)

// A login lets a key or a token read as a person. It is never a sign-off.
type login struct {
	person, issuer, subject string
	made, expires           time.Time
	idToken                 string
	refresh                 vault.Sealed
	console                 bool
	// proof is set if a key, and not the IdP, began it. It lasts while the policy lists that key.
	proof *signoff.SignOff
}

// loggedIn returns the person for whom a key or a token may read, or nil.
func (s *State) loggedIn(key string, now time.Time) *signoff.Person {
	l := s.logins[key]
	if l == nil || !s.loginLasts(l, now) {
		return nil
	}
	// Neither an ID-JAG nor a key shows groups, so they get no role from one.
	person := s.personOf(signatory{l.person, true})
	if person != nil && l.idToken == "" {
		return cmp.Or(s.policy.People.Named(l.person), &signoff.Person{Name: l.person})
	}
	return person
}

func (s *State) loginLasts(l *login, now time.Time) bool {
	if l.proof != nil {
		holder, _ := l.proof.Holder(s.policy.People) // or else nobody
		return now.Before(l.expires) && holder != nil && holder.Name == l.person
	}
	return now.Before(l.expires) && s.policy.IdP != nil && l.issuer == s.policy.IdP.Issuer && l.subject == s.SubjectOf(l.person)
}

// loginsOf returns those of a person that last, the latest first.
func (s *State) loginsOf(person string, now time.Time) (logins []*login) {
	if ac := s.accounts[person]; ac != nil {
		logins = slices.SortedFunc(maps.Values(ac.logins), func(x, y *login) int { return y.made.Compare(x.made) })
	}
	return slices.DeleteFunc(logins, func(l *login) bool { return !s.loginLasts(l, now) })
}

// LoginKey returns the hash by which the login of a key is known.
func LoginKey(key ssh.PublicKey) string { return codec.Hash(key.Marshal()) }

// roomForLogin refuses a person who has as many logins as they may.
func (s *State) roomForLogin(person string, now time.Time) *problem.Problem {
	if open := len(s.loginsOf(person, now)); open >= maxLogins {
		return problem.New(problem.RateLimited, "%s has %d logins", person, open).Try("wait for one to expire, or end them with behalf logout")
	}
	return nil
}

// LoggedInByKey returns the person for whom a key may read, or nil.
func (s *State) LoggedInByKey(hash string, now time.Time) *signoff.Person {
	if l := s.logins[hash]; l == nil || l.console {
		return nil
	}
	return s.loggedIn(hash, now)
}

// LoggedInByToken returns the person for whom an app's token may read, or nil.
func (s *State) LoggedInByToken(hash string, now time.Time) *signoff.Person {
	// The key of a login is public, and must not pass for a token.
	if l := s.logins[hash]; l == nil || l.console || l.idToken != "" {
		return nil
	}
	return s.loggedIn(hash, now)
}

// LoggedIn returns the person of any login that has a hash, or nil. The caller has checked the proof of that login.
func (s *State) LoggedIn(hash string, now time.Time) *signoff.Person { return s.loggedIn(hash, now) }

// LogInAs returns the rule that lets a key read as the person who has just logged in at the IdP.
// account is nil if the sign-off is no login. seal seals the refresh token, which may be empty.
func LogInAs(account *signoff.Account, refreshToken string, seal func(id, value string) []byte) Rule[api.Login] {
	return func(s *State, b *entry.Batch, act Act[api.Login]) (*api.Result, *problem.Problem) {
		if account == nil {
			return nil, problem.New(problem.BadRequest, "only the IdP proves a login").Try("use behalf login")
		}
		key, err := signoff.ParseSSHKey(act.Body.Key)
		if err != nil || s.logins[LoginKey(key)] != nil || len(refreshToken) > api.MaxSecret {
			return nil, problem.New(problem.BadRequest, "a login needs a key of its own").Try("use behalf login")
		}
		if refusal := s.roomForLogin(act.Person.Name, b.Now); refusal != nil {
			return nil, refusal
		}
		e := &entry.Entry{
			Type:    entry.PersonLoggedIn,
			Person:  act.Person.Name,
			Issuer:  s.policy.IdP.Issuer,
			Subject: account.Subject,
			Login:   LoginKey(key),
			Expires: b.Now.Add(s.policy.IdP.LoginFor),
			SignOff: act.SignOff,
		}
		if refreshToken != "" && s.policy.Tools.Uses(policy.XAA) {
			e.Sealed = seal(act.SignOff.Hash(), refreshToken)
		}
		b.Add(e)
		loggedIn := &api.LoggedIn{Person: act.Person.Name, Groups: act.Person.Groups, Expires: e.Expires}
		return &api.Result{Entry: e.Index, Login: loggedIn}, nil
	}
}

// LogOut ends all of the signer's logins.
func (s *State) LogOut(b *entry.Batch, act Act[api.Logout]) (*api.Result, *problem.Problem) {
	e := &entry.Entry{Type: entry.PersonLoggedOut, Person: act.Person.Name, By: act.Person.Name}
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}

// SignInIfRoom is SignIn with the checks that an auditor cannot make, since an auditor forgets logins at other times.
func (s *State) SignInIfRoom(b *entry.Batch, act Act[api.SignIn]) (*api.Result, *problem.Problem) {
	if refusal := s.roomForLogin(act.Person.Name, b.Now); refusal != nil {
		return nil, refusal
	}
	if s.logins[act.Body.Secret] != nil {
		return nil, badSignIn()
	}
	return s.SignIn(b, act)
}

// SignIn lets one browser read as the signer. That browser has the secret whose hash was signed.
func (s *State) SignIn(b *entry.Batch, act Act[api.SignIn]) (*api.Result, *problem.Problem) {
	if hash, err := hex.DecodeString(act.Body.Secret); err != nil || len(hash) != sha256.Size {
		return nil, badSignIn()
	}
	e := &entry.Entry{Type: entry.PersonLoggedIn, Form: ConsoleForm, Person: act.Person.Name, Login: act.Body.Secret, Expires: b.Now.Add(SessionLife), SignOff: act.SignOff}
	if act.SignOff.IDToken != "" {
		e.Issuer, e.Subject, e.Expires = s.policy.IdP.Issuer, s.SubjectOf(act.Person.Name), b.Now.Add(min(SessionLife, s.policy.IdP.LoginFor))
	}
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}

func badSignIn() *problem.Problem {
	return problem.New(problem.BadRequest, "a sign-in needs a secret of its own").Try("use behalf console")
}

// ConsoleSession returns when the session that has a hash began and when it expires, and whether there is one.
func (s *State) ConsoleSession(hash string) (made, expires time.Time, found bool) {
	if l := s.logins[hash]; l != nil && l.console {
		return l.made, l.expires, true
	}
	return made, expires, false
}

// SignOut ends the login that has a hash, and no other login of its person.
func (s *State) SignOut(b *entry.Batch, hash string) {
	if l := s.logins[hash]; l != nil {
		b.Add(l.ending(hash, l.person))
	}
}

func (l *login) ending(hash, by string) *entry.Entry {
	return &entry.Entry{Type: entry.PersonLoggedOut, Form: ConsoleForm, Person: l.person, By: by, Login: hash, Expires: l.expires}
}

// endOrphanedSessions ends for good those whose key or account the policy no longer has.
func (s *State) endOrphanedSessions(b *entry.Batch) {
	for hash, l := range s.logins {
		if l.console && b.Now.Before(l.expires) && !s.loginLasts(l, b.Now) {
			b.Add(l.ending(hash, ""))
		}
	}
}
