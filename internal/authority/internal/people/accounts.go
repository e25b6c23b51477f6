package people

import (
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file keeps what the log says of people's accounts at the IdP.

const causeAccount = "other-account"

// accountAtIdP returns a person's account at the policy's IdP. The account is empty if they have never logged in
// there, or if the policy has since given them another account.
func (v View) accountAtIdP(name string) *account {
	ac := v.all.byPerson[name]
	if ac == nil || v.policy.IdP == nil || ac.issuer != v.policy.IdP.Issuer {
		return new(account)
	}
	if listed := v.policy.People.Named(name); listed != nil && listed.Subject != "" && listed.Subject != ac.subject {
		return new(account)
	}
	return ac
}

// SubjectOf returns the IdP's name for a person, or "".
func (v View) SubjectOf(name string) string {
	if listed := v.policy.People.Named(name); listed != nil && (listed.Subject != "" || listed.Email == "") {
		return listed.Subject
	}
	return v.accountAtIdP(name).subject
}

// EmailOf returns the address that a person's last login showed, or "".
func (v View) EmailOf(name string) string { return v.accountAtIdP(name).email }

// GroupsOf returns the groups that a person's last login showed.
func (v View) GroupsOf(name string) []string { return v.accountAtIdP(name).groups }

// withGroups returns a person with the roles that they have now, also through their groups, or nil.
func (v View) withGroups(name string) *signoff.Person { return v.policy.Person(name, v.GroupsOf(name)) }

// HasAccount reports whether the log has an account of a person.
func (v View) HasAccount(person string) bool { return v.all.byPerson[person] != nil }

// Knows reports whether the policy lists a person, or the log has an account of theirs.
func (v View) Knows(person string) bool {
	return v.policy.People.Named(person) != nil || v.HasAccount(person)
}

// CheckLogin returns why the log is against a login that was asked for at a time, or nil.
func (v View) CheckLogin(person *signoff.Person, subject string, asked time.Time) *problem.Problem {
	before := v.accountAtIdP(person.Name).subject
	if before != "" && before != subject && person.Subject != subject {
		return problem.New(problem.Unauthenticated,
			"%s was the account %s, and this is %s", person.Name, before, subject).
			Try("if that is the same person, an owner can list them in %s with the new subject", policy.PeopleFile)
	}
	if ac := v.all.byPerson[person.Name]; ac != nil && !asked.After(ac.loggedOut) {
		return problem.New(problem.Unauthenticated, "%s has been logged out since", person.Name).Try("log in again")
	}
	return nil
}

// NoteAccount records what a login has shown, if that is news, and reports whether it was.
func (v View) NoteAccount(b *entry.Batch, person *signoff.Person, shown *signoff.Account, so *signoff.SignOff) bool {
	email := strings.ToLower(text.Clip(shown.Email, 320))
	groups := slices.Compact(slices.Sorted(slices.Values(person.Groups)))
	known := v.accountAtIdP(person.Name)
	if known.subject == shown.Subject && known.email == email && slices.Equal(known.groups, groups) {
		return false
	}

	// What the earlier account signed must not pass to this account, with its groups.
	before := v.all.byPerson[person.Name]
	hadAccount := before != nil && before.subject != ""
	if hadAccount && (before.subject != shown.Subject || before.issuer != v.policy.IdP.Issuer) {
		detail := "the name " + person.Name + " has passed to another account"
		b.Add(&entry.Entry{Type: entry.PersonRevoked, Person: person.Name, Rule: causeAccount, Detail: detail})
		b.Add(&entry.Entry{Type: entry.PersonLoggedOut, Person: person.Name, Rule: causeAccount})
	}

	b.Add(&entry.Entry{
		Type:    entry.PersonIdentified,
		Person:  person.Name,
		Issuer:  v.policy.IdP.Issuer,
		Subject: shown.Subject,
		Email:   email,
		Groups:  groups,
		SignOff: so,
	})
	return true
}
