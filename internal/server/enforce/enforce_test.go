package enforce_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/postgres"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/server/enforce"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// An ask is what an enforcer has been sent for the shop.
type ask struct {
	method, uri, lease, proof string
	body                      *string // nil if the enforcer keeps it
	secret                    string
}

func asks(h Holder, lease, method, uri string, body *string) ask {
	path, _, _ := strings.Cut(uri, "?")
	return ask{method, uri, lease, h.Prove(method, "https://shop.test"+path, lease), body, EnforcerSecret}
}

// A way puts an ask to a server. It returns the agent that is allowed, or else the denial.
type way func(k *Kit, h Holder, q ask) (agent string, denial *problem.Problem)

func decode(text string) *problem.Problem {
	p := new(problem.Problem)
	Check(json.Unmarshal([]byte(text), p))
	return p
}

func byForwardAuth(k *Kit, h Holder, q ask) (string, *problem.Problem) {
	route := "/v1/forward-auth"
	if q.body != nil {
		route += "?length=" + strconv.Itoa(len(*q.body))
	}
	r := h.Direct(NewRequest("GET", k.URL()+route, nil, "Behalf-Enforcer: "+q.secret, "Authorization: DPoP "+q.lease, "DPoP: "+q.proof,
		"X-Forwarded-Method: "+q.method, "X-Forwarded-Host: shop.test", "X-Forwarded-Uri: "+q.uri, "Content-Type: application/json"))
	if r.OK() {
		return r.Header.Get("Behalf-Agent"), nil
	}
	return "", decode(r.Text)
}

func byAuthZEN(k *Kit, h Holder, q ask) (string, *problem.Problem) {
	type object = map[string]any
	body := Must(json.Marshal(object{"subject": object{"type": "agent", "id": h.Admission().Grant.Agent, "properties": object{"lease": q.lease, "dpop": q.proof}},
		"action": object{"name": q.method}, "resource": object{"type": "url", "id": "https://shop.test" + q.uri},
		"context": object{"body": q.body, "headers": object{"content-type": "application/json"}}}))
	r := h.Direct(NewRequest("POST", k.URL()+enforce.EvaluationPath, bytes.NewReader(body), "Authorization: Bearer "+q.secret, "X-Request-ID: r-17"))
	if r.Header.Get("X-Request-Id") != "r-17" {
		k.T.Errorf("the request's ID did not come back: %v", r.Header)
	}
	if !r.OK() {
		return "", decode(r.Text)
	}
	var answer struct {
		Decision bool
		Context  json.RawMessage
	}
	if Check(json.Unmarshal([]byte(r.Text), &answer)); !answer.Decision {
		return "", decode(string(answer.Context))
	}
	var who struct{ Agent string }
	Check(json.Unmarshal(answer.Context, &who))
	return who.Agent, nil
}

func byEnvoy(k *Kit, _ Holder, q ask) (string, *problem.Problem) {
	conn := Must(grpc.NewClient("passthrough:///"+strings.TrimPrefix(k.URL(), "http://"), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithAuthority("outbound|7600"), grpc.WithNoProxy()))
	defer conn.Close()
	r := &authv3.AttributeContext_HttpRequest{Method: q.method, Host: "shop.test", Path: q.uri, Headers: map[string]string{
		":path": q.uri, "authorization": "DPoP " + q.lease, "dpop": q.proof, "content-type": "application/json", "content-length": "99", "x-envoy-auth-partial-body": "false"}}
	if q.body != nil {
		r.Body, r.Headers["content-length"] = *q.body, strconv.Itoa(len(*q.body))
	}
	answer := Must(authv3.NewAuthorizationClient(conn).Check(metadata.AppendToOutgoingContext(k.T.Context(), "behalf-enforcer", q.secret),
		&authv3.CheckRequest{Attributes: &authv3.AttributeContext{Request: &authv3.AttributeContext_Request{Http: r}}}))
	if answer.GetStatus().GetCode() != int32(codes.OK) {
		denial := decode(answer.GetDeniedResponse().GetBody())
		if int(answer.GetDeniedResponse().GetStatus().GetCode()) != denial.Status {
			k.T.Errorf("Envoy would answer %v to %+v", answer.GetDeniedResponse().GetStatus(), denial)
		}
		return "", denial
	}
	for _, h := range answer.GetOkResponse().GetHeaders() {
		if h.GetHeader().GetKey() == "behalf-agent" {
			return h.GetHeader().GetValue(), nil
		}
	}
	return "", nil
}

func eachWay(t *testing.T, test func(t *testing.T, k *Kit, h Holder, want func(ask, problem.Code, string))) {
	t.Parallel()
	for name, by := range map[string]way{"forward-auth": byForwardAuth, "authzen": byAuthZEN, "envoy": byEnvoy} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			k := New(t)
			k.Enforce()
			h := k.Run("bot", "shop:read", "shop:pay", "shop:delete", "blog:read").Holder()
			test(t, k, h, func(q ask, code problem.Code, words string) {
				t.Helper()
				if agent, denial := by(k, h, q); code != "" {
					WantProblem(t, cmp.Or(denial, problem.New("allowed", "")), code, words)
				} else if agent != "bot" {
					t.Errorf("%s %s is allowed to %q, with the denial %v", q.method, q.uri, agent, denial)
				}
			})
		})
	}
}

func TestEachWayIsDecidedAndRecordedAsTheGatewayWould(t *testing.T) {
	eachWay(t, func(t *testing.T, k *Kit, h Holder, want func(ask, problem.Code, string)) {
		lease := h.Lease()
		want(asks(h, lease, "GET", "/docs/a?page=2", nil), "", "")
		want(asks(h, lease, "GET", "/staff/1", nil), problem.Constraint, "off limits")
		want(asks(h, lease, "PUT", "/docs/a", nil), problem.OutOfScope, "shop:write")
		want(asks(h, lease, "GET", "/docs/../staff/1", nil), problem.BadRequest, "")
		want(asks(h, lease, "POST", "/payments?total=5", nil), problem.BadRequest, "did not pass it on")
		want(asks(h, lease, "POST", "/payments?total=5", new("")), "", "")
		want(asks(h, lease, "POST", "/payments?total=501", new("")), problem.Constraint, "over 500")
		if strings.HasSuffix(t.Name(), "forward-auth") {
			want(asks(h, lease, "POST", "/payments", new(`{"total": 5}`)), problem.BadRequest, "did not pass it on")
		} else {
			want(asks(h, lease, "POST", "/payments", new(`{"total": 501}`)), problem.Constraint, "over 500")
			want(asks(h, lease, "POST", "/launch", new(`{"pad": "`+strings.Repeat(" ", 70<<10)+`", "_method": "DELETE"}`)), problem.BadRequest, "another method")
		}

		want(asks(h, lease, "DELETE", "/docs/a", new("")), problem.ApprovalTimeout, "needs approval")
		held := k.Await(entry.RequestHeld)
		Check(k.Do("alice", api.Answer{Approval: held.Approval, Fingerprint: held.Fingerprint, Approve: true}))
		want(asks(h, lease, "DELETE", "/docs/a", new("")), "", "")

		Check(k.Do("alice", api.Revocation{Agent: "bot"}))
		want(asks(h, lease, "GET", "/docs/a", nil), problem.Inadmissible, "revoked")

		issued, decided := k.Await(entry.LeaseIssued), k.Entries(entry.RequestAllowed, entry.RequestDenied)
		if e := decided[0]; len(decided) < 10 || e.Type != entry.RequestAllowed || e.Agent != "bot" || e.Person != "alice" || e.Action != "read" || e.Resource != "/docs/a" || !e.BodyUnseen {
			t.Errorf("the log has %d decisions, and first %+v", len(decided), e)
		}
		for _, e := range decided {
			if e.Enforcer != "edge" || e.Lease != issued.Lease {
				t.Errorf("entry %d names the enforcer %q and the lease %q", e.Index, e.Enforcer, e.Lease)
			}
		}
		if len(k.Upstream.Seen()) > 0 {
			t.Error("the gateway has called the tool")
		}
	})
}

func TestALeaseWithoutItsKeyIsWorthless(t *testing.T) {
	eachWay(t, func(t *testing.T, k *Kit, h Holder, want func(ask, problem.Code, string)) {
		lease, other, thief := h.Lease(), h.Lease(), h.Agent.Holder()
		used := asks(h, lease, "GET", "/docs/a", nil)
		want(used, "", "")
		with := func(change func(*ask)) ask {
			q := asks(h, lease, "GET", "/docs/a", nil)
			change(&q)
			return q
		}
		for _, c := range []struct {
			q     ask
			words string
		}{
			{used, "has been used"},
			{asks(thief, lease, "GET", "/docs/a", nil), "not signed by the key"},
			{with(func(q *ask) { q.proof = "" }), "missing"},
			{with(func(q *ask) { q.proof = lease }), "missing"},
			{with(func(q *ask) { q.uri = "/docs/b" }), "another method or URL"},
			{with(func(q *ask) { q.method = "DELETE" }), "another method or URL"},
			{with(func(q *ask) { q.proof = h.Prove("GET", "https://blog.test/docs/a", lease) }), "another method or URL"},
			{with(func(q *ask) { q.lease = other }), "another token"},
			{asks(h, h.Credential(), "GET", "/docs/a", nil), "no token of the type"},
			{asks(h, lease[:len(lease)-8]+"AAAAAAAA", "GET", "/docs/a", nil), "not this server's"},
			{with(func(q *ask) { q.secret = "edge" }), "no enforcer"},
			{with(func(q *ask) { q.secret = Token }), "no enforcer"},
		} {
			want(c.q, problem.Unauthenticated, c.words)
		}
		k.Edit(policy.MatrixFile, "What is looked at.", "What is read.")
		want(asks(h, lease, "GET", "/docs/a", nil), problem.Unauthenticated, "voided")

		lease = h.Lease()
		stale := asks(h, lease, "GET", "/docs/a", nil)
		k.Advance(61 * time.Second)
		want(stale, problem.Unauthenticated, "not fresh")
		k.Advance(4 * time.Minute)
		want(asks(h, lease, "GET", "/docs/a", nil), problem.Unauthenticated, "expired")
		if decided := k.Entries(entry.RequestAllowed, entry.RequestDenied); len(decided) != 1 {
			t.Errorf("strangers have made %d entries", len(decided)-1)
		}
	})
}

func TestWhatAnExchangeRefuses(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Run("early", "shop:read").Get("https://self.behalf/credential").Want(problem.NotFound, "no issuer")
	k.Enforce()
	h, reader := k.Run("bot", "shop:read", "blog:read").Holder(), k.Run("reader", "blog:read").Holder()
	h.Get("https://self.behalf/credential?jkt=short").Want(problem.BadRequest, "thumbprint")
	want := func(h Holder, credential, tool, words string) {
		t.Helper()
		if _, refusal := h.Exchange(credential, tool); !regexp.MustCompile(words).MatchString(refusal) {
			t.Errorf("got the refusal %q, want %s", refusal, words)
		}
	}
	credential := h.Credential()
	want(h, credential, "https://shop.test", "^$")
	want(reader, credential, "shop", "^invalid_dpop_proof")
	want(h, h.Get("https://self.behalf/credential").WantOK().Text, "shop", "^invalid_request: .*bound to no key")
	want(h, h.Lease(), "shop", "^invalid_request")
	want(h, credential, "blog", "^invalid_target: no enforcer")
	want(reader, reader.Credential(), "shop", "^invalid_target: .*nothing on shop")
	Must(h.End(t.Context()))
	want(h, credential, "shop", "^invalid_request: .*its run ended")
}

func TestAnotherNodeDecidesForARun(t *testing.T) {
	t.Parallel()
	k := New(t, func(c *server.Config) { c.DB = Must(postgres.For(t).NewDatabase()) })
	Check(admin.RotateKey(k.Config.Home, KeyServices(), admin.OIDCKey, "", k.Now()))
	k.Enforce()
	other, h := k.Node(), k.Run("bot", "shop:read").Holder()
	lease := h.Lease()
	q := asks(h, lease, "GET", "/docs/a", nil)
	if agent, denial := byForwardAuth(other, h, q); agent != "bot" {
		t.Fatal(denial)
	}
	_, denial := byForwardAuth(k, h, q)
	WantProblem(t, denial, problem.Unauthenticated, "has been used")
	Check(k.Do("alice", api.Revocation{Agent: "bot"}))
	_, denial = byEnvoy(other, h, asks(h, lease, "GET", "/docs/a", nil))
	WantProblem(t, denial, problem.Inadmissible, "revoked")
}

// TestBehindNginx runs the configuration that the docs give, with a client and a JOSE library that are not ours.
func TestBehindNginx(t *testing.T) {
	t.Parallel()
	nginx, node, modules := need.Program(t, "/usr/sbin/nginx"), need.Tool(t, "node"), filepath.Join(need.Root(t), ".tools", "lib", "node_modules")
	if _, err := os.Stat(filepath.Join(modules, "openid-client")); err != nil {
		need.Missing(t, "openid-client (scripts/install-test-tools installs it)")
	}
	k, dir, l := New(t), t.TempDir(), Listen()
	socket := filepath.Join(dir, "s")
	k.Enforce()
	a := k.Run("bot", "shop:read /docs/**", "shop:pay")

	site := strings.NewReplacer("listen 443 ssl", "listen unix:"+socket, "shop.example.com", "shop.test", "https://behalf.example.com", k.URL(),
		"http://127.0.0.1:8080", k.Upstream.URL, "$server_port", "443", "THE-ENFORCER-SECRET", EnforcerSecret).Replace(string(Must(os.ReadFile("../../../deploy/nginx.conf"))))
	site = regexp.MustCompile(`(?m)^\s*(proxy_)?ssl_.*$`).ReplaceAllString(site, "")
	temporary := ""
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		temporary += kind + "_temp_path " + kind + ";\n"
	}
	Check(os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte("daemon off; master_process off; pid pid; events {}\nhttp { access_log off;\n"+temporary+site+"}"), 0o600))
	proxy := exec.Command(nginx, "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	proxy.Stderr = t.Output()
	Check(proxy.Start())
	defer proxy.Wait()
	defer proxy.Process.Kill()
	Eventually(t, "nginx listens", func() bool {
		_, err := os.Stat(filepath.Join(dir, "pid"))
		return err == nil
	})
	// nginx cannot be told to pick a free port.
	defer l.Close()
	go channel.Accept(l, func(conn net.Conn) { channel.Pipe(conn, Must(net.Dial("unix", socket))) })

	client := exec.CommandContext(t.Context(), node, "testdata/client.mjs", modules, OwnIssuer, k.URL(), "http://"+l.Addr().String(), a.Proxy.String(), EnforcerSecret)
	if out, err := client.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	seen := k.Upstream.Seen()
	if len(seen) != 2 || seen[0].Header.Get("Behalf-Agent") != "bot" || seen[0].Header.Get("Behalf-Person") != "alice" || seen[0].Header.Get("Behalf-Grant") != a.Grant || seen[0].Header.Get("Authorization") != "" {
		t.Errorf("the tool has seen %+v", seen)
	}
	if allowed, denied := k.Entries(entry.RequestAllowed), k.Entries(entry.RequestDenied); len(allowed) != 2 || len(denied) != 3 {
		t.Errorf("the log has %d allowed and %d denied", len(allowed), len(denied))
	}
}
