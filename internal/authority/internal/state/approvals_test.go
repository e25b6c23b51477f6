package state_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// In the first policy, a payment needs two of bob, cleo and dan within four minutes.
const approvalPath = "matrix.classes.payments.approval"

// heldPayment returns a held payment under a person's grant, which some people have approved.
func heldPayment(w *world, grantor string, approvers ...string) *request {
	w.t.Helper()
	req := w.hold(w.start(grantor, "clerk", "bank:pay"), pay)
	for _, person := range approvers {
		w.must(w.approve(person, req))
	}
	return req
}

func TestQuorum(t *testing.T) {
	approvedBy := func(quorum string, approvers ...string) func(*world) result {
		return func(w *world) result {
			w.amend(approvalPath+".quorum", quorum)
			return w.send(heldPayment(w, "ada", approvers...))
		}
	}
	playAll(t, []scenario{
		{"none of one", approvedBy("1"), held()},
		{"one of one", approvedBy("1", "cleo"), allowed()},
		{"one of two", approvedBy("2", "cleo"), held()},
		{"two of two", approvedBy("2", "cleo", "dan"), allowed()},
		{"two of three", approvedBy("3", "cleo", "dan"), held()},
		{"three of three", approvedBy("3", "cleo", "dan", "bob"), allowed()},

		{"each class that holds a request has its own quorum", func(w *world) result {
			w.amend("matrix.classes.spending", `{actions: ["bank:pay"], accountable: [staff], humans_decide: the budget,
				autonomous: never, max_grant: 8h, approval: {roles: [director]}}`)
			req := heldPayment(w, "ada", "cleo", "dan")
			w.expect(w.send(req), held())
			w.must(w.approve("eve", req))
			return w.send(req)
		}, allowed()},
	})
}

func TestWhoseApprovalCounts(t *testing.T) {
	// second has cleo and then another person approve. It returns what becomes of the second approval, and checks that
	// the payment is released only if that approval was accepted.
	second := func(w *world, req *request, person string) result {
		w.must(w.approve("cleo", req))
		refusal := w.approve(person, req)
		if refusal == nil {
			w.expect(w.send(req), allowed())
		} else {
			w.expect(w.send(req), held())
		}
		return resultOf(refusal)
	}
	withPresence := func(w *world) *request {
		w.amend("matrix.classes.payments.require_presence", "true")
		w.touches["ada"], w.touches["cleo"], w.touches["dan"] = true, true, true
		return heldPayment(w, "ada")
	}
	escalatedFor := func(w *world, waited time.Duration) *request {
		w.amend(approvalPath+".escalate", "{after: 2m, roles: [director]}")
		req := heldPayment(w, "ada")
		w.wait(waited)
		return req
	}
	playAll(t, []scenario{
		{"the same person twice", func(w *world) result {
			return second(w, heldPayment(w, "ada"), "cleo")
		}, denied(problem.Forbidden, "they have approved it already")},

		{"an owner without the role", func(w *world) result {
			return second(w, heldPayment(w, "ada"), "olga")
		}, denied(problem.Forbidden, "they have none of the roles")},

		{"someone whom it does not concern", func(w *world) result {
			return second(w, heldPayment(w, "ada"), "eve")
		}, denied(problem.NotFound, "no request waits for you")},

		{"the grantor", func(w *world) result { return second(w, heldPayment(w, "bob"), "bob") }, allowed()},

		{"the grantor, who is excluded", func(w *world) result {
			w.amend(approvalPath+".exclude_grantor", "true")
			return second(w, heldPayment(w, "bob"), "bob")
		}, denied(problem.Forbidden, "they signed its grant")},

		{"the excluded grantor, for a sub-agent", func(w *world) result {
			w.amend(approvalPath+".exclude_grantor", "true")
			sub := w.startBelow(w.start("bob", "clerk", "bank:pay"), "sub", "bank:pay")
			return second(w, w.hold(sub, pay), "bob")
		}, denied(problem.Forbidden, "they signed its grant")},

		{"with the presence that is required", func(w *world) result {
			return second(w, withPresence(w), "dan")
		}, allowed()},

		{"without the presence that is required", func(w *world) result {
			return second(w, withPresence(w), "bob")
		}, denied(problem.Forbidden, "needs a touch of a security key")},

		{"a director before the escalation", func(w *world) result {
			req := escalatedFor(w, 2*time.Minute-instant)
			w.sweep()
			w.expectEntries(entry.ApprovalEscalated, 0)
			return second(w, req, "eve")
		}, denied(problem.NotFound, "no request waits for you")},

		{"a director after the escalation", func(w *world) result {
			req := escalatedFor(w, 2*time.Minute)
			w.sweep()
			w.sweep()
			w.expectEntries(entry.ApprovalEscalated, 1)
			return second(w, req, "eve")
		}, allowed()},
	})
}

// These rows change something after the quorum was met, and before the request is decided again.
func TestRelease(t *testing.T) {
	after := func(change func(w *world, req *request)) func(*world) result {
		return func(w *world) result {
			req := heldPayment(w, "ada", "cleo", "dan")
			change(w, req)
			return w.send(req)
		}
	}
	playAll(t, []scenario{
		{"the server restarts", after(func(w *world, _ *request) { w.restart() }), allowed()},

		{"an approver loses the role", after(func(w *world, _ *request) {
			w.amend("people.people.dan.roles", "[staff]")
		}), held()},

		{"an approver loses the role, and another steps in", after(func(w *world, req *request) {
			w.amend("people.people.dan.roles", "[staff]")
			w.must(w.approve("bob", req))
		}), allowed()},

		{"the quorum is raised", after(func(w *world, _ *request) { w.amend(approvalPath+".quorum", "3") }), held()},

		{"someone denies it", after(func(w *world, req *request) {
			w.must(w.deny("bob", req))
		}), denied(problem.ApprovalDenied, "bob denied it")},

		{"the grant is revoked", after(func(w *world, req *request) {
			w.must(w.revoke("ada", api.Revocation{Grant: req.run.grant.ID()}))
		}), denied(problem.Inadmissible, "was revoked by ada")},

		{"another copy of the request spends the approval", after(func(w *world, req *request) {
			w.expect(w.ask(req.run, pay), allowed())
		}), denied(problem.ApprovalDenied, "has released another copy of this request")},

		{"the client has left", after(func(_ *world, req *request) { req.clientLeft = true }), held()},
	})
}

func TestAnApprovalReleasesOneRequest(t *testing.T) {
	// next returns what becomes of a new request, once a payment has been approved.
	next := func(ask func(w *world, approved *request) result) func(*world) result {
		return func(w *world) result { return ask(w, heldPayment(w, "ada", "cleo", "dan")) }
	}
	playAll(t, []scenario{
		{"the same request, after the approval was spent", next(func(w *world, approved *request) result {
			w.expect(w.send(approved), allowed())
			return w.ask(approved.run, pay)
		}), held()},

		{"the same request, after that and a restart", next(func(w *world, approved *request) result {
			w.expect(w.send(approved), allowed())
			w.restart()
			return w.ask(approved.run, pay)
		}), held()},

		{"the same request, after its first client left", next(func(w *world, approved *request) result {
			approved.clientLeft = true
			w.send(approved)
			return w.ask(approved.run, pay)
		}), allowed()},

		{"another resource", next(func(w *world, approved *request) result {
			return w.ask(approved.run, payAnother)
		}), held()},

		{"another body", next(func(w *world, approved *request) result {
			return w.send(&request{run: approved.run, line: pay, body: "more"})
		}), held()},

		{"another grant", next(func(w *world, _ *request) result {
			return w.ask(w.start("ada", "clerk", "bank:pay"), pay)
		}), held()},
	})
}

func TestDenialAndTimeout(t *testing.T) {
	const timeout = 4 * time.Minute
	playAll(t, []scenario{
		{"the agent's own person denies, and the request is sent again", func(w *world) result {
			req := heldPayment(w, "ada")
			w.must(w.deny("ada", req))
			return w.ask(req.run, pay)
		}, denied(problem.ApprovalDenied, "ada denied it")},

		{"approving what was denied", func(w *world) result {
			req := heldPayment(w, "ada")
			w.must(w.deny("dan", req))
			return resultOf(w.approve("cleo", req))
		}, denied(problem.NotFound, "no request waits for you")},

		{"too few answer in time", func(w *world) result {
			req := heldPayment(w, "ada", "cleo")
			w.wait(timeout - instant)
			w.expect(w.send(req), held())
			w.wait(instant)
			return w.send(req)
		}, denied(problem.ApprovalTimeout, "nobody approved it in time")},

		{"approving too late", func(w *world) result {
			req := heldPayment(w, "ada", "cleo")
			w.wait(timeout)
			return resultOf(w.approve("dan", req))
		}, denied(problem.NotFound, "no request waits for you")},

		{"votes do not outlast a timeout", func(w *world) result {
			first := heldPayment(w, "ada", "cleo")
			w.wait(timeout)
			again := w.hold(first.run, pay)
			w.expectEntries(entry.ApprovalExpired, 1)
			w.must(w.approve("dan", again))
			return w.send(again)
		}, held()},

		{"a met quorum gives the client as long again", func(w *world) result {
			req := heldPayment(w, "ada", "cleo")
			w.wait(timeout - instant)
			w.must(w.approve("dan", req))
			w.wait(timeout - instant)
			w.must(w.admit(req.run))
			return w.ask(req.run, pay)
		}, allowed()},
	})
}

func TestTheLimitOnApprovals(t *testing.T) {
	// flooded has a sub-agent make as many requests wait as its agent may, and returns what becomes of one more.
	flooded := func(then func(w *world, sub *run)) func(*world) result {
		return func(w *world) result {
			r := w.start("ada", "clerk", "bank:pay")
			sub := w.startBelow(r, "sub", "bank:pay")
			for i := range 16 {
				w.hold(sub, "POST bank.example/payments/"+strconv.Itoa(i))
			}
			then(w, sub)
			return w.ask(r, pay)
		}
	}
	full := denied(problem.RateLimited, "agent clerk has 16 requests waiting for approval")
	playAll(t, []scenario{
		{"the requests still wait", flooded(func(*world, *run) {}), full},
		{"the server restarts", flooded(func(w *world, _ *run) { w.restart() }), full},
		{"the requests time out", flooded(func(w *world, _ *run) { w.wait(4 * time.Minute) }), held()},

		{"the sub-agent ends", flooded(func(w *world, sub *run) {
			w.finish(sub)
			w.sweep()
		}), full},

		// This row records a weakness, and no promise: no retained entry says what the sub-agent left behind.
		{"the sub-agent ends, and the server restarts", flooded(func(w *world, sub *run) {
			w.finish(sub)
			w.sweep()
			w.restart()
		}), held()},
	})
}
