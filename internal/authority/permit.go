package authority

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Permit is leave to forward one request. Only [Session.Decide] makes one, and
// only once the request's entry is durable.
type Permit struct {
	Tool *policy.Tool
	// Secrets are those that go to the tool's host: this request's, and its other routes'.
	Secrets []vault.Sealed
	// Callee is the run that answers, for a tool that is an agent.
	Callee *Session

	session *Session
	reader  protocol.Reader
	entry   *entry.Entry
	ctx     context.Context
	cancel  context.CancelCauseFunc
	tenure  context.Context
	chain   []string // the agents, from the person down
	waiting *waiting // while it is held
	onHold  func(approval string)

	assessment *assessment // under which it was allowed
	observed   bool        // by the detectors, which a held request meets once
	watched    *agent
	// before and after are the labels of its run, as it found and as it left them.
	before, after policy.Labels
	passed        sync.Map // the constraints whose checkers have passed the request
}

// An assessment is the part of a decision that is made before the log is held.
type assessment struct {
	policy  *policy.Version
	request *protocol.Request
	input   *policy.Input // nil if the rules were not reached
	policy.Verdict
	verdicts    []entry.Verdict
	argsRecord  []byte
	held        *api.HeldRequest // if it needs approval
	content     string           // its hash
	fingerprint string
	canary      bool // the request presents it
}

func (p *Permit) assess(c *caller) *assessment {
	a, reader := p.session.authority, p.reader
	for {
		as := &assessment{policy: a.Policy()}
		as.request = reader.Read(as.policy.Policy)
		if by := as.request.Enforced; by != nil {
			as.request.Refusal = cmp.Or(as.request.Refusal, voided(as.policy, by.Policy))
		}
		a.mu.RLock()
		current := a.state.policy == as.policy
		if current {
			as.input, as.Denial = a.state.mandate(c, as.request, a.now())
		}
		a.mu.RUnlock()
		if as.canary = as.policy.Catalog.Watch[watch.Canary] != nil && c.canary != "" && reader.Presents(c.canary); as.input != nil && as.input.Touched == p.after {
			as.input.Touched = p.before // or an open request would be cut for being what it is
		}
		if as.input != nil && as.request.Validate != nil {
			as.Denial = as.request.Validate()
		}
		if as.input != nil && as.Denial == nil && !as.request.Housekeeping {
			as.Verdict = as.policy.Judge(as.input, as.request.Args, a.asker(p.ctx, as.policy.Store))
		}
		if as.Args != nil {
			as.encodeArgs()
		}
		if as.Denial == nil {
			as.verdicts, as.Denial = p.check(as, policy.OnRequest, reader.Content)
		}
		if as.Denial == nil && as.request.Tool.Kind == policy.Tunnel && len(as.Checked) > 0 {
			as.Denial = as.Checked[0].Denial(" (What passes through a tunnel cannot be checked.)")
		}
		if c := replyChecked(as.Checked); as.Denial == nil && c != nil && as.request.Enforced != nil {
			as.Denial = c.Denial(" (A reply that passes through an enforcer cannot be checked.)")
		}
		if as.Denial == nil && len(as.Held) > 0 {
			as.describeForApproval(c, reader)
		}
		if current {
			return as
		}
	}
}

// maxJudgedAgo is how far the time that rules read may be from the entry's, as after a slow body.
const maxJudgedAgo = time.Minute

// errOvertaken says that the state moved between an assessment and its place in
// the log, in a way that takes a new assessment.
var errOvertaken = errors.New("the policy changed too often to decide the request")

// Decide decides a request and records the decision. It is the only way to a
// [Permit]: whatever it cannot record, it denies. If the request needs approval,
// Decide waits, and decides it again whenever something that bears on it changes.
// It tells onHold, unless that is nil, when the wait begins. The caller must Finish or
// Release the Permit.
func (s *Session) Decide(ctx context.Context, reader protocol.Reader, onHold func(approval string)) (*Permit, *problem.Problem) {
	permit := &Permit{session: s, reader: reader, onHold: onHold}
	permit.ctx, permit.cancel = context.WithCancelCause(ctx)
	var err error
	for overtaken := 0; ; {
		c := s.caller.Load()
		as := permit.assess(c)
		// A denial is recorded even if the agent does not wait to hear it.
		err = s.append(context.WithoutCancel(ctx), func(b *entry.Batch) error { return permit.record(b, c, as) })
		if errors.Is(err, errHeld) {
			if err = permit.wait(); err == nil {
				continue
			}
		}
		if overtaken++; !errors.Is(err, errOvertaken) || overtaken == 10 {
			break
		}
	}
	if err != nil {
		denial := problem.From(err)
		counted := permit.entry
		if counted != nil && permit.assessment.request.Housekeeping && denial.Code == problem.OutOfScope {
			counted = &entry.Entry{Tool: counted.Tool} // no scope could name its action
		} else if part := denial.Part; counted != nil && part != nil {
			counted = &entry.Entry{Tool: counted.Tool, Action: part.Action, Resource: part.Resource}
		}
		s.count(counted, denial)
		permit.Release()
		return nil, denial
	}
	if !permit.assessment.request.Housekeeping {
		s.count(permit.entry, nil)
	}
	return permit, nil
}

// record completes the decision at its place in the log.
func (p *Permit) record(b *entry.Batch, c *caller, as *assessment) error {
	a, req := p.session.authority, as.request
	if a.state.policy != as.policy {
		return errOvertaken
	}
	e := c.entry(entry.RequestAllowed)
	p.entry, p.assessment, e.Detail = e, as, req.Note
	e.Action, e.Resource, e.Host, e.Method, e.Body = req.Action, req.Resource, req.Host, req.Method, p.reader.BodyHash()
	if e.Also, e.Housekeeping, e.Trace = req.Also, req.Housekeeping, req.Trace; a.state.policy.IdP != nil && a.state.policy.IdP.RiskEvery > 0 {
		e.Risk = string(a.state.riskOf(c.person))
	}
	if req.Tool != nil {
		e.Tool = req.Tool.Name
	}

	if by := req.Enforced; by != nil {
		e.Enforcer, e.Lease, e.BodyUnseen = by.Enforcer, by.Lease, by.Unseen
	}
	input, denial := a.state.mandate(c, req, b.Now)
	g := a.state.grants[c.grant]
	if rules := a.state.policy.Catalog.Watch; as.canary && g != nil {
		g.raise(b, c.run, rules.Found(watch.Canary, 1, 0, "it presented the credential that was planted in %s to %s", rules[watch.Canary].Variable, req.Host))
		denial = problem.New(problem.Constraint, "the request carries a credential that the agent was not given to use").By(watch.Canary).Try("stop, and tell your person")
	}
	if denial == nil {
		if as.input == nil || !as.input.SameStanding(input) || as.ReadTime && b.Now.Sub(as.input.Time).Abs() > maxJudgedAgo {
			return errOvertaken
		}
		if err := p.session.reissue(b, c); err != nil {
			return err
		}
		as.recordFacts(e)
		denial = as.Denial
	}
	if denial == nil && !p.observed && !req.Housekeeping {
		if p.observed = true; p.session.observe(b, g, input) {
			return errOvertaken
		}
	}
	var meters []entry.Meter
	if denial == nil {
		meters, denial = p.provide(g, req, input)
	}
	if denial == nil && as.held != nil {
		var held bool
		e.Content = as.content
		if held, denial = p.consultApprovers(b, as); held {
			return errHeld
		}
	}
	if denial != nil {
		e.Type, e.Code, e.Rule, e.Detail = entry.RequestDenied, denial.Code, denial.Rule, denial.Detail
		b.Add(e)
		a.state.observeDenial(b, e)
		return denial.At(e.Index)
	}
	e.Meters, e.OwnCredential = meters, req.Tool.Credential.Form == policy.Own && req.Note == ""
	// From here on, any later entry that takes the permit away will find it.
	p.session.hold(p)
	if p.Callee != nil {
		e.Callee, p.chain = p.Callee.caller.Load().run, g.agents()
		p.Callee.hold(p)
	} else if req.Enforced != nil {
		p.chain = g.agents()
	}
	b.Add(e)
	a.state.spread(b, e)
	p.watched, p.before, p.after = g.watched(), input.Touched, input.Touched|input.Labels
	return nil
}

// provide finds what forwarding takes: the secret, the agent that is called, and
// room within the limits of the chain.
func (p *Permit) provide(g *held, req *protocol.Request, in *policy.Input) (meters []entry.Meter, denial *problem.Problem) {
	a, tool, now := p.session.authority, req.Tool, in.Time
	p.Tool, p.Callee, p.Secrets = tool, nil, nil
	for _, name := range tool.Secrets {
		if sec := a.state.secrets[name]; sec != nil && sec.Box != nil {
			p.Secrets = append(p.Secrets, sec.Sealed)
		}
	}
	for _, name := range tool.Needs() {
		if _, denial = a.state.secretFor(name, tool.Destination); denial != nil {
			return nil, denial
		}
	}
	if tool.Kind == policy.Agent {
		p.Callee, denial = a.callee(tool, now)
	}
	if denial != nil || req.Housekeeping {
		return nil, denial
	}
	return a.state.charge(g, a.state.policy.Matrix.ClassesOfAll(in), now)
}

// maxArgsRecord bounds the record of a request's arguments, which escaping can
// make larger than the body. It must fit a line of an export.
const maxArgsRecord = 2 * protocol.MaxJudgedBody

// An argsRecord is the side record of the arguments that the rules read.
type argsRecord struct {
	// Salt keeps the hash from giving away the arguments once they are erased.
	Salt string         `json:"salt"`
	Args map[string]any `json:"args"`
	// Read names those that were looked for, unless All were.
	Read []string `json:"read,omitempty"`
	All  bool     `json:"all,omitempty"`
}

// encodeArgs prepares the record of the arguments that the rules read. What cannot
// be recorded is denied.
func (as *assessment) encodeArgs() {
	var record bytes.Buffer
	encoder := json.NewEncoder(&record)
	encoder.SetEscapeHTML(false)
	read := slices.Compact(slices.Sorted(slices.Values(as.Reads.Top)))
	if err := encoder.Encode(argsRecord{rand.Text(), as.Args, read, as.Reads.All}); err != nil || record.Len() > maxArgsRecord {
		as.Denial = problem.New(problem.TooLarge, "the arguments that a rule reads take over %d bytes to record", maxArgsRecord).Try("send less")
		return
	}
	as.argsRecord = record.Bytes()
}

// recordFacts keeps what the rules read that the entry does not otherwise say.
func (as *assessment) recordFacts(e *entry.Entry) {
	if e.Verdicts, e.Relations = as.verdicts, as.Answers; as.ReadTime {
		e.Judged = as.input.Time.UTC()
	}
	e.Assurance, e.Isolated = string(as.input.Assurance), &as.input.Isolated
	if e.Labels, e.Touched = as.input.Labels, as.input.Touched; as.input.AgentRisk != policy.NoRisk {
		e.AgentRisk = as.input.AgentRisk
	}
	for _, c := range as.Applied {
		e.Constraints = append(e.Constraints, c.ID)
	}
	if as.argsRecord != nil {
		e.Args = e.Attach(as.argsRecord)
	}
}

func (c *caller) entry(typ string) *entry.Entry {
	return &entry.Entry{Type: typ, Agent: c.agent, Identifier: c.identifier, Person: c.person, Grant: c.grant, Run: c.run, Depth: c.depth}
}

// Context ends when the request must stop. If that is because it is no longer
// allowed, its cause is a [problem.Problem].
func (p *Permit) Context() context.Context { return p.ctx }

// Index returns the entry that allowed the request.
func (p *Permit) Index() int64 { return p.entry.Index }

// Policy returns the hash of the version under which it was allowed.
func (p *Permit) Policy() string { return p.entry.Policy }

// Caller returns who is calling, for a Callee or an enforcer.
func (p *Permit) Caller() api.Caller {
	e := p.entry
	return api.Caller{Agent: e.Agent, Identifier: e.Identifier, Person: e.Person, Chain: p.chain, Grant: e.Grant, Entry: e.Index}
}

// reconsider decides an open request again, under a new policy or a new risk.
func (p *Permit) reconsider() {
	a, approved := p.session.authority, p.entry.Approval != ""
	as := p.assess(p.session.caller.Load())
	switch {
	case as.Denial != nil:
		p.cancel(as.Denial)
	case as.held != nil && !approved:
		p.cancel(problem.New(problem.ApprovalDenied, "the policy now leaves this request to a person").Try("send it again, and it will be held for approval"))
	case as.checksMore(p.assessment):
		p.cancel(problem.New(problem.Constraint, "a new policy has this request's reply checked").Try("send it again"))
	case p.Callee != nil:
		a.mu.RLock()
		defer a.mu.RUnlock()
		if !a.state.serves(p.Callee.caller.Load(), as.request.Tool, a.now()) {
			p.cancel(notServed(p.Tool))
		}
	}
}

// Release gives the permit up, for a request whose end needs no entry.
func (p *Permit) Release() {
	p.session.drop(p)
	if p.Callee != nil {
		p.Callee.drop(p)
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
func (p *Permit) sequel(typ string) *entry.Entry {
	allowed := p.entry
	return &entry.Entry{Type: typ, Request: allowed.Index, Agent: allowed.Agent, Identifier: allowed.Identifier,
		Person: allowed.Person, Grant: allowed.Grant, Run: allowed.Run, Tool: allowed.Tool, Action: allowed.Action, Resource: allowed.Resource}
}

// Finish gives the permit up, and records the outcome without waiting for the disk.
func (p *Permit) Finish(o Outcome) {
	e := p.sequel(entry.RequestFinished)
	e.Outcome, e.Status, e.Sent, e.Received, e.Body, e.Reply = entry.Completed, o.Status, o.Sent, o.Received, o.Body, o.Reply
	if e.Masked = o.Masked; len(o.Masked) > 0 {
		p.session.Note(api.Note{Kind: api.Masked, Tool: e.Tool})
	}
	if e.RequestID = text.Clip(o.RequestID, 256); o.Failure != "" {
		e.Outcome, e.Detail = entry.Failed, o.Failure
		if denial, ok := errors.AsType[*problem.Problem](context.Cause(p.ctx)); ok {
			e.Outcome, e.Code, e.Rule, e.Detail = entry.Cut, denial.Code, denial.Rule, denial.Detail
		}
	}
	p.Release()
	p.session.authority.ledger.AppendLater(e)
	if p.assessment.policy.Catalog.Watch.Weighs(e.Tool, e.Action) && p.watched.unweighed.Add(o.Sent) >= weighedAtOnce {
		_ = p.session.append(context.Background(), p.session.weigh) // the ledger reports its own faults
	}
}
