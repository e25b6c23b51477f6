package story

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
)

// request tells the checks in the order in which they are made, as far as the request got.
func (t *teller) request(e *entry.Entry, p *policy.Policy) {
	t.add("request", e, strings.Join(strings.Fields(e.Method+" "+e.Host+" "+e.Resource), " "), with("body %s", text.Short(e.Body)), with("trace %s", e.Trace), with("risk %s", e.Risk),
		with("labels: %s", e.Labels), with("the run had touched: %s", e.Touched), with("the agent's risk was %s", e.AgentRisk))
	for _, part := range e.Also[:min(len(e.Also), 10)] {
		t.add("also", e, part.Action+" "+part.Resource)
	}
	denied := fmt.Sprintf("DENIED as %s: %s", e.Code, e.Detail)
	// One that has no assurance did not get as far as the rules.
	if e.Assurance == "" || e.Code == problem.BadRequest || e.Code == problem.TooLarge {
		t.add(cmp.Or(map[problem.Code]string{problem.OutOfScope: "scope", problem.Inadmissible: "standing", problem.StalePolicy: "standing"}[e.Code], "reading"), e, denied)
		return
	}
	t.add("scope", e, "passed: "+map[bool]string{true: "housekeeping, and each grant names the tool", false: e.Tool + ":" + e.Action + " is within each grant"}[e.Housekeeping])
	for _, check := range []struct {
		label  string
		fails  []problem.Code
		passed func(*entry.Entry, *policy.Policy) string
	}{
		{"relations", []problem.Code{problem.NoRelation}, relations},
		{"catalog", []problem.Code{problem.Constraint}, catalog},
		{"matrix", []problem.Code{problem.NoClass, problem.Assurance}, matrix},
		{"limits", []problem.Code{problem.RateLimited}, limits},
	} {
		if slices.Contains(check.fails, e.Code) {
			t.add(check.label, e, denied, with("rule %s", e.Rule), arguments(e))
			return
		} else if !e.Housekeeping && e.Code != problem.Unavailable {
			t.add(check.label, e, "passed: "+check.passed(e, p))
		}
	}
	if held := e.RestsOn.Held; held > 0 {
		t.approval(t.get(held), e.Index)
	} else if e.Type == entry.RequestHeld {
		t.approval(e, e.Index+maxSearch)
	}
	if e.Code != "" {
		t.add("outcome", e, denied)
	}
}

func relations(e *entry.Entry, _ *policy.Policy) string {
	said := []string{"the person and each agent are related to it"}
	for _, a := range e.Relations[:min(len(e.Relations), 4)] {
		said = append(said, fmt.Sprintf("the store said that %s is %s of %s", a.User, a.Relation, a.Object))
	}
	return strings.Join(said, "; ")
}

func catalog(e *entry.Entry, _ *policy.Policy) string {
	said := cmp.Or(strings.Join(e.Constraints, ", "), "no constraint applies")
	return said + with("; %s", verdicts(e)) + with("; %s", arguments(e))
}

func verdicts(e *entry.Entry) string {
	var said []string
	for _, v := range e.Verdicts {
		said = append(said, "the checker "+v.Checker+": "+v.Result)
	}
	return strings.Join(said, "; ")
}

func arguments(e *entry.Entry) string {
	var record struct {
		Args jsontext.Value `json:"args"`
	}
	if e.Args != "" && codec.UnmarshalLoose(e.Record(e.Args), &record) != nil {
		return "the arguments that rules read are erased"
	}
	return with("rules read %s", text.Clip(string(record.Args), 300))
}

func matrix(e *entry.Entry, p *policy.Policy) string {
	var said []string
	for _, c := range p.Matrix.ClassesOfAll(&policy.Input{Tool: e.Tool, Action: e.Action, Also: e.Also}) {
		said = append(said, fmt.Sprintf("class %s, for which %s answers", c.Name, strings.Join(c.Accountable, " or ")))
	}
	return strings.Join(said, "; ") + map[bool]string{true: "; the agent may act alone", false: "; people must approve"}[e.Approval == ""]
}

func limits(e *entry.Entry, _ *policy.Policy) string {
	var said []string
	for _, m := range e.Meters {
		said = append(said, fmt.Sprintf("call %d of %s", m.Used, cmp.Or(with("class %s", m.Class), with("grant %s", m.Grant), "the agent")))
	}
	return cmp.Or(strings.Join(said, ", "), "none is counted")
}

// search calls found with the entries of a range that have some text, until it returns false.
func (t *teller) search(from, to int64, needle string, found func(*entry.Entry) bool) {
	if err := t.log.Scan(t.ctx, from, min(to, from+maxSearch), false, func(s *ledger.Stored) error {
		if !bytes.Contains(s.Body, []byte(needle)) {
			return nil
		}
		e, err := s.Decode()
		if err == nil && !found(e) {
			err = ledger.ErrEnough
		}
		return err
	}); !errors.Is(err, ledger.ErrEnough) {
		t.err = cmp.Or(t.err, err)
	}
}

func (t *teller) approval(held *entry.Entry, until int64) {
	t.add("held", held, fmt.Sprintf("as approval %s at %s, for class %s", held.Approval, stamp(held.Time), strings.Join(held.Classes, " and ")))
	t.search(held.Index+1, until, `"approval":"`+held.Approval+`"`, func(e *entry.Entry) bool {
		switch e.Type {
		case entry.ApprovalGiven:
			t.add("approved", e, "by "+proof(e), with("confirmed by %s", strings.Join(e.Confirmed, " and ")), with("%q", e.Detail))
		case entry.ApprovalDenied:
			t.add("refused", e, "by "+proof(e), with("%q", e.Detail))
		case entry.ApprovalEscalated, entry.ApprovalExpired:
			t.add(strings.TrimPrefix(e.Type, "approval."), e, "at "+stamp(e.Time))
		case entry.RequestAllowed:
			t.add("released", e, "at "+stamp(e.Time))
		}
		return e.Type != entry.ApprovalExpired && e.Type != entry.RequestAllowed
	})
}

func (t *teller) sequels(allowed *entry.Entry) {
	if allowed.Type != entry.RequestAllowed {
		return
	}
	if allowed.Enforcer != "" {
		t.add("outcome", allowed, "none is known: the enforcer "+allowed.Enforcer+" asked, under the lease "+allowed.Lease)
		return
	}
	finished := false
	t.search(allowed.Index+1, ledger.End, fmt.Sprintf(`"request":%d,`, allowed.Index), func(e *entry.Entry) bool {
		switch finished = e.Type == entry.RequestFinished; e.Type {
		case entry.LeaseIssued:
			t.add("lease", e, e.Form+with(" for %s", e.Audience), "until "+stamp(e.Expires))
		case entry.ReplyChecked:
			t.add("reply", e, verdicts(e), with("withheld: %s", e.Detail))
		case entry.RequestFinished:
			t.add("outcome", e, e.Outcome+with(" with status %d", e.Status)+" at "+stamp(e.Time), fmt.Sprintf("%d bytes sent, %d received", e.Sent, e.Received),
				with("the tool calls it %s", e.RequestID), with("masked: %s", strings.Join(e.Masked, ", ")), e.Detail)
		}
		return !finished
	})
	if !finished {
		t.add("outcome", allowed, "none was found: it may still be open, or have ended much later or in a crash")
	}
}
