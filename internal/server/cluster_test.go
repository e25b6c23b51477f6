//go:build unix

package server_test

import (
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/postgres"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

func TestCluster(t *testing.T) {
	t.Parallel()
	pg := postgres.For(t)
	for name, test := range map[string]func(*testing.T, *Kit, *Kit){
		"Revocation": testRevocationAcrossNodes, "SingleUse": testSingleUseAcrossNodes, "Limits": testLimitsAcrossNodes, "Calls": testCallsAcrossNodes,
		"Drain": testDrain, "Witness": testWitnessAcrossNodes, "Keys": testKeysAcrossNodes, "Detectors": testDetectorsAcrossNodes,
		"CutOff": func(t *testing.T, a, _ *Kit) { testCutOff(t, a, pg) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := Must(pg.NewDatabase())
			a := New(t, func(c *server.Config) { c.DB = db })
			test(t, a, a.Node())
		})
	}
}

func testRevocationAcrossNodes(t *testing.T, a, b *Kit) {
	wire := NewWire(t, b.Channel(), a.Channel())
	parent := Must(a.StartRun("bot", standing(a, "bot"), func(c *run.Config) { c.Dial = run.DialTo(wire.Address) }))
	agents := []*Agent{parent, parent.Sub("one", "shop:read"), parent.Sub("two", "shop:read")}
	var calling, ended sync.WaitGroup
	for _, agent := range agents {
		stream := agent.Stream("/stream")
		calling.Add(1)
		ended.Go(func() {
			agent.Get("/docs/a").WantOK()
			for calling.Done(); agent.Get("/docs/a").OK(); {
			}
			<-stream
		})
	}
	calling.Wait()
	Check(a.Do("alice", api.Revocation{Agent: "bot"}))
	for _, agent := range agents {
		if agent.Get("/docs/after").OK() {
			t.Error("a call passed once revoke had returned")
		}
	}
	ended.Wait()
	nodes := map[string]bool{}
	for _, e := range b.Entries(entry.RunAdmitted) {
		nodes[e.Node] = true
	}
	if last := b.Entries(entry.AgentRevoked, entry.RequestAllowed); last[len(last)-1].Type != entry.AgentRevoked || len(nodes) != 2 {
		t.Errorf("on %d nodes, the last entry is %v", len(nodes), last[len(last)-1])
	}
}

func testSingleUseAcrossNodes(t *testing.T, a, b *Kit) {
	so := Must(a.As("alice").Sign(api.Renewal{Policy: a.As("alice").Server.Policy.Hash}))
	Must(a.As("alice").Submit(t.Context(), "renewal", so, nil))
	WantProblem(t, errOf(b.As("alice").Submit(t.Context(), "renewal", so, nil)), problem.Unauthenticated, "used before")

	v, secret := stranger(b), linkFor(a, "alice")
	Must(v.post("enter", "secret", secret))
	WantProblem(t, errOf(stranger(a).post("enter", "secret", secret)), problem.Unauthenticated, "has been used")
	v.origin = stranger(a).origin
	v.sees(200, "")

	Check(a.Do("alice", api.Invitation{Agent: "far", Secret: codec.Hash([]byte("secret")), Expires: a.Now().Add(time.Hour)}))
	joined := make(chan error)
	for _, k := range []*Kit{a, b} {
		ticket := &api.Ticket{Server: k.As("alice").Identity.Identifier(), Channel: k.Channel(), Join: api.Join{Agent: "far", Secret: "secret"}}
		go func() {
			joined <- errOf(run.Join(t.Context(), home.Home(t.TempDir()), KeyServices(), ticket, keys.File))
		}()
	}
	if first, second := <-joined, <-joined; (first == nil) == (second == nil) {
		t.Errorf("one ticket gave %v and %v", first, second)
	}

	id, held := Must(a.Grant("alice", "payer", "", time.Hour, "shop:pay")), make(chan string, 4)
	var replies []<-chan Reply
	for _, k := range []*Kit{a, b} {
		replies = append(replies, pay(t.Context(), Must(k.StartRun("payer", id, func(c *run.Config) { c.Held = func(_, id string) { held <- id } })), 70))
		<-held
	}
	ap := awaitApproval(b, 1)
	Check(b.Do("alice", api.Answer{Approval: ap.ID, Fingerprint: ap.Fingerprint, Approve: true}))
	if first, second := <-replies[0], <-replies[1]; first.OK() == second.OK() || len(a.Upstream.Seen()) != 1 {
		t.Errorf("one approval gave %q and %q", first.Text, second.Text)
	}
}

func testLimitsAcrossNodes(t *testing.T, a, b *Kit) {
	id := Must(a.GrantTerms("alice", time.Hour, grant.Terms{Agent: "bot", Scope: Scopes("shop:read"), Limits: grant.Limits{Uses: 25}}))
	var callers sync.WaitGroup
	for _, k := range []*Kit{a, b, a, b} {
		agent := Must(k.StartRun("bot", id))
		callers.Go(func() {
			for agent.Get("/docs/a").OK() {
			}
		})
	}
	if callers.Wait(); len(a.Upstream.Seen()) != 25 {
		t.Errorf("25 uses allowed %d calls", len(a.Upstream.Seen()))
	}
}

func testCallsAcrossNodes(t *testing.T, a, b *Kit) {
	a.Edit(policy.ToolsFile, "    host: blog.test\n", "    host: blog.test\n    labels: [private]\n")
	a.Edit(policy.CatalogFile, "", `  - {id: no-leak, kind: legal, text: Nothing private leaves., when: 'input.touched.private; input.tool == "shop"',
    examples: {denied: [{tool: shop, action: read, touched: [private]}], allowed: [{tool: shop, action: read}]}}
`)
	inbound := channel.NewListener()
	own := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/stream" {
			fmt.Fprint(w, "hello ", api.ReadCaller(r.Header).Agent)
			return
		}
		fmt.Fprintln(w, "open")
		http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})}
	go own.Serve(inbound)
	defer own.Close()
	callee := Must(b.StartRun("translator", Must(a.Grant("alice", "translator", "", time.Hour, "translator:serve", "shop:read")),
		func(c *run.Config) { c.Inbound = func(conn net.Conn) { inbound.Give(channel.Closable{Conn: conn}) } }))
	caller := a.Run("caller", "translator:read", "blog:read")
	if got := caller.Get("https://translator.agent/").WantOK().Text; got != "hello caller" {
		t.Errorf("got %q", got)
	}
	callee.Get("/docs/a").WantOK()
	caller.Get("https://blog.test/diary").WantOK()
	callee.Get("/docs/a").Want(problem.Constraint, "Nothing private leaves")

	stream := caller.Stream("https://translator.agent/stream")
	Check(b.Do("alice", api.Revocation{Agent: "translator"}))
	<-stream
	caller.Get("https://translator.agent/").Want(problem.Unavailable, "no admitted run")
}

func testDetectorsAcrossNodes(t *testing.T, a, b *Kit) {
	a.Edit(policy.CatalogFile, "", "watch: {denials: {over: 3, within: 1h, response: alert}}\n")
	id := standing(a, "bot")
	for i, k := range []*Kit{a, b, a, b} {
		Must(k.StartRun("bot", id)).Get(fmt.Sprint("/staff/", i)).Want(problem.Constraint, "")
	}
	if found := a.Entries(entry.FindingRaised); len(found) != 1 {
		t.Errorf("four denials on two nodes raised %v", found)
	}
}

func testDrain(t *testing.T, a, b *Kit) {
	wire, arrived, release := NewWire(t, b.Channel()), make(chan bool), make(chan bool)
	a.Upstream.HandleFunc("/docs/slow", func(http.ResponseWriter, *http.Request) { arrived <- true; <-release })
	id, through := standing(a, "bot"), func(c *run.Config) { c.Dial = run.DialTo(wire.Address) }
	busy, idle, reply, stopped := Must(a.StartRun("bot", id, through)), Must(a.StartRun("bot", id, through)), make(chan Reply), make(chan bool)
	go func() { reply <- busy.Get("/docs/slow") }()
	<-arrived
	wire.Lead(a.Channel())
	readiness := b.URL() + "/readyz"
	go func() { b.Stop(); close(stopped) }()
	Eventually(t, "the idle run has moved", func() bool { return len(a.Entries(entry.RunAdmitted)) == 3 })
	idle.Get("/docs/a").WantOK()
	busy.Get("/docs/a").WantOK()
	if resp := Must(http.Get(readiness)); resp.StatusCode != http.StatusServiceUnavailable {
		t.Errorf("while it drains, readiness is %s", resp.Status)
	}
	close(release)
	(<-reply).WantOK()
	<-stopped
	Eventually(t, "the busy run has moved", func() bool { return busy.Get("/docs/a").OK() })
	if gone := a.Entries(entry.ServerStopped, entry.RunEnded); len(gone) != 1 {
		t.Errorf("got %v", gone)
	}
}

func testCutOff(t *testing.T, a *Kit, pg *postgres.Server) {
	toDatabase := NewWire(t, pg.Address)
	c := a.Node(func(c *server.Config) { c.DB = strings.Replace(c.DB, pg.Address, toDatabase.Address, 1) })
	toNodes, readiness := NewWire(t, c.Channel()), c.URL()+"/readyz"
	mover := Must(a.StartRun("mover", standing(a, "mover"), func(c *run.Config) { c.Dial = run.DialTo(toNodes.Address) }))
	stayer := Must(c.StartRun("stayer", standing(a, "stayer")))
	stream := stayer.Stream("/stream")
	toNodes.Lead(c.Channel(), a.Channel())

	toDatabase.Silence()
	<-stream
	stayer.Get("/docs/never").Want(problem.Unavailable, "")
	if resp := Must(http.Get(readiness)); resp.StatusCode != http.StatusServiceUnavailable {
		t.Errorf("readiness is %s", resp.Status)
	}
	if e := a.Await(entry.ServerStopped); e.Detail != "it fell silent" {
		t.Errorf("got %v", e)
	}
	Eventually(t, "the sidecar has failed over", func() bool { return mover.Get("/docs/a").OK() })

	toDatabase.Reset()
	Eventually(t, "the node is back", func() bool { return stayer.Get("/docs/a").OK() && len(a.Entries(entry.ServerStarted)) == 4 })
	if lost := a.Entries(entry.RunEnded, entry.GrantEnded, entry.AgentRevoked); len(lost) > 0 || strings.Contains(fmt.Sprint(a.Entries(entry.RequestAllowed)), "never") {
		t.Errorf("the fault has cost %v, or let a call pass", lost)
	}
}

func testWitnessAcrossNodes(t *testing.T, a, b *Kit) {
	dir := t.TempDir()
	for i := range 10 {
		fill([]*Kit{a, b}[i%2], 1)
		for _, k := range []*Kit{a, b, a} {
			Check(observe(k, dir))
		}
	}
}

func testKeysAcrossNodes(t *testing.T, a, b *Kit) {
	Check(admin.RotateKey(a.Config.Home, KeyServices(), admin.LogKey, "", a.Now()))
	a.Await(entry.ServerRotated)
	ready := func() bool {
		resp := Must(http.Get(b.URL() + "/readyz"))
		defer resp.Body.Close()
		return resp.StatusCode == http.StatusOK
	}
	Eventually(t, "the node with the old key steps aside", func() bool { return !ready() })
	Check(filepath.WalkDir(a.Config.Home.Server(), func(path string, d fs.DirEntry, _ error) error {
		if name := Must(filepath.Rel(a.Config.Home.Server(), path)); !d.IsDir() && !strings.HasSuffix(name, ".lock") && name != "address.json" {
			return durable.Write(b.Config.Home.Server(name), Must(os.ReadFile(path)))
		}
		return nil
	}))
	Eventually(t, "it has taken up the new one", ready)
	b.Run("bot", "shop:read").Get("/docs/a").WantOK()
	if rotations := b.Entries(entry.ServerRotated); len(rotations) != 1 {
		t.Errorf("got %v", rotations)
	}
}
