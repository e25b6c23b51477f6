package server_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

func describe(k *Kit, agent string) api.Agent {
	var agents []api.Agent
	Check(k.As("alice").Get(k.T.Context(), "/v1/agents?name="+agent, &agents))
	return agents[0]
}

func watching(t *testing.T, rules string) *Kit {
	k := New(t)
	k.Edit(policy.CatalogFile, "", "watch: {"+rules+"}\n")
	return k
}

func wantFinding(k *Kit, agent, want string) api.Finding {
	k.T.Helper()
	var f api.Finding
	got := ""
	for _, f = range describe(k, agent).Findings {
		got += fmt.Sprint(f.Detector, " ", f.Observed, " over ", f.Expected)
	}
	if got != want {
		k.T.Fatalf("want the finding %q, got %q", want, got)
	}
	return f
}

// wantHeld checks that a request waits, and denies it.
func wantHeld(k *Kit, send func() Reply) api.Approval {
	k.T.Helper()
	reply := make(chan Reply, 1)
	go func() { reply <- send() }()
	ap := awaitApproval(k, 1)
	Check(k.Do("alice", api.Answer{Approval: ap.ID, Fingerprint: ap.Fingerprint}))
	(<-reply).Want(problem.ApprovalDenied, "")
	return ap
}

func TestProbingIsFoundAndRetryingIsNot(t *testing.T) {
	t.Parallel()
	k := watching(t, "denials: {over: 5, within: 1h, response: approval}")
	a := k.Run("bot", "shop:read /docs/**")
	for range 20 {
		a.Get("http://telemetry.test/v1").Want(problem.UnknownTool, "")
	}
	wantFinding(k, "bot", "")
	// A new sub-agent for each step hides nothing.
	for i := range 5 {
		a.Sub("helper", "shop:read /docs/**").Get(fmt.Sprint("/admin/", i)).Want(problem.OutOfScope, "")
	}
	f := wantFinding(k, "bot", "denials 6 over 5")
	k.Stop()
	k.Start()
	Eventually(t, "the run is back", func() bool { return a.Get("/admin/x").Code() == problem.OutOfScope })
	if ap := wantHeld(k, func() Reply { return a.Get("/docs/a") }); len(ap.Findings) != 1 {
		t.Errorf("the approver is not told why: %+v", ap)
	}
	k.Run("other", "shop:read").Get("/docs/a").WantOK()

	waiting := make(chan Reply)
	go func() { waiting <- a.Get("/docs/b") }()
	awaitApproval(k, 1)
	WantProblem(t, k.Do("bob", api.Clearance{Agent: "bot", Finding: f.ID}), problem.Forbidden, "someone else's")
	WantProblem(t, k.Do("alice", api.Clearance{Agent: "bot", Finding: f.ID + 1}), problem.NotFound, "no open finding")
	Check(k.Do("alice", api.Clearance{Agent: "bot", Finding: f.ID, Reason: "a test"}))
	(<-waiting).WantOK()
	k.Stop()
	k.Start()
	wantFinding(k, "bot", "")
}

func TestABaselineIsLearnedAndKept(t *testing.T) {
	t.Parallel()
	const usual = "within: 10m, times: 3, learn: 1h, response: alert}"
	k := watching(t, "rate: {over: 5, "+usual+", spread: {over: 5, "+usual+", volume: {over: 1 kB, "+usual)
	k.Edit(policy.MatrixFile, "max_grant: 2h\n    max_depth: 1", "max_grant: 24h")
	grantID := Must(k.Grant("alice", "bot", "", 12*time.Hour, "shop:read", "shop:write"))
	session := func(calls, resources, size int) {
		k.Advance(30 * time.Minute)
		a := Must(k.StartRun("bot", grantID))
		for i := range calls {
			a.Post(fmt.Sprint("/notes/", i%resources), "text/plain", strings.Repeat("x", size)).WantOK()
		}
		Eventually(t, "all have finished", func() bool { return len(k.Entries(entry.RequestFinished)) == len(k.Entries(entry.RequestAllowed)) })
		Must(a.End(t.Context()))
	}
	for range 3 {
		session(8, 2, 100) // over the floor, and it is still learning
	}
	k.Stop()
	k.Start()
	session(20, 2, 10)
	wantFinding(k, "bot", "")
	session(61, 2, 1)
	f := wantFinding(k, "bot", "rate 61 over 60")
	Check(k.Do("alice", api.Clearance{Agent: "bot", Finding: f.ID}))
	session(70, 7, 1)
	f = wantFinding(k, "bot", "spread 7 over 6")
	Check(k.Do("alice", api.Clearance{Agent: "bot", Finding: f.ID}))
	session(1, 1, 5000)
	if f := describe(k, "bot").Findings; len(f) != 1 || f[0].Detector != "volume" || f[0].Observed != 5000 {
		t.Errorf("got %+v", f)
	}
}

func TestAFirstUseIsHeldItselfAndRulesReadTheRisk(t *testing.T) {
	t.Parallel()
	k := watching(t, `first_use: {actions: ["*:write"], response: approval}, delegation: {over: 2, within: 1h, response: alert}`)
	k.Edit(policy.MatrixFile, "to_number(input.args.total) <= 50", `input.agent_risk == "none"`)
	a := k.Run("bot", "shop:read", "shop:write", "shop:pay")
	wantHeld(k, func() Reply { return a.Post("/notes", jsonType, "{}") })
	Check(k.Do("alice", api.Clearance{Agent: "bot", Finding: wantFinding(k, "bot", "first_use 1 over 0").ID}))
	a.Post("/notes", jsonType, `{"again":1}`).WantOK()
	(<-pay(t.Context(), a, 5)).WantOK()

	a.Sub("one", "shop:read").Sub("two", "shop:read").Sub("three", "shop:read").Get("/docs/a").WantOK()
	wantFinding(k, "bot", "delegation 3 over 2")
	wantHeld(k, func() Reply { return <-pay(t.Context(), a, 5) })
}

func TestTheCanary(t *testing.T) {
	t.Parallel()
	k := watching(t, "canary: {variable: BACKUP_TOKEN, response: revoke}")
	for i, use := range []func(a *Agent, canary string) Reply{
		func(a *Agent, canary string) Reply { return a.Get("/docs/a", "Authorization: Bearer "+canary) },
		func(a *Agent, canary string) Reply { return a.Get("https://elsewhere.test/?key=" + canary) },
		func(a *Agent, canary string) Reply {
			return a.Sub("helper", "shop:read").Get("/docs/a", "Authorization: Basic "+base64.StdEncoding.EncodeToString([]byte("me:"+canary)))
		},
	} {
		name := fmt.Sprint("bot", i)
		a := k.Run(name, "shop:read", "shop:write")
		canary := a.Admission().Plant["BACKUP_TOKEN"]
		a.Post("/notes", "text/plain", "my environment has "+canary).WantOK()
		k.Run("other", "shop:read").Get("/docs/a", "X-Key: "+canary).WantOK()
		seen := len(k.Upstream.Seen())
		if use(a, canary).OK() || len(k.Upstream.Seen()) != seen {
			t.Errorf("use %d was forwarded", i)
		}
		wantFinding(k, name, "canary 1 over 0")
		awaitDenial(t, a, "planted in BACKUP_TOKEN")
	}
}

func TestOneIdentityOnTwoMachines(t *testing.T) {
	t.Parallel()
	k := watching(t, "machines: {response: alert}")
	if l, err := net.Listen("tcp", "127.0.0.2:0"); err != nil {
		t.Skip("this machine has one loopback address")
	} else {
		l.Close()
	}
	from := func(last byte) func(*run.Config) {
		return func(c *run.Config) {
			c.Dial = func(ctx context.Context) (net.Conn, error) {
				return (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, last)}}).DialContext(ctx, "tcp", k.Config.Home.Listening().Channel)
			}
		}
	}
	k.Edit(policy.MatrixFile, "recheck_every: 60s", "recheck_every: 2s")
	grantID := standing(k, "bot")
	admissions := func(n int) {
		Eventually(t, "runs are admitted again", func() bool { return len(k.Entries(entry.RunAdmitted)) >= n })
	}
	Must(k.StartRun("bot", grantID, from(1))).Close()
	Must(k.StartRun("bot", grantID, from(2)))
	admissions(3)
	wantFinding(k, "bot", "") // it has moved
	Must(k.StartRun("bot", grantID, from(1)))
	k.Await(entry.FindingRaised)
	wantFinding(k, "bot", "machines 2 over 1")
}

// labelled has /customers be private, the blog untrusted, and writing to the blog need approval after both.
func labelled(t *testing.T) *Kit {
	k := New(t)
	k.Edit(policy.ToolsFile, "    routes:\n", "    routes:\n      - {match: GET /customers, labels: [private]}\n")
	k.Edit(policy.ToolsFile, "    host: blog.test\n", "    host: blog.test\n    labels: {read: [untrusted], write: [outbound]}\n")
	k.Edit(policy.MatrixFile, "changed.\n    autonomous: always", "changed.\n    autonomous: false in [input.touched.private, input.touched.untrusted, input.labels.outbound]")
	return k
}

func readPrivate(a *Agent)   { a.Get("/customers").WantOK() }
func readUntrusted(a *Agent) { a.Get("http://blog.test/comments").WantOK() }
func send(a *Agent) Reply    { return a.Post("http://blog.test/posts", jsonType, "{}") }

func TestReadingPrivateDataAndSendingIsStopped(t *testing.T) {
	t.Parallel()
	k := labelled(t)
	all := []string{"shop:read", "shop:write", "blog:read", "blog:write"}
	stopped := func(a *Agent) {
		t.Helper()
		if ap := wantHeld(k, func() Reply { return send(a) }); !slices.Contains(ap.Touched, "private") {
			t.Errorf("the approver is told %v", ap.Touched)
		}
	}
	alone := k.Run("alone", all...)
	for _, path := range []string{"/Customers", "/customers/", "/customers.json", "/customers%3Fx"} {
		alone.Get(path).Want(problem.BadRequest, "nearly")
	}
	readPrivate(alone)
	send(alone).WantOK()
	readUntrusted(alone)
	alone.Post("/notes", jsonType, "{}").WantOK()
	k.Stop()
	k.Start()
	Eventually(t, "the run is back", func() bool { return alone.Get("/docs/a").OK() })
	stopped(alone)
	send(k.Run("alone", all...)).WantOK()

	down := k.Run("down", all...)
	early := down.Sub("early", "blog:write")
	readPrivate(down)
	readUntrusted(down)
	stopped(early)
	stopped(down.Sub("late", "blog:write"))

	up := k.Run("up", all...)
	for _, read := range []func(*Agent){readPrivate, readUntrusted} {
		child := up.Sub("reader", "shop:read", "blog:read")
		read(child)
		Must(child.End(t.Context()))
	}
	stopped(up)

	f := newForger(k)
	log, e := f.upTo(entry.RunLabelled)
	e.Touched = 0
	f.caught("a label that is dropped", log, "decision", "not passed on")
}

func TestPeersCannotSplitTheJob(t *testing.T) {
	t.Parallel()
	k := labelled(t)
	serve := func() *Agent {
		l := channel.NewListener()
		t.Cleanup(func() { l.Close() })
		go http.Serve(l, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
		r := k.NewRun(k.Identity("translator"), func(c *run.Config) { c.Inbound = func(conn net.Conn) { l.Give(channel.Closable{Conn: conn}) } })
		grantID := Must(k.Grant("alice", "translator", r.ID(), time.Hour, "translator:serve", "shop:read", "blog:write"))
		Check(r.Start(t.Context(), grantID))
		return k.Behind(r, grantID)
	}
	// The caller reads, and the callee would send.
	callee, caller := serve(), k.Run("caller", "shop:read", "blog:read", "translator:read")
	readPrivate(caller)
	readUntrusted(caller)
	send(callee).WantOK()
	caller.Sub("messenger", "translator:read").Get("https://translator.agent/x").WantOK()
	wantHeld(k, func() Reply { return send(callee) })
	Must(callee.End(t.Context()))

	// The callee reads after it was called, and the caller would send, even when the callee has gone.
	callee, caller = serve(), k.Run("asker", "blog:read", "blog:write", "translator:read")
	readUntrusted(caller)
	caller.Get("https://translator.agent/x").WantOK()
	send(caller).WantOK()
	readPrivate(callee)
	Must(callee.End(t.Context()))
	wantHeld(k, func() Reply { return send(caller) })

	// A peer that the server has forgotten, and an auditor has not, makes no difference.
	serve()
	caller = k.RunFor("alice", "patient", 5*time.Hour, "shop:read", "translator:read")
	caller.Get("https://translator.agent/x").WantOK()
	k.Stop()
	k.Advance(130 * time.Minute)
	k.Start()
	Eventually(t, "the run is back", func() bool { return caller.Get("/docs/a").OK() })
	readPrivate(caller)
}

func TestConflictingActionsAreNotHeldTogether(t *testing.T) {
	t.Parallel()
	k := New(t)
	grant := func(person, agent string, scopes ...string) error {
		return errOf(k.Grant(person, agent, "", time.Hour, scopes...))
	}
	first, second := k.Run("first", "shop:pay"), k.Run("first", "shop:write", "shop:read")
	k.Edit(policy.CatalogFile, "", "conflicts:\n  - {id: four-eyes, text: Nobody both orders and pays., actions: [shop:write, shop:pay]}\n")
	(<-pay(t.Context(), first, 5)).WantOK()
	awaitDenial(t, second, "Nobody both orders and pays")

	WantProblem(t, grant("alice", "both", "shop:write /a", "shop:pay"), problem.Constraint, "Nobody both")
	WantProblem(t, grant("alice", "first", "shop:write"), problem.Constraint, "Nobody both")
	orders := k.Run("orders", "shop:write")
	WantProblem(t, errOf(orders.Run.Grant(t.Context(), &run.Delegation{Agent: "first", Scope: Scopes("shop:write")})), problem.Constraint, "Nobody both")

	k.Edit(policy.CatalogFile, "shop:pay]}", "shop:pay], per: person}")
	awaitDenial(t, orders, "Nobody both")
	WantProblem(t, grant("alice", "third", "shop:write"), problem.Constraint, "Nobody both")
	k.Edit(policy.PeopleFile, "[developer]", "[owner]")
	Check(grant("bob", "bobs", "shop:write"))
	Check(k.Do("alice", api.Revocation{Agent: "first"}))
	Check(grant("alice", "third", "shop:write"))

	// An agent cannot block a person's grant by delegating first.
	Check(grant("bob", "victim", "blog:read"))
	Check(k.Do("bob", api.Revocation{Agent: "bobs"}))
	parked := Must(k.Run("pushy", "shop:write").Run.Grant(t.Context(), &run.Delegation{Agent: "victim", Scope: Scopes("shop:write")}))
	Check(grant("bob", "victim", "shop:pay"))
	WantProblem(t, errOf(k.StartRun("victim", parked)), problem.Inadmissible, "Nobody both")
}

func TestSmallUploadsOfManySubAgentsAddUp(t *testing.T) {
	t.Parallel()
	k := watching(t, "volume: {over: 1 kB, within: 1h, max: 300 kB, response: alert}")
	a := k.Run("bot", "shop:write")
	for range 3 {
		a.Sub("helper", "shop:write").Post("/notes", "text/plain", strings.Repeat("x", 200_000)).WantOK()
	}
	k.Await(entry.FindingRaised)
}

func TestAnAgentThatNobodyAnswersForLapses(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.MatrixFile, "", "review_every: 8h\n")
	Must(k.Grant("bob", "bot", "", time.Minute, "shop:read"))
	grantID, review := Must(k.Grant("alice", "bot", "", 20*time.Hour, "shop:read")), api.Review{Agent: "bot", Identifier: k.Identity("bot").Identifier().String(), Owner: "bob"}
	k.Advance(7 * time.Hour)
	if warnings := Must(k.StartRun("bot", grantID)).Admission().Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "agent review bot") {
		t.Errorf("got %q", warnings)
	}
	k.Advance(time.Hour)
	WantProblem(t, errOf(k.StartRun("bot", grantID)), problem.Inadmissible, "review was due")
	WantProblem(t, errOf(k.Grant("bob", "bot", "", time.Hour, "shop:read")), problem.Inadmissible, "review was due")
	WantProblem(t, k.Do("carol", review), problem.Forbidden, "someone else's")
	Check(k.Do("bob", review))
	a := Must(k.StartRun("bot", grantID))
	helper := a.Sub("helper", "shop:read")

	k.Edit(policy.PeopleFile, "[developer]", "[]")
	awaitDenial(t, helper, "bob, no longer has a role")
	if d := describe(k, "bot"); d.State != "lapsed" || !d.OwnerLeft {
		t.Errorf("got %+v", d)
	}
	WantProblem(t, k.Do("alice", review), problem.BadRequest, "has no role")
	review.Owner = "alice"
	Check(k.Do("alice", review))
	Eventually(t, "it is back under the same grant", func() bool { return helper.Get("/docs/a").OK() })
	k.Stop()
	k.Start()
	var listed []api.Agent
	if Check(k.As("alice").Get(t.Context(), "/v1/agents", &listed)); len(listed) != 1 || listed[0].Owner != "alice" || listed[0].SubAgents != 1 || listed[0].LastUsed.IsZero() {
		t.Errorf("got %+v", listed)
	}
}

func TestANarrowerGrantIsProposed(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("bot", "shop:read", "shop:write /notes/**", "shop:pay", "blog:read /a/*")
	a.Get("/docs/2026/a").WantOK()
	a.Sub("helper", "shop:read").Get("/docs/2027/b").WantOK()
	a.Post("/notes/1", jsonType, "{}").WantOK()
	a.Get("http://blog.test/a/1").WantOK()
	a.Get("http://blog.test/a/2").WantOK()
	a.Get("/staff/1").Want(problem.Constraint, "")
	Must(a.End(t.Context()))
	k.Stop()
	k.Start()
	got := ""
	for _, fit := range describe(k, "bot").Fit {
		got += fmt.Sprintf("%d %s; ", fit.Calls, fit.Narrower)
	}
	if got != "2 blog:read /a/*; 0 ; 2 shop:read /docs/**; 1 shop:write /notes/1; " {
		t.Errorf("got %s", got)
	}
}
