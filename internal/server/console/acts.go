package console

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// This file has the two ends of each thing that can be signed here.

func noSuchAct() error {
	return problem.New(problem.BadRequest, "the console signs no such thing").Try("use the behalf command")
}

// statementOf returns what a form asks to sign. The form names the very thing that its page showed.
func (c *console) statementOf(v *visit, kind string) (signoff.Body, error) {
	field := func(name string) string { return strings.TrimSpace(v.PostFormValue(name)) }
	if !text.Plain(field("reason")) || len(field("reason")) > 500 {
		return nil, invalid(errors.New("a reason is one line of at most 500 bytes"))
	}
	switch kind {
	case "answer":
		return api.Answer{Approval: field("approval"), Fingerprint: field("fingerprint"), Approve: field("approve") == "yes", Reason: field("reason")}, nil
	case "renewal":
		return api.Renewal{Policy: field("policy")}, nil
	case "revocation":
		return api.Revocation{Agent: field("agent"), Grant: field("grant"), Reason: field("reason")}, nil
	case "reinstatement":
		return api.Reinstatement{Agent: field("agent")}, nil
	case "review":
		return api.Review{Agent: field("agent"), Identifier: field("identifier"), Owner: field("owner")}, nil
	case "retirement":
		return api.Retirement{Agent: field("agent"), Identifier: field("identifier")}, nil
	case "clearance":
		finding, _ := strconv.ParseInt(field("finding"), 10, 64) // there is no finding 0
		return api.Clearance{Agent: field("agent"), Finding: finding, Reason: field("reason")}, nil
	case "grant":
		return c.termsOf(v, field)
	case "policy":
		p, err := c.shownProposal(v)
		if err != nil {
			return nil, err
		}
		return p.Active.Next(p.Files), nil
	}
	return nil, noSuchAct()
}

// termsOf checks a grant as the authority will, so that nobody is asked to sign what would be refused.
func (c *console) termsOf(v *visit, field func(string) string) (signoff.Body, error) {
	terms, person := grant.Terms{Agent: field("agent"), Purpose: field("purpose")}, v.who.Person()
	life, err := text.ParseDuration(field("for"))
	if err != nil || life < time.Second {
		return nil, invalid(cmp.Or(err, errors.New("a grant lasts at least 1s")))
	}
	for line := range strings.Lines(field("scope")) {
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		s, err := scope.Parse(line)
		if err != nil {
			return nil, invalid(err)
		}
		if why := c.Authority.Policy().MayGrant(s, policy.Granting{Person: person.Name, Groups: person.Groups, Presence: true, Life: life}); why != nil {
			return nil, why.Try("%s", strings.Replace(why.Hint, "use --for ", "make it last at most ", 1))
		}
		terms.Scope = append(terms.Scope, s)
	}
	terms.Identifier, err = ockam.ParseIdentifier(field("identifier"))
	if terms.Expires, err = v.now.Add(life), cmp.Or(err, terms.Check()); err != nil {
		return nil, invalid(err)
	}
	return terms, nil
}

func (c *console) submit(v *visit, kind string, so *signoff.SignOff) (*api.Result, error) {
	switch a, ctx := c.Authority, v.Context(); kind {
	case signInKind:
		return submit(ctx, a, so, a.SignIn)
	case "answer":
		return submit(ctx, a, so, a.Answer)
	case "renewal":
		return submit(ctx, a, so, a.Renew)
	case "revocation":
		return submit(ctx, a, so, a.Revoke)
	case "reinstatement":
		return submit(ctx, a, so, a.Reinstate)
	case "review":
		return submit(ctx, a, so, a.Review)
	case "retirement":
		return submit(ctx, a, so, a.Retire)
	case "clearance":
		return submit(ctx, a, so, a.Clear)
	case "grant":
		return submit(ctx, a, so, func(ctx context.Context, s *authority.Signed[grant.Terms]) (*api.Result, error) {
			return a.Grant(ctx, s, new(api.Enrolment))
		})
	case "policy":
		return c.signProposal(v, so)
	}
	return nil, noSuchAct()
}

func submit[B signoff.Body](ctx context.Context, a *authority.Authority, so *signoff.SignOff, act func(context.Context, *authority.Signed[B]) (*api.Result, error)) (*api.Result, error) {
	signed, err := authority.Authenticate[B](ctx, a, so)
	if err != nil {
		return nil, err
	}
	return act(ctx, signed)
}
