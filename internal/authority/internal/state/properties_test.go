package state_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// These properties hold at every point of every history. A test that fails prints its seed and its history.

func TestNothingIsAllowedAfterARevocation(t *testing.T) {
	reached := forEachHistory(t, 1000, func(h *history) {
		for range movesPerHistory {
			admitted := h.admittedRuns()
			size := len(h.log.rows)
			h.move()

			// A run that this move has revoked tries everything at once. Later moves pick revoked runs by chance.
			for _, r := range admitted {
				if how := h.revoked[r]; how != "" {
					h.reached["revoked with "+how]++
					h.ask(r, readWiki)
					h.ask(r, pay)
					h.admit(r)
					h.delegate(r, h.newAgent("heir"), r.grant.Scope.String())
				}
			}
			checkNothingForTheRevoked(h, h.decode(h.log.rows[size:]))
		}
	})
	reached.require(t, "allowed", "held", "released", string(problem.Inadmissible),
		"revoked with its agent", "revoked with the agent above",
		"revoked with its grant", "revoked with the grant above", "revoked with its person")
}

func checkNothingForTheRevoked(h *history, entries []*entry.Entry) {
	giving := []string{
		entry.RequestAllowed, entry.RequestHeld, entry.RunAdmitted, entry.GrantIssued, entry.ApprovalGiven,
	}
	for r, how := range h.revoked {
		if h.whyNotAdmitted(r, h.now) == nil {
			h.t.Fatalf("%v is admitted, although %s was revoked", r, how)
		}
		for _, e := range entries {
			isFor := e.Grant == r.grant.ID() || e.Parent == r.grant.ID() || e.Callee == r.caller.Run
			if isFor && slices.Contains(giving, e.Type) {
				h.t.Fatalf("entry %d (%s) is for %v, although %s was revoked", e.Index, e.Type, r, how)
			}
		}
	}
}

// A server that starts replays only the retained entries, so each Retention that Apply returns rests on this property.
//
// There is one known exception, which only a longer search meets. A restart forgets the approvals that ended
// sub-agents left behind, so that these no longer count towards their agent's limit. See [TestTheLimitOnApprovals].
func TestTheRetainedEntriesDecideAsAllDo(t *testing.T) {
	const compareEvery = 50
	reached := forEachHistory(t, 2000, func(h *history) {
		for i := 1; i <= movesPerHistory; i++ {
			h.move()
			if i%compareEvery != 0 {
				continue
			}
			all := h.probe(h.fork(h.log.rows))
			h.compare(all, h.probe(h.fork(h.log.retained())), "the retained entries")
			if i == movesPerHistory {
				h.compare(all, h.probe(h.world), "the running server")
			}
		}
	})
	reached.require(t, "allowed", "held", "released", "pruned", "probe: allowed", "probe: held",
		"probe: inadmissible", "probe: rate_limited", "probe: constraint")
}

func (h *history) compare(all, other []string, name string) {
	for i := range min(len(all), len(other)) {
		if all[i] != other[i] {
			h.t.Fatalf("the states differ.\nwith all entries: %s\nwith %s: %s", all[i], name, other[i])
		}
	}
	if len(all) != len(other) {
		h.t.Fatalf("the probe has %d lines with all entries, and %d with %s", len(all), len(other), name)
	}
}

// probe tries in a world what can be tried, and returns a line for each result and for each entry that was added.
func (h *history) probe(w *world) (lines []string) {
	// A grant that expired long ago is denied either as expired or as unknown, so only the codes must agree.
	isForgotten := func(r *run) bool { return r.grant.Expires.Before(w.now.Add(-state.Remember)) }
	size := len(w.log.rows)
	observe := func(r *run, what string, got result) {
		h.reached["probe: "+got.kind()]++
		if r != nil && isForgotten(r) {
			lines = append(lines, fmt.Sprintf("%v %s: %s", r, what, got.kind()))
		} else {
			lines = append(lines, fmt.Sprintf("%v %s: %v", r, what, got))
			for _, added := range w.log.rows[size:] {
				lines = append(lines, string(added.body))
			}
		}
		size = len(w.log.rows)
	}

	for _, e := range entry.Rehearse(w.now, w.recordDue) {
		if g := w.state.Grant(e.Grant); g != nil && w.now.Before(g.Expires) {
			lines = append(lines, fmt.Sprintln("due:", e.Type, e.Grant, e.Run, e.Approval))
		}
	}
	slices.Sort(lines) // what is due comes in no order

	for _, req := range h.waiting {
		again := *req
		observe(req.run, "has dan approve "+req.line, resultOf(w.approve("dan", req)))
		observe(req.run, "sends again "+req.line, w.send(&again))
	}
	for _, r := range h.runs {
		until, refusal := w.admittedUntil(r)
		if refusal == nil {
			lines = append(lines, fmt.Sprintf("%v is admitted until %v", r, until))
		}
		observe(r, "asks first", w.ask(r, readWiki))
		refusal = w.admit(r)
		observe(r, "applies", resultOf(refusal))
		if refusal == nil {
			for _, line := range requestLines() {
				observe(r, "asks "+line, w.ask(r, line))
			}
		}
	}
	for _, name := range enrolledNames() {
		if a := h.agents[name]; a != nil {
			r, refusal := w.grant("ada", a, "wiki:read")
			observe(nil, "a new grant for "+name, resultOf(refusal))
			if refusal == nil {
				observe(r, "applies", resultOf(w.admit(r)))
				observe(r, "asks", w.ask(r, readWiki))
			}
		}
	}
	return lines
}

// A server does not look at a run again until the time that AdmittedUntil gives, so a stream would outlive any
// deadline that AdmittedUntil missed.
func TestARunIsAdmittedUntilJustThen(t *testing.T) {
	// Each kind of deadline is known by some words of its refusal.
	deadlines := []string{"receipt expired", "which delegated", "review was due", "must be signed every", "grant "}
	reached := forEachHistory(t, 3000, func(h *history) {
		// With these periods, each deadline is often the nearest.
		h.amend("catalog.resign_every", "5m")
		h.amend("matrix.review_every", "5m")
		for range movesPerHistory {
			h.move()
			for _, r := range last(h.runs, 12) {
				until, refusal := h.admittedUntil(r)
				h.expect(resultOf(refusal), resultOf(h.whyNotAdmitted(r, h.now)))
				if refusal != nil {
					continue
				}
				if early := h.whyNotAdmitted(r, until.Add(-time.Nanosecond)); early != nil {
					h.t.Fatalf("%v is not admitted just before %v: %v", r, until, early)
				}
				ended := h.whyNotAdmitted(r, until)
				if ended == nil {
					h.t.Fatalf("%v is still admitted at %v", r, until)
				}
				for _, words := range deadlines {
					if strings.Contains(ended.Detail, words) {
						h.reached[words]++
					}
				}
			}
		}
	})
	reached.require(t, append(deadlines, "allowed", "held", string(problem.Inadmissible))...)
}

// Covers picks what an agent is shown. It must show all that passes CheckScope and is in a class, and nothing else.
func TestCoversAgreesWithCheckScope(t *testing.T) {
	reached := forEachHistory(t, 4000, func(h *history) {
		for i := range movesPerHistory {
			h.move()
			if i == movesPerHistory/2 { // this takes a part of their scope from the longer grants
				h.amend("matrix.classes.writing.max_grant", "30m")
			}
			r := h.someRun()
			for _, line := range requestLines() {
				req := h.read(line)
				_, denial := h.checkScope(r, req)
				inClass := len(h.state.Policy().Matrix.ClassesOf(req.Tool.Name, req.Action)) > 0
				covers := h.covers(r, req)
				if covers != (denial == nil && inClass) {
					h.t.Fatalf("%v, %s: Covers is %v, and CheckScope says %v", r, line, covers, resultOf(denial))
				}

				switch {
				case covers:
					h.reached["covered"]++
				case denial == nil:
					h.reached["in no class"]++
				case denial.Code == problem.OutOfScope:
					h.reached["not granted"]++
				case h.whyNotAdmitted(r, h.now) == nil:
					h.reached["taken away by a policy"]++
				default:
					h.reached["not admitted"]++
				}
			}
		}
	})
	reached.require(t, "allowed", "held", "covered", "in no class",
		"not granted", "taken away by a policy", "not admitted")
}
