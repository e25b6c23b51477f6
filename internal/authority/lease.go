package authority

import (
	"cmp"
	"context"
	"crypto/rand"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/claims"
	"github.com/behalf-iam/behalf/internal/authority/internal/people"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file gives a permit's holder what it takes to obtain a credential for the run.

// CredentialContext ends when what was obtained for the run is void: when the run lapses or ends,
// or under a new policy.
func (p *Permit) CredentialContext() context.Context { return p.credentialCtx }

// Holder names whom a credential is obtained for. A lease states an assurance, and a lease that a
// tool reads itself describes one run.
func (p *Permit) Holder() string {
	holder := p.entry.Grant
	if p.Tool.Credential.Form == policy.JWT {
		holder = p.entry.Run
	}
	if p.Tool.Credential.Leased() {
		holder += " " + string(p.assessment.Input.Assurance)
	}
	return holder
}

// recordLease adds a lease.issued entry, if the run is still admitted in that turn in the log.
// complete fills in the entry before it is added.
func (p *Permit) recordLease(
	complete func(st *state.State, r *state.Run, e *entry.Entry, now time.Time),
) (index int64, err error) {
	c := p.session.caller.Load()
	e := c.Entry(entry.LeaseIssued)
	e.Request = p.entry.Index
	e.Tool = p.Tool.Name
	e.Form = string(p.Tool.Credential.Form)
	e.Audience = p.Tool.Credential.Audience
	err = p.session.update(p.credentialCtx, func(st *state.State, b *entry.Batch) error {
		r, refusal := st.AdmittedRun(c, b.Now)
		if refusal != nil {
			return refusal
		}
		if st.Policy() != p.assessment.Policy {
			return problem.New(problem.Unavailable, "a new policy has come into force").Try("send the request again")
		}
		complete(st, r, e, b.Now)
		b.Add(e)
		return nil
	})
	if err != nil {
		return 0, err
	}
	return e.Index, nil
}

// Lease records a new lease for the tool's audience, lets adapt add to the lease, and signs it.
func (p *Permit) Lease(adapt func(*api.Lease)) (string, *api.Lease, error) {
	a := p.session.authority
	spec := &p.Tool.Credential
	signer, err := a.OIDCKey()
	if err != nil {
		return "", nil, problem.From(err)
	}
	var lease *api.Lease
	index, err := p.recordLease(func(st *state.State, r *state.Run, e *entry.Entry, now time.Time) {
		e.Lease, e.KeyID = rand.Text(), signer.Public.KeyID
		lease = claims.Lease(st, r, e, p.assessment.Input.Assurance, spec.Life, now)
	})
	if err != nil {
		return "", nil, problem.From(err)
	}
	lease.Entry = index
	lease.Subject = cmp.Or(spec.Subject, lease.Subject)
	if adapt != nil {
		adapt(lease)
	}
	token, err := signer.Sign("JWT", lease)
	if err != nil {
		a.log.Error("the server's OIDC key did not sign", "error", err)
		return "", nil, problem.From(err)
	}
	return token, lease, nil
}

// Registration returns the IdP, and the way to authenticate there for the run. That is as the agent's own registration,
// or for an ID-JAG also as the server's. No person named a sub-agent, so a sub-agent goes by the agent above it.
func (p *Permit) Registration() (*idp.Provider, oauth.Client, error) {
	a := p.session.authority
	config := p.assessment.Policy.IdP
	var registration *policy.Registration
	a.view(func(st *state.State) {
		if agent := st.Grant(p.entry.Grant).EnrolledAgent(); agent != nil {
			registration = config.Agents[agent.Name()]
		}
	})
	if p.Tool.Credential.Form == policy.XAA {
		registration = cmp.Or(registration, config.Exchange)
	}
	if registration == nil {
		return nil, oauth.Client{}, problem.New(problem.Unavailable,
			"%s is reached as an agent's own registration at the IdP, and %s has none", p.Tool.Name, p.entry.Agent).
			Try("an owner can link one, under idp and agents in %s", policy.PeopleFile)
	}
	client, err := a.client(config, registration)
	return a.provider(config), client, err
}

// Obtained records that a client has obtained a token for the run. If that fails, the token must not be used.
func (p *Permit) Obtained(client string, t *oauth.Token) error {
	_, err := p.recordLease(func(st *state.State, r *state.Run, e *entry.Entry, now time.Time) {
		e.Client = client
		e.Expires = now.Add(t.Life())
		if e.Form == string(policy.XAA) {
			e.Exchanged = st.People().Exchanged(r.Grant().Person(), e.Audience, now) + 1
		}
	})
	return err
}

// Returned records what became of a token at its teardown.
func (p *Permit) Returned(outcome string) {
	e := p.sequel(entry.LeaseEnded)
	e.Action, e.Resource = "", ""
	e.Detail = outcome
	p.session.authority.ledger.AppendLater(e)
}

// SubjectToken returns the best proof of the run's person that the IdP may still take for an ID-JAG.
func (p *Permit) SubjectToken() (none idp.SubjectToken, _ error) {
	a := p.session.authority
	person := p.entry.Person
	now := a.now()
	var tokens people.Tokens
	var refusal *problem.Problem
	a.view(func(st *state.State) { tokens, refusal = st.TokensFor(p.entry, p.Tool, now) })
	if refusal != nil {
		return none, refusal
	}
	// Every IdP takes an ID token, and only some take a refresh token.
	for _, raw := range tokens.ID {
		if t, err := jwt.Parse(raw); err == nil && t.Expires.Time().After(now.Add(oauth.Backdate)) {
			return idp.SubjectToken{Type: "id_token", Value: raw}, nil
		}
	}
	for _, sealed := range tokens.Refresh {
		if refresh, err := a.vault.Unseal(sealed); err == nil {
			return idp.SubjectToken{Type: "refresh_token", Value: refresh}, nil
		}
	}
	return none, problem.New(problem.Unavailable,
		"%s is reached for %s, who has no login that the IdP would still take", p.Tool.Name, person).
		Try("%s must run: behalf login", person)
}

// OIDCKey returns the server's OIDC key, with which the server authenticates where it has no secret.
func (p *Permit) OIDCKey() (*jwt.Signer, error) { return p.session.authority.OIDCKey() }
