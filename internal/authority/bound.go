package authority

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/claims"
	"github.com/behalf-iam/behalf/internal/authority/internal/secrets"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// This file issues the tokens that an agent holds itself, for tools that an enforcer stands before. Each token is
// bound to a key of the agent's, and allows nothing: each request still comes to [Session.Decide].

// A Holder is the run to which a token was issued, as the token says.
type Holder struct{ Agent, Identifier, Person, Grant, Run string }

// Export records that the run's credential is leaving as a Verifiable Credential, and returns that credential signed.
// thumbprint names the key that can exchange the credential for leases, or is empty.
func (s *Session) Export(ctx context.Context, thumbprint string) (string, error) {
	a := s.authority
	if a.Policy().Tools.Issuer == "" {
		return "", problem.New(problem.NotFound, "the policy names no issuer").
			Try("an owner can set issuer at the top of %s", policy.ToolsFile)
	}
	signer, err := a.OIDCKey()
	if err != nil {
		return "", err
	}
	var vc *api.VerifiableCredential
	err = s.update(ctx, func(st *state.State, b *entry.Batch) error {
		c := s.caller.Load()
		r, refusal := st.AdmittedRun(c, b.Now)
		if refusal != nil {
			return refusal
		}
		if err := s.reissue(st, b, c); err != nil {
			return err
		}
		subject := claims.Subject(st, r)
		vc = api.NewVerifiableCredential(st.Policy().Tools.Issuer, b.Now, r.Expires(), thumbprint, subject)
		e := c.Entry(entry.CredentialExported)
		e.Lease = vc.ID
		e.KeyID = signer.Public.KeyID
		e.Bound = thumbprint
		e.Expires = vc.ValidUntil
		b.Add(e)
		return nil
	})
	if err != nil {
		return "", err
	}
	return signer.Sign(api.VerifiableType, vc)
}

// SessionOf returns the session that decides for a holder: the session of the holder's run, or a stand-in for that.
func (a *Authority) SessionOf(h Holder) (s *Session) {
	a.view(func(st *state.State) {
		a.sessions.mu.Lock()
		defer a.sessions.mu.Unlock()
		s = a.sessionOfLocked(st, h)
	})
	return s
}

func (a *Authority) sessionOfLocked(st *state.State, h Holder) *Session {
	if r := st.Run(h.Run); r != nil {
		admitted := r.Caller()
		s := a.sessions.byRun[h.Run]
		if s != nil && s.caller.Load().Channel == admitted.Channel && s.caller.Load().Grant == h.Grant {
			return s
		}
		if address, elsewhere := st.Elsewhere(r, a.node); elsewhere && admitted.Grant == h.Grant {
			return a.standInLocked(st, r, address)
		}
	}
	// Without a channel the run is not admitted, and its denial is recorded as any other.
	c := &state.Caller{Agent: h.Agent, Identifier: h.Identifier, Person: h.Person, Grant: h.Grant, Run: h.Run}
	return a.detachedLocked(st, c, relay{})
}

// Vouches returns why a token of the session's is void, or nil. policyHash names the version that issued the token.
func (s *Session) Vouches(policyHash string) (refusal *problem.Problem) {
	a := s.authority
	a.view(func(st *state.State) { _, refusal = tokensRun(st, s.caller.Load(), policyHash, a.now()) })
	return refusal
}

// tokensRun returns the caller's run, if the run is admitted and a token from the named version still holds.
func tokensRun(st *state.State, c *state.Caller, policyHash string, now time.Time) (*state.Run, *problem.Problem) {
	r, refusal := st.AdmittedRun(c, now)
	return r, cmp.Or(refusal, state.CheckVoided(st.Policy(), policyHash))
}

// Exchange records a lease for a tool that an enforcer stands before, and returns the lease signed, with its life.
// The caller has verified a credential of the session's under policyHash, and that its bearer has the thumbprint's key.
func (s *Session) Exchange(
	ctx context.Context, policyHash, tool, thumbprint string,
) (token string, life time.Duration, err error) {
	signer, err := s.authority.OIDCKey()
	if err != nil {
		return "", 0, err
	}
	var lease *api.Lease
	err = s.update(ctx, func(st *state.State, b *entry.Batch) error {
		c := s.caller.Load()
		r, refusal := tokensRun(st, c, policyHash, b.Now)
		if refusal == nil {
			refusal = st.MayHold(r, tool)
		}
		if refusal != nil {
			return refusal
		}
		e := c.Entry(entry.LeaseIssued)
		e.Lease = rand.Text()
		e.Tool = tool
		e.Form = state.BoundForm
		e.Audience = st.Policy().Tools.Named(tool).Audience()
		e.Bound = thumbprint
		e.KeyID = signer.Public.KeyID
		lease = claims.Lease(st, r, e, r.Assurance(), policy.MaxLease, b.Now)
		b.Add(e)

		lease.Entry = e.Index
		lease.More = map[string]any{"client_id": c.Agent, "run": c.Run, "cnf": api.Confirmation{Thumbprint: thumbprint}}
		life = e.Expires.Sub(b.Now)
		return nil
	})
	if err != nil {
		return "", 0, err
	}
	token, err = signer.Sign(api.BoundLeaseType, lease)
	return token, life, err
}

// Enforcer returns the enforcer whose secret this is.
func (a *Authority) Enforcer(secret string) (*policy.Enforcer, *problem.Problem) {
	for _, enforcer := range a.Policy().Tools.Enforcers {
		want, _, _ := a.unseal(enforcer.Secret, enforcer.Destination()) // without it nothing matches
		if len(want) >= secrets.MinEnforcerSecret && sameSecret(want, secret) {
			return enforcer, nil
		}
	}
	return nil, state.Unauthenticated(errors.New("the caller is no enforcer that the policy names")).
		Try("send the secret of one under enforcers in %s; it has %d characters or more",
			policy.ToolsFile, secrets.MinEnforcerSecret)
}

// Spend reports whether something that may be used once is new, on any node.
func (a *Authority) Spend(ctx context.Context, what string, until time.Time) (bool, error) {
	return a.store.Spend(ctx, codec.Hash([]byte(what)), until)
}

// HistoryOf returns the change history of an agent that is neither revoked nor gone, or nil.
func (a *Authority) HistoryOf(identifier string) (history *ockam.History) {
	a.view(func(st *state.State) {
		if agent := st.Agent(identifier); agent != nil && agent.Exists(a.now()) {
			history = agent.History()
		}
	})
	return history
}
