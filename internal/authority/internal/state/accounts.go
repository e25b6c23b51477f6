package state

import (
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file keeps what the log says of people's accounts at the IdP.

const causeAccount = "other-account"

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

func (s *State) account(name string) *account {
	if s.accounts[name] == nil {
		s.accounts[name] = &account{logins: map[string]*login{}, exchanged: map[string]entry.Entry{}}
	}
	return s.accounts[name]
}

// accountAtIdP returns a person's account at the policy's IdP. It is empty if they have never logged in
// there, or the policy has since given them another.
func (s *State) accountAtIdP(name string) *account {
	ac := s.accounts[name]
	if ac == nil || s.policy.IdP == nil || ac.issuer != s.policy.IdP.Issuer {
		return new(account)
	}
	if listed := s.policy.People.Named(name); listed != nil && listed.Subject != "" && listed.Subject != ac.subject {
		return new(account)
	}
	return ac
}

// SubjectOf returns the IdP's name for a person, or "".
func (s *State) SubjectOf(name string) string {
	if listed := s.policy.People.Named(name); listed != nil && (listed.Subject != "" || listed.Email == "") {
		return listed.Subject
	}
	return s.accountAtIdP(name).subject
}

// EmailOf returns the address that a person's last login showed, or "".
func (s *State) EmailOf(name string) string { return s.accountAtIdP(name).email }

// Knows reports whether the policy lists a person, or the log has an account of theirs.
func (s *State) Knows(person string) bool {
	return s.policy.People.Named(person) != nil || s.accounts[person] != nil
}

// A signatory is who gave a sign-off. Groups count only if that was a login, which showed them.
type signatory struct {
	person  string
	byLogin bool
}

func signatoryOf(person string, so *signoff.SignOff) signatory {
	return signatory{person, so != nil && so.IDToken != ""}
}

func (s *State) groupsOf(who signatory) []string {
	if !who.byLogin {
		return nil
	}
	return s.accountAtIdP(who.person).groups
}

// personOf returns a signatory with the roles that they have now, or nil.
func (s *State) personOf(who signatory) *signoff.Person {
	return s.policy.Person(who.person, s.groupsOf(who))
}

func (s *State) applyAccount(e *entry.Entry) entry.Retention {
	ac := s.account(e.Person)
	switch e.Type {
	case entry.PersonIdentified:
		ac.issuer, ac.subject, ac.email, ac.groups = e.Issuer, e.Subject, e.Email, e.Groups
		s.reviseVotes(e.Person, func(v *vote) bool {
			v.groups = slices.DeleteFunc(slices.Clone(v.groups), func(group string) bool { return !slices.Contains(e.Groups, group) })
			return true
		})
		s.rejudgePerson(e.Person)
	case entry.PersonRisk:
		ac.risk, ac.riskAt = policy.Risk(e.Risk), e.Time
		s.rejudgePerson(e.Person)
	case entry.PersonLoggedIn:
		l := &login{person: e.Person, issuer: e.Issuer, subject: e.Subject, made: e.Time, expires: e.Expires, console: e.Form == ConsoleForm}
		if e.SignOff != nil && e.SignOff.IDToken == "" {
			l.proof = e.SignOff
		} else if e.SignOff != nil {
			l.idToken, l.refresh = e.SignOff.IDToken, vault.Sealed{Name: "refresh token", ID: e.SignOff.Hash(), Box: e.Sealed}
		}
		s.logins[e.Login], ac.logins[e.Login] = l, l
		return entry.Retention{Topic: "login/" + e.Person, Until: e.Expires}
	case entry.PersonLoggedOut:
		if e.Login != "" {
			delete(s.logins, e.Login)
			delete(ac.logins, e.Login)
			return entry.Retention{Topic: "login/" + e.Person, Until: e.Expires}
		}
		for key := range ac.logins {
			delete(s.logins, key)
		}
		clear(ac.logins)
		s.reviseVotes(e.Person, func(*vote) bool { return e.By == e.Person }) // unless they did it themselves
		if ac.loggedOut = e.Time; e.Signal != "" {
			s.signals[e.Signal] = e
		}
		return entry.Retention{Topic: "logout/" + e.Person, Until: e.Time.Add(SignalMemory), Forget: "login/" + e.Person}
	}
	return entry.Retention{Topic: e.Type + "/" + e.Person, Replace: true}
}

// rejudgePerson has a person's grants and open requests held to what has changed about them.
func (s *State) rejudgePerson(person string) {
	for _, g := range s.grants {
		if g.person == person {
			g.allowance.Store(nil)
			s.dirty, s.weakened = append(s.dirty, g), true
		}
	}
}

// reviseVotes keeps those of a person's votes that keep returns true for.
func (s *State) reviseVotes(person string, keep func(*vote) bool) {
	for _, ap := range s.approvals {
		var kept []vote
		for _, v := range ap.votes {
			if v.person != person || keep(&v) {
				kept = append(kept, v)
			}
		}
		ap.votes = kept
	}
}

// checkLogin returns why the log is against a login that was asked for at a time, or nil.
func (s *State) checkLogin(person *signoff.Person, subject string, asked time.Time) *problem.Problem {
	if before := s.accountAtIdP(person.Name).subject; before != "" && before != subject && person.Subject != subject {
		return problem.New(problem.Unauthenticated, "%s was the account %s, and this is %s", person.Name, before, subject).
			Try("if that is the same person, an owner can list them in %s with the new subject", policy.PeopleFile)
	}
	if ac := s.accounts[person.Name]; ac != nil && !asked.After(ac.loggedOut) {
		return problem.New(problem.Unauthenticated, "%s has been logged out since", person.Name).Try("log in again")
	}
	return nil
}

// noteAccount records what a login has shown, if that is news, and ends the grants that rested on a lost group.
func (s *State) noteAccount(b *entry.Batch, person *signoff.Person, shown *signoff.Account, so *signoff.SignOff) {
	ac, email, groups := s.accountAtIdP(person.Name), strings.ToLower(text.Clip(shown.Email, 320)), slices.Compact(slices.Sorted(slices.Values(person.Groups)))
	if ac.subject == shown.Subject && ac.email == email && slices.Equal(ac.groups, groups) {
		return
	}
	// What the earlier account signed must not pass to this one, with its groups.
	if before := s.accounts[person.Name]; before != nil && before.subject != "" && (before.subject != shown.Subject || before.issuer != s.policy.IdP.Issuer) {
		b.Add(&entry.Entry{Type: entry.PersonRevoked, Person: person.Name, Rule: causeAccount, Detail: "the name " + person.Name + " has passed to another account"})
		b.Add(&entry.Entry{Type: entry.PersonLoggedOut, Person: person.Name, Rule: causeAccount})
	}
	b.Add(&entry.Entry{Type: entry.PersonIdentified, Person: person.Name, Issuer: s.policy.IdP.Issuer, Subject: shown.Subject, Email: email, Groups: groups, SignOff: so})
	s.endUnaccountable(b)
}
