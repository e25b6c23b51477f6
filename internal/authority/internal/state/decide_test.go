package state_test

import (
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// instant is the least difference between the times of two entries.
const instant = time.Microsecond

func TestScope(t *testing.T) {
	asking := func(scopes, line string) func(*world) result {
		return func(w *world) result { return w.ask(w.start("ada", "clerk", scopes), line) }
	}
	playAll(t, []scenario{
		{"the granted action", asking("wiki:read", readWiki), allowed()},
		{"the second of two scopes", asking("crm:read, wiki:read", readWiki), allowed()},
		{"another action", asking("wiki:read", writeWiki), denied(problem.OutOfScope, "not wiki:write")},
		{"another tool", asking("wiki:read", readCRM), denied(problem.OutOfScope, "not crm:read")},
		{"a granted resource", asking("wiki:read /pages/*", readWiki), allowed()},
		{"another resource", asking("wiki:read /drafts/*", readWiki), denied(problem.OutOfScope, "/pages/1")},
		{"a route's own action", asking("bank:read", pay), denied(problem.OutOfScope, "not bank:pay")},
		{"an action in no class", asking("wiki:*", deleteWiki), denied(problem.NoClass, "wiki:delete")},
		{"a host of no tool", asking("wiki:*", "GET other.example/"), denied(problem.UnknownTool, "other.example")},
	})
}

// chain returns three admitted runs, of which the first has ada's grant and each has delegated to the next.
func chain(w *world) (top, middle, bottom *run) {
	top = w.start("ada", "top", "wiki:read, wiki:write, crm:read")
	middle = w.startBelow(top, "middle", "wiki:read, wiki:write", lasting(30*time.Minute))
	bottom = w.startBelow(middle, "bottom", "wiki:read, wiki:write", lasting(10*time.Minute))
	return top, middle, bottom
}

// Each fault is put into each link of a chain in turn. It must stop that link and those below, and no link above.
func TestEveryLinkOfAChainCounts(t *testing.T) {
	faults := []struct {
		name  string
		cause func(w *world, link *run)
		words string
	}{
		{"grant revoked", func(w *world, link *run) {
			w.must(w.revoke("ada", api.Revocation{Grant: link.grant.ID()}))
		}, "was revoked by ada"},
		{"agent revoked", func(w *world, link *run) {
			w.must(w.revoke("olga", api.Revocation{Agent: link.agent.name}))
		}, "was revoked by olga"},
		{"agent retired", func(w *world, link *run) { w.must(w.retire("ada", link.agent.name)) }, "it is retired"},
		{"run finished", (*world).finish, "ended in entry"},
		{"channel lost", (*world).disconnect, "has lapsed"},
	}
	var table []scenario
	for _, fault := range faults {
		for depth, name := range []string{"top", "middle", "bottom"} {
			play := func(w *world) result {
				top, middle, bottom := chain(w)
				links := []*run{top, middle, bottom}
				w.expect(w.ask(bottom, readWiki), allowed())
				fault.cause(w, links[depth])
				for _, above := range links[:depth] {
					w.expect(w.ask(above, readWiki), allowed())
				}
				return w.ask(bottom, readWiki)
			}
			want := denied(problem.Inadmissible, fault.words)
			table = append(table, scenario{fault.name + " at the " + name, play, want})
		}
	}
	playAll(t, table)
}

func TestDelegation(t *testing.T) {
	playAll(t, []scenario{
		{"a scope that was not handed down", func(w *world) result {
			_, _, bottom := chain(w)
			return w.ask(bottom, readCRM)
		}, denied(problem.OutOfScope, "not crm:read")},

		{"a scope that only the top link has lost", func(w *world) result {
			_, _, bottom := chain(w)
			w.amend("matrix.classes.writing.max_grant", "45m") // only the top grant is longer
			w.expect(w.ask(bottom, readWiki), allowed())
			return w.ask(bottom, writeWiki)
		}, denied(problem.Inadmissible, "granted for at most 45m")},

		{"a scope that only the bottom link has lost", func(w *world) result {
			_, middle, bottom := chain(w)
			w.amend("matrix.classes.writing.max_depth", "1")
			w.expect(w.ask(middle, writeWiki), allowed())
			return w.ask(bottom, writeWiki)
		}, denied(problem.Inadmissible, "this would be hand-over 2")},

		{"handing down a wider scope", func(w *world) result {
			_, refusal := w.delegate(w.start("ada", "clerk", "wiki:read"), w.agent("sub"), "wiki:*")
			return resultOf(refusal)
		}, denied(problem.OutOfScope, "cannot delegate wiki:*")},

		{"handing down a longer life", func(w *world) result {
			r := w.start("ada", "clerk", "wiki:read")
			_, refusal := w.delegate(r, w.agent("sub"), "wiki:read", lasting(2*time.Hour))
			return resultOf(refusal)
		}, denied(problem.Forbidden, "cannot delegate for 2h")},

		{"handing down once too often", func(w *world) result {
			_, _, bottom := chain(w)
			_, refusal := w.delegate(bottom, w.agent("sub"), "wiki:read")
			return resultOf(refusal)
		}, denied(problem.Forbidden, "this would be hand-over 3")},

		{"the run above comes back", func(w *world) result {
			top, _, bottom := chain(w)
			w.disconnect(top)
			w.must(w.reconnect(top))
			return w.ask(bottom, readWiki)
		}, allowed()},
	})
}

func TestRevocation(t *testing.T) {
	playAll(t, []scenario{
		{"of the person", func(w *world) result {
			_, _, bottom := chain(w)
			others := w.start("bob", "clerk", "wiki:read")
			w.must(w.revoke("olga", api.Revocation{Person: "ada"}))
			w.expect(w.ask(others, readWiki), allowed())
			return w.ask(bottom, readWiki)
		}, denied(problem.Inadmissible, "was revoked by olga")},

		{"of someone else's agent", func(w *world) result {
			r := w.start("ada", "clerk", "wiki:read")
			refusal := w.revoke("bob", api.Revocation{Agent: "clerk"})
			w.expectEntries(entry.SignOffRefused, 1)
			w.expect(w.ask(r, readWiki), allowed())
			return resultOf(refusal)
		}, denied(problem.Forbidden, "only an owner may revoke")},

		{"reinstating an agent revives no grant", func(w *world) result {
			before := w.start("ada", "clerk", "wiki:read")
			w.must(w.revoke("ada", api.Revocation{Agent: "clerk"}))
			w.must(w.reinstate("ada", "clerk"))
			w.expect(w.ask(w.start("ada", "clerk", "wiki:read"), readWiki), allowed())
			return w.ask(before, readWiki)
		}, denied(problem.Inadmissible, "was revoked by ada")},

		{"giving a role back revives no grant", func(w *world) result {
			r := w.start("bob", "clerk", "wiki:read")
			w.amend("people.people.bob.roles", "[finance]")
			w.amend("people.people.bob.roles", "[staff, finance]")
			return w.ask(r, readWiki)
		}, denied(problem.Inadmissible, "bob no longer has a role that answers for it")},
	})
}

// Each row sets a deadline two minutes away. The run is allowed until that instant, with no sweep in between.
func TestDeadlines(t *testing.T) {
	const left = 2 * time.Minute
	deadlines := []struct {
		name  string
		start func(w *world) *run
		want  result
	}{
		{"the grant expires", func(w *world) *run {
			return w.start("ada", "clerk", "wiki:read", lasting(left))
		}, denied(problem.Inadmissible, "expired at 2030-01-01T09:02:00Z")},

		{"the receipt expires", func(w *world) *run {
			w.amend("matrix.recheck_every", "2m")
			return w.start("ada", "clerk", "wiki:read")
		}, denied(problem.Inadmissible, "the run's receipt expired")},

		{"the receipt of the run above expires", func(w *world) *run {
			above := w.start("ada", "clerk", "wiki:read")
			w.wait(5*time.Minute - left)
			return w.startBelow(above, "sub", "wiki:read")
		}, denied(problem.Inadmissible, "the run of clerk, which delegated to this agent, has lapsed")},

		{"the policy goes stale", func(w *world) *run {
			w.amend("catalog.resign_every", "2m")
			return w.start("ada", "clerk", "wiki:read")
		}, denied(problem.StalePolicy, "must be signed every 2m")},

		{"a renewed policy goes stale", func(w *world) *run {
			w.amend("catalog.resign_every", "2m")
			r := w.start("ada", "clerk", "wiki:read")
			w.wait(left)
			w.must(w.renew("olga"))
			return r
		}, denied(problem.StalePolicy, "last signed 2m ago")},

		{"the agent's review is due", func(w *world) *run {
			w.amend("matrix.review_every", "2m")
			return w.start("ada", "clerk", "wiki:read")
		}, denied(problem.Inadmissible, "agent clerk has lapsed: its review was due")},

		{"the agent's next review is due", func(w *world) *run {
			w.amend("matrix.review_every", "2m")
			r := w.start("ada", "clerk", "wiki:read")
			w.wait(left)
			w.must(w.review("ada", "clerk", "ada"))
			return r
		}, denied(problem.Inadmissible, "agent clerk has lapsed: its review was due")},

		{"the review of the agent above is due", func(w *world) *run {
			w.amend("matrix.review_every", "2m")
			return w.startBelow(w.start("ada", "clerk", "wiki:read"), "sub", "wiki:read")
		}, denied(problem.Inadmissible, "agent clerk has lapsed: its review was due")},
	}
	var table []scenario
	for _, deadline := range deadlines {
		table = append(table, scenario{deadline.name, func(w *world) result {
			r := deadline.start(w)
			if until, _ := w.admittedUntil(r); !until.Equal(w.now.Add(left)) {
				w.t.Errorf("AdmittedUntil is %v away, want %v", until.Sub(w.now), left)
			}
			w.wait(left - instant)
			w.expect(w.ask(r, readWiki), allowed())
			w.wait(instant)
			return w.ask(r, readWiki)
		}, deadline.want})
	}
	playAll(t, table)
}

func TestAdmission(t *testing.T) {
	playAll(t, []scenario{
		{"a run that has not applied", func(w *world) result {
			r, refusal := w.grant("ada", w.agent("clerk"), "wiki:read")
			w.must(refusal)
			return w.ask(r, readWiki)
		}, denied(problem.Inadmissible, "not been admitted on this channel")},

		{"another channel than the admitted channel", func(w *world) result {
			r := w.start("ada", "clerk", "wiki:read")
			r.caller.Channel = "another"
			return w.ask(r, readWiki)
		}, denied(problem.Inadmissible, "not been admitted on this channel")},

		{"another run than the grant's", func(w *world) result {
			r := w.start("ada", "clerk", "wiki:read")
			r.caller.Run = "another"
			return resultOf(w.admit(r))
		}, denied(problem.Inadmissible, "signed for another run")},

		{"another run under a standing grant", func(w *world) result {
			r := w.start("ada", "clerk", "wiki:read", standing)
			w.finish(r)
			r.caller.Run = "another"
			w.must(w.admit(r))
			return w.ask(r, readWiki)
		}, allowed()},

		{"an agent whose owner has no role left", func(w *world) result {
			w.start("ada", "clerk", "wiki:read")
			r := w.start("bob", "clerk", "wiki:read")
			w.amend("people.people.ada.roles", "[]")
			return w.ask(r, readWiki)
		}, denied(problem.Inadmissible, "its owner, ada, no longer has a role")},
	})
}

func TestAssurance(t *testing.T) {
	// vouchedFor returns a run with a key in hardware, under a policy in which writing needs such a key.
	vouchedFor := func(w *world) *run {
		w.amend("matrix.classes.writing.min_assurance", "hardware_key")
		r := w.start("ada", "clerk", "wiki:*")
		w.must(w.vouch("olga", "clerk"))
		w.must(w.admit(r))
		return r
	}
	tooWeak := denied(problem.Assurance, "needs the assurance hardware_key, and this agent has software")
	playAll(t, []scenario{
		{"a key that an owner vouches for", func(w *world) result {
			return w.ask(vouchedFor(w), writeWiki)
		}, allowed()},

		{"a key that nobody vouches for", func(w *world) result {
			vouchedFor(w)
			r := w.start("ada", "courier", "wiki:*")
			w.expect(w.ask(r, readWiki), allowed())
			return w.ask(r, writeWiki)
		}, tooWeak},

		{"a weak agent below a strong agent", func(w *world) result {
			return w.ask(w.startBelow(vouchedFor(w), "sub", "wiki:write"), writeWiki)
		}, tooWeak},

		{"a strong agent below a weak agent", func(w *world) result {
			vouchedFor(w)
			return w.ask(w.startBelow(w.start("ada", "courier", "wiki:*"), "clerk", "wiki:write"), writeWiki)
		}, tooWeak},

		{"an isolated run below a run that is not isolated", func(w *world) result {
			w.amend("matrix.classes.writing.require_isolation", "true")
			top, _, bottom := chain(w)
			w.expect(w.ask(bottom, writeWiki), allowed())
			top.claims.Isolated = false
			w.must(w.admit(top))
			return w.ask(bottom, writeWiki)
		}, denied(problem.Assurance, "needs an isolated agent")},
	})
}

func TestLimits(t *testing.T) {
	// third has each of two runs read once, and returns what becomes of another read by the second run.
	third := func(w *world, first, second *run) result {
		w.expect(w.ask(first, readWiki), allowed())
		w.expect(w.ask(second, readWiki), allowed())
		return w.ask(second, readWiki)
	}
	playAll(t, []scenario{
		{"a grant's uses", func(w *world) result {
			r := w.start("ada", "clerk", "wiki:read", uses(2))
			return third(w, r, r)
		}, denied(problem.RateLimited, "allowed 2 calls, and they are used up")},

		{"sub-agents share the uses of the grant above", func(w *world) result {
			r := w.start("ada", "clerk", "wiki:read", uses(2))
			return third(w, w.startBelow(r, "one", "wiki:read"), w.startBelow(r, "two", "wiki:read"))
		}, denied(problem.RateLimited, "of clerk, higher in the chain, allowed 2 calls")},

		{"an agent's uses count over all its grants", func(w *world) result {
			w.amend("matrix.agents", "{clerk: {uses: 2}}")
			return third(w, w.start("ada", "clerk", "wiki:read"), w.start("bob", "clerk", "wiki:read"))
		}, denied(problem.RateLimited, "the limit of agent clerk allowed 2 calls")},

		{"an agent's uses outlast its grants", func(w *world) result {
			w.amend("matrix.agents", "{clerk: {uses: 1}}")
			w.expect(w.ask(w.start("ada", "clerk", "wiki:read"), readWiki), allowed())
			w.wait(2*time.Hour + state.Remember)
			w.tidy()
			w.restart()
			return w.ask(w.start("ada", "clerk", "wiki:read"), readWiki)
		}, denied(problem.RateLimited, "the limit of agent clerk allowed 1 call")},

		{"a class's uses count under each grant of a person", func(w *world) result {
			w.amend("matrix.classes.reading.uses", "2")
			w.expect(w.ask(w.start("ada", "courier", "wiki:read"), readWiki), allowed())
			r := w.start("ada", "clerk", "wiki:*")
			w.expect(w.ask(r, writeWiki), allowed())
			return third(w, r, w.startBelow(r, "sub", "wiki:read"))
		}, denied(problem.RateLimited, "class reading allowed 2 calls")},

		{"a denied or held request uses nothing", func(w *world) result {
			r := w.start("ada", "clerk", "wiki:read, bank:pay", uses(1))
			w.expect(w.ask(r, writeWiki), denied(problem.OutOfScope, ""))
			w.hold(r, pay)
			return w.ask(r, readWiki)
		}, allowed()},

		{"a rate gives back one call at a time", func(w *world) result {
			r := w.start("ada", "clerk", "wiki:read", perMinute(2))
			w.expect(third(w, r, r), denied(problem.RateLimited, "allows 2/min"))
			w.wait(30*time.Second - instant)
			w.expect(w.ask(r, readWiki), denied(problem.RateLimited, "allows 2/min"))
			w.wait(instant)
			w.expect(w.ask(r, readWiki), allowed())
			return w.ask(r, readWiki)
		}, denied(problem.RateLimited, "allows 2/min")},

		{"a rate saves up no more than its burst", func(w *world) result {
			r := w.start("ada", "clerk", "wiki:read", perMinute(2))
			w.expect(w.ask(r, readWiki), allowed())
			w.wait(4 * time.Minute)
			return third(w, r, r)
		}, denied(problem.RateLimited, "allows 2/min")},
	})
}

func TestWhatForwardingTakes(t *testing.T) {
	playAll(t, []scenario{
		{"a secret that is not set", func(w *world) result {
			w.amend("tools.tools.bank.credential.secret", "new-token")
			return w.ask(w.start("ada", "clerk", "bank:read"), readBank)
		}, denied(problem.Unavailable, "the secret new-token has not been set")},

		{"a secret that was entered for another destination", func(w *world) result {
			r := w.start("ada", "clerk", "bank:read")
			w.expect(w.ask(r, readBank), allowed())
			w.amend("tools.tools.bank.upstream", "https://elsewhere.example")
			return w.ask(r, readBank)
		}, denied(problem.Unavailable, "was not entered for where the policy now sends it")},

		{"a secret that has been entered again", func(w *world) result {
			w.amend("tools.tools.bank.upstream", "https://elsewhere.example")
			w.must(w.setSecret("olga", "bank-token"))
			return w.ask(w.start("ada", "clerk", "bank:read"), readBank)
		}, allowed()},

		{"a called agent that has been revoked", func(w *world) result {
			r := w.start("ada", "clerk", "helper:write")
			w.start("bob", "helper", "helper:serve")
			w.expect(w.ask(r, callHelper), allowed())
			w.must(w.revoke("bob", api.Revocation{Agent: "helper"}))
			return w.ask(r, callHelper)
		}, denied(problem.Unavailable, "has no admitted run that answers calls")},
	})
}

func TestLabels(t *testing.T) {
	const scopes = "crm:read, mail:write, helper:*"
	// leak has one run read private data, and returns what becomes of another run's mail.
	leak := func(w *world, reader, sender *run) result {
		w.expect(w.ask(sender, sendMail), allowed())
		w.expect(w.ask(reader, readCRM), allowed())
		w.must(w.admit(sender)) // a new admission must not wash the labels off
		return w.ask(sender, sendMail)
	}
	stopped := denied(problem.Constraint, "Private data stays here.")
	playAll(t, []scenario{
		{"the same run", func(w *world) result {
			r := w.start("ada", "clerk", scopes)
			return leak(w, r, r)
		}, stopped},

		{"a sub-agent reads", func(w *world) result {
			r := w.start("ada", "clerk", scopes)
			return leak(w, w.startBelow(r, "sub", "crm:read"), r)
		}, stopped},

		{"a sub-agent sends", func(w *world) result {
			r := w.start("ada", "clerk", scopes)
			return leak(w, r, w.startBelow(r, "sub", "mail:write"))
		}, stopped},

		{"a run that was called earlier reads", func(w *world) result {
			caller, helper := w.start("ada", "clerk", scopes), w.start("bob", "helper", scopes)
			w.expect(w.ask(caller, callHelper), allowed())
			return leak(w, helper, caller)
		}, stopped},

		{"another run of the same agent reads", func(w *world) result {
			return leak(w, w.start("ada", "clerk", scopes), w.start("ada", "clerk", scopes))
		}, allowed()},
	})
}

// A request is assessed before its turn in the log. These rows change the state in between.
func TestAChangeBeforeARequestsTurn(t *testing.T) {
	after := func(change func(w *world, r *run)) func(*world) result {
		return func(w *world) result {
			r := w.start("ada", "clerk", "crm:read, mail:write, wiki:read")
			req := w.assess(&request{run: r, line: sendMail})
			change(w, r)

			size := len(w.log.rows)
			got := w.decide(req)
			if recorded := len(w.log.rows) > size; recorded == (got == overtaken()) {
				w.t.Errorf("the request is %v, and whether it was recorded is %v", got, recorded)
			}
			return got
		}
	}
	playAll(t, []scenario{
		{"a request that bears on nothing", after(func(w *world, r *run) { w.ask(r, readWiki) }), allowed()},
		{"a renewal", after(func(w *world, _ *run) { w.must(w.renew("olga")) }), allowed()},
		{"a new policy", after(func(w *world, _ *run) { w.amend("matrix.recheck_every", "4m") }), overtaken()},
		{"a new label", after(func(w *world, r *run) { w.ask(r, readCRM) }), overtaken()},
		{"a new finding", after(func(w *world, r *run) { presentCanary(w, r) }), overtaken()},
		{"a revocation", after(func(w *world, _ *run) {
			w.must(w.revoke("ada", api.Revocation{Agent: "clerk"}))
		}), denied(problem.Inadmissible, "was revoked by ada")},
		{"the receipt expires", after(func(w *world, _ *run) {
			w.wait(5 * time.Minute)
		}), denied(problem.Inadmissible, "receipt expired")},
	})
}

func TestANewPolicyVoidsCredentials(t *testing.T) {
	// after decides a request without the step in which a server issues a new credential.
	after := func(change func(w *world, r *run)) func(*world) result {
		return func(w *world) result {
			r := w.start("ada", "clerk", "wiki:read")
			w.amend("matrix.recheck_every", "4m")
			change(w, r)
			return w.decide(w.assess(&request{run: r, line: readWiki}))
		}
	}
	playAll(t, []scenario{
		{"the old credential", after(func(*world, *run) {}), needsCredential()},
		{"a credential from a new admission", after(func(w *world, r *run) { w.must(w.admit(r)) }), allowed()},
		{"a credential that was issued for an earlier request", after(func(w *world, r *run) {
			w.ask(r, readWiki)
			w.restart()
		}), allowed()},
	})
}

func presentCanary(w *world, r *run) result {
	return w.send(&request{run: r, line: readWiki, presentsCanary: true})
}

func TestCanary(t *testing.T) {
	// responding has a sub-agent present the canary, and returns what becomes of the next request of the agent above.
	responding := func(response string, then ...func(*world)) func(*world) result {
		return func(w *world) result {
			w.amend("catalog.watch.canary.response", response)
			r := w.start("ada", "clerk", "wiki:read")
			got := presentCanary(w, w.startBelow(r, "sub", "wiki:read"))
			w.expect(got, denied(problem.Constraint, "a credential that the agent was not given"))
			w.expectEntries(entry.FindingRaised, 1)
			for _, step := range then {
				step(w)
			}
			return w.ask(r, readWiki)
		}
	}
	clearIt := func(w *world) { w.must(w.clearFinding("ada", w.entries(entry.FindingRaised)[0])) }
	playAll(t, []scenario{
		{"alert", responding("alert"), allowed()},
		{"approval", responding("approval"), held()},
		{"approval, once the finding is cleared", responding("approval", clearIt), allowed()},
		{"revoke", responding("revoke"), denied(problem.Inadmissible, "agent clerk was revoked")},
	})
}
