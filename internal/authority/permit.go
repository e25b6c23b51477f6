package authority

import (
	"context"
	"errors"
	"sync"

	"github.com/behalf-iam/behalf/internal/authority/internal/assess"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Permit is leave to forward one request. Only [Session.Decide] makes one, once the request's entry is durable.
type Permit struct {
	Tool *policy.Tool
	// Secrets are those that go to the tool's host: this request's secret, and the secrets of the host's other routes.
	Secrets []vault.Sealed
	// Callee is the run that answers, for a tool that is an agent.
	Callee *Session

	session       *Session
	reader        protocol.Reader
	ctx           context.Context
	cancel        context.CancelCauseFunc
	credentialCtx context.Context

	// The request's entry, and the assessment under which the request was decided.
	entry      *entry.Entry
	assessment *assess.Assessment
	chain      []string // the agents, from the person down
	// The labels of the run, as the request found them and as it left them.
	labelsBefore, labelsAfter policy.Labels

	// A held request is decided many times. These fields remember what must happen only once.
	observed   bool     // the detectors have heard of the request
	passed     sync.Map // the constraints whose checkers have passed the request
	toldOfHold bool

	watched string // the identifier of the agent whose behaviour the request counts as
	awaited *state.Awaited
	changed <-chan struct{}
	onHold  func(approval string)
}

// Context ends when the request must stop. If that is because it is no longer
// allowed, its cause is a [problem.Problem].
func (p *Permit) Context() context.Context { return p.ctx }

// Index returns the entry that allowed the request.
func (p *Permit) Index() int64 { return p.entry.Index }

// Policy returns the hash of the version under which the request was allowed.
func (p *Permit) Policy() string { return p.entry.Policy }

// Caller returns who is calling, for a Callee or an enforcer.
func (p *Permit) Caller() api.Caller {
	e := p.entry
	return api.Caller{
		Agent:      e.Agent,
		Identifier: e.Identifier,
		Person:     e.Person,
		Chain:      p.chain,
		Grant:      e.Grant,
		Entry:      e.Index,
	}
}

// Release gives the permit up, for a request whose end needs no entry.
func (p *Permit) Release() {
	p.session.dropPermit(p)
	if p.Callee != nil {
		p.Callee.dropPermit(p)
	}
	p.cancel(context.Canceled)
}

// An Outcome is how an allowed request ended.
type Outcome struct {
	Status         int      // the tool's, or 0 if it gave none
	Sent, Received int64    // bytes of body
	Body, Reply    string   // their hashes, if they were whole
	RequestID      string   // a cloud's
	Masked         []string // the kinds of secret that were overwritten in what the agent sent
	Failure        string   // empty if the whole reply was passed on
}

// sequel returns an entry about what became of the request.
func (p *Permit) sequel(entryType string) *entry.Entry {
	allowed := p.entry
	return &entry.Entry{
		Type:       entryType,
		Request:    allowed.Index,
		Agent:      allowed.Agent,
		Identifier: allowed.Identifier,
		Person:     allowed.Person,
		Grant:      allowed.Grant,
		Run:        allowed.Run,
		Tool:       allowed.Tool,
		Action:     allowed.Action,
		Resource:   allowed.Resource,
	}
}

// Finish gives the permit up, and records the outcome without waiting for the disk.
func (p *Permit) Finish(o Outcome) {
	e := p.sequel(entry.RequestFinished)
	e.Outcome = entry.Completed
	e.Status = o.Status
	e.Sent, e.Received = o.Sent, o.Received
	e.Body, e.Reply = o.Body, o.Reply
	e.RequestID = text.Clip(o.RequestID, 256)
	e.Masked = o.Masked
	if o.Failure != "" {
		e.Outcome, e.Detail = entry.Failed, o.Failure
		if denial, wasCut := errors.AsType[*problem.Problem](context.Cause(p.ctx)); wasCut {
			e.Outcome = entry.Cut
			e.SetProblem(denial)
		}
	}
	if len(o.Masked) > 0 {
		p.session.Note(api.Note{Kind: api.Masked, Tool: e.Tool})
	}
	p.Release()
	p.session.authority.ledger.AppendLater(e)
	p.noteSent(o.Sent)
}
