// Package assess is the first half of a decision: what the policy's rules say of a request, what the request's entry
// records of that, and how an auditor asks the rules again from such an entry.
//
// The package is pure, and knows nothing of the log. Package state checks the grants, and completes the decision.
package assess

import (
	"bytes"
	"encoding/json"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// MaxJudgedAgo is how far the time that the rules read may be from the entry's time, as after a slow body.
const MaxJudgedAgo = time.Minute

// An Assessment is the first half of a decision: what the grants and the policy's rules say of a request.
//
// The rules can be slow, and may wait for a body. So a server makes the assessment before the request's turn in
// the log, and the state checks during that turn that the assessment still holds.
// An auditor makes the same assessment from an entry, with [Reassess].
type Assessment struct {
	Policy  *policy.Version
	Request *protocol.Request
	// Input is nil if the request did not get as far as the rules.
	Input *policy.Input
	policy.Verdict

	// CheckerVerdicts are what the checkers of the request's constraints said.
	CheckerVerdicts []entry.Verdict
	// PresentsCanary says that the request carries the credential that was planted for its agent.
	PresentsCanary bool

	argsRecord []byte
	question   *Question // set if the request needs approval
}

// Judge asks the policy's rules, unless the request is denied already or is housekeeping.
func (as *Assessment) Judge(args policy.ArgsFunc, ask policy.AskFunc) {
	if as.Denial == nil && !as.Request.Housekeeping {
		as.Verdict = as.Policy.Judge(as.Input, args, ask)
	}
}

// Uncheckable denies a request whose constraints need a checker to read what the gateway will never see.
func (as *Assessment) Uncheckable() *problem.Problem {
	if as.Request.Tool.Kind == policy.Tunnel && len(as.Checked) > 0 {
		return as.Checked[0].Denial(" (What passes through a tunnel cannot be checked.)")
	}
	for _, c := range as.Checked {
		if as.Request.Enforced != nil && c.Checks[policy.OnReply] != nil {
			return c.Denial(" (A reply that passes through an enforcer cannot be checked.)")
		}
	}
	return nil
}

// maxArgsRecord bounds the record of a request's arguments, which escaping can
// make larger than the body. It must fit a line of an export.
const maxArgsRecord = 2 * protocol.MaxJudgedBody

// An argsRecord is the side record of the arguments that the rules read.
type argsRecord struct {
	// Salt keeps the hash from giving away the arguments once they are erased.
	Salt string         `json:"salt"`
	Args map[string]any `json:"args"`
	// Read names the arguments that were looked for, unless All were.
	Read []string `json:"read,omitempty"`
	All  bool     `json:"all,omitempty"`
}

// RecordArgs prepares the side record of the arguments that the rules read. What cannot be recorded is denied.
func (as *Assessment) RecordArgs(salt string) {
	var record bytes.Buffer
	encoder := json.NewEncoder(&record)
	encoder.SetEscapeHTML(false)
	read := slices.Compact(slices.Sorted(slices.Values(as.Reads.Top)))
	err := encoder.Encode(argsRecord{Salt: salt, Args: as.Args, Read: read, All: as.Reads.All})
	if err != nil || record.Len() > maxArgsRecord {
		as.Denial = problem.New(problem.TooLarge,
			"the arguments that a rule reads take over %d bytes to record", maxArgsRecord).
			Try("send less")
		return
	}
	as.argsRecord = record.Bytes()
}

// A Question is a request as its approvers are shown it.
type Question struct {
	Record      HeldRecord
	ContentHash string
	Fingerprint string
}

// HeldRecord is the side record of a held request. The salt lets it be erased.
type HeldRecord struct {
	Salt    string          `json:"salt"`
	Request api.HeldRequest `json:"request"`
}

// DescribeForApproval prepares what the approvers of the request are shown. What cannot be shown is denied.
func (as *Assessment) DescribeForApproval(grantID string, content api.Content, salt string) {
	req := as.Request
	shown := api.HeldRequest{
		Grant:    grantID,
		Tool:     req.Tool.Name,
		Action:   req.Action,
		Host:     req.Host,
		Method:   req.Method,
		Resource: req.Resource,
		Also:     req.Also,
		Content:  content,
	}
	q := &Question{Record: HeldRecord{Salt: salt, Request: shown}, ContentHash: content.Hash()}
	q.Fingerprint = shown.FingerprintWith(q.ContentHash)
	if q.Fingerprint == "" {
		as.Denial = problem.New(problem.BadRequest,
			"the request needs approval, and its query or type cannot be shown").
			Try("percent-encode what is not UTF-8")
	}
	as.question = q
}

// NeedsApproval reports whether the request has been described for approval.
func (as *Assessment) NeedsApproval() bool { return as.question != nil }

// Question returns what the approvers are shown, of a request that needs approval.
func (as *Assessment) Question() Question { return *as.question }

// RecordReadings keeps in the request's entry what the rules read, and the entry does not otherwise say.
// An input that the log's other entries do not determine must be recorded here, or no auditor could replay it.
func (as *Assessment) RecordReadings(e *entry.Entry) {
	in := as.Input
	e.Verdicts = as.CheckerVerdicts
	e.Relations = as.Answers
	e.Assurance = string(in.Assurance)
	e.Isolated = &in.Isolated
	e.Labels = in.Labels
	e.Touched = in.Touched
	if as.ReadTime {
		e.Judged = in.Time.UTC()
	}
	if in.AgentRisk != policy.NoRisk {
		e.AgentRisk = in.AgentRisk
	}
	for _, c := range as.Applied {
		e.Constraints = append(e.Constraints, c.ID)
	}
	if as.argsRecord != nil {
		e.Args = e.Attach(as.argsRecord)
	}
}

// HoldsFor reports whether the rules were told what they would be told now.
func (as *Assessment) HoldsFor(now *policy.Input) bool {
	if as.Input == nil || !as.Input.SameStanding(now) {
		return false
	}
	return !as.ReadTime || now.Time.Sub(as.Input.Time).Abs() <= MaxJudgedAgo
}
