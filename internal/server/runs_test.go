package server_test

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

func TestConcurrentRunsOfOneAgent(t *testing.T) {
	t.Parallel()
	k := New(t)
	docs, blog := k.Run("bot", "shop:read /docs/**"), k.Run("bot", "blog:read")
	docs.Get("https://blog.test/a").Want(problem.OutOfScope, "")
	stream := k.Run("bot", "shop:read").Stream("/stream")
	Must(docs.End(t.Context()))
	if blog.Get("https://blog.test/a").WantOK(); len(stream) > 0 {
		t.Error("the end of one run cut another's stream")
	}
	if ended := k.Entries(entry.RunEnded, entry.GrantEnded); len(ended) != 2 || ended[1].Grant != docs.Grant {
		t.Errorf("the log has %+v", ended)
	}
	WantProblem(t, docs.Start(t.Context(), docs.Grant), problem.Inadmissible, "its run ended")
}

func TestAdmissionIsRepeated(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.MatrixFile, "recheck_every: 60s", "recheck_every: 1s")
	k.Run("bot", "shop:read")
	Eventually(t, "three admissions are logged", func() bool { return len(k.Entries(entry.RunAdmitted)) >= 3 })
	admitted := k.Entries(entry.RunAdmitted)
	if life := admitted[0].Expires.Sub(admitted[0].Time); life != time.Second || admitted[0].Evidence == admitted[1].Evidence {
		t.Errorf("a receipt lasts %v, or evidence was used twice", life)
	}
}

// A handMade is a sidecar that does only what a test tells it to.
type handMade struct {
	id        *ockam.Identity
	key       *ecdh.PrivateKey
	handshake [32]byte
	transport *http.Transport
}

func connectByHand(k *Kit, id *ockam.Identity, key *ecdh.PrivateKey) *handMade {
	conn := Must(ockam.Client(context.Background(), Must(k.Config.Home.DialChannel(context.Background())), ockam.Config{
		Key: Must(id.NewChannelKey(key, k.Now(), k.Now().Add(time.Hour))), Service: channel.Service,
		VerifyPeer: func(*ockam.History) error { return nil }, Now: k.Now,
	}))
	Must(conn.Write([]byte{channel.ForRun}))
	mux := Must(channel.Client(conn))
	k.T.Cleanup(func() { mux.Close() })
	return &handMade{id, key, conn.HandshakeHash(), &http.Transport{DialContext: func(_ context.Context, _, address string) (net.Conn, error) {
		if address == "server:80" {
			return channel.Open(mux, channel.Control, "")
		}
		return channel.Open(mux, channel.Proxy, "")
	}}}
}

func (h *handMade) call(method, url string, body, out any) error {
	return client.Call(context.Background(), h.transport, client.Request{Method: method, URL: url, Body: body}, out)
}

func (h *handMade) answer(grantID string) api.Application {
	var c api.Challenge
	Check(h.call("POST", "http://server"+api.ChallengePath, nil, &c))
	app := api.Application{Claims: api.Claims{Grant: grantID}}
	app.Signature = Must(h.id.Sign(api.AdmissionLabel, Must(api.Binding(c.Nonce, h.id.History().PublicKey(), h.key.PublicKey().Bytes(), h.handshake, app.Claims))))
	return app
}

func (h *handMade) apply(app api.Application) error {
	return h.call("POST", "http://server"+api.AdmissionPath, app, new(api.Admission))
}

// get returns nil if the tool answered, with something that is not JSON.
func (h *handMade) get() error {
	if p, ok := errors.AsType[*problem.Problem](h.call("GET", "http://shop.test/docs/a", nil, new(any))); ok {
		return p
	}
	return nil
}

func TestAdmissionNeedsFreshProof(t *testing.T) {
	t.Parallel()
	k := New(t)
	key := Must(ecdh.X25519().GenerateKey(rand.Reader))
	id := Must(k.Grant("alice", "bot", grant.RunID(key.PublicKey().Bytes()), time.Hour, "shop:read"))
	h := connectByHand(k, k.Identity("bot"), key)
	WantProblem(t, h.get(), problem.Inadmissible, "")

	app := h.answer(id)
	Check(h.apply(app))
	Check(h.get())
	WantProblem(t, h.apply(app), problem.Inadmissible, "no open challenge")
	h.answer(id)
	WantProblem(t, h.apply(app), problem.Inadmissible, "did not sign")

	// The receipt runs out unless it is renewed, and fresh evidence brings the run back.
	app = h.answer(id)
	k.Advance(61 * time.Second)
	WantProblem(t, h.get(), problem.Inadmissible, "receipt expired")
	WantProblem(t, h.apply(app), problem.Inadmissible, "no open challenge")
	k.Await(entry.RunLapsed)
	Check(h.apply(h.answer(id)))
	Check(h.get())

	// An admission belongs to its channel.
	second := connectByHand(k, k.Identity("bot"), key)
	own := second.handshake
	second.handshake = h.handshake
	WantProblem(t, second.apply(second.answer(id)), problem.Inadmissible, "did not sign")
	WantProblem(t, second.get(), problem.Inadmissible, "not been admitted on this channel")
	second.handshake = own
	Check(second.apply(second.answer(id)))

	k.Advance(time.Hour)
	WantProblem(t, second.get(), problem.Inadmissible, "expired")
	if e := k.Await(entry.GrantEnded); e.Detail != "it expired" {
		t.Errorf("got %+v", e)
	}
}

func TestARunWithoutItsSidecarEnds(t *testing.T) {
	t.Parallel()
	k := New(t)
	dead := k.Run("bot", "shop:read")
	unused := Must(k.Grant("alice", "bot", k.NewRun(k.Identity("bot")).ID(), time.Hour, "shop:read"))
	dead.Close()
	k.Await(entry.RunLapsed)
	k.Advance(authority.Grace + time.Second)
	Eventually(t, "both grants end", func() bool { return len(k.Entries(entry.GrantEnded)) == 2 })
	for _, e := range k.Entries(entry.GrantEnded) {
		if e.Grant != dead.Grant && e.Grant != unused {
			t.Errorf("got %+v", e)
		}
	}
	WantProblem(t, dead.Start(t.Context(), dead.Grant), problem.Inadmissible, "ended")
}

func TestASidecarOutlastsARestart(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("bot", "shop:read")
	a.Get("/docs/a").WantOK()
	k.Stop()
	Eventually(t, "the sidecar answers", func() bool { return a.Get("/docs/a").Problem != nil })
	a.Get("/docs/a").Want(problem.Unavailable, "no channel")
	a.Get("http://shop.test/docs/a").Want(problem.Unavailable, "no channel")
	k.Advance(10 * authority.Grace) // downtime does not count
	k.Start()
	a.Get("/docs/a").WantOK()
	if ended := k.Entries(entry.GrantEnded, entry.RunEnded); len(ended) > 0 {
		t.Errorf("the log has %+v", ended)
	}
}

func TestReinstatement(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.RunFor("bob", "bot", time.Hour, "shop:read")
	Check(k.Do("alice", api.Revocation{Agent: "bot", Reason: "it loops"}))
	WantProblem(t, errOf(k.Grant("bob", "bot", "", time.Hour, "shop:read")), problem.Inadmissible, "behalf agent reinstate bot")
	Check(k.Do("bob", api.Revocation{Agent: "bot"}))
	WantProblem(t, k.Do("bob", api.Reinstatement{Agent: "bot"}), problem.Forbidden, "only an owner")
	Check(k.Do("alice", api.Reinstatement{Agent: "bot"}))
	k.Stop()
	k.Start()
	a.Get("/docs/a").Want(problem.Inadmissible, "it loops")
	k.Run("bot", "shop:read").Get("/docs/a").WantOK()
}

func TestANewPolicyDecidesOpenStreamsAgain(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Upstream.Handle("/blog/stream", http.StripPrefix("/blog", k.Upstream.ServeMux))
	a, bobs := k.Run("bot", "shop:read", "blog:read", "shop:write"), k.RunFor("bob", "bobs", time.Hour, "shop:read")
	kept, forbidden, orphaned := a.Stream("/stream"), a.Stream("https://blog.test/stream"), bobs.Stream("/stream")
	allowed, stop := load(a)

	k.Edit(policy.CatalogFile, "", `
  - {id: no-blog, kind: mission, text: No blog., when: input.tool == "blog",
     examples: {denied: [{tool: blog, action: read}], allowed: [{tool: shop, action: read}]}}
`)
	<-forbidden
	k.Edit(policy.MatrixFile, "max_grant: 2h", "max_grant: 10m")
	a.Post("/docs/a", jsonType, "{}").Want(problem.Inadmissible, "at most 10m")
	k.Edit(policy.PeopleFile, "[developer]", "[]")
	<-orphaned
	k.Edit(policy.PeopleFile, "[]", "[developer]")
	bobs.Get("/docs/a").Want(problem.Inadmissible, "bob no longer has a role")

	before := allowed.Load()
	Eventually(t, "the load goes on", func() bool { return allowed.Load() > before })
	if failures := stop(); len(failures) > 0 || len(kept) > 0 {
		t.Errorf("what is still allowed was disturbed: %d stream, %+v", len(kept), failures)
	}
}

func TestStrangersCannotGrowTheLog(t *testing.T) {
	t.Parallel()
	k := New(t)
	before := len(k.Entries())
	if k.NewRun(k.Identity("stranger")).Start(t.Context(), "x") == nil || k.Do("mallory", api.Revocation{Agent: "x"}) == nil {
		t.Error("a stranger got in")
	}
	conn := Must(k.Config.Home.DialChannel(t.Context()))
	defer conn.Close()
	Must(conn.Write([]byte{1, 0, 0x10, 0, 0}))
	Must(conn.Read(make([]byte, 1)))
	if _, err := conn.Read(make([]byte, 1)); err == nil {
		t.Error("a handshake of a megabyte was awaited")
	}
	resp := Must(http.Post(k.URL()+"/v1/policy", jsonType, strings.NewReader("{}")))
	if resp.Body.Close(); resp.StatusCode != http.StatusUnauthorized || len(k.Entries()) != before {
		t.Errorf("got status %d and %d new entries", resp.StatusCode, len(k.Entries())-before)
	}
}

func TestRevocationEndsAStalledUploadAndAnIdleTunnel(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("bot", "shop:write")
	stalled, idle := a.Tunnel("shop.test:443"), a.Tunnel("shop.test:443")
	fmt.Fprint(idle, "PUT /docs/a HTTP/1.1\r\nHost: shop.test\r\n\r\n")
	k.Await(entry.RequestFinished)
	fmt.Fprint(stalled, "PUT /docs/b HTTP/1.1\r\nHost: shop.test\r\nContent-Length: 1000000\r\n\r\nabc")
	Eventually(t, "the upload is allowed", func() bool { return len(k.Entries(entry.RequestAllowed)) == 2 })
	Check(k.Do("alice", api.Revocation{Agent: "bot"}))
	if reply := Must(io.ReadAll(stalled)); !strings.Contains(string(reply), "inadmissible") {
		t.Errorf("the upload got %q", reply)
	}
	Must(io.ReadAll(idle))
}

func TestLimitsOfAnAgentAndARun(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("bot", "shop:read")
	a.Transport.ForceAttemptHTTP2 = true
	for range 256 {
		a.Stream("/stream")
	}
	if r := a.Get("/docs/a").Want(problem.RateLimited, "256 requests"); r.Problem.Entry == nil {
		t.Error("the denial was not recorded")
	}
	var err error
	for i := 0; i <= 32; i++ {
		h := connectByHand(k, k.Identity("bot"), Must(ecdh.X25519().GenerateKey(rand.Reader)))
		if err = h.call("POST", "http://server"+api.ChallengePath, nil, new(any)); (err == nil) != (i < 32) {
			t.Fatalf("channel %d without an admission got %v", i+1, err)
		}
	}
}

func TestGraceCountsFromTheLastChannel(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.RunFor("alice", "bot", 48*time.Hour, "shop:read")
	k.Stop()
	k.Advance(25 * time.Hour)
	k.Start()
	Eventually(t, "it is back", func() bool { p := a.Get("/docs/a").Problem; return p != nil && p.Code == problem.StalePolicy })
	k.Advance(2 * authority.Grace)
	a.Close()
	// A sweep has run once it has ended this other grant.
	Check(k.Do("alice", api.Renewal{Policy: k.As("alice").Server.Policy.Hash}))
	Must(k.Grant("alice", "other", "", time.Second, "shop:read"))
	if e := k.Await(entry.GrantEnded); e.Agent != "other" {
		t.Errorf("got %+v", e)
	}
}
