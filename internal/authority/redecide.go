package authority

import (
	"bytes"
	"encoding/json"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
)

// A redecided request is one of the log's, as the grants and the rules of some state have it.
type redecided struct {
	request *protocol.Request
	input   *policy.Input
	policy.Verdict
	// blind says that the rules wanted something that the entry does not record.
	blind bool
}

// redecide is the first half of a decision, from an entry and its records.
func (s *state) redecide(r *run, e *entry.Entry) *redecided {
	d := &redecided{request: protocol.Recorded(s.policy.Policy, e.Tool,
		protocol.Request{Host: e.Host, Method: e.Method, Action: e.Action, Resource: e.Resource, Also: e.Also, Housekeeping: e.Housekeeping})}
	when := e.Judged
	if when.IsZero() {
		when = e.Time
	}
	if d.input, d.Denial = s.mandateOf(r, d.request, when); d.Denial != nil || e.Housekeeping {
		return d
	}
	var record argsRecord
	ask := func(edge policy.Edge, _ []policy.Edge) (bool, error) {
		i := slices.IndexFunc(e.Relations, func(a policy.Answer) bool { return a.Edge == edge })
		d.blind = d.blind || i < 0
		return i >= 0 && e.Relations[i].Allowed, nil
	}
	missing := problem.New(problem.NotFound, "the arguments are not recorded")
	d.Verdict = s.policy.Judge(d.input, func([]string) (map[string]any, *problem.Problem) {
		decoder := json.NewDecoder(bytes.NewReader(e.Record(e.Args)))
		if decoder.UseNumber(); decoder.Decode(&record) != nil {
			return nil, missing
		}
		return record.Args, nil
	}, ask)
	if d.Denial == missing {
		d.Verdict, d.blind = s.policy.JudgeWithoutArgs(d.input, ask), true
	}
	if !record.All && (d.Reads.All || slices.ContainsFunc(d.Reads.Top, func(key string) bool { return !slices.Contains(record.Read, key) })) {
		d.blind = true
	}
	return d
}

func (d *redecided) outcome() string {
	switch {
	case d.blind:
		return "unknown"
	case d.Denial != nil && d.Denial.Rule != "":
		return "denied (" + string(d.Denial.Code) + ", " + d.Denial.Rule + ")"
	case d.Denial != nil:
		return "denied (" + string(d.Denial.Code) + ")"
	case len(d.Held) > 0:
		return "held"
	}
	return "allowed"
}

// byRules reports whether a denial says that it follows from the grant and the policy alone.
func byRules(v *policy.Version, e *entry.Entry) bool {
	switch e.Code {
	case problem.OutOfScope:
		return e.Assurance == "" // or the grant covered it, and not something that its body names
	case problem.NoClass, problem.Assurance, problem.NoRelation:
		return true
	case problem.Constraint:
		// One with more words is a checker's, or of a rule that ran out of time.
		return slices.ContainsFunc(v.Catalog.Constraints, func(c *policy.Constraint) bool { return c.ID == e.Rule && c.Text == e.Detail })
	default:
		return false
	}
}
