package authority

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/remote/checker"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file gets the verdicts on what a request or a reply says.

// Detector returns one for every stored secret.
func (s *Session) Detector() *vault.Detector {
	a := s.authority
	a.mu.RLock()
	defer a.mu.RUnlock()
	if d := a.state.detector.Load(); d != nil {
		return d
	}
	var values []string
	for _, sec := range a.state.secrets {
		value, _ := a.vault.Unseal(sec.Sealed) // one that cannot be read is not sent either
		values = append(values, value)
	}
	d := vault.NewDetector(values...)
	a.state.detector.Store(d)
	return d
}

// check asks each checker that the assessment's constraints name for a request or a reply.
func (p *Permit) check(as *assessment, on string, content func() (api.Content, *problem.Problem)) (verdicts []entry.Verdict, denial *problem.Problem) {
	for _, c := range as.Checked {
		k := c.Checks[on]
		if k == nil {
			continue
		}
		v := entry.Verdict{Constraint: c.ID, Checker: k.Name, Result: checker.Passed}
		// A held request is decided many times.
		if _, passed := p.passed.Load(c); !passed || on == policy.OnReply {
			if v.Result, v.Rule, denial = p.ask(as, c, on, content); denial != nil {
				return verdicts, denial
			}
		}
		if verdicts = append(verdicts, v); v.Result != checker.Passed {
			return verdicts, verdictDenial(c, v, on)
		}
		if on == policy.OnRequest {
			p.passed.Store(c, true)
		}
	}
	return verdicts, nil
}

func verdictDenial(c *policy.Constraint, v entry.Verdict, on string) *problem.Problem {
	what, hint := "gave no verdict on", "an owner should check that it is up, and answers as docs/controls.md says"
	switch v.Result {
	case checker.Blocked:
		return c.Denial(strings.TrimSuffix(" The checker "+v.Checker+" blocked the "+on+", by its rule "+v.Rule, ", by its rule ") + ".")
	case checker.TimedOut:
		what = "did not answer in time about"
	}
	return c.Denial(" The checker "+v.Checker+" "+what+" the "+on+", which denies it.").Try("%s", hint)
}

func (p *Permit) ask(as *assessment, c *policy.Constraint, on string, content func() (api.Content, *problem.Problem)) (result, rule string, denial *problem.Problem) {
	a, k, in := p.session.authority, c.Checks[on], as.input
	q := checker.Question{On: on, Constraint: c.ID, Agent: in.Agent, Person: in.Person, Tool: in.Tool, Action: in.Action, Resource: in.Resource}
	whole, denial := content()
	if denial == nil {
		q.Text, denial = protocol.Text(whole)
	}
	if denial != nil {
		return "", "", denial
	}
	secret, _, denial := a.unseal(k.Secret, k.Destination())
	if denial != nil {
		return "", "", denial
	}
	result, rule = a.checkers.Ask(p.ctx, k, secret, q)
	return result, vault.NewScrubber(secret).String(rule), nil
}

func (as *assessment) replyChecks() (checkers []policy.Checker) {
	for _, c := range as.Checked {
		if k := c.Checks[policy.OnReply]; k != nil {
			checkers = append(checkers, *k)
		}
	}
	return checkers
}

// checksMore reports whether as would have a reply checked by someone whom before would not.
func (as *assessment) checksMore(before *assessment) bool {
	return slices.ContainsFunc(as.replyChecks(), func(k policy.Checker) bool {
		return !slices.ContainsFunc(before.replyChecks(), func(had policy.Checker) bool { return had.Destination() == k.Destination() && had.NeMo == k.NeMo })
	})
}

// HasChecks reports whether any checker has a say.
func (p *Permit) HasChecks() bool { return len(p.assessment.Checked) > 0 }

// ChecksReply reports whether nothing of the reply may be passed on before [Permit.CheckReply] has.
func (p *Permit) ChecksReply() bool { return len(p.assessment.replyChecks()) > 0 }

// CheckReply gets the verdicts on a reply, and records them.
func (p *Permit) CheckReply(reply api.Content) error {
	verdicts, denial := p.check(p.assessment, policy.OnReply, func() (api.Content, *problem.Problem) { return reply, nil })
	e := p.sequel(entry.ReplyChecked)
	if e.Verdicts = verdicts; denial != nil {
		e.Code, e.Rule, e.Detail = denial.Code, denial.Rule, denial.Detail
	}
	err := p.session.append(context.WithoutCancel(p.ctx), func(b *entry.Batch) error {
		b.Add(e)
		return nil
	})
	switch {
	case err != nil:
		return errors.Join(problem.From(err), err)
	case denial != nil:
		return denial.Try("the tool has acted on the request, and only its reply is withheld: do not send it again")
	}
	return nil
}
