package state

import (
	"errors"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// An Act is a statement whose sign-off has been verified.
type Act[B signoff.Body] struct {
	Body    B
	SignOff *signoff.SignOff
	// Person is the signer, with the roles that they have at the act's place in the log.
	Person *signoff.Person
}

// A Rule says what an act does. It must refuse before it adds any entry. An auditor rehearses the very same rule.
type Rule[B signoff.Body] func(*State, *entry.Batch, Act[B]) (*api.Result, *problem.Problem)

// A Signer is a person who has proved who they are, to sign or only to read.
type Signer struct {
	Person *signoff.Person
	// Under is the policy that the proof was checked under.
	Under *policy.Version
	// SignOff is the proof, and Made is the time of its statement.
	SignOff *signoff.SignOff
	Made    time.Time
	// Account is set if the proof is a login at the IdP.
	Account *signoff.Account
	// Login is set if the proof is only the key or the token of an earlier login. It is that login's hash.
	Login string
}

// SeesAll reports whether the signer may read what concerns other people.
func (who *Signer) SeesAll() bool {
	return who.Under.IsOwner(who.Person) || who.Person.HasRole(who.Under.Matrix.Auditors)
}

// Recognise returns a signer as this state knows them. The state may be later than the one that checked the proof.
func (s *State) Recognise(who *Signer, now time.Time) (*signoff.Person, *problem.Problem) {
	person := who.Person
	switch {
	case who.Login != "":
		person = s.People().LoggedIn(who.Login, now)
		if person == nil {
			return nil, Unauthenticated(errors.New("the login has ended")).Try("log in again")
		}
	case s.policy != who.Under:
		again := *who.SignOff // verifying writes to the sign-off
		var err error
		if person, _, err = s.policy.Verify(&again); err != nil {
			return nil, Unauthenticated(err).Try("the policy has just changed: ask an owner")
		}
	}
	if who.Account == nil {
		return person, nil
	}
	// The IdP gives the time of a login in whole seconds.
	asked := earliest(who.Made, who.Account.Authenticated.Add(time.Second))
	return person, s.People().CheckLogin(person, who.Account.Subject, asked)
}

// Enact runs a rule for what a signer has signed. If the rule refuses, Enact records the refusal.
func Enact[B signoff.Body](
	s *State, b *entry.Batch, who *Signer, body B, rule Rule[B],
) (*api.Result, *problem.Problem) {
	person, refusal := s.Recognise(who, b.Now)
	if refusal != nil {
		return nil, refusal
	}
	if who.Account != nil {
		isNews := s.People().NoteAccount(b, person, who.Account, who.SignOff)
		if isNews {
			s.endUnaccountable(b) // a grant may have rested on a group that is lost
		}
	}
	result, refusal := rule(s, b, Act[B]{Body: body, SignOff: who.SignOff, Person: person})
	if refusal == nil {
		return result, nil
	}
	e := &entry.Entry{Type: entry.SignOffRefused, Person: person.Name, SignOff: who.SignOff}
	e.SetProblem(refusal)
	b.Add(e)
	return nil, refusal.At(e.Index)
}

// OnlyOwners refuses a person who is not an owner. what completes "only an owner may".
func (s *State) OnlyOwners(person *signoff.Person, what string) *problem.Problem {
	if s.policy.IsOwner(person) {
		return nil
	}
	return problem.New(problem.Forbidden, "only an owner may %s, and %s is not one", what, person.Name).
		Try("ask %s", s.policy.OwnerNames())
}

func plainReason(s string) bool { return len(s) <= 500 && text.Plain(s) }

func badReason() *problem.Problem {
	return problem.New(problem.BadRequest, "a reason is one line of at most 500 bytes").Try("shorten it")
}
