package audit

import (
	"cmp"
	"slices"

	"github.com/behalf-iam/behalf/internal/authority/internal/assess"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/remote/checker"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file checks the decisions on requests.

// checkAllowed assesses a request again, and rehearses the state's decision on the request.
// It also serves a request that is held, which has passed all but its approval.
func (a *auditor) checkAllowed(e *entry.Entry) *Breach {
	r, b := a.runOf(e)
	if b != nil {
		return b
	}
	as := a.state.Reassess(r, e)
	if b := checkAssessment(e, as); b != nil {
		return b
	}
	a.summary.Decisions++
	if as.Blind {
		a.summary.Unjudged++
	}

	// The assessment describes no question for approvers, so the rehearsal leaves the approval to checkApproval.
	facts := &state.Facts{Assessment: &as.Assessment, Callee: e.Callee, Reissued: true}
	var due state.Decision
	made := entry.Rehearse(e.Time, func(batch *entry.Batch) { due = a.state.Decide(batch, r.Caller(), facts) })
	if b := checkReadings(e, due.Entry); b != nil {
		return b
	}
	if b := cmp.Or(a.checkVerdicts(e, as), checkProvided(e, due), a.checkApproval(e, as)); b != nil {
		return b
	}
	if e.Type == entry.RequestAllowed {
		a.labelled = made[1:]
	}
	return nil
}

// checkAssessment holds an entry to what the grants and the rules say of its request.
func checkAssessment(e *entry.Entry, as *assess.Reassessment) *Breach {
	req := as.Request
	isMisread := req.Refusal == nil &&
		(req.Tool.Name != e.Tool || req.Action != e.Action || len(e.Also) > 0 && req.Tool.Kind != policy.AWS)
	argsWereErased := e.Args != "" && e.Record(e.Args) == nil
	switch {
	case isMisread:
		return breachf("decision", "the policy reads the request as %s:%s", req.Tool.Name, req.Action)
	case as.Blind && !argsWereErased:
		return breachf("decision", "it does not record all that the rules read")
	case as.Denial != nil:
		return breachf("decision", "it should have been denied as %s, by %s: %s",
			as.Denial.Code, cmp.Or(as.Denial.Rule, "the grant"), as.Denial.Detail)
	case as.ReadTime && e.Time.Sub(e.Judged).Abs() > assess.MaxJudgedAgo:
		return breachf("decision", "the rules were told another time than the entry's")
	}
	return nil
}

// checkReadings holds what an entry says that the rules were told to what the entry that was due says.
func checkReadings(e, due *entry.Entry) *Breach {
	switch {
	case !slices.Equal(e.Constraints, due.Constraints):
		return breachf("decision", "it does not name the constraints that apply")
	case e.Assurance != due.Assurance || e.Isolated == nil || due.Isolated == nil || *e.Isolated != *due.Isolated:
		return breachf("decision", "it misstates the run's assurance or isolation")
	case e.Labels != due.Labels || e.Touched != due.Touched ||
		cmp.Or(e.AgentRisk, policy.NoRisk) != cmp.Or(due.AgentRisk, policy.NoRisk):
		return breachf("decision", "it misstates its labels, or its agent's risk")
	}
	return nil
}

// checkVerdicts holds an entry to recording a pass by each checker of the request. Those passes are the server's word.
func (a *auditor) checkVerdicts(e *entry.Entry, as *assess.Reassessment) *Breach {
	uncheckable := as.Uncheckable()
	if e.Enforcer != "" && (uncheckable != nil || as.Policy.Tools.Enforced(as.Request.Tool.Name) == nil) {
		return breachf("decision", "the policy leaves this request to no enforcer")
	}
	const unpassed = "no checker passed it for the constraint %s"
	if uncheckable != nil {
		return breachf("decision", unpassed, uncheckable.Rule)
	}
	for _, c := range as.Checked {
		isPass := func(v entry.Verdict) bool { return v.Constraint == c.ID && v.Result == checker.Passed }
		if c.Checks[policy.OnRequest] != nil && !slices.ContainsFunc(e.Verdicts, isPass) {
			return breachf("decision", unpassed, c.ID)
		}
	}
	return nil
}

// checkProvided holds an entry to the decision that was due: its secrets, its callee and its limits.
func checkProvided(e *entry.Entry, due state.Decision) *Breach {
	switch {
	case due.LacksSecret:
		return breach("secret", due.Denial)
	case e.Type == entry.RequestHeld: // which records neither a callee nor meters
		return nil
	case due.Denial != nil:
		return breach("decision", due.Denial)
	case due.Outcome != state.Allowed:
		return breachf("decision", "the rules do not allow it at this place in the log")
	case !slices.EqualFunc(due.Entry.Meters, e.Meters, sameMeter):
		return breachf("decision", "it misstates what has been used of its limits")
	}
	return nil
}

func (a *auditor) checkMeter(e *entry.Entry) *Breach {
	agent := a.state.Agent(e.Identifier)
	if agent == nil || !slices.EqualFunc(e.Meters, []entry.Meter{agent.Meter()}, sameMeter) {
		return breachf("decision", "it is not what the agent has used")
	}
	return nil
}

func sameMeter(a, b entry.Meter) bool {
	sameHolder := a.Grant == b.Grant && a.Class == b.Class && a.Identifier == b.Identifier
	return sameHolder && a.Used == b.Used && a.Rested.Equal(b.Rested)
}

// checkLabelled sees every entry. After an allowed request, exactly the labels that were due must be passed on.
func (a *auditor) checkLabelled(e *entry.Entry) *Breach {
	if len(a.labelled) == 0 && e.Type != entry.RunLabelled {
		return nil
	}
	if len(a.labelled) == 0 || !sameLabelling(e, a.labelled[0]) {
		return breachf("decision", "the labels of the last request are not passed on as they must be")
	}
	a.labelled = a.labelled[1:]
	return nil
}

func sameLabelling(e, due *entry.Entry) bool {
	return e.Type == due.Type && e.Run == due.Run && e.Grant == due.Grant &&
		e.Touched == due.Touched && slices.Equal(e.Peers, due.Peers)
}

// checkApproval holds a request that needs approval to what people were shown, and to their votes.
func (a *auditor) checkApproval(e *entry.Entry, as *assess.Reassessment) *Breach {
	if len(as.Held) == 0 && e.Approval == "" && e.Type != entry.RequestHeld {
		return nil
	}
	if b := a.checkShown(e, as); b != nil {
		return b
	}
	if e.Type == entry.RequestHeld {
		isOutlasted := func(c *policy.Class) bool { return e.Expires.Sub(e.Time) > c.Approval.Timeout }
		if e.Held == "" || slices.ContainsFunc(as.Held, isOutlasted) {
			return breachf("approval", "it has no record, or is open for longer than its class allows")
		}
		return nil
	}
	delete(a.asked, e.Fingerprint)
	open, lacking := a.state.Releases(e, as.Held)
	if !open {
		return breachf("approval", "it needs one, and none is open for this request")
	}
	if lacking != nil {
		quorum := text.Count(lacking.Approval.Quorum, "approver", "approvers")
		return breachf("approval", "class %s needs %s", lacking.Name, quorum)
	}
	return nil
}

// checkShown holds a request to being the one that its approvers were shown.
func (a *auditor) checkShown(e *entry.Entry, as *assess.Reassessment) *Breach {
	logged := api.HeldRequest{
		Grant:    e.Grant,
		Tool:     e.Tool,
		Action:   e.Action,
		Host:     e.Host,
		Method:   e.Method,
		Resource: e.Resource,
		Also:     e.Also,
	}
	if e.Fingerprint == "" || logged.FingerprintWith(e.Content) != e.Fingerprint {
		return breachf("approval", "it needs one, and names none that is for this request")
	}
	if data := e.Record(e.Held); data != nil {
		var record assess.HeldRecord
		if codec.Unmarshal(data, &record) != nil || record.Request.Fingerprint() != e.Fingerprint {
			return breachf("approval", "the request that people were shown is another")
		}
		a.asked[e.Fingerprint] = &record.Request.Content
	}
	shown := a.asked[e.Fingerprint]
	// A client numbers each copy of an MCP call anew, so the body of such a call is not what people are shown.
	if shown == nil || as.Request.Tool.Kind == policy.MCP {
		return nil
	}
	if e.Body != "" && e.Body != codec.Hash(shown.Body) || !protocol.Shows(shown, as.Args) {
		return breachf("approval", "its body or its arguments are not those that people were shown")
	}
	return nil
}

// checkDenied replays the denials that follow from the grant and the rules alone.
// Other denials rest on what no log has: the request's bytes, or a fault.
func (a *auditor) checkDenied(e *entry.Entry) *Breach {
	if !isDeniedByRules(a.state.Policy(), e) {
		return nil
	}
	r, b := a.runOf(e)
	if b != nil {
		return b
	}
	as := a.state.Reassess(r, e)
	if as.Blind {
		a.summary.Unjudged++
	} else if as.Denial == nil || as.Denial.Code != e.Code {
		return breachf("decision", "it was denied as %s, and under the policy it is %s", e.Code, as.Outcome())
	}
	a.summary.Decisions++
	return nil
}

// isDeniedByRules reports whether a denial says that it follows from the grant and the policy alone.
func isDeniedByRules(v *policy.Version, e *entry.Entry) bool {
	switch e.Code {
	case problem.OutOfScope:
		return e.Assurance == "" // or else the grant covered the request, and not something that its body names
	case problem.NoClass, problem.Assurance, problem.NoRelation:
		return true
	case problem.Constraint:
		// A denial with more words than the constraint's text is a checker's, or is of a rule that ran out of time.
		// So it is part of the log's format that a constraint's own denial has exactly that text.
		isCause := func(c *policy.Constraint) bool { return c.ID == e.Rule && c.Text == e.Detail }
		return slices.ContainsFunc(v.Catalog.Constraints, isCause)
	default:
		return false
	}
}
