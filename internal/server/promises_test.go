package server_test

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

const (
	jsonType = "application/json"
	formType = "application/x-www-form-urlencoded"

	relations = `
model: |
  model
    schema 1.1
  type person
  type agent
  type role
    relations
      define member: [person]
  type tool
    relations
      define user: [role#member]
      define actor: [agent]
tuples:
  - {user: "role:owner#member", relation: user, object: "tool:shop"}
  - {user: "agent:bot", relation: actor, object: "tool:shop"}
`
)

func errOf[T any](_ T, err error) error { return err }

func TestPromise1DenyByDefault(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.ToolsFile, "", "  files: {kind: mcp, host: files.test, upstream: '"+k.Upstream.URL+"'}\n")
	k.Edit(policy.CatalogFile, "", `
  - id: odd-orders
    kind: mission
    text: Only even orders.
    when: |
      startswith(input.resource, "/orders/")
      to_number(split(input.resource, "/")[2]) % 2 == 1
    examples: {denied: [{tool: shop, action: read, resource: /orders/1}], allowed: [{tool: shop, action: read, resource: /orders/2}]}
`)
	a := k.Run("bot", "shop:*", "files:read")
	denials := []Reply{
		a.Get("https://elsewhere.test/").Want(problem.UnknownTool, "elsewhere.test"),
		a.Get("https://shop.test:8443/").Want(problem.UnknownTool, "shop.test:8443"),
		a.Get("https://files.test/admin").Want(problem.NotFound, "only its endpoint"),
		a.Get("https://blog.test/a").Want(problem.OutOfScope, "--allow 'blog:read /a'"),
		a.Get("/unclassed").Want(problem.NoClass, "shop:unclassed"),
		a.Get("/staff/7").Want(problem.Constraint, "Staff files are off limits."),
		a.Get("/orders/seven").Want(problem.Constraint, "could not be evaluated"),
		a.Post("/payments", jsonType, `{}`).Want(problem.Constraint, "No payment is over 500"),
		a.Post("/payments", jsonType, `{"total": "lots"}`).Want(problem.Constraint, "could not be evaluated"),
	}
	bobs := k.RunFor("bob", "bot", time.Hour, "shop:read")
	stranger := k.Run("stranger", "shop:read")
	k.Edit(policy.RelationsFile, "", relations)
	denials = append(denials,
		bobs.Get("/docs/a").Want(problem.NoRelation, "person bob"),
		stranger.Get("/docs/a").Want(problem.NoRelation, "agent stranger"))

	if seen := k.Upstream.Seen(); len(seen) > 0 {
		t.Fatalf("the tool was sent %v", seen)
	}
	entries := k.Entries()
	for _, d := range denials {
		if e := entries[*d.Problem.Entry]; e.Type != entry.RequestDenied || e.Code != d.Problem.Code || e.Person == "" || e.Grant == "" {
			t.Errorf("%s is recorded as %+v", d.Text, e)
		}
	}
	a.Get("/orders/8").WantOK()
	a.Post("/payments", jsonType, `{"total": 50}`).WantOK()
}

func TestPromise2NoAuthorityWithoutAPerson(t *testing.T) {
	t.Parallel()
	k := New(t)
	r := k.NewRun(k.Identity("bot"))
	grant := func(person string, life time.Duration, scope string) error {
		return errOf(k.Grant(person, "bot", r.ID(), life, scope))
	}
	WantProblem(t, grant("mallory", time.Hour, "shop:read"), problem.Unauthenticated, "belongs to nobody")
	WantProblem(t, grant("bob", time.Hour, "shop:write"), problem.Forbidden, "bob is not accountable")
	WantProblem(t, grant("bob", time.Hour, "shop:*"), problem.Forbidden, "bob is not accountable")
	WantProblem(t, grant("carol", time.Hour, "shop:read"), problem.Forbidden, "carol is not accountable")
	WantProblem(t, grant("alice", 3*time.Hour, "shop:write"), problem.Forbidden, "--for 2h")
	WantProblem(t, grant("alice", time.Hour, "shop:unclassed"), problem.NoClass, "nobody answers")
	WantProblem(t, grant("alice", time.Hour, "shpo:read"), problem.UnknownTool, `did you mean "shop"`)
	if r.Start(t.Context(), "0000000000000000") == nil {
		t.Fatal("an identity that nobody enrolled was admitted")
	}

	// A grant serves the one run and the one agent that it names.
	a := k.Run("bot", "shop:read /docs/**")
	WantProblem(t, r.Start(t.Context(), a.Grant), problem.Inadmissible, "another run")
	k.Run("other", "blog:read")
	WantProblem(t, k.NewRun(k.Identity("other")).Start(t.Context(), a.Grant), problem.Inadmissible, "no such grant")
	a.Get("/docs/a").WantOK()
	a.Get("/keys").Want(problem.OutOfScope, "")
	a.Post("/docs/a", jsonType, "{}").Want(problem.OutOfScope, "")

	// The catalog goes stale, whatever the server and its sidecars do meanwhile.
	long := k.RunFor("alice", "bot", 48*time.Hour, "shop:read")
	stream := long.Stream("/stream")
	k.Advance(25 * time.Hour)
	long.Get("/docs/a").Want(problem.StalePolicy, "alice must run: behalf policy renew")
	<-stream
	WantProblem(t, grant("alice", time.Hour, "shop:read"), problem.StalePolicy, "alice")
	renewal := api.Renewal{Policy: k.As("alice").Server.Policy.Hash}
	WantProblem(t, k.Do("bob", renewal), problem.Forbidden, "only an owner")
	Check(k.Do("alice", renewal))
	Eventually(t, "the run is readmitted", func() bool { return long.Get("/docs/a").OK() })
	if v := k.As("alice").Server.Policy; v.Hash != renewal.Policy || len(k.Entries(entry.PolicyRenewed)) != 1 {
		t.Errorf("the renewal changed the version to %+v, or was not the only one", v)
	}
}

func TestPromise3TheAgentNeverHoldsASecret(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Upstream.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		auth := r.Header.Get("Authorization")
		w.Header().Set("Trailer", "X-After")
		w.Header().Set("X-Echo", auth)
		w.Header().Set("Location", "/login?t="+url.QueryEscape(Token))
		w.WriteHeader(http.StatusUnauthorized)
		fmt.Fprint(w, "bad: ", auth[:15])
		http.NewResponseController(w).Flush()
		fmt.Fprint(w, auth[15:], " ", base64.StdEncoding.EncodeToString([]byte("x:"+Token)))
		w.Header().Set("X-After", auth)
	})
	k.Upstream.HandleFunc("/gzip", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		z := gzip.NewWriter(w)
		fmt.Fprint(z, r.Header.Get("Authorization"))
		z.Close()
	})
	k.Upstream.HandleFunc("/garbage", func(w http.ResponseWriter, r *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprintf(conn, "HTTP/1.1 %s\r\n\r\n", Token)
		conn.Close()
	})
	a := k.Run("bot", "shop:read", "blog:read")

	a.Get("/docs/a", "Authorization: Bearer mine", "Cookie: s=1", "X_Api_Key: mine", "X-Forwarded-For: 192.0.2.1", "X-Mine: kept").WantOK()
	want := http.Header{"Authorization": {"Bearer " + Token}, "X-Mine": {"kept"}, "Accept-Encoding": {"identity"}, "User-Agent": {"Go-http-client/1.1"}}
	if got := k.Upstream.Last().Header; fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("the tool got %v, want %v", got, want)
	}
	if a.Get("https://blog.test/a", "Authorization: Bearer mine").WantOK(); k.Upstream.Last().Header["Authorization"] != nil {
		t.Error("a tool without a credential was sent one")
	}
	masked := "Bearer " + strings.Repeat("*", len(Token))
	echo := a.Get("/echo")
	if !strings.HasPrefix(echo.Text, "bad: "+masked+" eDp*") || echo.Header.Get("X-Echo") != masked || echo.Trailer.Get("X-After") != masked ||
		strings.Contains(echo.Header.Get("Location"), "Zq81") {
		t.Errorf("the agent got %v %q %v", echo.Header, echo.Text, echo.Trailer)
	}
	if r := a.Get("/gzip", "Accept-Encoding: gzip"); r.Text != masked || r.Header["Content-Encoding"] != nil {
		t.Errorf("the agent got %v %q", r.Header, r.Text)
	}
	if r := a.Get("/garbage").Want(problem.UpstreamFailed, "invalid reply"); strings.Contains(r.Text, "Zq81") {
		t.Errorf("the agent got %q", r.Text)
	}
	for _, dir := range []string{k.Export(), string(k.Config.Home)} {
		Check(filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
			// Closing a descriptor of SQLite's shared memory would drop this process's locks on it.
			if err == nil && !d.IsDir() && !strings.HasSuffix(path, "-shm") && bytes.Contains(Must(os.ReadFile(path)), []byte(Token)) {
				t.Errorf("%s holds the secret", path)
			}
			return err
		}))
	}

	// A policy that sends the secret elsewhere needs it entered again, also after a restart.
	elsewhere := NewUpstream(t)
	k.Edit(policy.ToolsFile, k.Upstream.URL, elsewhere.URL)
	a.Get("/docs/a").Want(problem.Unavailable, "behalf secret set shop-token")
	k.Stop()
	k.Start()
	k.Run("bot", "shop:read").Get("/docs/a").Want(problem.Unavailable, "behalf secret set shop-token")
	if len(elsewhere.Seen()) > 0 {
		t.Fatal("the secret went to a new destination")
	}
	WantProblem(t, k.SetSecret("bob", "shop-token", "x"), problem.Forbidden, "only an owner")
	Check(k.SetSecret("alice", "shop-token", "the-second-token"))
	if k.Run("bot", "shop:read").Get("/docs/a").WantOK(); elsewhere.Last().Header.Get("Authorization") != "Bearer the-second-token" {
		t.Errorf("the tool got %v", elsewhere.Last().Header)
	}
}

func TestASecretSetEarlyIsPinnedByTheFirstPolicyToUseIt(t *testing.T) {
	t.Parallel()
	k := New(t)
	Check(k.SetSecret("alice", "blog-token", "blog-secret"))
	k.Edit(policy.ToolsFile, "/blog\n", "/blog\n    credential: {secret: blog-token, header: X-Key}\n")
	a := k.Run("bot", "blog:read")
	if a.Get("https://blog.test/a", "X-Key: mine").WantOK(); fmt.Sprint(k.Upstream.Last().Header["X-Key"]) != "[blog-secret]" || k.Upstream.Last().URI != "/blog/a" {
		t.Errorf("the tool got %v", k.Upstream.Last())
	}
	k.Edit(policy.ToolsFile, "/blog\n", "/another-tenant\n")
	a.Get("https://blog.test/a").Want(problem.Unavailable, "enter it again")
}

func TestPromise4RecordedThenDone(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("bot", "shop:read")
	a.Get("/docs/first").WantOK()
	k.Await(entry.RequestFinished)

	for name, fault := range map[string]func(commit func() error) error{
		"lost":  func(func() error) error { return errors.New("disk full") },
		"saved": func(commit func() error) error { return errors.Join(commit(), errors.New("disk full")) },
	} {
		k.Server.Store().InterceptCommits(fault)
		if r := a.Get("/docs/"+name).Want(problem.Unavailable, "try again"); r.Header.Get("Retry-After") == "" {
			t.Error("the 503 does not say when to retry")
		}
		WantProblem(t, errOf(k.Grant("alice", "new-"+name, "", time.Hour, "shop:read")), problem.Unavailable, "")
		k.Server.Store().InterceptCommits(nil)
	}
	if seen := k.Upstream.Seen(); len(seen) != 1 {
		t.Fatalf("requests that were not known to be recorded went out: %v", seen[1:])
	}
	// Memory follows the disk, whichever way the failed commit went.
	var agents []api.Agent
	a.Get("/docs/after").WantOK()
	if Check(k.As("alice").Get(t.Context(), "/v1/agents", &agents)); len(agents) != 2 || agents[1].Name != "new-saved" {
		t.Errorf("the agents are %+v", agents)
	}

	// By the time the tool hears of a request, another connection can read its entry.
	k.Upstream.HandleFunc("/docs/check", func(w http.ResponseWriter, r *http.Request) {
		for i := int64(0); ; i++ {
			rows, err := k.Server.Store().Committed().Range(r.Context(), i, i+1)
			if err != nil {
				http.Error(w, "no entry", http.StatusConflict)
			}
			if err != nil || bytes.Contains(rows[0].Body, []byte("/docs/check")) {
				return
			}
		}
	})
	a.Get("/docs/check").WantOK()
}

// load keeps agents busy until stop is called. It counts replies by their code.
func load(agents ...*Agent) (allowed *atomic.Int64, stop func() (failures []Reply)) {
	allowed = new(atomic.Int64)
	var stopped atomic.Bool
	var wg sync.WaitGroup
	var mu sync.Mutex
	var failed []Reply
	for _, a := range agents {
		for range 4 {
			wg.Go(func() {
				for !stopped.Load() {
					if r := a.Get("/docs/load"); r.OK() {
						allowed.Add(1)
					} else {
						mu.Lock()
						failed = append(failed, r)
						mu.Unlock()
					}
				}
			})
		}
	}
	return allowed, func() []Reply {
		stopped.Store(true)
		wg.Wait()
		return failed
	}
}

func TestPromise5RevocationIsExact(t *testing.T) {
	t.Parallel()
	for typ, revocation := range map[string]func(*Agent) api.Revocation{
		entry.AgentRevoked:  func(*Agent) api.Revocation { return api.Revocation{Agent: "bot"} },
		entry.GrantRevoked:  func(a *Agent) api.Revocation { return api.Revocation{Grant: a.Grant} },
		entry.PersonRevoked: func(*Agent) api.Revocation { return api.Revocation{Person: "bob"} },
	} {
		t.Run(typ, func(t *testing.T) {
			k := New(t)
			a, bystander := k.RunFor("bob", "bot", time.Hour, "shop:read"), k.Run("bystander", "shop:read")
			stream, untouched := a.Stream("/stream"), bystander.Stream("/stream")
			// Slow commits make requests queue behind the revocation, having been
			// judged before it.
			k.Server.Store().InterceptCommits(func(commit func() error) error {
				time.Sleep(5 * time.Millisecond)
				return commit()
			})
			allowed, stop := load(a, a, a, a)
			Eventually(t, "there is load", func() bool { return allowed.Load() > 50 })
			Check(k.Do("alice", revocation(a)))
			stop()
			if <-stream == nil {
				t.Error("the cut stream looks as if it had ended well")
			}
			Eventually(t, "a denial arrives", func() bool { return a.Get("/docs/a").Problem != nil })
			a.Get("/docs/a").Want(problem.Inadmissible, "revoked by alice")

			Eventually(t, "the cut is recorded", func() bool {
				return slices.ContainsFunc(k.Entries(), func(e entry.Entry) bool { return e.Outcome == entry.Cut && e.Resource == "/stream" })
			})
			revoked := k.Await(typ)
			for _, e := range k.Entries()[revoked.Index:] {
				if e.Type == entry.RequestAllowed {
					t.Errorf("entry %d allows a request after the revocation in entry %d", e.Index, revoked.Index)
				}
			}
			if bystander.Get("/docs/a").WantOK(); len(untouched) > 0 {
				t.Error("another agent's stream ended")
			}
			k.Stop()
			k.Start()
			a.Get("/docs/a").Want(problem.Inadmissible, "revoked by alice")
		})
	}
}

// The request has passed every check that is made outside the log when the
// revocation comes, because the gateway is still waiting for its body.
func TestPromise5ARequestJudgedBeforeTheRevocation(t *testing.T) {
	t.Parallel()
	k := New(t)
	conn := k.Run("bot", "shop:pay").Tunnel("shop.test:443")
	fmt.Fprint(conn, "POST /payments HTTP/1.1\r\nHost: shop.test\r\nContent-Type: application/json\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n")
	Must(conn.Read(make([]byte, 100)))
	Check(k.Do("alice", api.Revocation{Agent: "bot"}))
	fmt.Fprint(conn, "b\r\n{\"total\":1}\r\n0\r\n\r\n")
	reply := make([]byte, 12)
	if Must(conn.Read(reply)); string(reply) != "HTTP/1.1 403" || len(k.Entries(entry.RequestAllowed)) > 0 {
		t.Errorf("got %q", reply)
	}
}

func claims(k *Kit, raw []byte) *ockam.Claims {
	return Must(Must(ockam.ParseCredential(raw)).Verify(k.As("alice").Identity, k.Identity("bot").Identifier(), k.Now()))
}

func TestPromise6EverythingNamesItsRules(t *testing.T) {
	t.Parallel()
	k := New(t)
	rules := func() [3]string {
		return [3]string{k.As("alice").Server.Policy.Hash, codec.Hash(k.Files[policy.MatrixFile]), codec.Hash(k.Files[policy.CatalogFile])}
	}
	first := rules()
	a := k.Run("bot", "shop:read /docs/**", "blog:read")
	admitted, issued := k.Await(entry.RunAdmitted), k.Await(entry.GrantIssued)
	credential, receipt := claims(k, a.Admission().Credential), claims(k, a.Admission().Receipt)
	for _, c := range []*ockam.Claims{credential, receipt} {
		at := c.Attributes
		if [3]string{at["policy"], at["matrix"], at["catalog"]} != first || at["chain"] != issued.SignOff.Hash() ||
			at["attestation"] != admitted.Evidence || at["nonce"] == "" || c.Expires.Sub(c.Created) >= time.Minute {
			t.Errorf("got %+v", c)
		}
	}
	if at := credential.Attributes; at["person"] != "alice" || at["delegator"] != "alice" || at["depth"] != "0" || at["scope"] != "shop:read /docs/**\nblog:read" ||
		credential.Schema == receipt.Schema || admitted.Credential != codec.Hash(a.Admission().Credential) {
		t.Errorf("got %+v", credential)
	}

	a.Get("/docs/a").WantOK()
	k.Edit(policy.CatalogFile, "", "# changed\n")
	second := rules()
	a.Get("/docs/a").WantOK()
	a.Get("/docs/a").WantOK()
	a.Get("/keys").Want(problem.OutOfScope, "")
	want, types := first, ""
	for _, e := range k.Entries() {
		if e.Version == 2 {
			want = second
		}
		if got := [3]string{e.Policy, e.Matrix, e.Catalog}; got != want {
			t.Errorf("entry %d (%s) names %v, want %v", e.Index, e.Type, got, want)
		}
		if want == second && e.Type != entry.RequestFinished {
			types += e.Type + " "
		}
	}
	if first == second || types != "policy.signed credential.issued request.allowed request.allowed request.denied " {
		t.Errorf("under the new policy the log has: %s", types)
	}
}

func TestPromise7AssuranceIsNeverOverstated(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("bot", "shop:launch")
	a.Post("/launch", jsonType, "{}").Want(problem.Assurance, "needs the assurance hardware_key, and this agent has software")
	var agents []api.Agent
	Check(k.As("alice").Get(t.Context(), "/v1/agents", &agents))
	for _, got := range []string{
		agents[0].Assurance, a.Admission().Assurance, claims(k, a.Admission().Receipt).Attributes["assurance"],
		k.Await(entry.AgentEnrolled).Assurance, k.Await(entry.RunAdmitted).Assurance,
	} {
		if got != "software" {
			t.Errorf("a key in a file is reported as %q", got)
		}
	}

	// Nor is presence: the server reads it from the proof.
	k.Edit(policy.MatrixFile, "What is looked at.", "What is looked at.\n    require_presence: true")
	WantProblem(t, errOf(k.Grant("alice", "bot", "", time.Hour, "shop:read")), problem.Forbidden, "presence")
	c, renewal := k.As("alice"), api.Renewal{Policy: k.As("alice").Server.Policy.Hash}
	so := Must(c.Sign(renewal))
	so.Presence = true
	if Must(c.Submit(t.Context(), renewal.Kind(), so, nil)); k.Await(entry.PolicyRenewed).SignOff.Presence {
		t.Error("the log believes a claim of presence")
	}
}
