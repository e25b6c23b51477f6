package state_test

import (
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/assess"
	"github.com/behalf-iam/behalf/internal/authority/internal/evidence"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// This file has what agents do: they get grants, are admitted, delegate and make requests.

// keyHolder is where every sidecar says that its key is. The claim counts only once an owner has vouched for the key.
const keyHolder = "pkcs11"

type agent struct {
	name     string
	identity *ockam.Identity
}

func (a *agent) identifier() string { return a.identity.Identifier().String() }

// agent returns the agent that has a name, and makes an identity for a name that is new.
func (w *world) agent(name string) *agent {
	if w.agents[name] == nil {
		w.agents[name] = w.newAgent(name)
	}
	return w.agents[name]
}

func (w *world) newAgent(name string) *agent {
	identity, err := ockam.NewIdentity(keyOf(name+w.unique()), w.now)
	w.check(err)
	return &agent{name: name, identity: identity}
}

// A run is an agent with one grant.
type run struct {
	agent  *agent
	grant  *grant.Grant
	parent *run // the run that delegated the grant, or nil
	caller state.Caller
	claims api.Claims
	// offline says that the run has no channel, which a sweep will notice.
	offline bool
}

func (r *run) String() string { return r.agent.name + "/" + r.caller.Run }

// An option changes the terms of a grant. With no option, a grant is for one run, and has no limits.
// A person's grant then lasts an hour, and a delegated grant lasts as long as its parent.
type option func(w *world, t *grant.Terms)

func lasting(life time.Duration) option {
	return func(w *world, t *grant.Terms) { t.Expires = w.now.Add(life) }
}

func uses(n int64) option {
	return func(_ *world, t *grant.Terms) { t.Uses = n }
}

func perMinute(calls int64) option {
	return func(_ *world, t *grant.Terms) { t.Rate = grant.Rate{Calls: calls, Per: time.Minute} }
}

func standing(_ *world, t *grant.Terms) { t.Run = "" }

// terms returns the terms of a grant, and the ID of the run that will use the grant. Commas separate the scopes.
func (w *world) terms(a *agent, scopes string, options []option) (t grant.Terms, runID string) {
	runID = "run" + w.unique()
	t = grant.Terms{Agent: a.name, Identifier: a.identity.Identifier(), Run: runID, Expires: w.now.Add(time.Hour)}
	for text := range strings.SplitSeq(scopes, ", ") {
		s, err := scope.Parse(text)
		w.check(err)
		t.Scope = append(t.Scope, s)
	}
	for _, change := range options {
		change(w, &t)
	}
	return t, runID
}

// newRun returns the run of a grant that has just been accepted. The run is not admitted yet.
func (w *world) newRun(a *agent, grantID, runID string, parent *run) *run {
	g := w.state.Grant(grantID)
	r := &run{agent: a, grant: g.Grant, parent: parent}
	r.claims = api.Claims{Grant: grantID, Isolated: true, Holder: keyHolder, Serves: a.name == "helper"}
	r.caller = state.Caller{
		Agent:      a.name,
		Identifier: a.identifier(),
		Run:        runID,
		Channel:    "channel" + w.unique(),
		Grant:      grantID,
		Person:     g.Person(),
		Depth:      g.Depth(),
	}
	w.runs = append(w.runs[:len(w.runs):len(w.runs)], r) // a fork of the world shares the slice
	w.note("grant %s is for %v", grantID, r)
	return r
}

func (w *world) describe(t grant.Terms) string {
	return strings.TrimSpace(t.Scope.String() + " for " + t.Expires.Sub(w.now).String() + " " + t.Limits.String())
}

// grant has a person sign a grant.
func (w *world) grant(person string, a *agent, scopes string, options ...option) (*run, *problem.Problem) {
	terms, runID := w.terms(a, scopes, options)
	signer := w.signer(person, w.sign(person, terms))
	accepted, refusal := state.Enact(w.state, w.batch(), signer, terms, state.GrantTo(a.identity.History()))
	if w.noteResult(refusal, "%s grants %s %s", person, a.name, w.describe(terms)) != nil {
		return nil, refusal
	}
	return w.newRun(a, accepted.Grant, runID, nil), nil
}

// delegate has a run sign a grant.
func (w *world) delegate(parent *run, a *agent, scopes string, options ...option) (*run, *problem.Problem) {
	below := func(_ *world, t *grant.Terms) {
		t.Parent, t.ParentRun = parent.grant.Hash, parent.caller.Run
		t.Expires = parent.grant.Expires
	}
	terms, runID := w.terms(a, scopes, append([]option{below}, options...))
	statement := w.statement(terms)
	signature, err := parent.agent.identity.Sign(grant.DelegationLabel, []byte(statement))
	w.check(err)

	accepted, refusal := w.state.Delegate(w.batch(), &parent.caller, state.HandOver{
		Server:     w.server,
		Delegation: &grant.Delegation{Statement: statement, Signature: signature},
		History:    a.identity.History(),
	})
	if w.noteResult(refusal, "%v delegates to %s %s", parent, a.name, w.describe(terms)) != nil {
		return nil, refusal
	}
	return w.newRun(a, accepted.Grant, runID, parent), nil
}

// admit has a run apply, with no hardware evidence. An admission lasts five minutes.
func (w *world) admit(r *run) *problem.Problem {
	shown := &evidence.Evidence{
		Application: api.Application{Claims: r.claims},
		Nonce:       evidence.NewNonce(w.now, [evidence.NonceSize - 8]byte{}),
		Presented:   r.agent.identity.History(),
	}
	verified := shown.Verify(w.state.Policy(), w.server, nil, attest.Challenge{})
	b := w.batch()
	e, refusal := w.state.Admit(b, &r.caller, state.Application{Evidence: shown, Verified: verified})
	if refusal == nil {
		w.state.RecordAdmission(b, &r.caller, e, nil)
	}
	return w.noteResult(refusal, "%v applies", r)
}

// start returns an admitted run under a person's grant.
func (w *world) start(person, name, scopes string, options ...option) *run {
	w.t.Helper()
	r, refusal := w.grant(person, w.agent(name), scopes, options...)
	w.must(refusal)
	w.must(w.admit(r))
	return r
}

// startBelow returns an admitted run under a delegated grant.
func (w *world) startBelow(parent *run, name, scopes string, options ...option) *run {
	w.t.Helper()
	r, refusal := w.delegate(parent, w.agent(name), scopes, options...)
	w.must(refusal)
	w.must(w.admit(r))
	return r
}

// finish ends a run, as when its command has finished.
func (w *world) finish(r *run) {
	w.note("%v finishes", r)
	w.state.EndRun(w.batch(), &r.caller)
}

// disconnect takes away a run's channel, and lets the server notice.
func (w *world) disconnect(r *run) {
	w.note("%v loses its channel", r)
	r.offline = true
	w.sweep()
}

// reconnect has a run apply on a new channel.
func (w *world) reconnect(r *run) *problem.Problem {
	r.offline = false
	r.caller.Channel = "channel" + w.unique()
	return w.admit(r)
}

func (w *world) whyNotAdmitted(r *run, at time.Time) *problem.Problem {
	_, refusal := w.state.AdmittedRun(&r.caller, at)
	return refusal
}

func (w *world) admittedUntil(r *run) (time.Time, *problem.Problem) {
	return w.state.AdmittedUntil(&r.caller, w.now)
}

// A request is a call to a tool, from its assessment to its decision.
type request struct {
	run  *run
	line string // the method, the host and the path
	body string

	presentsCanary bool
	clientLeft     bool

	assessment *assess.Assessment
	result     result
	entry      *entry.Entry
	// awaited and fingerprint are set once the request has been held.
	awaited     *state.Awaited
	fingerprint string
}

// ask decides a new request.
func (w *world) ask(r *run, line string) result { return w.send(&request{run: r, line: line}) }

// hold returns a new request that must wait for approval.
func (w *world) hold(r *run, line string) *request {
	w.t.Helper()
	req := &request{run: r, line: line}
	w.expect(w.send(req), held())
	return req
}

// send assesses and decides a request, which may be one that has been waiting.
// If a new policy has voided the run's credential, send issues another, as a server does.
func (w *world) send(req *request) result {
	w.assess(req)
	if w.decide(req) == needsCredential() {
		w.batch().Add(req.run.caller.Entry(entry.CredentialIssued))
		w.decide(req)
	}
	return req.result
}

// read returns a request's line as the active policy reads it.
func (w *world) read(line string) *protocol.Request {
	method, address, _ := strings.Cut(line, " ")
	host, path, _ := strings.Cut(address, "/")
	asked := protocol.Request{Method: method, Host: host, Resource: "/" + path}
	return protocol.Recorded(w.state.Policy().Policy, "", asked)
}

func (w *world) checkScope(r *run, req *protocol.Request) (*policy.Input, *problem.Problem) {
	return w.state.CheckScope(&r.caller, req, w.now)
}

func (w *world) covers(r *run, req *protocol.Request) bool {
	return w.state.Covers(&r.caller, req.Tool.Name, req.Action, req.Resource, w.now)
}

// assess is the half of a decision that comes before the request's turn in the log.
func (w *world) assess(req *request) *request {
	as := &assess.Assessment{Policy: w.state.Policy(), Request: w.read(req.line), PresentsCanary: req.presentsCanary}
	as.Input, as.Denial = w.checkScope(req.run, as.Request)
	as.Judge(nil, nil)
	if as.Denial == nil && len(as.Held) > 0 {
		as.DescribeForApproval(req.run.caller.Grant, api.Content{Body: []byte(req.body)}, w.unique())
	}
	req.assessment = as
	return req
}

// decide is the request's turn in the log.
func (w *world) decide(req *request) result {
	d := w.state.Decide(w.batch(), &req.run.caller, &state.Facts{
		Assessment:   req.assessment,
		Callee:       w.calleeFor(req.assessment.Request.Tool),
		Awaited:      req.awaited,
		ClientLeft:   req.clientLeft,
		MaxApprovals: 100,
		Observe:      true,
	})
	req.entry = d.Entry
	req.result = result{outcome: d.Outcome}
	switch d.Outcome {
	case state.Denied:
		req.result = resultOf(d.Denial)
	case state.Held:
		req.awaited, req.fingerprint = d.Awaited, d.Entry.Fingerprint
	default:
	}
	w.note("%v asks %s: %v", req.run, req.line, req.result)
	return req.result
}

// calleeFor returns the first run that may answer for a tool, or "".
func (w *world) calleeFor(tool *policy.Tool) string {
	for _, r := range w.runs {
		if tool != nil && w.state.Serves(&r.caller, tool, w.now) {
			return r.caller.Run
		}
	}
	return ""
}
