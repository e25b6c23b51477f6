package authority

import (
	"context"
	"errors"

	"github.com/behalf-iam/behalf/internal/authority/internal/people"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// Signed is a statement that a person in the active policy has just signed, and that was never seen before.
// Only [Authenticate] makes one. For reading, so do [Authority.Bearer] and [Authority.ConsoleReader].
type Signed[B signoff.Body] struct {
	body   B
	signer state.Signer
}

// A Reader is a person who has authenticated a call that only reads.
type Reader = Signed[api.Call]

// Body returns what was signed.
func (s *Signed[B]) Body() B { return s.body }

// Person returns who signed, or who is reading.
func (s *Signed[B]) Person() *signoff.Person { return s.signer.Person }

// SeesAll reports whether a reader may see what concerns other people.
func SeesAll(r *Reader) bool { return r.signer.SeesAll() }

// Authenticate verifies a sign-off and spends it.
func Authenticate[B signoff.Body](ctx context.Context, a *Authority, so *signoff.SignOff) (*Signed[B], error) {
	s := &Signed[B]{signer: state.Signer{SignOff: so, Under: a.Policy()}}
	if err := a.identify(ctx, &s.signer, loginSuffices(s.body)); err != nil {
		return nil, err
	}
	statement, err := signoff.Parse[B](so.Statement)
	if err != nil {
		return nil, problem.New(problem.BadRequest, "%v", err).
			Try("check that the server is not older than this behalf")
	}
	if err := statement.Fresh(a.Identity().Identifier(), a.now()); err != nil {
		return nil, state.Unauthenticated(err).Try("check both clocks, and try again")
	}
	s.body, s.signer.Made = statement.Body, statement.Time

	var refusal *problem.Problem
	a.view(func(st *state.State) { _, refusal = st.Recognise(&s.signer, a.now()) })
	if refusal != nil {
		return nil, refusal
	}
	fresh, err := a.store.Spend(ctx, so.Hash(), statement.Time.Add(signoff.MaxAge))
	if err != nil {
		a.log.Error("could not record a statement as spent", "error", err)
		return nil, err
	}
	if !fresh {
		return nil, state.Unauthenticated(errors.New("this sign-off has been used before")).Try("sign a new statement")
	}
	return s, nil
}

// loginSuffices reports whether the key of a login may sign a kind of statement.
// Being logged in is enough to read and to log out, and for nothing else.
func loginSuffices(body any) bool {
	switch body.(type) {
	case api.Call, api.Logout:
		return true
	}
	return false
}

// identify checks a signer's proof, and fills in who the signer is.
func (a *Authority) identify(ctx context.Context, who *state.Signer, loginSuffices bool) (err error) {
	so := who.SignOff
	so.IDPKey = nil // only the IdP can say which key is its own
	if so.IDToken != "" && who.Under.IdP != nil {
		_, so.IDPKey, err = a.provider(who.Under.IdP).Verify(ctx, so.IDToken)
	}
	if err == nil {
		who.Person, who.Account, err = who.Under.Verify(so)
	}
	switch {
	case err == nil:
		return nil
	case so.IDToken != "":
		return loginRefused(err)
	case so.Passkey != nil:
		return state.Unauthenticated(err).Try("try again, with a passkey that the active policy lists")
	case loginSuffices && a.identifyByLogin(who):
		return nil
	case who.Under.IdP != nil:
		return state.Unauthenticated(err).
			Try("use behalf login, or sign with a key that the active policy lists (--ssh-key)")
	}
	return state.Unauthenticated(err).
		Try("sign with a key that the active policy lists (--ssh-key), or ask an owner to add this one")
}

// identifyByLogin reports whether the key of a login has made the sign-off. If so, it fills in who the signer is.
func (a *Authority) identifyByLogin(who *state.Signer) bool {
	key, err := who.SignOff.Key()
	if err != nil {
		return false
	}
	hash := people.LoginKey(key)
	var person *signoff.Person
	a.view(func(st *state.State) { person = st.People().LoggedInByKey(hash, a.now()) })
	if _, forged := who.SignOff.VerifyKey(); person == nil || forged != nil {
		return false
	}
	who.Person, who.Login = person, hash
	return true
}

func loginRefused(err error) *problem.Problem {
	if _, down := errors.AsType[idp.Unreachable](err); down {
		return problem.New(problem.Unavailable, "%v", err).
			Try("try again shortly, or sign with an SSH key that the policy lists")
	}
	return state.Unauthenticated(err).
		Try("log in with MFA, as someone whom %s or one of its groups gives a role", policy.PeopleFile)
}

// enact runs the rule for a signed statement, in its turn in the log.
func enact[B signoff.Body](ctx context.Context, a *Authority, s *Signed[B], rule state.Rule[B]) (*api.Result, error) {
	var result *api.Result
	err := a.update(ctx, nil, func(st *state.State, b *entry.Batch) error {
		var refusal *problem.Problem
		result, refusal = state.Enact(st, b, &s.signer, s.body, rule)
		return errorOf(refusal)
	})
	if err != nil {
		return nil, err
	}
	a.ledger.Urge() // the signer's command will ask for a checkpoint to keep
	return result, nil
}
