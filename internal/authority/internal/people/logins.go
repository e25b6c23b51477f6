package people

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

// maxLogins is the most logins that one person may have at once.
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
	// proof is set if a key, and not the IdP, began the login. The login lasts while the policy lists that key.
	proof *signoff.SignOff
}

// LoggedIn returns the person of any login that has a hash, or nil. The caller has checked the proof of that login.
func (v View) LoggedIn(hash string, now time.Time) *signoff.Person {
	l := v.all.logins[hash]
	if l == nil || !v.loginLasts(l, now) {
		return nil
	}
	// Neither an ID-JAG nor a key shows groups, so they get no role from a group.
	person := v.withGroups(l.person)
	if person != nil && l.idToken == "" {
		return cmp.Or(v.policy.People.Named(l.person), &signoff.Person{Name: l.person})
	}
	return person
}

func (v View) loginLasts(l *login, now time.Time) bool {
	if l.proof != nil {
		holder, _ := l.proof.Holder(v.policy.People) // or else nobody
		return now.Before(l.expires) && holder != nil && holder.Name == l.person
	}
	isSameIdP := v.policy.IdP != nil && l.issuer == v.policy.IdP.Issuer
	return now.Before(l.expires) && isSameIdP && l.subject == v.SubjectOf(l.person)
}

// loginsOf returns the logins of a person that last, the latest first.
func (v View) loginsOf(person string, now time.Time) (logins []*login) {
	if ac := v.all.byPerson[person]; ac != nil {
		logins = slices.SortedFunc(maps.Values(ac.logins), func(x, y *login) int { return y.made.Compare(x.made) })
	}
	return slices.DeleteFunc(logins, func(l *login) bool { return !v.loginLasts(l, now) })
}

// LoginKey returns the hash by which the login of a key is known.
func LoginKey(key ssh.PublicKey) string { return codec.Hash(key.Marshal()) }

// roomForLogin refuses a person who has as many logins as they may.
func (v View) roomForLogin(person string, now time.Time) *problem.Problem {
	if open := len(v.loginsOf(person, now)); open >= maxLogins {
		return problem.New(problem.RateLimited, "%s has %d logins", person, open).
			Try("wait for one to expire, or end them with behalf logout")
	}
	return nil
}

// LoggedInByKey returns the person for whom a key may read, or nil.
func (v View) LoggedInByKey(hash string, now time.Time) *signoff.Person {
	if l := v.all.logins[hash]; l == nil || l.console {
		return nil
	}
	return v.LoggedIn(hash, now)
}

// LoggedInByToken returns the person for whom an app's token may read, or nil.
func (v View) LoggedInByToken(hash string, now time.Time) *signoff.Person {
	// The key of a login is public, and must not pass for a token.
	if l := v.all.logins[hash]; l == nil || l.console || l.idToken != "" {
		return nil
	}
	return v.LoggedIn(hash, now)
}

// An IdPLogin is what a login at the IdP has given, besides the sign-off.
type IdPLogin struct {
	// Account is nil if the sign-off is no login.
	Account *signoff.Account
	// RefreshToken may be empty. Seal seals that token.
	RefreshToken string
	Seal         func(id, value string) []byte
}

// LogIn lets an SSH key read as the person who has just logged in at the IdP.
func (v View) LogIn(
	b *entry.Batch, person *signoff.Person, so *signoff.SignOff, sshKey string, given IdPLogin,
) (*api.Result, *problem.Problem) {
	if given.Account == nil {
		return nil, problem.New(problem.BadRequest, "only the IdP proves a login").Try("use behalf login")
	}
	key, err := signoff.ParseSSHKey(sshKey)
	if err != nil || v.all.logins[LoginKey(key)] != nil || len(given.RefreshToken) > api.MaxSecret {
		return nil, problem.New(problem.BadRequest, "a login needs a key of its own").Try("use behalf login")
	}
	if refusal := v.roomForLogin(person.Name, b.Now); refusal != nil {
		return nil, refusal
	}
	e := &entry.Entry{
		Type:    entry.PersonLoggedIn,
		Person:  person.Name,
		Issuer:  v.policy.IdP.Issuer,
		Subject: given.Account.Subject,
		Login:   LoginKey(key),
		Expires: b.Now.Add(v.policy.IdP.LoginFor),
		SignOff: so,
	}
	if given.RefreshToken != "" && v.policy.Tools.Uses(policy.XAA) {
		e.Sealed = given.Seal(so.Hash(), given.RefreshToken)
	}
	b.Add(e)
	loggedIn := &api.LoggedIn{Person: person.Name, Groups: person.Groups, Expires: e.Expires}
	return &api.Result{Entry: e.Index, Login: loggedIn}, nil
}

// CheckRoomToSignIn refuses a person who has as many logins as they may, and a hash that a login has already.
func (v View) CheckRoomToSignIn(person, hash string, now time.Time) *problem.Problem {
	if refusal := v.roomForLogin(person, now); refusal != nil {
		return refusal
	}
	if v.all.logins[hash] != nil {
		return badSignIn()
	}
	return nil
}

// SignIn lets one browser read as a person. That browser has the secret whose hash the person has signed.
func (v View) SignIn(b *entry.Batch, person string, so *signoff.SignOff, hash string) (*api.Result, *problem.Problem) {
	if decoded, err := hex.DecodeString(hash); err != nil || len(decoded) != sha256.Size {
		return nil, badSignIn()
	}
	e := &entry.Entry{
		Type:    entry.PersonLoggedIn,
		Form:    ConsoleForm,
		Person:  person,
		Login:   hash,
		Expires: b.Now.Add(SessionLife),
		SignOff: so,
	}
	if so.IDToken != "" {
		e.Issuer, e.Subject = v.policy.IdP.Issuer, v.SubjectOf(person)
		e.Expires = b.Now.Add(min(SessionLife, v.policy.IdP.LoginFor))
	}
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}

func badSignIn() *problem.Problem {
	return problem.New(problem.BadRequest, "a sign-in needs a secret of its own").Try("use behalf console")
}

// ConsoleSession returns when the session that has a hash began and when it expires, and whether there is one.
func (v View) ConsoleSession(hash string) (made, expires time.Time, found bool) {
	if l := v.all.logins[hash]; l != nil && l.console {
		return l.made, l.expires, true
	}
	return made, expires, false
}

// SignOut ends the login that has a hash, and no other login of its person.
func (v View) SignOut(b *entry.Batch, hash string) {
	if l := v.all.logins[hash]; l != nil {
		b.Add(l.ending(hash, l.person))
	}
}

func (l *login) ending(hash, by string) *entry.Entry {
	return &entry.Entry{
		Type:    entry.PersonLoggedOut,
		Form:    ConsoleForm,
		Person:  l.person,
		By:      by,
		Login:   hash,
		Expires: l.expires,
	}
}

// EndOrphanedSessions ends for good the console's sessions whose key or account the policy no longer has.
func (v View) EndOrphanedSessions(b *entry.Batch) {
	for hash, l := range v.all.logins {
		if l.console && b.Now.Before(l.expires) && !v.loginLasts(l, b.Now) {
			b.Add(l.ending(hash, ""))
		}
	}
}
