package authority

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/authority/internal/assess"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/remote/checker"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file gets checkers' verdicts on what a request or a reply says.

// contentFunc returns all of a request or a reply, and may wait for that.
type contentFunc func() (api.Content, *problem.Problem)

// askCheckers asks each checker that the assessment's constraints name. on is policy.OnRequest or policy.OnReply.
func (p *Permit) askCheckers(
	as *assess.Assessment, on string, content contentFunc,
) ([]entry.Verdict, *problem.Problem) {
	var verdicts []entry.Verdict
	for _, c := range as.Checked {
		if c.Checks[on] == nil {
			continue
		}
		v := entry.Verdict{Constraint: c.ID, Checker: c.Checks[on].Name, Result: checker.Passed}
		if _, passedBefore := p.passed.Load(c); !passedBefore || on == policy.OnReply {
			var denial *problem.Problem
			v.Result, v.Rule, denial = p.askChecker(as.Input, c, on, content)
			if denial != nil {
				return verdicts, denial
			}
		}
		verdicts = append(verdicts, v)
		if v.Result != checker.Passed {
			return verdicts, verdictDenial(c, v, on)
		}
		if on == policy.OnRequest {
			p.passed.Store(c, true)
		}
	}
	return verdicts, nil
}

func verdictDenial(c *policy.Constraint, v entry.Verdict, on string) *problem.Problem {
	what := "gave no verdict on"
	hint := "an owner should check that it is up, and answers as docs/controls.md says"
	switch v.Result {
	case checker.Blocked:
		blocked := " The checker " + v.Checker + " blocked the " + on + ", by its rule " + v.Rule
		return c.Denial(strings.TrimSuffix(blocked, ", by its rule ") + ".")
	case checker.TimedOut:
		what = "did not answer in time about"
	}
	return c.Denial(" The checker "+v.Checker+" "+what+" the "+on+", which denies it.").Try("%s", hint)
}

func (p *Permit) askChecker(
	in *policy.Input, c *policy.Constraint, on string, content contentFunc,
) (result, rule string, denial *problem.Problem) {
	a := p.session.authority
	asked := c.Checks[on]
	whole, denial := content()
	if denial != nil {
		return "", "", denial
	}
	words, denial := protocol.Text(whole)
	if denial != nil {
		return "", "", denial
	}
	secret, _, denial := a.unseal(asked.Secret, asked.Destination())
	if denial != nil {
		return "", "", denial
	}
	result, rule = a.config.Checkers.Ask(p.ctx, asked, secret, checker.Question{
		On:         on,
		Constraint: c.ID,
		Agent:      in.Agent,
		Person:     in.Person,
		Tool:       in.Tool,
		Action:     in.Action,
		Resource:   in.Resource,
		Text:       words,
	})
	return result, vault.NewScrubber(secret).String(rule), nil
}

func replyCheckers(as *assess.Assessment) (checkers []policy.Checker) {
	for _, c := range as.Checked {
		if k := c.Checks[policy.OnReply]; k != nil {
			checkers = append(checkers, *k)
		}
	}
	return checkers
}

// checksMore reports whether an assessment has the reply checked by someone whom an earlier assessment did not name.
func checksMore(as, earlier *assess.Assessment) bool {
	for _, k := range replyCheckers(as) {
		isSame := func(had policy.Checker) bool { return had.Destination() == k.Destination() && had.NeMo == k.NeMo }
		if !slices.ContainsFunc(replyCheckers(earlier), isSame) {
			return true
		}
	}
	return false
}

// HasChecks reports whether any checker has a say.
func (p *Permit) HasChecks() bool { return len(p.assessment.Checked) > 0 }

// ChecksReply reports whether nothing of the reply may be passed on before [Permit.CheckReply] has passed it.
func (p *Permit) ChecksReply() bool { return len(replyCheckers(p.assessment)) > 0 }

// CheckReply gets the verdicts on a reply, and records them.
func (p *Permit) CheckReply(reply api.Content) error {
	content := func() (api.Content, *problem.Problem) { return reply, nil }
	verdicts, denial := p.askCheckers(p.assessment, policy.OnReply, content)
	e := p.sequel(entry.ReplyChecked)
	e.Verdicts = verdicts
	if denial != nil {
		e.SetProblem(denial)
	}
	err := p.session.update(context.WithoutCancel(p.ctx), func(_ *state.State, b *entry.Batch) error {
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
