package people

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file acts on what the IdP has said, once the server has verified that.

// SignalMemory is how long a signal is remembered. It must outlast the time for which a signal is taken.
const SignalMemory = 7*24*time.Hour + 2*time.Hour

// A Signal is the IdP's word that the sessions of an account have ended.
type Signal struct {
	// Hash is the hash of the IdP's ID for the signal.
	Hash           string
	Subject, Email string
	Cause          string
	// Proof is the side record: the token, and the key that verified the token.
	Proof []byte
}

// ErrSignalReused refuses a signal that has been acted on for another person.
var ErrSignalReused = errors.New("it has been used for someone else")

// EndSessions revokes the grants of the people whom a signal could mean, and ends their logins.
func (v View) EndSessions(b *entry.Batch, signal Signal) error {
	names := v.peopleMeant(signal.Subject, signal.Email)
	before := v.all.signals[signal.Hash]
	switch {
	case before != nil && !slices.Contains(names, before.Person):
		return ErrSignalReused
	case before != nil: // the signal must not end what the person has granted since
		return nil
	case len(names) == 0:
		return problem.New(problem.NotFound, "the account is nobody's here").Try("there is nothing to end")
	}
	for _, name := range names {
		revoked := &entry.Entry{
			Type:   entry.PersonRevoked,
			Person: name,
			Rule:   signal.Cause,
			Detail: "the IdP ended the sessions of " + name + " (" + signal.Cause + ")",
		}
		revoked.Evidence = revoked.Attach(signal.Proof)
		b.Add(revoked)
		b.Add(&entry.Entry{Type: entry.PersonLoggedOut, Person: name, Rule: signal.Cause, Signal: signal.Hash})
	}
	return nil
}

// peopleMeant returns the people whom a subject or an address could mean.
func (v View) peopleMeant(subject, email string) (names []string) {
	if listed := v.policy.Listed(subject, email); listed != nil {
		names = append(names, listed.Name)
	}
	for name := range v.all.byPerson {
		ac := v.accountAtIdP(name)
		if subject != "" && ac.subject == subject || email != "" && strings.EqualFold(ac.email, email) {
			names = append(names, name)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(names)))
}

// An AppLogin is an ID-JAG that an app has redeemed for a token.
type AppLogin struct {
	// IdP is as in the policy under which the ID-JAG was verified.
	IdP             *policy.IdP
	Client, Subject string
	Issued          time.Time
	// TokenHash is the hash of the token that the app gets.
	TokenHash string
	// Proof is the side record: the ID-JAG, and the key that verified the ID-JAG.
	Proof []byte
}

// LogInApp lets an app read as the person whom an ID-JAG names.
func (v View) LogInApp(b *entry.Batch, app AppLogin) *problem.Problem {
	var person *signoff.Person
	names := v.peopleMeant(app.Subject, "")
	if v.policy.IdP == app.IdP && len(names) == 1 && v.SubjectOf(names[0]) == app.Subject {
		person = v.withGroups(names[0])
	}
	if person == nil {
		return problem.New(problem.Forbidden, "the account is nobody's here").
			Try("its person can use behalf login once, or an owner can list its subject")
	}
	refusal := cmp.Or(v.CheckLogin(person, app.Subject, app.Issued), v.roomForLogin(names[0], b.Now))
	if refusal != nil {
		return refusal
	}
	e := &entry.Entry{
		Type:    entry.PersonLoggedIn,
		Person:  names[0],
		Issuer:  app.IdP.Issuer,
		Subject: app.Subject,
		Client:  app.Client,
		Login:   app.TokenHash,
		Expires: b.Now.Add(policy.MaxLease),
	}
	e.Evidence = e.Attach(app.Proof)
	b.Add(e)
	return nil
}
