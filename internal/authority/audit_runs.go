package authority

import (
	"cmp"
	"encoding/hex"
	"maps"
	"slices"
	"time"
	"unique"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/remote/checker"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file checks admissions and decisions.

// callerOf returns who an entry says was asking, if its grant is theirs and stands.
func (a *auditor) callerOf(e *entry.Entry) (*caller, *held, *Breach) {
	c := &caller{identifier: e.Identifier, run: e.Run, grant: e.Grant}
	g, refusal := a.state.grantOf(c, e.Time)
	if refusal != nil {
		return nil, nil, breach("grant", refusal)
	}
	if e.Agent != g.Agent || e.Person != g.person || e.Depth != g.depth {
		return nil, nil, breachf("grant", "grant %s is from %s to %s, and the entry says otherwise", g.ID(), g.person, g.Agent)
	}
	return c, g, nil
}

func (r *run) caller() *caller {
	g := r.grant
	return &caller{agent: g.Agent, identifier: g.agent.identifier, run: r.id, channel: r.channel, grant: g.ID(), person: g.person, depth: g.depth}
}

func (a *auditor) runOf(e *entry.Entry) (*run, *Breach) {
	c, _, b := a.callerOf(e)
	if b != nil {
		return nil, b
	}
	if r := a.state.runs[e.Run]; r != nil {
		c.channel = r.channel
	}
	r, refusal := a.state.standing(c, e.Time)
	return r, breach("admission", refusal)
}

func (a *auditor) checkAdmission(e *entry.Entry) *Breach {
	s := a.state
	_, g, b := a.callerOf(e)
	if b != nil {
		return b
	}
	ev, r := &evidence{history: g.agent.history}, s.runs[e.Run]
	handshake, _ := hex.DecodeString(e.Channel)
	if codec.Unmarshal(e.Record(e.Evidence), ev) != nil || len(handshake) != 32 || !a.complete(e.Run, ev) {
		return breachf("admission", "its evidence cannot be read, or lacks a file")
	}
	if refusal := cmp.Or(ev.late(e.Time), ev.bind([32]byte(handshake)), s.checkPrivate(g, ev.Claims.Box.Private)); refusal != nil {
		return breach("admission", refusal)
	}
	var f finding
	var refusal *problem.Problem
	var until time.Time
	entry.Rehearse(e.Time, func(b *entry.Batch) {
		sh := ev.authenticate(s.policy, a.server, a.TestRoot, attest.Challenge{Activated: true})
		if until, refusal = s.vouchedUntil(b, g, ev, sh); refusal == nil {
			f, refusal = s.appraise(b, g, r, ev, sh)
		}
	})
	switch claims := ev.Claims; {
	case refusal != nil:
		return breach("admission", refusal)
	case claims.Grant != e.Grant || grant.RunID(ev.ChannelKey) != e.Run || r != nil && r.grant != g:
		return breachf("admission", "the agent applied for another grant or another run")
	case e.Assurance != string(f.assurance) || e.Basis != f.basis || e.Platform != f.platform || !maps.Equal(e.Measurements, f.state):
		return breachf("admission", "the evidence is worth the assurance %s, on the basis %s, and the entry says otherwise", f.assurance, f.basis)
	case e.Isolated == nil || *e.Isolated != claims.Isolated || e.Serves != claims.Serves || e.Declared != claims.Declared || !e.Box.Equal(claims.Box):
		return breachf("admission", "it is not what the run said of itself")
	case r != nil && (e.Touched != r.touched || !slices.Equal(e.Peers, r.peers)):
		return breachf("admission", "it does not keep the labels that the run has touched")
	case e.Expires.After(earliest(e.Time.Add(s.policy.Matrix.RecheckEvery), until)):
		return breachf("admission", "its receipt lasts longer than the matrix, the grant or a partner's receipt allows")
	case f.basis == basisEvidence:
		if a.Evidence++; ev.Evidence.Files[attest.Activated] != nil {
			a.Activations++
		}
	}
	if a.Admissions++; g.agent.partner != "" && !slices.Contains(a.Partners, g.agent.partner) {
		a.Partners = append(a.Partners, g.agent.partner)
	}
	return nil
}

// complete puts back the files that a record leaves out, and reports whether it could.
func (a *auditor) complete(run string, ev *evidence) bool {
	if ev.Evidence == nil {
		return true
	}
	files, shown := map[string][]byte{}, map[string]unique.Handle[string]{}
	for name, hash := range ev.Unchanged {
		earlier, ok := a.shown[run][hash]
		if !ok {
			return false
		}
		files[name] = []byte(earlier.Value())
	}
	maps.Copy(files, ev.Evidence.Files)
	for _, content := range files {
		shown[codec.Hash(content)] = unique.Make(string(content)) // many runs show the same certificates
	}
	ev.Evidence.Files, a.shown[run] = files, shown
	return true
}

// checkAllowed also serves a request that is held, which has passed all but its approval.
func (a *auditor) checkAllowed(e *entry.Entry) *Breach {
	s := a.state
	r, b := a.runOf(e)
	if b != nil {
		return b
	}
	d := s.redecide(r, e)
	switch req := d.request; {
	case req.Refusal == nil && (req.Tool.Name != e.Tool || req.Action != e.Action || len(e.Also) > 0 && req.Tool.Kind != policy.AWS):
		return breachf("decision", "the policy reads the request as %s:%s", req.Tool.Name, req.Action)
	case d.blind && (e.Args == "" || e.Record(e.Args) != nil):
		return breachf("decision", "it does not record all that the rules read")
	case d.Denial != nil:
		return breachf("decision", "it should have been denied as %s, by %s", d.Denial.Code, cmp.Or(d.Denial.Rule, "the grant")+": "+d.Denial.Detail)
	case d.ReadTime && e.Time.Sub(e.Judged).Abs() > maxJudgedAgo:
		return breachf("decision", "the rules were told another time than the entry's")
	case !slices.EqualFunc(d.Applied, e.Constraints, func(c *policy.Constraint, id string) bool { return c.ID == id }):
		return breachf("decision", "it does not name the constraints that apply")
	}
	if d.blind {
		a.Unjudged++
	}
	if a.Decisions++; e.Assurance != string(d.input.Assurance) || e.Isolated == nil || *e.Isolated != d.input.Isolated {
		return breachf("decision", "it misstates the run's assurance or isolation")
	}
	if e.Labels != d.input.Labels || e.Touched != d.input.Touched || cmp.Or(e.AgentRisk, policy.NoRisk) != d.input.AgentRisk {
		return breachf("decision", "it misstates its labels, or its agent's risk")
	}
	if b := cmp.Or(a.checkProvided(r.grant, e, d), a.checkApproval(e, d)); b != nil || e.Type == entry.RequestHeld {
		return b
	}
	if s.policy.Tools.Labelled {
		a.labelled = entry.Rehearse(e.Time, func(b *entry.Batch) { s.spread(b, e) })
	}
	return nil
}

func (a *auditor) checkLabelled(e *entry.Entry) *Breach {
	if len(a.labelled) == 0 && e.Type != entry.RunLabelled {
		return nil
	}
	if due := a.labelled; len(due) == 0 || e.Type != entry.RunLabelled || e.Run != due[0].Run || e.Grant != due[0].Grant || e.Touched != due[0].Touched || !slices.Equal(e.Peers, due[0].Peers) {
		return breachf("decision", "the labels of the last request are not passed on as they must be")
	}
	a.labelled = a.labelled[1:]
	return nil
}

func (a *auditor) checkProvided(g *held, e *entry.Entry, d *redecided) *Breach {
	s, tool := a.state, d.request.Tool
	if e.Enforcer != "" && (s.policy.Tools.Enforced(tool.Name) == nil || replyChecked(d.Checked) != nil) {
		return breachf("decision", "the policy leaves this request to no enforcer")
	}
	for _, c := range d.Checked {
		if k := c.Checks[policy.OnRequest]; tool.Kind == policy.Tunnel ||
			k != nil && !slices.ContainsFunc(e.Verdicts, func(v entry.Verdict) bool { return v.Constraint == c.ID && v.Result == checker.Passed }) {
			return breachf("decision", "no checker passed it for the constraint %s", c.ID)
		}
	}
	for _, name := range tool.Needs() {
		if _, refusal := s.secretFor(name, tool.Destination); refusal != nil {
			return breach("secret", refusal)
		}
	}
	if e.Type == entry.RequestHeld {
		return nil
	}
	if r := s.runs[e.Callee]; (tool.Kind == policy.Agent || e.Callee != "") &&
		(r == nil || !s.serves(r.caller(), tool, e.Time)) {
		return breach("decision", notServed(tool))
	}
	var meters []entry.Meter
	var refusal *problem.Problem
	if !e.Housekeeping {
		meters, refusal = s.charge(g, s.policy.Matrix.ClassesOfAll(d.input), e.Time)
	}
	if refusal == nil && !slices.EqualFunc(meters, e.Meters, sameMeter) {
		return breachf("decision", "it misstates what has been used of its limits")
	}
	return breach("decision", refusal)
}

func sameMeter(a, b entry.Meter) bool {
	return a.Grant == b.Grant && a.Class == b.Class && a.Identifier == b.Identifier && a.Used == b.Used && a.Rested.Equal(b.Rested)
}

func (a *auditor) checkApproval(e *entry.Entry, d *redecided) *Breach {
	if len(d.Held) == 0 && e.Approval == "" && e.Type != entry.RequestHeld {
		return nil
	}
	target := api.HeldRequest{Grant: e.Grant, Tool: e.Tool, Action: e.Action, Host: e.Host, Method: e.Method, Resource: e.Resource, Also: e.Also}
	if e.Fingerprint == "" || target.FingerprintWith(e.Content) != e.Fingerprint {
		return breachf("approval", "it needs one, and names none that is for this request")
	}
	if data := e.Record(e.Held); data != nil {
		var record heldRecord
		if codec.Unmarshal(data, &record) != nil || record.Request.Fingerprint() != e.Fingerprint {
			return breachf("approval", "the request that people were shown is another")
		}
		a.asked[e.Fingerprint] = &record.Request.Content
	}
	// A client numbers each copy of an MCP call anew, so its body is not what people are shown.
	if shown := a.asked[e.Fingerprint]; shown != nil && d.request.Tool.Kind != policy.MCP &&
		(e.Body != "" && e.Body != codec.Hash(shown.Body) || !protocol.Shows(shown, d.Args)) {
		return breachf("approval", "its body or its arguments are not those that people were shown")
	}
	if e.Type == entry.RequestHeld {
		if e.Held == "" || slices.ContainsFunc(d.Held, func(c *policy.Class) bool { return e.Expires.Sub(e.Time) > c.Approval.Timeout }) {
			return breachf("approval", "it has no record, or is open for longer than its class allows")
		}
		return nil
	}
	ap := a.state.approvals[e.Fingerprint]
	if delete(a.asked, e.Fingerprint); ap == nil || ap.id != e.Approval || !ap.open(e.Time) {
		return breachf("approval", "it needs one, and none is open for this request")
	}
	if c := ap.lacking(a.state.policy, slices.Concat(d.Held, ap.classes(a.state.policy))); c != nil {
		return breachf("approval", "class %s needs %s", c.Name, text.Count(c.Approval.Quorum, "approver", "approvers"))
	}
	return nil
}

func (a *auditor) checkLease(e *entry.Entry) *Breach {
	r, b := a.runOf(e)
	if b != nil {
		return b
	}
	if e.Form == boundForm {
		if refusal := a.state.mayHold(r, e.Tool); refusal != nil {
			return breach("grant", refusal)
		} else if e.Bound == "" || e.Audience != a.state.policy.Tools.Named(e.Tool).Audience() || e.Expires.After(earliest(e.Time.Add(policy.MaxLease), r.grant.Expires)) {
			return breachf("decision", "the lease is bound to no key, or has another audience or a longer life than it may")
		}
		return nil
	}
	for link := range r.grant.chain {
		if !link.allowed(a.state).scope.Names(e.Tool) {
			return breachf("grant", "grant %s has nothing on the tool %s", link.ID(), e.Tool)
		}
	}
	if !slices.ContainsFunc(a.state.policy.Tools.Variants(), func(t *policy.Tool) bool {
		c := &t.Credential
		return t.Name == e.Tool && string(c.Form) == e.Form && c.Audience == e.Audience &&
			c.Federated() && (!c.Leased() || !e.Expires.After(earliest(e.Time.Add(c.Life), r.grant.Expires)))
	}) {
		return breachf("decision", "the policy gives the tool no lease of that form, audience and life")
	}
	return nil
}

// checkDenied replays the denials that follow from the grant and the rules alone. Others
// rest on what no log has: the request's bytes, or a fault.
func (a *auditor) checkDenied(e *entry.Entry) *Breach {
	if !byRules(a.state.policy, e) {
		return nil
	}
	r, b := a.runOf(e)
	if b != nil {
		return b
	}
	switch d := a.state.redecide(r, e); {
	case d.blind:
		a.Unjudged++
	case d.Denial == nil || d.Denial.Code != e.Code:
		return breachf("decision", "it was denied as %s, and under the policy it is %s", e.Code, d.outcome())
	}
	a.Decisions++
	return nil
}
