package authority

import (
	"context"
	"errors"

	"github.com/behalf-iam/behalf/internal/api"
	"github.com/behalf-iam/behalf/internal/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/signoff"
)

// Signed is a statement that a person in the active policy has just signed, and
// that was never seen before. Only [Authenticate] makes one.
type Signed[B signoff.Body] struct {
	body    B
	signOff *signoff.SignOff
	person  *signoff.Person
	under   *policy.Version
}

// Body returns what was signed.
func (s *Signed[B]) Body() B { return s.body }

func unauthenticated(err error) *problem.Problem {
	return problem.New(problem.Unauthenticated, "%v", err)
}

// Authenticate verifies a sign-off and spends it.
func Authenticate[B signoff.Body](ctx context.Context, a *Authority, so *signoff.SignOff) (*Signed[B], error) {
	under := a.Policy()
	person, err := so.Verify(under.People)
	if err != nil {
		return nil, unauthenticated(err).Try("sign with a key that the active policy lists (--ssh-key), or ask an owner to add this one")
	}
	st, err := signoff.Parse[B](so.Statement)
	if err != nil {
		return nil, problem.New(problem.BadRequest, "%v", err).Try("check that the server is not older than this behalf")
	}
	if err := st.Fresh(a.Identity().Identifier(), a.now()); err != nil {
		return nil, unauthenticated(err).Try("check both clocks, and try again")
	}
	fresh, err := a.store.Spend(ctx, so.Hash(), st.Time.Add(signoff.MaxAge))
	if err != nil {
		a.log.Error("could not record a statement as spent", "error", err)
		return nil, err
	}
	if !fresh {
		return nil, unauthenticated(errors.New("this sign-off has been used before")).Try("sign a new statement")
	}
	return &Signed[B]{st.Body, so, person, under}, nil
}

// act runs change at its place in the log, with the signer as the policy then
// knows them. A refusal is recorded too. change must refuse before it adds anything.
func act[B signoff.Body](ctx context.Context, a *Authority, s *Signed[B],
	change func(*ledger.Batch, *signoff.Person) (*api.Result, *problem.Problem)) (result *api.Result, err error) {
	err = a.ledger.Append(ctx, func(b *ledger.Batch) error {
		person := s.person
		if p := a.state.policy; p != s.under {
			var err error
			if person, err = s.signOff.Verify(p.People); err != nil {
				return unauthenticated(err).Try("the policy has just changed: ask an owner")
			}
		}
		var refusal *problem.Problem
		if result, refusal = change(b, person); refusal != nil {
			e := &ledger.Entry{Type: ledger.SignOffRefused, Person: person.Name, SignOff: s.signOff, Code: refusal.Code, Rule: refusal.Rule, Detail: refusal.Detail}
			b.Add(e)
			return refusal.At(e.Index)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return result, nil
}

func (s *state) onlyOwners(person *signoff.Person, what string) *problem.Problem {
	if s.policy.IsOwner(person) {
		return nil
	}
	return problem.New(problem.Forbidden, "only an owner may %s, and %s is not one", what, person.Name).Try("ask %s", s.policy.OwnerNames())
}
