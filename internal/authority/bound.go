package authority

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// This file issues what an agent holds itself, for tools that an enforcer stands before. All of it is
// bound to a key of the agent's, and none of it allows anything: each request still comes to [Session.Decide].

// boundForm is that of such a lease, in its entry.
const boundForm = "dpop"

// A Holder is the run to which a token was issued, as the token says.
type Holder struct{ Agent, Identifier, Person, Grant, Run string }

// Export records that the run's credential is leaving as a Verifiable Credential, and returns it signed.
// thumbprint, unless it is empty, is that of the key that can exchange it for leases.
func (s *Session) Export(ctx context.Context, thumbprint string) (string, error) {
	a := s.authority
	if a.Policy().Tools.Issuer == "" {
		return "", problem.New(problem.NotFound, "the policy names no issuer").Try("an owner can set issuer at the top of %s", policy.ToolsFile)
	}
	signer, err := a.OIDCKey()
	if err != nil {
		return "", err
	}
	var vc *api.VerifiableCredential
	if err := s.append(ctx, func(b *entry.Batch) error {
		c, v := s.caller.Load(), a.state.policy
		r, refusal := a.state.standing(c, b.Now)
		if refusal != nil {
			return refusal
		}
		if err := s.reissue(b, c); err != nil {
			return err
		}
		g := r.grant
		assurance, _ := r.weakest()
		vc = api.NewVerifiableCredential(v.Tools.Issuer, b.Now, r.expires, thumbprint, api.CredentialSubject{
			Agent: g.Agent, Identifier: c.identifier, Person: g.person, Chain: g.agents(), Grant: g.ID(), Run: r.id, Scopes: g.allowed(a.state).scope,
			Assurance: string(assurance), Attestation: r.evidence, Policy: v.Hash, Matrix: v.MatrixHash, Catalog: v.CatalogHash})
		e := c.entry(entry.CredentialExported)
		e.Lease, e.KeyID, e.Bound, e.Expires = vc.ID, signer.Public.KeyID, thumbprint, vc.ValidUntil
		b.Add(e)
		return nil
	}); err != nil {
		return "", err
	}
	return signer.Sign(api.VerifiableType, vc)
}

// SessionOf returns the session that decides for a holder: its run's own, or one that stands in for it.
func (a *Authority) SessionOf(h Holder) *Session {
	a.mu.RLock()
	defer a.mu.RUnlock()
	a.sessionsMu.Lock()
	defer a.sessionsMu.Unlock()
	r := a.state.runs[h.Run]
	if s := a.sessions[h.Run]; s != nil && r != nil && s.caller.Load().channel == r.channel && s.caller.Load().grant == h.Grant {
		return s
	} else if r != nil && r.grant.ID() == h.Grant && a.isElsewhere(r) {
		return a.standIn(r)
	}
	// With no channel it has no standing, and its denial is recorded as any other.
	c := &caller{agent: h.Agent, identifier: h.Identifier, person: h.Person, grant: h.Grant, run: h.Run}
	return a.detached(c, relay{})
}

// Vouches returns why a token of the session's, issued under a policy, is void, or nil.
func (s *Session) Vouches(policyHash string) *problem.Problem {
	a := s.authority
	a.mu.RLock()
	defer a.mu.RUnlock()
	_, refusal := a.state.standing(s.caller.Load(), a.now())
	return cmp.Or(refusal, voided(a.state.policy, policyHash))
}

func voided(v *policy.Version, hash string) *problem.Problem {
	if v.Hash == hash {
		return nil
	}
	return problem.New(problem.Unauthenticated, "a new policy has voided the token").Try("fetch the credential again, and exchange it")
}

// Exchange records a lease for a tool that an enforcer stands before, and returns it signed, with its life.
// The caller has verified a credential of the session's under policyHash, and that its bearer has the key with the thumbprint.
func (s *Session) Exchange(ctx context.Context, policyHash, toolName, thumbprint string) (token string, life time.Duration, err error) {
	a := s.authority
	signer, err := a.OIDCKey()
	if err != nil {
		return "", 0, err
	}
	var l *api.Lease
	if err := s.append(ctx, func(b *entry.Batch) error {
		c := s.caller.Load()
		r, refusal := a.state.standing(c, b.Now)
		if refusal = cmp.Or(refusal, voided(a.state.policy, policyHash)); refusal == nil {
			refusal = a.state.mayHold(r, toolName)
		}
		if refusal != nil {
			return refusal
		}
		e := c.entry(entry.LeaseIssued)
		e.Tool, e.Form, e.Audience, e.Bound, e.KeyID = toolName, boundForm, a.state.policy.Tools.Named(toolName).Audience(), thumbprint, signer.Public.KeyID
		assurance, _ := r.weakest()
		l = a.state.lease(r, e, assurance, policy.MaxLease, b.Now)
		b.Add(e)
		l.Entry, life = e.Index, e.Expires.Sub(b.Now)
		l.More = map[string]any{"client_id": c.agent, "run": c.run, "cnf": api.Confirmation{Thumbprint: thumbprint}}
		return nil
	}); err != nil {
		return "", 0, err
	}
	token, err = signer.Sign(api.BoundLeaseType, l)
	return token, life, err
}

// mayHold returns why a run can have no lease of its own for a tool, or nil.
func (s *state) mayHold(r *run, tool string) *problem.Problem {
	if s.policy.Tools.Enforced(tool) == nil {
		return problem.New(problem.UnknownTool, "no enforcer stands before a tool %q", text.Clip(tool, 64)).Try("an owner can list one under enforcers in %s", policy.ToolsFile)
	}
	for link := range r.grant.chain {
		if refusal := link.covers(s, &policy.Input{Tool: tool}, true); refusal != nil {
			return refusal.Try("a person can allow it with --allow %s:ACTION", tool)
		}
	}
	return nil
}

// minEnforcerSecret stands in for a limit on guesses, which anyone could use to lock an enforcer out.
const minEnforcerSecret = 20

// Enforcer returns the one whose secret this is.
func (a *Authority) Enforcer(secret string) (*policy.Enforcer, *problem.Problem) {
	for _, e := range a.Policy().Tools.Enforcers {
		want, _, _ := a.unseal(e.Secret, e.Destination()) // without it nothing matches
		if len(want) >= minEnforcerSecret && vault.Equal(codec.Hash([]byte(want)), codec.Hash([]byte(secret))) {
			return e, nil
		}
	}
	return nil, unauthenticated(errors.New("the caller is no enforcer that the policy names")).
		Try("send the secret of one under enforcers in %s; it has %d characters or more", policy.ToolsFile, minEnforcerSecret)
}

// Spend reports whether something that may be used once is new, on any node.
func (a *Authority) Spend(ctx context.Context, what string, until time.Time) (bool, error) {
	return a.store.Spend(ctx, codec.Hash([]byte(what)), until)
}

// HistoryOf returns that of an agent which is neither revoked nor gone, or nil.
func (a *Authority) HistoryOf(identifier string) *ockam.History {
	a.mu.RLock()
	defer a.mu.RUnlock()
	if ag := a.state.byIdentifier[identifier]; ag != nil && ag.revoked == nil && !ag.gone(a.now()) {
		return ag.history
	}
	return nil
}

// replyChecked returns a constraint that has replies checked, or nil.
func replyChecked(checked []*policy.Constraint) *policy.Constraint {
	for _, c := range checked {
		if c.Checks[policy.OnReply] != nil {
			return c
		}
	}
	return nil
}
