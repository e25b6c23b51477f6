package authority

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/assess"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file decides a request. The decision has two halves. assess asks the rules and the checkers, which can be slow,
// and so runs outside any lock. record completes the decision in the request's turn in the log.

// maxAssessments is how often a request or an application is assessed, if the state keeps changing under it.
const maxAssessments = 10

var (
	// errOvertaken says that the state has changed between an assessment and its turn, so that it must be made again.
	errOvertaken = errors.New("the policy changed too often to decide the request")
	// errHeld says that a request is to wait, and then be decided again.
	errHeld = errors.New("the request is held")
)

// Decide decides a request and records the decision. It is the only way to a [Permit]: whatever it cannot record,
// it denies. The caller must Finish or Release the Permit.
//
// If the request needs approval, Decide waits, and decides the request again whenever something changes that bears
// on it. It tells onHold when the wait begins, unless onHold is nil.
func (s *Session) Decide(
	ctx context.Context, reader protocol.Reader, onHold func(approval string),
) (*Permit, *problem.Problem) {
	p := &Permit{session: s, reader: reader, onHold: onHold}
	p.ctx, p.cancel = context.WithCancelCause(ctx)
	// A denial is recorded even if the agent does not wait to hear it.
	if err := p.decide(context.WithoutCancel(ctx)); err != nil {
		denial := problem.From(err)
		p.countDenial(denial)
		p.Release()
		return nil, denial
	}
	if !p.assessment.Request.Housekeeping {
		s.count(p.entry, nil)
	}
	return p, nil
}

func (p *Permit) decide(ctx context.Context) error {
	for overtaken := 0; overtaken < maxAssessments; {
		c := p.session.caller.Load()
		as := p.assess(c)
		err := p.session.update(ctx, func(st *state.State, b *entry.Batch) error { return p.record(st, b, c, as) })
		switch {
		case errors.Is(err, errOvertaken):
			overtaken++
		case errors.Is(err, errHeld):
			if err := p.awaitChange(); err != nil {
				return err
			}
		default:
			return err
		}
	}
	return errOvertaken
}

// assess asks, in this order, the grants, the tool's schema, the policy's rules and the checkers.
func (p *Permit) assess(c *state.Caller) *assess.Assessment {
	as := p.checkScope(c)
	req := as.Request
	if as.Policy.Catalog.Watch[watch.Canary] != nil && c.Canary != "" {
		as.PresentsCanary = p.reader.Presents(c.Canary)
	}
	if as.Denial != nil {
		return as
	}
	if as.Input.Touched == p.labelsAfter {
		as.Input.Touched = p.labelsBefore // or an open request would be cut for the labels that it added itself
	}

	if req.Validate != nil {
		as.Denial = req.Validate()
	}
	as.Judge(req.Args, p.session.authority.relationsAsker(p.ctx, as.Policy.Store))
	if as.Args != nil {
		as.RecordArgs(rand.Text())
	}
	if as.Denial == nil {
		as.CheckerVerdicts, as.Denial = p.askCheckers(as, policy.OnRequest, p.reader.Content)
	}
	if as.Denial == nil {
		as.Denial = as.Uncheckable()
	}
	if as.Denial == nil && len(as.Held) > 0 {
		var content api.Content
		content, as.Denial = p.reader.Content()
		if as.Denial == nil {
			as.DescribeForApproval(c.Grant, content, rand.Text())
		}
	}
	return as
}

// checkScope reads the request under the active policy, and holds the request to its run's admission and grants.
func (p *Permit) checkScope(c *state.Caller) *assess.Assessment {
	a := p.session.authority
	for {
		as := &assess.Assessment{Policy: a.Policy()}
		req := p.reader.Read(as.Policy.Policy)
		if req.Enforced != nil {
			req.Refusal = cmp.Or(req.Refusal, state.CheckVoided(as.Policy, req.Enforced.Policy))
		}
		a.view(func(st *state.State) {
			if st.Policy() == as.Policy { // or else the request must be read again
				as.Request = req
				as.Input, as.Denial = st.CheckScope(c, req, a.now())
			}
		})
		if as.Request != nil {
			return as
		}
	}
}

// record gathers the facts that only this node has, has the state decide, and acts on the decision.
func (p *Permit) record(st *state.State, b *entry.Batch, c *state.Caller, as *assess.Assessment) error {
	a := p.session.authority
	facts := &state.Facts{
		Assessment:   as,
		BodyHash:     p.reader.BodyHash(),
		Fetched:      a.secrets.fetched(),
		Awaited:      p.awaited,
		ClientLeft:   p.ctx.Err() != nil,
		MaxApprovals: a.pools.approvals,
		// While the log is failing, agents retry, and the detectors would have that fault revoke them.
		Observe: !p.observed && a.ledger.Fault() == nil,
	}
	if g := st.Grant(c.Grant); g != nil {
		p.watched = g.Watched()
		facts.Sent = a.unweighed.peek(p.watched)
	}
	var callee *Session
	if as.Denial == nil && as.Request.Tool.Kind == policy.Agent {
		callee = a.pickCallee(st, as.Request.Tool, b.Now)
	}
	if callee != nil {
		facts.Callee = callee.Run()
	}

	d := st.Decide(b, c, facts)
	if d.Outcome == state.NeedsCredential {
		if err := p.session.reissue(st, b, c); err != nil {
			p.entry, p.assessment = d.Entry, as
			return err
		}
		facts.Reissued = true
		d = st.Decide(b, c, facts)
	}

	if d.Entry != nil {
		p.entry, p.assessment = d.Entry, as
	}
	if d.Observed || d.Outcome == state.Held { // a request that was held during a fault is not observed later either
		p.observed = true
	}
	if d.Observed {
		a.unweighed.add(p.watched, -facts.Sent)
	}
	switch d.Outcome {
	case state.Allowed:
		p.grant(d, callee)
		return nil
	case state.Denied:
		return d.Denial
	case state.Held:
		p.awaited, p.changed = d.Awaited, p.session.nextChange()
		return errHeld
	default:
		return errOvertaken
	}
}

// grant completes the permit of an allowed request. This happens within the request's turn, so any later entry that
// takes the permit away will find the permit.
func (p *Permit) grant(d state.Decision, callee *Session) {
	in := p.assessment.Input
	p.Tool = p.assessment.Request.Tool
	p.Secrets = d.Secrets
	p.Callee = callee
	p.chain = d.Chain
	p.labelsBefore, p.labelsAfter = in.Touched, in.Touched|in.Labels

	p.session.trackPermit(p)
	if callee != nil {
		callee.trackPermit(p)
	}
}

// awaitChange returns when a held request should be decided again. It returns an error if the request cannot wait.
func (p *Permit) awaitChange() error {
	s := p.session
	id := p.awaited.ID
	if !p.toldOfHold {
		p.toldOfHold = true
		s.channel.Held(id)
		if p.onHold != nil {
			p.onHold(id)
		}
	}
	timeout := time.NewTimer(p.awaited.Expires.Sub(s.authority.now()))
	defer timeout.Stop()
	select {
	case <-p.changed:
	case <-timeout.C:
	case <-p.ctx.Done():
	case <-s.authority.draining:
		return problem.New(problem.Unavailable, "the server is stopping").
			Try("send the same request again when it is back: approval %s is kept", id)
	}
	if p.ctx.Err() != nil {
		return problem.New(problem.ApprovalTimeout, "the client gave up before approval %s was given", id).
			Try("the same request, sent again, joins it")
	}
	return nil
}
