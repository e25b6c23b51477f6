package authority

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file gives a permit's holder what it takes to obtain a credential for the run.

// Tenure ends when what was obtained for the run is void: when it lapses or ends, or under a new policy.
func (p *Permit) Tenure() context.Context { return p.tenure }

// Holder names whom a credential is obtained for. A lease states an assurance, and one that a
// tool reads itself describes one run.
func (p *Permit) Holder() string {
	holder := p.entry.Grant
	if p.Tool.Credential.Form == policy.JWT {
		holder = p.entry.Run
	}
	if p.Tool.Credential.Leased() {
		holder += " " + string(p.assessment.input.Assurance)
	}
	return holder
}

// issuing runs issue at its place in the log, if the run still stands there, and adds the entry that it completes.
func (p *Permit) issuing(issue func(*entry.Batch, *run, *entry.Entry) *problem.Problem) error {
	a, c := p.session.authority, p.session.caller.Load()
	return p.session.append(p.tenure, func(b *entry.Batch) error {
		r, refusal := a.state.standing(c, b.Now)
		if refusal == nil && a.state.policy != p.assessment.policy {
			refusal = problem.New(problem.Unavailable, "a new policy has come into force").Try("send the request again")
		}
		e := c.entry(entry.LeaseIssued)
		e.Tool, e.Request, e.Form, e.Audience = p.Tool.Name, p.entry.Index, string(p.Tool.Credential.Form), p.Tool.Credential.Audience
		if refusal == nil {
			refusal = issue(b, r, e)
		}
		if refusal != nil {
			return refusal
		}
		b.Add(e)
		return nil
	})
}

// Lease records a new lease for the tool's audience, lets adapt add to it, and signs it.
func (p *Permit) Lease(adapt func(*api.Lease)) (string, *api.Lease, error) {
	a, spec := p.session.authority, &p.Tool.Credential
	signer, err := a.OIDCKey()
	if err != nil {
		return "", nil, problem.From(err)
	}
	var l *api.Lease
	var recorded *entry.Entry
	if err := p.issuing(func(b *entry.Batch, r *run, e *entry.Entry) *problem.Problem {
		recorded, e.KeyID, l = e, signer.Public.KeyID, a.state.lease(r, e, p.assessment.input.Assurance, spec.Life, b.Now)
		l.Subject = cmp.Or(spec.Subject, l.Subject)
		return nil
	}); err != nil {
		return "", nil, problem.From(err)
	}
	if l.Entry = recorded.Index; adapt != nil {
		adapt(l)
	}
	token, err := signer.Sign("JWT", l)
	if err != nil {
		a.log.Error("the server's OIDC key did not sign", "error", err)
		return "", nil, problem.From(err)
	}
	return token, l, nil
}

// lease returns the claims of a new one for an entry's tool and audience, and completes that entry.
func (s *state) lease(r *run, e *entry.Entry, assurance policy.Assurance, life time.Duration, now time.Time) *api.Lease {
	g, v := r.grant, s.policy
	e.Lease, e.Expires = rand.Text(), earliest(now.Add(life), g.Expires).Truncate(time.Second)
	l := &api.Lease{Issuer: v.Tools.Issuer, Subject: g.person, Audience: e.Audience, ID: e.Lease, Expires: e.Expires.Unix(), Person: g.person, Depth: g.depth,
		Grant: g.ID(), Tool: e.Tool, Assurance: string(assurance), Attestation: r.evidence, Policy: v.Hash, Matrix: v.MatrixHash, Catalog: v.CatalogHash}
	// It is backdated, and even so lasts no longer than the limit.
	l.IssuedAt = max(now.Add(-oauth.Backdate).Unix(), l.Expires-int64(policy.MaxLease.Seconds()))
	l.Scopes = slices.DeleteFunc(slices.Clone(g.allowed(s).scope), func(s scope.Scope) bool { return s.Tool() != l.Tool })
	next := &l.Act
	for link := range g.chain {
		*next = &api.Actor{Subject: link.Agent, Identifier: link.agent.identifier}
		next = &(*next).Act
	}
	return l
}

// Registration returns the IdP, and the way to authenticate there for the run: as its agent's own
// registration, or for an ID-JAG also as the server's. A sub-agent has no name that a person
// gave it, so it goes by the agent above it.
func (p *Permit) Registration() (*idp.Provider, oauth.Client, error) {
	a, c := p.session.authority, p.assessment.policy.IdP
	a.mu.RLock()
	g := a.state.grants[p.entry.Grant]
	for g != nil && g.agent.ephemeral() {
		g = g.parent
	}
	a.mu.RUnlock()
	var r *policy.Registration
	if g != nil {
		r = c.Agents[g.Agent]
	}
	if p.Tool.Credential.Form == policy.XAA {
		r = cmp.Or(r, c.Exchange)
	}
	if r == nil {
		return nil, oauth.Client{}, problem.New(problem.Unavailable, "%s is reached as an agent's own registration at the IdP, and %s has none", p.Tool.Name, p.entry.Agent).
			Try("an owner can link one, under idp and agents in %s", policy.PeopleFile)
	}
	client, err := a.client(c, r)
	return a.provider(c), client, err
}

// Obtained records that a client has obtained a token for the run. It must not be used if that fails.
func (p *Permit) Obtained(client string, t *oauth.Token) error {
	st := p.session.authority
	return p.issuing(func(b *entry.Batch, r *run, e *entry.Entry) *problem.Problem {
		if e.Client, e.Expires = client, b.Now.Add(t.Life()); e.Form == string(policy.XAA) {
			e.Exchanged = st.state.exchanged(r.grant.person, e.Audience, b.Now) + 1
		}
		return nil
	})
}

// Returned records what became of a token at its teardown.
func (p *Permit) Returned(outcome string) {
	e := p.sequel(entry.LeaseEnded)
	e.Action, e.Resource, e.Detail = "", "", outcome
	p.session.authority.ledger.AppendLater(e)
}

// exchanged counts the ID-JAGs of the calendar month, in UTC.
func (s *state) exchanged(person, audience string, now time.Time) int64 {
	const month = "2006-01"
	if ac := s.accounts[person]; ac != nil && ac.exchanged[audience].Time.Format(month) == now.UTC().Format(month) {
		return ac.exchanged[audience].Exchanged
	}
	return 0
}

func (s *state) applyLease(e *entry.Entry) entry.Retention {
	if e.Exchanged == 0 {
		return entry.Retention{}
	}
	s.account(e.Person).exchanged[e.Audience] = entry.Entry{Time: e.Time, Exchanged: e.Exchanged}
	return entry.Retention{Topic: "exchanged/" + e.Person + "/" + e.Audience, Replace: true, Until: e.Time.AddDate(0, 1, 4)}
}

// quota returns what is left of a person's ID-JAGs for a tool, in words, once that is a fifth or less.
func (s *state) quota(person string, tool *policy.Tool, now time.Time) (warning string, spent bool) {
	if tool.Credential.Form != policy.XAA {
		return "", false
	}
	quota, used := s.policy.IdP.Quota, s.exchanged(person, tool.Credential.Audience, now)
	if quota == 0 || used*5 < quota*4 {
		return "", false
	}
	return fmt.Sprintf("%s has used %d of this month's %d ID-JAGs for %s", person, used, quota, tool.Name), used >= quota
}

// SubjectToken returns the best proof of the run's person that the IdP may still take for an ID-JAG.
func (p *Permit) SubjectToken() (best idp.SubjectToken, _ error) {
	a, person := p.session.authority, p.entry.Person
	a.mu.RLock()
	defer a.mu.RUnlock()
	now := a.now()
	if warning, spent := a.state.quota(person, p.Tool, now); spent {
		return best, problem.New(problem.RateLimited, "%s", warning).Try("wait for the next month; with a licence that allows more, an owner can raise id_jag_quota")
	}
	g := a.state.grants[p.entry.Grant]
	if g == nil || g.agent.partner != "" {
		return best, problem.New(problem.Forbidden, "%s is reached with a person's own login, which serves no partner's agent", p.Tool.Name).Try("give the tool another credential")
	}
	idTokens := []string{g.root().link.SignOff.IDToken}
	logins := slices.DeleteFunc(a.state.loginsOf(person, now), func(l *login) bool { return l.console })
	for _, l := range logins {
		idTokens = append(idTokens, l.idToken)
	}
	// Every IdP takes an ID token, and only some a refresh token.
	for _, raw := range idTokens {
		if t, err := jwt.Parse(raw); err == nil && t.Expires.Time().After(now.Add(oauth.Backdate)) {
			return idp.SubjectToken{Type: "id_token", Value: raw}, nil
		}
	}
	for _, l := range logins {
		if refresh, err := a.vault.Unseal(l.refresh); err == nil {
			return idp.SubjectToken{Type: "refresh_token", Value: refresh}, nil
		}
	}
	return best, problem.New(problem.Unavailable, "%s is reached for %s, who has no login that the IdP would still take", p.Tool.Name, person).Try("%s must run: behalf login", person)
}

// OIDCKey returns the server's, with which it authenticates where it has no secret.
func (p *Permit) OIDCKey() (*jwt.Signer, error) { return p.session.authority.OIDCKey() }
