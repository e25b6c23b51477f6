package authority

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file keeps what the log says of people's accounts at the IdP.

// maxLogins is the most that one person may have at once.
const maxLogins = 256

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

func (s *state) account(name string) *account {
	if s.accounts[name] == nil {
		s.accounts[name] = &account{logins: map[string]*login{}, exchanged: map[string]entry.Entry{}}
	}
	return s.accounts[name]
}

// known returns a person's account at the policy's IdP. It is empty if they have never logged in
// there, or the policy has since given them another.
func (s *state) known(name string) *account {
	ac := s.accounts[name]
	if ac == nil || s.policy.IdP == nil || ac.issuer != s.policy.IdP.Issuer {
		return new(account)
	}
	if listed := s.policy.People.Named(name); listed != nil && listed.Subject != "" && listed.Subject != ac.subject {
		return new(account)
	}
	return ac
}

// subjectOf returns the IdP's name for a person, or "".
func (s *state) subjectOf(name string) string {
	if listed := s.policy.People.Named(name); listed != nil && (listed.Subject != "" || listed.Email == "") {
		return listed.Subject
	}
	return s.known(name).subject
}

// A signatory is who gave a sign-off. Groups count only if that was a login, which showed them.
type signatory struct {
	person  string
	byLogin bool
}

func signatoryOf(person string, so *signoff.SignOff) signatory {
	return signatory{person, so != nil && so.IDToken != ""}
}

func (s *state) groupsOf(who signatory) []string {
	if !who.byLogin {
		return nil
	}
	return s.known(who.person).groups
}

// personOf returns a signatory with the roles that they have now, or nil.
func (s *state) personOf(who signatory) *signoff.Person {
	return s.policy.Person(who.person, s.groupsOf(who))
}

func (s *state) applyAccount(e *entry.Entry) entry.Retention {
	ac := s.account(e.Person)
	switch e.Type {
	case entry.PersonIdentified:
		ac.issuer, ac.subject, ac.email, ac.groups = e.Issuer, e.Subject, e.Email, e.Groups
		s.reviseVotes(e.Person, func(v *vote) bool {
			v.groups = slices.DeleteFunc(slices.Clone(v.groups), func(group string) bool { return !slices.Contains(e.Groups, group) })
			return true
		})
		s.reconsider(e.Person)
	case entry.PersonRisk:
		ac.risk, ac.riskAt = policy.Risk(e.Risk), e.Time
		s.reconsider(e.Person)
	case entry.PersonLoggedIn:
		l := &login{person: e.Person, issuer: e.Issuer, subject: e.Subject, made: e.Time, expires: e.Expires, console: e.Form == consoleForm}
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
		return entry.Retention{Topic: "logout/" + e.Person, Until: e.Time.Add(signalMemory), Forget: "login/" + e.Person}
	}
	return entry.Retention{Topic: e.Type + "/" + e.Person, Replace: true}
}

// reconsider has a person's grants and open requests held to what has changed about them.
func (s *state) reconsider(person string) {
	for _, g := range s.grants {
		if g.person == person {
			g.allowance.Store(nil)
			s.touched, s.weakened = append(s.touched, g), true
		}
	}
}

// reviseVotes keeps those of a person's votes that keep returns true for.
func (s *state) reviseVotes(person string, keep func(*vote) bool) {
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

func (s *state) forgetLogins(t time.Time) {
	for key, l := range s.logins {
		if l.expires.Before(t) {
			delete(s.logins, key)
			delete(s.accounts[l.person].logins, key)
		}
	}
	maps.DeleteFunc(s.signals, func(_ string, e *entry.Entry) bool { return e.Time.Add(signalMemory).Before(t) })
}

// loggedIn returns the person for whom a key or a token may read, or nil.
func (s *state) loggedIn(key string, now time.Time) *signoff.Person {
	l := s.logins[key]
	if l == nil || !s.lasts(l, now) {
		return nil
	}
	// Neither an ID-JAG nor a key shows groups, so they get no role from one.
	person := s.personOf(signatory{l.person, true})
	if person != nil && l.idToken == "" {
		return cmp.Or(s.policy.People.Named(l.person), &signoff.Person{Name: l.person})
	}
	return person
}

func (s *state) lasts(l *login, now time.Time) bool {
	if l.proof != nil {
		holder, _ := l.proof.Holder(s.policy.People) // or else nobody
		return now.Before(l.expires) && holder != nil && holder.Name == l.person
	}
	return now.Before(l.expires) && s.policy.IdP != nil && l.issuer == s.policy.IdP.Issuer && l.subject == s.subjectOf(l.person)
}

// loginsOf returns those of a person that last, the latest first.
func (s *state) loginsOf(person string, now time.Time) (logins []*login) {
	if ac := s.accounts[person]; ac != nil {
		logins = slices.SortedFunc(maps.Values(ac.logins), func(x, y *login) int { return y.made.Compare(x.made) })
	}
	return slices.DeleteFunc(logins, func(l *login) bool { return !s.lasts(l, now) })
}

// objection returns why the log is against a login that was asked for at a time, or nil.
func (s *state) objection(person *signoff.Person, subject string, asked time.Time) *problem.Problem {
	if before := s.known(person.Name).subject; before != "" && before != subject && person.Subject != subject {
		return problem.New(problem.Unauthenticated, "%s was the account %s, and this is %s", person.Name, before, subject).
			Try("if that is the same person, an owner can list them in %s with the new subject", policy.PeopleFile)
	}
	if ac := s.accounts[person.Name]; ac != nil && !asked.After(ac.loggedOut) {
		return problem.New(problem.Unauthenticated, "%s has been logged out since", person.Name).Try("log in again")
	}
	return nil
}

// noteAccount records what a login has shown, if that is news, and ends the grants that rested on a lost group.
func (s *state) noteAccount(b *entry.Batch, person *signoff.Person, shown *signoff.Account, so *signoff.SignOff) {
	ac, email, groups := s.known(person.Name), strings.ToLower(text.Clip(shown.Email, 320)), slices.Compact(slices.Sorted(slices.Values(person.Groups)))
	if ac.subject == shown.Subject && ac.email == email && slices.Equal(ac.groups, groups) {
		return
	}
	// What the earlier account signed must not pass to this one, with its groups.
	if before := s.accounts[person.Name]; before != nil && before.subject != "" && (before.subject != shown.Subject || before.issuer != s.policy.IdP.Issuer) {
		b.Add(&entry.Entry{Type: entry.PersonRevoked, Person: person.Name, Rule: causeAccount, Detail: "the name " + person.Name + " has passed to another account"})
		b.Add(&entry.Entry{Type: entry.PersonLoggedOut, Person: person.Name, Rule: causeAccount})
	}
	b.Add(&entry.Entry{Type: entry.PersonIdentified, Person: person.Name, Issuer: s.policy.IdP.Issuer, Subject: shown.Subject, Email: email, Groups: groups, SignOff: so})
	s.endUnanswered(b)
}

func loginKey(key ssh.PublicKey) string { return codec.Hash(key.Marshal()) }

func (s *state) roomForLogin(person string, now time.Time) *problem.Problem {
	if open := len(s.loginsOf(person, now)); open >= maxLogins {
		return problem.New(problem.RateLimited, "%s has %d logins", person, open).Try("wait for one to expire, or end them with behalf logout")
	}
	return nil
}

// Login lets a key read as the person who has just logged in, and keeps their refresh token, if they send one.
func (a *Authority) Login(ctx context.Context, s *Signed[api.Login], offline *api.Offline) (*api.Result, error) {
	return act(ctx, a, s, func(b *entry.Batch, person *signoff.Person) (*api.Result, *problem.Problem) {
		st := a.state
		key, err := signoff.ParseSSHKey(s.body.Key)
		switch {
		case s.account == nil:
			return nil, problem.New(problem.BadRequest, "only the IdP proves a login").Try("use behalf login")
		case err != nil || st.logins[loginKey(key)] != nil || len(offline.RefreshToken) > api.MaxSecret:
			return nil, problem.New(problem.BadRequest, "a login needs a key of its own").Try("use behalf login")
		}
		if p := st.roomForLogin(person.Name, b.Now); p != nil {
			return nil, p
		}
		e := &entry.Entry{Type: entry.PersonLoggedIn, Person: person.Name, Issuer: st.policy.IdP.Issuer, Subject: s.account.Subject, Login: loginKey(key), Expires: b.Now.Add(st.policy.IdP.LoginFor), SignOff: s.signOff}
		if offline.RefreshToken != "" && st.policy.Tools.Uses(policy.XAA) {
			e.Sealed = a.vault.Seal(s.signOff.Hash(), offline.RefreshToken)
		}
		b.Add(e)
		return &api.Result{Entry: e.Index, Login: &api.LoggedIn{Person: person.Name, Groups: person.Groups, Expires: e.Expires}}, nil
	})
}

// Logout ends a person's logins.
func (a *Authority) Logout(ctx context.Context, s *Signed[api.Logout]) (*api.Result, error) {
	return act(ctx, a, s, func(b *entry.Batch, person *signoff.Person) (*api.Result, *problem.Problem) {
		e := &entry.Entry{Type: entry.PersonLoggedOut, Person: person.Name, By: person.Name}
		b.Add(e)
		return &api.Result{Entry: e.Index}, nil
	})
}
