// Package people keeps what the log says of people: their accounts at the IdP, their logins, their risk, the IdP's
// signals about them, and the ID-JAGs that have been obtained for them.
//
// The package is pure. Package state owns the [Accounts], and hands out a [View].
package people

import (
	"maps"
	"time"

	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// Accounts is what the entries about people add up to.
type Accounts struct {
	byPerson map[string]*account
	logins   map[string]*login       // by the hash of their key or token
	signals  map[string]*entry.Entry // the IdP's signals that have been acted on
}

// An account is a person as of their last login.
type account struct {
	issuer, subject, email string
	groups                 []string
	loggedOut              time.Time
	logins                 map[string]*login
	risk                   policy.Risk
	riskAt                 time.Time
	// exchanged counts the ID-JAGs of a month, by audience.
	exchanged map[string]entry.Entry
}

// NewAccounts returns the accounts of an empty log.
func NewAccounts() *Accounts {
	return &Accounts{
		byPerson: map[string]*account{},
		logins:   map[string]*login{},
		signals:  map[string]*entry.Entry{},
	}
}

// A View is the accounts under one version of the policy. A View changes them only by adding entries to a batch.
type View struct {
	all    *Accounts
	policy *policy.Version
}

// Under returns the view of the accounts under a version.
func (all *Accounts) Under(version *policy.Version) View { return View{all: all, policy: version} }

// Identities returns a copy that has only who each person is at the IdP, and their groups.
func (all *Accounts) Identities() *Accounts {
	copied := NewAccounts()
	for name, ac := range all.byPerson {
		c := copied.account(name)
		c.issuer, c.subject, c.groups = ac.issuer, ac.subject, ac.groups
	}
	return copied
}

// account returns a person's account, and makes the account if there is none.
func (all *Accounts) account(name string) *account {
	if all.byPerson[name] == nil {
		all.byPerson[name] = &account{logins: map[string]*login{}, exchanged: map[string]entry.Entry{}}
	}
	return all.byPerson[name]
}

// Apply takes in an entry about a person's account, login or risk, or about a lease.
// It says for how long the entry will matter.
func (all *Accounts) Apply(e *entry.Entry) entry.Retention {
	switch e.Type {
	case entry.LeaseIssued:
		return all.applyLease(e)
	case entry.PersonLoggedIn:
		return all.applyLogin(e)
	case entry.PersonLoggedOut:
		return all.applyLogout(e)
	case entry.PersonIdentified:
		ac := all.account(e.Person)
		ac.issuer, ac.subject = e.Issuer, e.Subject
		ac.email = e.Email
		ac.groups = e.Groups
	case entry.PersonRisk:
		ac := all.account(e.Person)
		ac.risk, ac.riskAt = policy.Risk(e.Risk), e.Time
	}
	return entry.Retention{Topic: e.Type + "/" + e.Person, Replace: true}
}

func (all *Accounts) applyLogin(e *entry.Entry) entry.Retention {
	l := &login{
		person:  e.Person,
		issuer:  e.Issuer,
		subject: e.Subject,
		made:    e.Time,
		expires: e.Expires,
		console: e.Form == ConsoleForm,
	}
	switch {
	case e.SignOff == nil: // an app has redeemed an ID-JAG
	case e.SignOff.IDToken == "":
		l.proof = e.SignOff
	default:
		l.idToken = e.SignOff.IDToken
		l.refresh = vault.Sealed{Name: "refresh token", ID: e.SignOff.Hash(), Box: e.Sealed}
	}
	all.logins[e.Login] = l
	all.account(e.Person).logins[e.Login] = l
	return entry.Retention{Topic: "login/" + e.Person, Until: e.Expires}
}

// applyLogout ends the login that the entry names, or else all of the person's logins.
func (all *Accounts) applyLogout(e *entry.Entry) entry.Retention {
	ac := all.account(e.Person)
	if e.Login != "" {
		delete(all.logins, e.Login)
		delete(ac.logins, e.Login)
		return entry.Retention{Topic: "login/" + e.Person, Until: e.Expires}
	}

	for hash := range ac.logins {
		delete(all.logins, hash)
	}
	clear(ac.logins)
	ac.loggedOut = e.Time
	if e.Signal != "" {
		all.signals[e.Signal] = e
	}
	return entry.Retention{Topic: "logout/" + e.Person, Until: e.Time.Add(SignalMemory), Forget: "login/" + e.Person}
}

// Forget drops the logins that expired before t, and the signals that could no longer be taken by then.
func (all *Accounts) Forget(t time.Time) {
	for hash, l := range all.logins {
		if l.expires.Before(t) {
			delete(all.logins, hash)
			delete(all.byPerson[l.person].logins, hash)
		}
	}
	maps.DeleteFunc(all.signals, func(_ string, e *entry.Entry) bool { return e.Time.Add(SignalMemory).Before(t) })
}
