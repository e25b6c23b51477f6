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
)

// A Reassessment is the assessment of a request that is in the log, under the grants and the rules of some state.
type Reassessment struct {
	Assessment
	// Blind says that the rules wanted something that the entry does not record.
	Blind bool
}

// A ScopeCheck holds a request to its run's grants, and returns what the policy's rules are to be told.
type ScopeCheck func(req *protocol.Request, now time.Time) (*policy.Input, *problem.Problem)

// Reassess assesses the request of an entry, with the entry's records in place of the request's body.
func Reassess(v *policy.Version, e *entry.Entry, checkScope ScopeCheck) *Reassessment {
	logged := protocol.Request{
		Host:         e.Host,
		Method:       e.Method,
		Action:       e.Action,
		Resource:     e.Resource,
		Also:         e.Also,
		Housekeeping: e.Housekeeping,
	}
	if e.Enforcer != "" {
		logged.Enforced = &protocol.Enforced{Enforcer: e.Enforcer, Lease: e.Lease, Unseen: e.BodyUnseen}
	}
	as := &Reassessment{Assessment: Assessment{Policy: v, Request: protocol.Recorded(v.Policy, e.Tool, logged)}}
	judged := e.Judged
	if judged.IsZero() {
		judged = e.Time
	}
	as.Input, as.Denial = checkScope(as.Request, judged)

	var record argsRecord
	missing := problem.New(problem.NotFound, "the arguments are not recorded")
	recordedArgs := func([]string) (map[string]any, *problem.Problem) {
		decoder := json.NewDecoder(bytes.NewReader(e.Record(e.Args)))
		decoder.UseNumber()
		if decoder.Decode(&record) != nil {
			return nil, missing
		}
		return record.Args, nil
	}
	recordedAnswer := func(edge policy.Edge, _ []policy.Edge) (bool, error) {
		i := slices.IndexFunc(e.Relations, func(a policy.Answer) bool { return a.Edge == edge })
		if i < 0 {
			as.Blind = true
			return false, nil
		}
		return e.Relations[i].Allowed, nil
	}
	as.Judge(recordedArgs, recordedAnswer)
	if as.Denial == missing {
		as.Verdict = v.JudgeWithoutArgs(as.Input, recordedAnswer)
		as.Blind = true
	}
	if !record.has(as.Reads) {
		as.Blind = true
	}
	return as
}

// has reports whether the record was made for rules that looked for all that these rules read.
func (r *argsRecord) has(reads policy.Reads) bool {
	isMissing := func(key string) bool { return !slices.Contains(r.Read, key) }
	return r.All || !reads.All && !slices.ContainsFunc(reads.Top, isMissing)
}

// Outcome says in a few words what becomes of the request.
func (as *Reassessment) Outcome() string {
	switch {
	case as.Blind:
		return "unknown"
	case as.Denial != nil && as.Denial.Rule != "":
		return "denied (" + string(as.Denial.Code) + ", " + as.Denial.Rule + ")"
	case as.Denial != nil:
		return "denied (" + string(as.Denial.Code) + ")"
	case len(as.Held) > 0:
		return "held"
	}
	return "allowed"
}
