package server_test

import (
	"bufio"
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

func withCapacity(t *testing.T, c authority.Capacity) *Kit {
	return New(t, func(config *server.Config) { config.Limits.Capacity = c })
}

// withGates also stops the clock, so that nothing grows old unless the test advances it.
func withGates(t *testing.T, l server.Limits) (k *Kit, advance func(time.Duration)) {
	var mu sync.Mutex
	now := time.Now()
	k = New(t, func(c *server.Config) {
		c.Limits, c.Now = l, func() time.Time {
			mu.Lock()
			defer mu.Unlock()
			return now
		}
	})
	return k, func(d time.Duration) {
		mu.Lock()
		defer mu.Unlock()
		now = now.Add(d)
	}
}

func awaitUse(k *Kit, of string, n int64) {
	k.T.Helper()
	Eventually(k.T, fmt.Sprint(n, " ", of, " are in use"), func() bool { return k.Server.InUse()[of] == n })
}

func closeConn(conn net.Conn) { conn.Close() }

func dialFrom(t *testing.T, source, address string) net.Conn {
	conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}).Dial("tcp", address)
	if err != nil && source != "127.0.0.1" {
		t.Skipf("this machine has no second loopback address: %v", err)
	}
	Check(err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

// wantHungUp waits until the server has closed conn, and returns what it sent.
func wantHungUp(t *testing.T, conn net.Conn) string {
	t.Helper()
	conn.SetReadDeadline(time.Now().Add(time.Minute))
	sent, err := io.ReadAll(conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the connection was left open")
	}
	return string(sent)
}

func TestOverloadShedsTheOldestSilentHandshake(t *testing.T) {
	t.Parallel()
	k, _ := withGates(t, server.Limits{Handshakes: 3})
	id := readerGrant(k, "bot")
	var silent []net.Conn
	for _, address := range []string{webSocketOf(k), k.Channel(), k.Channel()} {
		conn := Must(channel.Dial(t.Context(), address))
		defer conn.Close()
		silent = append(silent, conn)
	}
	awaitUse(k, "handshakes", 3)
	Must(k.StartRun("bot", id)).Get("/docs/a").WantOK()
	wantHungUp(t, silent[0])
	awaitUse(k, "handshakes", 2)
}

func TestOverloadOfHandshakesThatAreUnderWay(t *testing.T) {
	t.Parallel()
	k, advance := withGates(t, server.Limits{Handshakes: 4})
	begin := func(source string) net.Conn {
		conn, spared := dialFrom(t, source, k.Channel()), k.Server.SparedHandshakes()
		Must(io.CopyN(conn, conn, 1)) // both ends start with the same byte
		Eventually(t, "the server has heard it", func() bool { return k.Server.SparedHandshakes() > spared })
		return conn
	}
	crowd := []net.Conn{begin("127.0.0.1"), begin("127.0.0.1"), begin("127.0.0.1"), begin("127.0.0.1")}
	// A crowd behind one balancer must not shed itself, or none would finish.
	if sent := wantHungUp(t, dialFrom(t, "127.0.0.1", k.Channel())); sent != "" {
		t.Errorf("one too many got %q", sent)
	}
	// It cannot keep out another source, nor take that one's slot.
	other := dialFrom(t, "127.0.0.2", k.Channel())
	Must(other.Read(make([]byte, 1)))
	wantHungUp(t, crowd[0])
	if sent := wantHungUp(t, dialFrom(t, "127.0.0.1", k.Channel())); sent != "" {
		t.Errorf("the crowd took a slot back, and got %q", sent)
	}
	advance(3 * time.Second)
	Must(dialFrom(t, "127.0.0.1", k.Channel()).Read(make([]byte, 1)))
	wantHungUp(t, crowd[1])
}

func TestOverloadOfHTTPConnections(t *testing.T) {
	t.Parallel()
	k, advance := withGates(t, server.Limits{HTTPConns: 4})
	id, address := readerGrant(k, "bot"), strings.TrimPrefix(k.URL(), "http://")
	for range 6 { // channels keep no slot
		awaitUse(k, "http_connections", 0)
		Must(k.StartRun("bot", id, dialing(&channel.Dialer{Address: webSocketOf(k)})))
	}
	awaitUse(k, "http_connections", 0)
	health := func(source string) error {
		conn := dialFrom(t, source, address)
		fmt.Fprint(conn, "GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
		_, err := http.ReadResponse(bufio.NewReader(conn), nil)
		return err
	}
	var quiet []net.Conn
	fill := func() {
		for k.Server.InUse()["http_connections"] < 4 {
			n := k.Server.InUse()["http_connections"]
			quiet = append(quiet, dialFrom(t, "127.0.0.1", address))
			awaitUse(k, "http_connections", n+1)
		}
	}
	if fill(); health("127.0.0.1") == nil {
		t.Error("one too many was served")
	}
	advance(2 * time.Second)
	Check(health("127.0.0.1"))
	wantHungUp(t, quiet[0])
	awaitUse(k, "http_connections", 3)
	fill()
	Check(health("127.0.0.2"))
	wantHungUp(t, quiet[1])
}

func TestOverloadOfChannels(t *testing.T) {
	t.Parallel()
	k := withCapacity(t, authority.Capacity{Channels: 4, Parts: 2})
	noisy := k.Run("noisy", "shop:read")
	sub := noisy.Sub("helper", "shop:read")
	if _, err := k.StartRun("noisy", readerGrant(k, "noisy")); err == nil {
		t.Error("an agent got more than its share")
	}
	k.Run("second", "shop:read")
	k.Run("third", "shop:read").Get("/docs/a").WantOK()
	for address, words := range map[string]string{k.Channel(): "hung up without a word", webSocketOf(k): "503"} {
		if _, err := channel.Dial(t.Context(), address); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%s: got %v", address, err)
		}
	}
	Must(sub.End(t.Context()))
	awaitUse(k, "channels", 3)
	k.Run("fourth", "shop:read").Get("/docs/a").WantOK()
}

func TestOverloadOfStreams(t *testing.T) {
	t.Parallel()
	k := withCapacity(t, authority.Capacity{Streams: 4, Parts: 2})
	noisy, quiet, late := k.Run("noisy", "shop:read"), k.Run("quiet", "shop:read"), k.Run("late", "shop:read")
	sub := noisy.Sub("helper", "shop:read")
	awaitUse(k, "streams", 0)
	noisy.Stream("/stream")
	sub.Stream("/stream")
	noisy.Get("/docs/a").Want(problem.RateLimited, "2 open connections")
	quiet.Stream("/stream")
	quiet.Stream("/stream")
	late.Get("/docs/a").Want(problem.Unavailable, "4 open connections")

	// Even those that are only there to be refused are few, and leave room for control calls.
	for i := range 12 {
		stream, refusal := sub.Open(t.Context(), channel.Connect, "shop.test:443")
		if refusal != nil {
			t.Fatal(refusal)
		}
		defer stream.Close()
		if _, err := stream.Read(make([]byte, 1)); err != nil {
			t.Fatal(err)
		} else if i >= 8 {
			wantHungUp(t, stream)
		}
	}
	Must(sub.Proof(t.Context()))
	for _, a := range []*Agent{sub, noisy, quiet} {
		a.Close()
	}
	awaitUse(k, "streams", 0)
	late.Get("/docs/a").WantOK()
}

func TestOverloadOfRequests(t *testing.T) {
	t.Parallel()
	k := withCapacity(t, authority.Capacity{Requests: 4, Parts: 2})
	noisy, quiet, late := k.Run("noisy", "shop:read"), k.Run("quiet", "shop:read"), k.Run("late", "shop:read")
	// All of these are on one connection.
	noisy.Transport.ForceAttemptHTTP2 = true
	noisy.Stream("/stream")
	noisy.Stream("/stream")
	if r := noisy.Get("/docs/a").Want(problem.RateLimited, "2 open requests"); r.ProtoMajor != 2 {
		t.Errorf("the request went by %s", r.Proto)
	}
	noisy.Sub("helper", "shop:read").Get("/docs/a").Want(problem.RateLimited, "2 open requests")
	quiet.Stream("/stream")
	quiet.Stream("/stream")
	late.Get("/docs/a").Want(problem.Unavailable, "4 open requests")
	if denied := k.Entries(entry.RequestDenied); len(denied) > 0 {
		t.Errorf("a refusal waited for the log: %+v", denied)
	}
	Must(noisy.End(t.Context()))
	awaitUse(k, "requests", 2)
	late.Get("/docs/a").WantOK()
}

func TestOverloadOfBodies(t *testing.T) {
	t.Parallel()
	k := withCapacity(t, authority.Capacity{BodyBytes: 400_000, Parts: 2})
	noisy, quiet, late := k.Run("noisy", "shop:pay", "shop:write"), k.Run("quiet", "shop:pay"), k.Run("late", "shop:pay")
	payment := func(total int) string {
		return fmt.Sprintf(`{"total": %d, "memo": %q}`, total, strings.Repeat("x", 150_000))
	}
	ctx, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	hold := func(a *Agent, n int) {
		go a.Do(NewRequest("POST", "/payments", strings.NewReader(payment(60)), "Content-Type: "+jsonType).WithContext(ctx))
		awaitUse(k, "approvals", int64(n))
	}
	hold(noisy, 1)
	noisy.Post("/payments", jsonType, payment(5)).Want(problem.RateLimited, "200000 bytes")
	unknownLength := io.MultiReader(strings.NewReader(payment(5)))
	noisy.Do(NewRequest("POST", "/payments", unknownLength, "Content-Type: "+jsonType)).Want(problem.RateLimited, "200000 bytes")
	noisy.Post("/docs/a", "text/plain", payment(5)).WantOK() // no rule reads it, so it only passes through
	hold(quiet, 2)
	late.Post("/payments", jsonType, payment(5)).Want(problem.Unavailable, "400000 bytes")
	giveUp()
	awaitUse(k, "body_bytes", 0)
	late.Post("/payments", jsonType, payment(5)).WantOK()
}

func TestOverloadOfApprovals(t *testing.T) {
	t.Parallel()
	k := withCapacity(t, authority.Capacity{Approvals: 17})
	noisy, quiet := k.Run("noisy", "shop:pay"), k.Run("quiet", "shop:pay")
	for i := range 16 {
		pay(t.Context(), noisy, 60+i)
	}
	awaitUse(k, "approvals", 16)
	(<-pay(t.Context(), noisy, 99)).Want(problem.RateLimited, "agent noisy has 16")
	paid := pay(t.Context(), quiet, 60)
	awaitUse(k, "approvals", 17)
	(<-pay(t.Context(), quiet, 61)).Want(problem.RateLimited, "limit of 17")
	for _, ap := range approvals(k, "alice") {
		if ap.Request.Grant == quiet.Grant {
			Check(k.Do("alice", yes(ap)))
		}
	}
	(<-paid).WantOK()
	pay(t.Context(), quiet, 61)
	awaitUse(k, "approvals", 17)
}

func TestOverloadShowsInTheMetrics(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Run("bot", "shop:read").Stream("/stream")
	reply := Must(new(http.Transport).RoundTrip(NewRequest("GET", k.URL()+"/metrics", nil, "Connection: close")))
	defer reply.Body.Close()
	if got := string(Must(io.ReadAll(reply.Body))); !strings.Contains(got, `behalf_in_use{of="requests"} 1`) {
		t.Errorf("got %s", got)
	}
}

func TestOverloadOfChainDepth(t *testing.T) {
	t.Parallel()
	k := New(t)
	if k.Sign("alice", k.Draft(policy.MatrixFile, "max_depth: 3", fmt.Sprint("max_depth: ", policy.MaxDepth+1))) == nil {
		t.Error("a policy raised the limit")
	}
	k.Edit(policy.MatrixFile, "max_depth: 3", fmt.Sprint("max_depth: ", policy.MaxDepth))
	a := k.Run("bot", "shop:read")
	for i := range policy.MaxDepth {
		a = a.Sub(fmt.Sprint("helper", i), "shop:read")
	}
	a.Get("/docs/a").WantOK()
	_, err := a.SubUnder(run.Delegation{Agent: "deeper", Scope: Scopes("shop:read")})
	WantProblem(t, err, problem.Forbidden, "16 times")
}

// holdCommits has the log stand still until release is called, with one request of a's in it.
func holdCommits(k *Kit, a *Agent) (release func()) {
	stalled, released := make(chan struct{}), make(chan struct{})
	stall := sync.OnceFunc(func() { close(stalled) })
	k.Server.Store().InterceptCommits(func(commit func() error) error {
		stall()
		<-released
		return commit()
	})
	release = sync.OnceFunc(func() { close(released) })
	k.T.Cleanup(release)
	go a.Get("/docs/first")
	<-stalled
	awaitUse(k, "turns", 1)
	return release
}

func TestOverloadWaitsBehindItsOwnAgent(t *testing.T) {
	t.Parallel()
	k := withCapacity(t, authority.Capacity{Turns: 4})
	noisy, again, quiet := k.Run("noisy", "shop:read"), k.Run("noisy", "shop:read"), k.Run("quiet", "shop:read")
	sub := noisy.Sub("helper", "shop:read").Sub("helper2", "shop:read")
	release := holdCommits(k, noisy)
	var wg sync.WaitGroup
	send := func(a *Agent) {
		wg.Go(func() {
			if r := a.Get("/docs/a"); !r.OK() {
				t.Errorf("got %q, %v", r.Text, r.Err)
			}
		})
	}
	for _, a := range []*Agent{noisy, again, sub} {
		send(a)
		send(a)
		send(a)
		wg.Go(func() { Must(a.Proof(t.Context())) })
	}
	awaitUse(k, "awaiting_turn", 1+12-4)
	send(quiet)
	awaitUse(k, "turns", 4+1)
	release()
	wg.Wait()
	awaitUse(k, "turns", 0)
}

func TestOverloadOfControlCalls(t *testing.T) {
	t.Parallel()
	k := withCapacity(t, authority.Capacity{CallBytes: 8 * 2 * 16 << 10})
	noisy, quiet := k.Run("noisy", "shop:read"), k.Run("quiet", "shop:read")
	awaitUse(k, "call_bytes", 0)
	release := holdCommits(k, noisy)
	var wg sync.WaitGroup
	for _, a := range []*Agent{noisy, noisy, quiet} {
		wg.Go(func() { Must(a.Proof(t.Context())) })
	}
	awaitUse(k, "call_bytes", 3*16<<10)
	WantProblem(t, errOf(noisy.Proof(t.Context())), problem.Unavailable, "control calls")
	release()
	wg.Wait()
	awaitUse(k, "call_bytes", 0)
}

// rowCounts has the size of every table of the kit's database.
func rowCounts(k *Kit) map[string]int {
	db := Must(sql.Open("sqlite", k.Config.Home.Server("behalf.db")))
	defer db.Close()
	var tables string
	Check(db.QueryRow("SELECT group_concat(name) FROM sqlite_schema WHERE type = 'table'").Scan(&tables))
	counts := map[string]int{}
	for table := range strings.SplitSeq(tables, ",") {
		var n int
		Check(db.QueryRow("SELECT count(*) FROM " + table).Scan(&n))
		counts[table] = n
	}
	return counts
}

func TestOverloadByStrangersGrowsNothing(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Okta("apps: {portal: {secret: portal}}")
	Check(k.SetSecret("alice", "portal", "portal-secret-0123"))
	ticket, stranger := Must(invite(k, "alice", "worker", time.Hour)), k.As("stranger")
	k.Export() // which signs the checkpoint that is due
	before := rowCounts(k)

	site := Must(url.Parse(stranger.Server.Console))
	origin, routes := site.Scheme+"://"+site.Host, k.Server.Patterns()
	for _, call := range []string{"enter", "leave", "begin", "finish", "keys/begin", "keys/finish"} {
		routes = append(routes, "POST "+site.Path+call)
	}
	for _, route := range append(routes, "GET "+site.Path, "GET "+site.Path+"callback?code=a&state=b", "GET /v1/checkpoint?seen=999999") {
		method, path, found := strings.Cut(strings.ReplaceAll(route, "{index}", "0"), " ")
		if !found {
			method, path = "POST", "/nowhere"
		}
		signed := Must(api.Authorization(Must(stranger.Sign(api.Call{URI: path}))))
		for _, authorization := range []string{"", "Bearer " + rand.Text(), signed} {
			for body, contentType := range map[string]string{"{}": jsonType, `{"secret": "` + rand.Text() + `"}`: jsonType, "client_id=portal&client_secret=" + rand.Text(): "application/x-www-form-urlencoded"} {
				req := NewRequest(method, origin+path, strings.NewReader(body), "Authorization: "+authorization, "Origin: "+origin, "Content-Type: "+contentType, "Connection: close")
				Must(new(http.Transport).RoundTrip(req)).Body.Close()
			}
		}
	}
	for _, address := range []string{k.Channel(), webSocketOf(k)} {
		conn := Must(channel.Dial(t.Context(), address))
		fmt.Fprint(conn, "GET / HTTP/1.1\r\n\r\n")
		wantHungUp(t, conn)
		conn.Close()
		wrong := *ticket
		wrong.Channel, wrong.Secret = address, rand.Text()
		WantProblem(t, errOf(run.Join(t.Context(), home.Home(t.TempDir()), KeyServices(), &wrong, keys.File)), problem.Forbidden, "never valid")
		if _, err := k.StartRun("nobody", "none", dialing(&channel.Dialer{Address: address})); err == nil {
			t.Error("a stranger was admitted")
		}
	}
	if connectByHand(k, k.Identity("nobody"), Must(ecdh.X25519().GenerateKey(rand.Reader))).call("POST", "http://server"+api.ChallengePath, nil, new(any)) == nil {
		t.Error("a stranger was answered")
	}
	awaitUse(k, "handshakes", 0)
	if after := rowCounts(k); !maps.Equal(before, after) {
		t.Errorf("the tables went from %v to %v", before, after)
	}
}
