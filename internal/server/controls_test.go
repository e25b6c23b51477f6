package server_test

import (
	"compress/gzip"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/checker"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

const orders = `openapi: 3.0.3
info: {title: Orders, version: "1"}
servers: [{url: "https://blog.test/v1"}]
paths:
  /orders/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: integer}}]
    get:
      operationId: getOrder
      parameters:
        - {name: fields, in: query, schema: {type: array, items: {type: string}}}
        - {name: tag, in: query, schema: {anyOf: [{type: array, items: {type: string}}, {type: "null"}]}}
        - {name: limit, in: query, schema: {type: integer, maximum: 10}}
    put:
      operationId: putOrder
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Order"}}, image/png: {}}}
  /orders/latest: {get: {}}
components:
  schemas:
    Order: {type: object, required: [item], properties: {item: {type: string}, count: {type: integer, maximum: 5}}}
`

func TestOpenAPI(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Files = k.Draft(policy.ToolsFile, "    host: blog.test\n", "    host: blog.test\n    openapi: orders.openapi.yaml\n")
	WantProblem(t, k.Sign("alice", k.Files), problem.BadRequest, "so that it is signed too")
	k.Files["orders.openapi.yaml"] = []byte(strings.Replace(orders, "#/components/schemas/Order", k.Upstream.URL+"/order.json", 1))
	WantProblem(t, k.Sign("alice", k.Files), problem.BadRequest, "external reference")
	k.Files["orders.openapi.yaml"] = []byte(orders)
	k.Edit(policy.MatrixFile, "", fmt.Sprintf(mcpClass, "blog"))
	k.Stop()
	k.Start()

	a := k.Run("bot", "blog:*")
	send := func(line, body string) Reply {
		method, path, _ := strings.Cut(line, " ")
		kind := map[bool]string{true: "image/png", false: jsonType}[strings.HasPrefix(body, "PNG")]
		return a.Do(NewRequest(method, "https://blog.test/v1/orders"+path, strings.NewReader(body), "Content-Type: "+kind))
	}
	for _, c := range [][3]string{
		{"GET /abc", "", "path parameter id"}, {"GET /1?limit=11", "", "breaks its rule maximum"}, {"GET /1?limit=1&limit=99", "", "given twice"},
		{"GET /1?admin=1", "", "no query parameter"}, {"GET /1", "{}", "takes no body"}, {"DELETE /1", "", "no operation"}, {"PUT /1", "", "the body is missing"},
		{"PUT /1", `{"count":1}`, "item breaks its rule required"}, {"PUT /1", `{"item":"a","count":4711}`, "count breaks its rule maximum"},
		{"PUT /1", `{"item":"a","Count":9}`, `could be taken for "count"`}, {"PUT /1", `{"item":"a","count":9,"count":1}`, "given twice"},
	} {
		if r := send(c[0], c[1]).Want(problem.BadRequest, c[2]); strings.Contains(r.Text, "4711") {
			t.Errorf("a value is quoted: %s", r.Text)
		}
	}
	if len(k.Upstream.Seen()) > 0 {
		t.Errorf("the tool got %+v", k.Upstream.Seen())
	}
	send("GET /1?fields=a&fields=b&tag=a&tag=b&limit=10", "").WantOK()
	send("PUT /1", `{"item":"a"}`).WantOK()
	send("PUT /1", "PNG"+strings.Repeat("x", 2<<20)).WantOK()
	send("GET /latest", "").WantOK()
	var actions []string
	for _, e := range k.Entries(entry.RequestAllowed) {
		actions = append(actions, e.Action)
	}
	if got := strings.Join(actions, " "); got != "getOrder putOrder putOrder read" {
		t.Errorf("the actions are %s", got)
	}
}

func TestLimitsOfAClassAndAnAgent(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.MatrixFile, "    max_depth: 1\n", "    max_depth: 1\n    rate: 2/min\n    uses: 3\n")
	k.Edit(policy.MatrixFile, "", "agents: {'b*': {uses: 6}}\n")
	a := k.Run("bot", "shop:read", "shop:write")
	child := a.Sub("child", "shop:read", "shop:write")
	write := func(a *Agent) Reply { return a.Post("/docs/a", jsonType, "{}") }
	write(a).WantOK()
	write(child).WantOK()
	if r := write(a).Want(problem.RateLimited, "class write allows 2/min"); r.Header.Get("Retry-After") == "" {
		t.Error("there is no Retry-After")
	}
	child.Get("/docs/a").WantOK()
	k.Advance(31 * time.Second)
	write(child).WantOK()
	k.Stop()
	k.Advance(time.Minute)
	k.Start()
	awaitOK(t, a)
	write(a).Want(problem.RateLimited, "class write allowed 3 calls")

	// A new grant has the class's afresh, and not the agent's.
	again := k.Run("bot", "shop:write")
	write(again).WantOK()
	write(again).Want(problem.RateLimited, "the limit of agent bot allowed 6 calls")
	k.Run("other", "shop:read").Get("/docs/a").WantOK()
}

func TestAnAgentsUsesOutlastItsGrants(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.MatrixFile, "", "agents: {bot: {uses: 2}}\n")
	k.Run("bot", "shop:read").Get("/docs/a").WantOK()
	for range 2 { // the first start prunes the grant, and the second knows only what is left
		k.Stop()
		k.Advance(3 * time.Hour)
		k.Start()
	}
	a := k.Run("bot", "shop:read")
	a.Get("/docs/a").WantOK()
	a.Get("/docs/a").Want(problem.RateLimited, "the limit of agent bot allowed 2 calls")
}

func TestWhatAToolAsksOnAnotherStreamIsChecked(t *testing.T) {
	t.Parallel()
	k, rails := New(t), NewUpstream(t)
	rails.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"allow":%t}`, !strings.Contains(string(Must(io.ReadAll(r.Body))), "bad word"))
	})
	d := newDesk(k, mcp.WithSessions, "")
	d.AddTool(&sdk.Tool{Name: "aside", InputSchema: json.RawMessage(`{"type":"object"}`)}, func(_ context.Context, r *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
		// Outside the call's context, the SDK asks on the session's own stream.
		ask := func(words string) error {
			return errOf(r.Session.Elicit(t.Context(), &sdk.ElicitParams{Message: words, RequestedSchema: json.RawMessage(`{"type":"object"}`)}))
		}
		return says("%v, then %v", ask("hello"), ask("bad word")), nil
	})
	requireChecks(k, "desk", "{url: '"+rails.URL+"/'}")
	k.Edit(policy.CatalogFile, `when: input.tool == "desk", check`, `when: 'input.action in {"aside", "read"}', check`)
	asked := make(chan string, 2)
	connectMCP(t, k.Run("bot", "desk:aside"), deskURL, mcp.WithSessions, &sdk.ClientOptions{
		ElicitationHandler: func(_ context.Context, r *sdk.ElicitRequest) (*sdk.ElicitResult, error) {
			asked <- r.Params.Message
			return &sdk.ElicitResult{Action: "accept"}, nil
		}}).want("aside", `{}`, "<nil>, then ", "blocked the reply")
	if len(asked) != 1 {
		t.Errorf("the client was asked %d times", len(asked))
	}
}

func requireChecks(k *Kit, tool, checker string) {
	k.Edit(policy.CatalogFile, "", fmt.Sprintf(`
  - {id: screened, kind: ethical, text: It is screened., when: input.tool == "%s", check: {request: rails, reply: rails},
     examples: {denied: [{tool: %[1]s, action: read}], allowed: [{tool: %[1]s, action: read}]}}
checkers: {rails: %s}
`, tool, checker))
}

func TestAPlainChecker(t *testing.T) {
	t.Parallel()
	k, rails := New(t), NewUpstream(t)
	rails.HandleFunc("POST /check", func(w http.ResponseWriter, r *http.Request) {
		var q checker.Question
		Check(json.Unmarshal(Must(io.ReadAll(r.Body)), &q))
		switch {
		case r.Header.Get("Authorization") != "Bearer rails-key" || strings.Contains(q.Text, Token) || q.Agent != "bot":
			t.Errorf("the checker got %v and %+v", r.Header, q)
		case strings.Contains(q.Text, "slow"):
			<-r.Context().Done()
		case strings.Contains(q.Text, "vague"):
			io.WriteString(w, `{"Allow":true}`)
		default:
			fmt.Fprintf(w, `{"allow":%t,"rule":"words"}`, !strings.Contains(q.Text, "bad word"))
		}
	})
	k.Upstream.HandleFunc("/say/{words}", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		z := gzip.NewWriter(w)
		fmt.Fprint(z, strings.TrimPrefix(r.URL.Path, "/say/"), " ", Token)
		z.Close()
	})
	requireChecks(k, "shop", "{url: '"+rails.URL+"/check', secret: rails-key}")
	a := k.Run("bot", "shop:read", "shop:write", "blog:read")
	a.Get("/docs/a").Want(problem.Unavailable, "rails-key has not been set")
	Check(k.SetSecret("alice", "rails-key", "rails-key"))

	if r := a.Get("/say/hello").WantOK(); !strings.HasPrefix(r.Text, "hello ***") {
		t.Errorf("got %q", r.Text)
	}
	a.Get("https://blog.test/a?q=bad+word").WantOK()
	a.Get("/docs/a?q=bad+word").Want(problem.Constraint, "blocked the request")
	a.Post("/docs/a", jsonType, `{"q":["bad\u0020word"]}`).Want(problem.Constraint, "blocked the request")
	a.Post("/docs/a", "text/plain", "vague").Want(problem.Constraint, "gave no verdict")
	a.Post("/docs/a", "text/plain", "x", "Content-Encoding: gzip").Want(problem.BadRequest, "compressed")
	a.Get("/say/bad%20word").Want(problem.Constraint, "blocked the reply")
	k.Edit(policy.CatalogFile, "rails-key}", "rails-key, timeout: 1s}")
	a.Post("/docs/a", "text/plain", "slow").Want(problem.Constraint, "did not answer in time")

	var results []string
	for _, e := range k.Entries() {
		for _, v := range e.Verdicts {
			results = append(results, e.Type[:3]+" "+v.Result)
		}
	}
	if got := strings.Join(results, ", "); len(k.Upstream.Seen()) != 3 ||
		got != "req passed, rep passed, req blocked, req blocked, req failed, req passed, rep blocked, req timeout" {
		t.Errorf("the tool got %d requests, and the verdicts are %s", len(k.Upstream.Seen()), got)
	}
}

func TestEachConstraintGetsAVerdictOfItsOwn(t *testing.T) {
	t.Parallel()
	k, rails := New(t), NewUpstream(t)
	rails.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"allow":%t}`, !strings.Contains(string(Must(io.ReadAll(r.Body))), `"constraint":"second"`))
	})
	requireChecks(k, "shop", "{url: '"+rails.URL+"/'}")
	k.Edit(policy.CatalogFile, "checkers:", `  - {id: second, kind: legal, text: Again., when: input.tool == "shop", check: {request: rails},
     examples: {denied: [{tool: shop, action: read}], allowed: [{tool: blog, action: read}]}}
checkers:`)
	k.Run("bot", "shop:read").Get("/docs/a").Want(problem.Constraint, "Again.")
}

func TestSecretsAndKeysDoNotLeave(t *testing.T) {
	t.Parallel()
	k := New(t)
	addDesk(k, "")
	const secret = "other_4Hq9Zr27LmXw"
	a, key := k.Run("bot", "blog:read", "blog:write", "desk:*"), strings.SplitAfterN(NewCA().Issue("a.test"), "END CERTIFICATE-----\n", 2)[1]
	post := func(kind, body string) Reply { return a.Post("https://blog.test/a", kind, body) }
	post("text/plain", secret).WantOK()
	post("text/plain", `const header = "-----BEGIN PRIVATE KEY-----"; // and so on`).WantOK()
	Check(k.SetSecret("alice", "other", secret))

	for _, r := range []Reply{
		a.Get("https://blog.test/" + secret), a.Get("https://blog.test/a?q=" + url.QueryEscape(Token)), a.Get("https://blog.test/a", "X-Note: "+secret),
		post(jsonType, `{"a":"`+base64.StdEncoding.EncodeToString([]byte("x="+secret))+`"}`),
		post("text/plain", strings.Repeat("x", 3<<20-7)+secret),
	} {
		r.Want(problem.Constraint, "one of the stored secrets")
	}
	if r := a.Post(deskURL, jsonType, callOf(secret)); !strings.Contains(r.Text, "one of the stored secrets") {
		t.Errorf("got %s", r.Text)
	}
	if r := a.Post(deskURL, jsonType, callOf(`\u006f`+secret[1:])); !strings.Contains(r.Text, "one of the stored secrets") {
		t.Errorf("got %s", r.Text)
	}
	post("text/plain", key).Want(problem.Constraint, "a private key")
	post(jsonType, string(Must(json.Marshal(key)))).Want(problem.Constraint, "a private key")
	post("application/x-www-form-urlencoded", "k="+url.QueryEscape(key)).Want(problem.Constraint, "a private key")
	for _, seen := range k.Upstream.Seen()[2:] {
		if seen.Body != "" || seen.Method != "POST" {
			t.Errorf("the tool got %.100v", seen)
		}
	}
	if log := Must(os.ReadFile(k.Export() + "/" + ledger.EntriesFile)); strings.Contains(string(log), secret) {
		t.Error("the log has the secret")
	}
	k.Edit(policy.ToolsFile, "    host: blog.test\n", "    host: blog.test\n    private_keys: true\n")
	post("text/plain", key).WantOK()
}
