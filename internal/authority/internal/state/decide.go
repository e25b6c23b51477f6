package state

import (
	"github.com/behalf-iam/behalf/internal/authority/internal/assess"
	"github.com/behalf-iam/behalf/internal/authority/internal/secrets"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// Facts are all that a decision takes besides the state: the assessment, and what only the node with the request knows.
// A server gathers them from its live objects, and an auditor from the request's entry.
type Facts struct {
	*assess.Assessment
	// BodyHash is the hash of the request's body, if all of the body is known.
	BodyHash string
	// Reissued says that the run has just been given a credential under the active policy.
	Reissued bool
	// Fetched has the secrets that have been read from outside stores.
	Fetched secrets.Fetched
	// Callee is the run that would answer, if the tool is an agent and has such a run.
	Callee string

	// Observe says that the detectors are to hear of the request. A request that is decided many times meets them once.
	Observe bool
	// Sent is how many bytes the agent has sent since the detectors last heard.
	Sent int64

	// Awaited is the approval that the request has been waiting for, or nil.
	Awaited *Awaited
	// ClientLeft says that nobody waits for the answer any more.
	ClientLeft bool
	// MaxApprovals is how many approvals the server keeps open at once.
	MaxApprovals int
}

// An Outcome is what [State.Decide] has made of a request.
type Outcome int

// Only Allowed lets a request be forwarded.
const (
	// Denied has been recorded, with the decision's Denial.
	Denied Outcome = iota
	// Allowed has been recorded.
	Allowed
	// Held waits for the decision's Awaited approval, and is then decided again.
	Held
	// Overtaken needs a new assessment, because the state has changed since the last one.
	Overtaken
	// NeedsCredential is decided again once the run has a credential under the active policy.
	NeedsCredential
)

// A Decision is the result of [State.Decide].
type Decision struct {
	Outcome Outcome
	// Entry describes the request. It is in the log if the request is allowed or denied.
	Entry *entry.Entry
	// Observed says that the detectors have now heard of the request, and of the bytes that were sent.
	Observed bool

	Denial *problem.Problem
	// LacksSecret says that the cause of the denial is a secret which cannot be sent to the tool.
	LacksSecret bool

	Awaited *Awaited

	// Of an allowed request: the secrets that go to the tool's host, and the agents from the person down.
	// Chain is filled only for those who are told it: an agent that is called, and an enforcer.
	Secrets []vault.Sealed
	Chain   []string
}

// Decide completes the decision on a request at its place in the log, and records the decision.
func (s *State) Decide(b *entry.Batch, c *Caller, f *Facts) Decision {
	if s.policy != f.Policy {
		return Decision{Outcome: Overtaken}
	}
	d := Decision{Entry: s.describeRequest(c, f)}
	d.Outcome = s.decide(b, c, f, &d)
	switch d.Outcome {
	case Allowed:
		b.Add(d.Entry)
		s.spreadLabels(b, d.Entry)
	case Denied:
		d.Entry.Type = entry.RequestDenied
		d.Entry.SetProblem(d.Denial)
		b.Add(d.Entry)
		s.observeDenial(b, d.Entry)
		d.Denial = d.Denial.At(d.Entry.Index)
	default:
	}
	return d
}

// decide takes a request through each step in turn, and fills in the decision as it goes.
func (s *State) decide(b *entry.Batch, c *Caller, f *Facts, d *Decision) Outcome {
	g := s.grants[c.Grant]
	if f.PresentsCanary && g != nil {
		return d.deny(s.raiseCanary(b, g, c.Run, f.Request.Host))
	}

	// Admission and scope are checked again here, so no request is allowed after its revocation.
	in, denial := s.CheckScope(c, f.Request, b.Now)
	if denial != nil {
		return d.deny(denial)
	}
	if !f.HoldsFor(in) {
		return Overtaken
	}
	if s.runs[c.Run].policy != s.policy.Hash && !f.Reissued {
		return NeedsCredential
	}

	f.RecordReadings(d.Entry)
	if f.Denial != nil {
		return d.deny(f.Denial)
	}

	if f.Observe && !f.Request.Housekeeping {
		d.Observed = true
		if s.observeRequest(b, g, c.Run, in, f.Sent) {
			return Overtaken // a new finding may change what the rules say
		}
	}

	meters, denial := s.provide(g, in, f, d)
	if denial != nil {
		return d.deny(denial)
	}

	if f.NeedsApproval() {
		if outcome := s.consultApprovers(b, f, d); outcome != Allowed {
			return outcome
		}
	}

	d.Entry.Meters = meters
	d.Entry.Callee = f.Callee
	d.Entry.OwnCredential = f.Request.Tool.Credential.Form == policy.Own && f.Request.Note == ""
	if f.Callee != "" || f.Request.Enforced != nil {
		d.Chain = g.Agents()
	}
	return Allowed
}

func (d *Decision) deny(why *problem.Problem) Outcome {
	d.Denial = why
	return Denied
}

// describeRequest returns the entry of a request, as far as that is the same whatever is decided.
func (s *State) describeRequest(c *Caller, f *Facts) *entry.Entry {
	req := f.Request
	e := c.Entry(entry.RequestAllowed)
	e.Action = req.Action
	e.Resource = req.Resource
	e.Host = req.Host
	e.Method = req.Method
	e.Also = req.Also
	e.Housekeeping = req.Housekeeping
	e.Trace = req.Trace
	e.Detail = req.Note
	e.Body = f.BodyHash
	if req.Tool != nil {
		e.Tool = req.Tool.Name
	}
	if by := req.Enforced; by != nil {
		e.Enforcer, e.Lease, e.BodyUnseen = by.Enforcer, by.Lease, by.Unseen
	}
	if s.People().ReadsRisk() {
		e.Risk = string(s.People().RiskOf(c.Person))
	}
	return e
}

// provide checks that there is all that forwarding takes: the tool's secrets, a run to answer if the tool is an
// agent, and room within the limits of the chain. It returns the meters as the request would leave them.
func (s *State) provide(g *Grant, in *policy.Input, f *Facts, d *Decision) ([]entry.Meter, *problem.Problem) {
	tool := f.Request.Tool
	for _, name := range tool.Needs() {
		if _, denial := s.Secrets().For(name, tool.Destination, f.Fetched); denial != nil {
			d.LacksSecret = true
			return nil, denial
		}
	}
	d.Secrets = s.Secrets().Values(tool.Secrets, f.Fetched)

	if tool.Kind == policy.Agent || f.Callee != "" {
		callee := s.runs[f.Callee]
		if callee == nil || !s.Serves(callee.Caller(), tool, in.Time) {
			return nil, NotServed(tool)
		}
	}
	if f.Request.Housekeeping {
		return nil, nil
	}
	return s.charge(g, s.policy.Matrix.ClassesOfAll(in), in.Time)
}

// applyAllowed takes in what an allowed request has used up.
func (s *State) applyAllowed(e *entry.Entry) entry.Retention {
	keep := s.applyMeters(e)
	if g := s.grants[e.Grant]; g != nil {
		g.watched().lastUsed = e.Time
	}
	if callee := s.runs[e.Callee]; callee != nil {
		callee.grant.agent.lastUsed = e.Time
	}
	if ap := s.approvals[e.Fingerprint]; ap != nil && ap.id == e.Approval {
		s.closeApproval(ap)
		keep.Forget = ap.topic()
	}
	return keep
}
