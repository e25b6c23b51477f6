package authority

import (
	"context"
	"errors"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// Signed is a statement that a person in the active policy has just signed, and
// that was never seen before. Only [Authenticate] makes one, and for reading, [Authority.Bearer] and [Authority.Visitor].
type Signed[B signoff.Body] struct {
	body    B
	signOff *signoff.SignOff
	made    time.Time
	person  *signoff.Person
	under   *policy.Version
	account *signoff.Account // if the proof is a login
	login   string           // if it is only the key or the token of one
}

// Body returns what was signed.
func (s *Signed[B]) Body() B { return s.body }

// Person returns who signed, or is reading.
func (s *Signed[B]) Person() *signoff.Person { return s.person }

func unauthenticated(err error) *problem.Problem {
	return problem.New(problem.Unauthenticated, "%v", err)
}

// Authenticate verifies a sign-off and spends it.
func Authenticate[B signoff.Body](ctx context.Context, a *Authority, so *signoff.SignOff) (*Signed[B], error) {
	s := &Signed[B]{signOff: so, under: a.Policy()}
	if err := s.identify(ctx, a); err != nil {
		return nil, err
	}
	st, err := signoff.Parse[B](so.Statement)
	if err != nil {
		return nil, problem.New(problem.BadRequest, "%v", err).Try("check that the server is not older than this behalf")
	}
	if err := st.Fresh(a.Identity().Identifier(), a.now()); err != nil {
		return nil, unauthenticated(err).Try("check both clocks, and try again")
	}
	s.body, s.made = st.Body, st.Time
	a.mu.RLock()
	_, refusal := s.signer(a.state, a.now())
	a.mu.RUnlock()
	if refusal != nil {
		return nil, refusal
	}
	fresh, err := a.store.Spend(ctx, so.Hash(), st.Time.Add(signoff.MaxAge))
	if err != nil {
		a.log.Error("could not record a statement as spent", "error", err)
		return nil, err
	}
	if !fresh {
		return nil, unauthenticated(errors.New("this sign-off has been used before")).Try("sign a new statement")
	}
	return s, nil
}

// identify checks the proof, and finds whose it is.
func (s *Signed[B]) identify(ctx context.Context, a *Authority) (err error) {
	so := s.signOff
	if so.IDPKey = nil; so.IDToken != "" && s.under.IdP != nil {
		_, so.IDPKey, err = a.provider(s.under.IdP).Verify(ctx, so.IDToken)
	}
	if err == nil {
		s.person, s.account, err = s.under.Verify(so)
	}
	switch {
	case err == nil:
		return nil
	case so.IDToken != "":
		return loginRefused(err)
	case so.Passkey != nil:
		return unauthenticated(err).Try("try again, with a passkey that the active policy lists")
	}
	// Being logged in is enough to read and to log out, and for nothing else.
	switch any(s.body).(type) {
	case api.Call, api.Logout:
		if key, unreadable := so.Key(); unreadable == nil {
			a.mu.RLock()
			if l := a.state.logins[loginKey(key)]; l != nil && !l.console {
				s.person = a.state.loggedIn(loginKey(key), a.now())
			}
			a.mu.RUnlock()
			if _, forged := so.VerifyKey(); s.person != nil && forged == nil {
				s.login = loginKey(key)
				return nil
			}
		}
	}
	if s.under.IdP != nil {
		return unauthenticated(err).Try("use behalf login, or sign with a key that the active policy lists (--ssh-key)")
	}
	return unauthenticated(err).Try("sign with a key that the active policy lists (--ssh-key), or ask an owner to add this one")
}

func loginRefused(err error) *problem.Problem {
	if _, down := errors.AsType[idp.Unreachable](err); down {
		return problem.New(problem.Unavailable, "%v", err).Try("try again shortly, or sign with an SSH key that the policy lists")
	}
	return unauthenticated(err).Try("log in with MFA, as someone whom %s or one of its groups gives a role", policy.PeopleFile)
}

// signer returns the signer as a state knows them, which may be later than the one that s was checked in.
func (s *Signed[B]) signer(st *state, now time.Time) (person *signoff.Person, refusal *problem.Problem) {
	var err error
	switch person = s.person; {
	case s.login != "":
		if person = st.loggedIn(s.login, now); person == nil {
			return nil, unauthenticated(errors.New("the login has ended")).Try("log in again")
		}
	case st.policy != s.under:
		again := *s.signOff // verifying writes to it
		if person, _, err = st.policy.Verify(&again); err != nil {
			return nil, unauthenticated(err).Try("the policy has just changed: ask an owner")
		}
	}
	if s.account != nil {
		return person, st.objection(person, s.account.Subject, earliest(s.made, s.account.Authenticated.Add(time.Second))) // that is in whole seconds
	}
	return person, nil
}

// act runs change at its place in the log, with the signer as the policy then
// knows them. A refusal is recorded too. change must refuse before it adds anything.
func act[B signoff.Body](ctx context.Context, a *Authority, s *Signed[B],
	change func(*entry.Batch, *signoff.Person) (*api.Result, *problem.Problem)) (result *api.Result, err error) {
	err = a.ledger.Append(ctx, func(b *entry.Batch) error {
		person, refusal := s.signer(a.state, b.Now)
		if refusal != nil {
			return refusal
		}
		if s.account != nil {
			a.state.noteAccount(b, person, s.account, s.signOff)
		}
		if result, refusal = change(b, person); refusal != nil {
			e := &entry.Entry{Type: entry.SignOffRefused, Person: person.Name, SignOff: s.signOff, Code: refusal.Code, Rule: refusal.Rule, Detail: refusal.Detail}
			b.Add(e)
			return refusal.At(e.Index)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	a.ledger.Urge() // the signer's command will ask for a checkpoint to keep
	return result, nil
}

// A change is what a sign-off does to the state. An [Audit] rehearses the very same.
type change[B signoff.Body] func(*state, *entry.Batch, *signoff.Person, *Signed[B]) (*api.Result, *problem.Problem)

func enact[B signoff.Body](ctx context.Context, a *Authority, s *Signed[B], c change[B]) (*api.Result, error) {
	return act(ctx, a, s, func(b *entry.Batch, person *signoff.Person) (*api.Result, *problem.Problem) {
		return c(a.state, b, person, s)
	})
}

func (s *state) onlyOwners(person *signoff.Person, what string) *problem.Problem {
	if s.policy.IsOwner(person) {
		return nil
	}
	return problem.New(problem.Forbidden, "only an owner may %s, and %s is not one", what, person.Name).Try("ask %s", s.policy.OwnerNames())
}
