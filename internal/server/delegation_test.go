package server_test

import (
	"crypto/ecdh"
	"crypto/rand"
	"fmt"
	mrand "math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// denied waits for a's calls to be answered with a denial: its idle connections are
// being closed meanwhile.
func denied(t *testing.T, a *Agent, code problem.Code, words string) {
	t.Helper()
	var r Reply
	Eventually(t, "a denial arrives", func() bool {
		r = a.Get("/docs/a")
		return r.Err == nil
	})
	r.Want(code, words)
}

func TestADelegationCanOnlyNarrow(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.RunUnder("alice", time.Hour, grant.Terms{Agent: "a", Scope: Scopes("shop:read /docs/**", "shop:write"),
		Limits: grant.Limits{MaxDepth: new(2), Uses: 100, Rate: grant.Rate{Calls: 100, Per: time.Second}}})
	docs := Scopes("shop:read /docs/**")
	for words, d := range map[string]run.Delegation{
		"cannot delegate shop:read":   {Scope: Scopes("shop:read")},
		"cannot delegate blog:read":   {Scope: Scopes("blog:read /docs/a")},
		"cannot delegate shop:*":      {Scope: Scopes("shop:* /docs/a")},
		"cannot delegate for 2h":      {Scope: docs, Seconds: 7200},
		"allows 100 uses, not 101":    {Scope: docs, Limits: grant.Limits{Uses: 101}},
		"allows 100/s, not 101/s":     {Scope: docs, Limits: grant.Limits{Rate: grant.Rate{Calls: 101, Per: time.Second}}},
		"leaves 1 hand-overs after t": {Scope: docs, Limits: grant.Limits{MaxDepth: new(2)}},
	} {
		d.Agent = "b"
		if _, err := a.SubUnder(d); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
	b := a.Sub("b", "shop:read /docs/x/**", "shop:write")
	WantProblem(t, errOf(b.SubUnder(run.Delegation{Agent: "c", Scope: Scopes("shop:write")})), problem.Forbidden, "max_depth")
	c := b.Sub("c", "shop:read /docs/x/y")
	WantProblem(t, errOf(c.SubUnder(run.Delegation{Agent: "d", Scope: Scopes("shop:read /docs/x/y")})), problem.Forbidden, "allows 2 further hand-overs")
	c.Get("/docs/x/z").Want(problem.OutOfScope, "b can allow it")
	c.Get("/docs/x/y").WantOK()
	if e := k.Await(entry.RequestAllowed); e.Agent != "c" || e.Person != "alice" || e.Depth != 2 || e.Identifier == k.Identity("a").Identifier().String() {
		t.Errorf("it is recorded as %+v", e)
	}
	if name := a.Sub("a", "shop:write").Admission().Grant.Agent; !strings.HasPrefix(name, "a-") {
		t.Errorf("a sub-agent took the name %s", name)
	}
}

func TestOnlyTheHolderOfAGrantDelegatesFromIt(t *testing.T) {
	t.Parallel()
	k := New(t)
	rich, key := k.Run("rich", "shop:write"), Must(ecdh.X25519().GenerateKey(rand.Reader))
	runID := grant.RunID(key.PublicKey().Bytes())
	Must(k.Grant("alice", "poor", runID, time.Hour, "shop:read"))
	h, own := connectByHand(k, k.Identity("poor"), key), k.Entries(entry.GrantIssued)[1]
	Check(h.apply(h.answer(own.Grant)))
	handOver := func(signer *ockam.Identity, terms grant.Terms) error {
		terms.Agent, terms.Identifier, terms.Scope = "rich", k.Identity("rich").Identifier(), Scopes("shop:read")
		statement := Must(signoff.NewStatement(k.As("alice").Identity.Identifier(), k.Now().UTC(), terms))
		d := grant.Delegation{Statement: statement, Signature: Must(signer.Sign(grant.DelegationLabel, []byte(statement)))}
		return h.call("POST", "http://server"+api.DelegatePath, api.HandOver{Delegation: d}, new(api.Result))
	}
	good := grant.Terms{Parent: own.SignOff.Hash(), ParentRun: runID, Expires: own.Expires}
	late, borrowed := good, good
	late.Expires, borrowed.Parent, borrowed.ParentRun = own.Expires.Add(time.Second), rich.Admission().Grant.Hash, rich.ID()
	WantProblem(t, handOver(k.Identity("rich"), good), problem.BadRequest, "not signed by")
	WantProblem(t, handOver(k.Identity("poor"), borrowed), problem.BadRequest, "only from its own grant")
	WantProblem(t, handOver(k.Identity("poor"), grant.Terms{Expires: own.Expires}), problem.BadRequest, "only from its own grant")
	WantProblem(t, handOver(k.Identity("poor"), late), problem.Forbidden, "cannot delegate for")
	Check(handOver(k.Identity("poor"), good))
}

func TestWhatEndsAnAncestorEndsAllBelowIt(t *testing.T) {
	t.Parallel()
	for words, end := range map[string]func(k *Kit, a, b *Agent){
		"revoked by alice":         func(k *Kit, _, _ *Agent) { Check(k.Do("alice", api.Revocation{Agent: "a"})) },
		"revoked by bob":           func(k *Kit, _, b *Agent) { Check(k.Do("bob", api.Revocation{Grant: b.Grant})) },
		"its run ended":            func(k *Kit, a, _ *Agent) { Must(a.End(k.T.Context())) },
		"bob no longer has a role": func(k *Kit, _, _ *Agent) { k.Edit(policy.PeopleFile, "[developer]", "[]") },
		"be handed over":           func(k *Kit, _, _ *Agent) { k.Edit(policy.MatrixFile, "max_depth: 3", "max_depth: 0") },
		"which delegated":          func(_ *Kit, a, _ *Agent) { a.Close() },
		"expired":                  func(k *Kit, _, _ *Agent) { k.Advance(41 * time.Second) },
	} {
		t.Run(words, func(t *testing.T) {
			t.Parallel()
			k := New(t)
			a := k.RunFor("bob", "a", time.Hour, "shop:read")
			b := Must(a.SubUnder(run.Delegation{Agent: "b", Scope: Scopes("shop:read"), Seconds: 40}))
			WantProblem(t, errOf(b.SubUnder(run.Delegation{Agent: "c", Scope: Scopes("shop:read"), Seconds: 3600})), problem.Forbidden, "is for 40s")
			c := b.Sub("c", "shop:read")
			if !c.Admission().Grant.Expires.Equal(b.Admission().Grant.Expires) {
				t.Error("c does not end with b")
			}
			stream := c.Stream("/stream")
			if end(k, a, b); <-stream == nil {
				t.Error("the cut stream looks as if it had ended well")
			}
			denied(t, c, problem.Inadmissible, words)
			k.Stop()
			k.Start()
			Eventually(t, "it is denied after a restart", func() bool { return c.Get("/docs/a").Code() == problem.Inadmissible })
		})
	}
}

func TestAChainComesBackFromALapse(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.MatrixFile, "recheck_every: 60s", "recheck_every: 2s")
	c := k.RunFor("alice", "a", 48*time.Hour, "shop:read").Sub("b", "shop:read").Sub("c", "shop:read")
	back := func() { Eventually(t, "c is readmitted", func() bool { return c.Get("/docs/a").OK() }) }
	k.Stop()
	k.Start()
	back()
	k.Advance(10 * time.Minute) // as a laptop that has slept
	back()
	k.Advance(25 * time.Hour)
	denied(t, c, problem.StalePolicy, "alice must run")
	Check(k.Do("alice", api.Renewal{Policy: k.As("alice").Server.Policy.Hash}))
	back()
}

func TestTighteningFailsNothingInAChainThatIsStillAllowed(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("a", "shop:read", "blog:read")
	b := a.Sub("b", "shop:read", "blog:read")
	c := b.Sub("c", "shop:read", "blog:read")
	allowed, stop := load(a, b, c, c)
	for i := range 5 {
		before := allowed.Load()
		k.Edit(policy.CatalogFile, "", fmt.Sprintf("  - {id: no-%d, kind: mission, text: No., when: input.resource == \"/%[1]d\",\n"+
			"     examples: {denied: [{tool: blog, action: read, resource: /%[1]d}], allowed: [{tool: blog, action: read}]}}\n", i))
		c.Get(fmt.Sprint("https://blog.test/", i)).Want(problem.Constraint, "")
		Eventually(t, "the load goes on", func() bool { return allowed.Load() > before+20 })
	}
	if failures := stop(); len(failures) > 0 {
		t.Errorf("%d calls failed, first %+v", len(failures), failures[0])
	}
	rules := map[string]string{} // of each run's credential
	for _, e := range k.Entries(entry.RunAdmitted, entry.CredentialIssued, entry.RequestAllowed) {
		if e.Type != entry.RequestAllowed {
			rules[e.Run] = e.Catalog
		} else if rules[e.Run] != e.Catalog {
			t.Fatalf("entry %d was allowed on a credential of an older catalog", e.Index)
		}
	}
}

func TestLimitsAreSharedByAllBelowAndSurviveARestart(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.RunUnder("alice", time.Hour, grant.Terms{Agent: "a", Scope: Scopes("shop:read"), Limits: grant.Limits{Uses: 4}})
	b := Must(a.SubUnder(run.Delegation{Agent: "b", Scope: Scopes("shop:read"), Limits: grant.Limits{Rate: grant.Rate{Calls: 2, Per: time.Minute}}}))
	c := b.Sub("c", "shop:read")
	a.Get("/docs/a").WantOK()
	a.Get("/staff/1").Want(problem.Constraint, "") // a denial uses nothing up
	b.Get("/docs/a").WantOK()
	c.Get("/docs/a").WantOK()
	k.Stop()
	k.Advance(time.Second)
	k.Start()
	Eventually(t, "c is readmitted", func() bool { return c.Get("/staff/1").Code() == problem.Constraint })
	if r := c.Get("/docs/a").Want(problem.RateLimited, "allows 2/min"); r.Header.Get("Retry-After") == "" {
		t.Error("the denial does not say how long to wait")
	}
	k.Advance(30 * time.Second)
	c.Get("/docs/a").WantOK()
	a.Get("/docs/a").Want(problem.RateLimited, "4 calls, and they are used up")
}

func TestRulesSeeEveryAgentOfAChain(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.CatalogFile, "", "  - {id: not-a, kind: mission, text: Not a., when: 'input.agent == \"a\"; input.tool == \"blog\"',\n"+
		"     examples: {denied: [{agent: a, tool: blog, action: read}], allowed: [{agent: b, tool: blog, action: read}]}}\n")
	b := k.Run("a", "shop:read", "blog:read").Sub("bot", "shop:read", "blog:read")
	b.Get("https://blog.test/a").Want(problem.Constraint, "Not a.")
	k.Edit(policy.RelationsFile, "", relations) // which relates bot, and not a
	b.Get("/docs/a").Want(problem.NoRelation, "")
}

func TestDelegationToANamedAgent(t *testing.T) {
	t.Parallel()
	k := New(t)
	Must(k.Run("worker", "blog:read").End(t.Context()))
	a := k.Run("a", "shop:read")
	d := &run.Delegation{Agent: "nobody", Scope: Scopes("shop:read /docs/**")}
	WantProblem(t, errOf(a.Run.Grant(t.Context(), d)), problem.NotFound, "agent invite")
	d.Agent = "worker"
	id := Must(a.Run.Grant(t.Context(), d))
	WantProblem(t, k.NewRun(k.Identity("a")).Start(t.Context(), id), problem.Inadmissible, "no such grant")
	r := k.NewRun(k.Identity("worker"))
	Check(r.StartStanding(t.Context(), ""))
	worker := k.Behind(r, id)
	worker.Get("/docs/a").WantOK()
	Must(a.End(t.Context()))
	denied(t, worker, problem.Inadmissible, "ended")
}

// A modelLink is a grant as a model that shares no code with the server has it.
type modelLink struct {
	*Agent
	parent   *modelLink
	prefixes []string // ACTION /PATH/
	uses     int
	revoked  bool
}

func (l *modelLink) allows(request string) bool {
	return l == nil || !l.revoked && l.uses != 0 && l.parent.allows(request) &&
		slices.ContainsFunc(l.prefixes, func(prefix string) bool { return strings.HasPrefix(request, prefix) })
}

func TestRandomChains(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			k, random := New(t), mrand.New(mrand.NewPCG(seed, 0))
			k.Edit(policy.MatrixFile, "max_depth: 3", "max_depth: 6")
			k.Edit(policy.MatrixFile, "max_depth: 1", "max_depth: 6")
			pick := func(from ...string) string { return from[random.IntN(len(from))] }
			// below is mostly within l, so that chains grow long and requests come near their edges.
			below := func(l *modelLink) string {
				if l == nil || random.IntN(6) == 0 {
					return pick("read /", "write /") + pick("", "a/", "b/")
				}
				return pick(l.prefixes...) + pick("", "", "a/", "b/")
			}
			var links []*modelLink
			allowed, refused, deepest := 0, 0, 0
			for step := range 300 {
				var l *modelLink
				if step%100 > 0 {
					l = links[len(links)-1-random.IntN(min(len(links), 8))]
				}
				switch roll := random.IntN(100); {
				case l == nil || roll < 20:
					child := &modelLink{parent: l, prefixes: []string{below(l), below(l)}, uses: -1}
					d := run.Delegation{Agent: fmt.Sprint("agent", step), Scope: Scopes("shop:"+child.prefixes[0]+"**", "shop:"+child.prefixes[1]+"**")}
					if random.IntN(4) == 0 {
						child.uses = 3 + random.IntN(30)
						d.Uses = int64(child.uses)
					}
					if l == nil {
						child.Agent = k.RunUnder("alice", time.Hour, grant.Terms{Agent: d.Agent, Scope: d.Scope, Limits: d.Limits})
					} else if child.Agent, _ = l.SubUnder(d); child.Agent == nil {
						continue
					}
					child.Transport.DisableKeepAlives = true
					links, deepest = append(links, child), max(deepest, len(child.Admission().Grant.Through))
				case roll < 22 && step%100 > 40:
					l.revoked = true
					Check(k.Do("alice", []api.Revocation{{Grant: l.Grant}, {Agent: l.Admission().Grant.Agent}}[roll%2]))
				default:
					request := below(l) + "x"
					action, path, _ := strings.Cut(request, " ")
					r := l.Do(NewRequest(map[string]string{"read": "GET", "write": "PUT"}[action], path, nil))
					if r.OK() != l.allows(request) {
						t.Fatalf("step %d: %s by %v got %s, %v", step, request, l.Admission().Grant.Chain(), r.Text, r.Err)
					}
					if !r.OK() {
						refused++
						continue
					}
					for allowed++; l != nil; l = l.parent {
						l.uses--
					}
				}
			}
			if allowed < 20 || refused < 20 || deepest < 2 {
				t.Errorf("that tried too little: %d allowed, %d refused, %d hand-overs", allowed, refused, deepest)
			}
		})
	}
}
