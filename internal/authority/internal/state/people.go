package state

import (
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/people"
	"github.com/behalf-iam/behalf/internal/authority/internal/quorum"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file ties people's accounts, which package people keeps, to their grants, their votes and what they sign.

// People returns people's accounts and logins, under the active policy.
func (s *State) People() people.View { return s.accounts.Under(s.policy) }

// A signatory is who gave a sign-off. Groups count only if the sign-off was a login, which showed them.
type signatory struct {
	person  string
	byLogin bool
}

func signatoryOf(person string, so *signoff.SignOff) signatory {
	return signatory{person: person, byLogin: so != nil && so.IDToken != ""}
}

func (s *State) groupsOf(who signatory) []string {
	if !who.byLogin {
		return nil
	}
	return s.People().GroupsOf(who.person)
}

// personOf returns a signatory with the roles that they have now, or nil.
func (s *State) personOf(who signatory) *signoff.Person {
	return s.policy.Person(who.person, s.groupsOf(who))
}

// applyPerson takes in an entry about a person's account, and holds their votes and grants to that entry.
func (s *State) applyPerson(e *entry.Entry) entry.Retention {
	keep := s.accounts.Apply(e)
	switch {
	case e.Type == entry.PersonIdentified:
		isLost := func(group string) bool { return !slices.Contains(e.Groups, group) }
		s.reviseVotes(e.Person, func(v *quorum.Vote) bool {
			v.Groups = slices.DeleteFunc(slices.Clone(v.Groups), isLost)
			return true
		})
		s.rejudgePerson(e.Person)
	case e.Type == entry.PersonRisk:
		s.rejudgePerson(e.Person)
	case e.Type == entry.PersonLoggedOut && e.Login == "":
		// The end of all of a person's logins withdraws their votes, unless they logged out themselves.
		s.reviseVotes(e.Person, func(*quorum.Vote) bool { return e.By == e.Person })
	}
	return keep
}

// rejudgePerson has a person's grants and open requests held to what has changed about them.
func (s *State) rejudgePerson(person string) {
	for _, g := range s.grants {
		if g.person == person {
			g.allowance.Store(nil)
			s.dirty = append(s.dirty, g)
			s.weakened = true
		}
	}
}

// reviseVotes keeps those of a person's votes that keep returns true for.
func (s *State) reviseVotes(person string, keep func(*quorum.Vote) bool) {
	for _, ap := range s.approvals {
		ap.poll = ap.poll.Revised(person, keep)
	}
}

// RisksToRead returns the IdP's subject of each person who has an active grant, if this node is to read their risk.
func (s *State) RisksToRead(node string, now time.Time) map[string]string {
	if !s.People().ReadsRisk() || !s.isSteward(node) {
		return nil
	}
	subjects := map[string]string{}
	for g := range s.activeGrants(now) {
		if g.parent == nil {
			subjects[g.person] = s.People().SubjectOf(g.person)
		}
	}
	return subjects
}

// LogInAs returns the rule that lets a key read as the person who has just logged in at the IdP.
func LogInAs(login people.IdPLogin) Rule[api.Login] {
	return func(s *State, b *entry.Batch, act Act[api.Login]) (*api.Result, *problem.Problem) {
		return s.People().LogIn(b, act.Person, act.SignOff, act.Body.Key, login)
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
	if refusal := s.People().CheckRoomToSignIn(act.Person.Name, act.Body.Secret, b.Now); refusal != nil {
		return nil, refusal
	}
	return s.SignIn(b, act)
}

// SignIn lets one browser read as the signer. That browser has the secret whose hash was signed.
func (s *State) SignIn(b *entry.Batch, act Act[api.SignIn]) (*api.Result, *problem.Problem) {
	return s.People().SignIn(b, act.Person.Name, act.SignOff, act.Body.Secret)
}

// SubscribedAt returns the rule that records that the IdP has been asked to send its signals to a URL.
func SubscribedAt(issuer, receiver string) Rule[api.Subscription] {
	return func(_ *State, b *entry.Batch, act Act[api.Subscription]) (*api.Result, *problem.Problem) {
		e := &entry.Entry{
			Type:         entry.IdPSubscribed,
			Person:       act.Person.Name,
			Issuer:       issuer,
			Destinations: []string{receiver},
			SignOff:      act.SignOff,
		}
		b.Add(e)
		return &api.Result{Entry: e.Index, Destinations: e.Destinations}, nil
	}
}
