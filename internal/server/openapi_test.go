package server_test

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"io"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/server/enforce"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// A contract makes calls to a Kit, and holds them to the document that it serves.
type contract struct {
	*Kit
	source     []byte
	doc        *openapi3.T
	operations map[string]*openapi3.Operation // by pattern
	router     http.ServeMux
	succeeded  map[string]bool
}

func newContract(t *testing.T) *contract {
	c := &contract{Kit: New(t), operations: map[string]*openapi3.Operation{}, succeeded: map[string]bool{}}
	reply := Must(http.DefaultClient.Do(NewRequest("GET", c.URL()+"/v1/openapi.yaml", nil, "Connection: close")))
	defer reply.Body.Close()
	c.source = Must(io.ReadAll(reply.Body))
	c.doc = Must(openapi3.NewLoader().LoadFromData(c.source))
	if err := c.doc.Validate(t.Context(), openapi3.EnableSchemaFormatValidation()); err != nil {
		t.Fatal(err)
	}
	for path, item := range c.doc.Paths.Map() {
		for method, op := range item.Operations() {
			c.operations[method+" "+path] = op
			c.router.Handle(method+" "+path, http.NotFoundHandler())
		}
	}
	// Only this copy is closed. That finds a new field even in a reply that has no Go type.
	for name, ref := range c.doc.Components.Schemas {
		switch more := &ref.Value.AdditionalProperties; {
		case more.Has == nil && more.Schema == nil:
			more.Has = new(false)
		case more.Has != nil && !*more.Has:
			t.Errorf("the schema %s would have clients refuse a new field", name)
		}
	}
	return c
}

func takes(op *openapi3.Operation, scheme string) bool {
	return op.Security != nil && slices.ContainsFunc(*op.Security, func(r openapi3.SecurityRequirement) bool {
		_, ok := r[scheme]
		return ok
	})
}

// statementOf returns the kind that op takes, and the name of its body's schema.
func statementOf(op *openapi3.Operation) (kind, schema string) {
	var x struct {
		Kind string `json:"kind"`
		Body struct {
			Ref string `json:"$ref"`
		} `json:"body"`
	}
	Check(json.Unmarshal(Must(json.Marshal(op.Extensions["x-statement"])), &x))
	return x.Kind, strings.TrimPrefix(x.Body.Ref, "#/components/schemas/")
}

func (c *contract) validateJSON(what string, schema *openapi3.SchemaRef, b []byte) {
	c.T.Helper()
	var v any
	Check(json.Unmarshal(b, &v))
	if err := schema.Value.VisitJSON(v, openapi3.EnableFormatValidation()); err != nil {
		c.T.Errorf("%s: %v", what, err)
	}
}

func (c *contract) validateBody(what string, content openapi3.Content, contentType string, body []byte) {
	c.T.Helper()
	mediaType, _, _ := mime.ParseMediaType(contentType) // without a body there is none
	switch described := content[mediaType]; {
	case len(content) == 0 && len(body) == 0:
	case described == nil || len(body) == 0:
		c.T.Errorf("%s has %d bytes of %q, which the document does not describe", what, len(body), contentType)
	case mediaType == "application/jsonl":
		for line := range bytes.Lines(body) {
			c.validateJSON(what, described.Schema, line)
		}
	case strings.HasSuffix(mediaType, "json"):
		c.validateJSON(what, described.Schema, body)
	case mediaType == "application/x-www-form-urlencoded":
		form := map[string]string{}
		for name, values := range Must(url.ParseQuery(string(body))) {
			form[name] = values[0]
		}
		c.validateJSON(what, described.Schema, Must(json.Marshal(form)))
	}
}

func (c *contract) validateRequest(pattern string, req *http.Request, body string) {
	c.T.Helper()
	op, schemas := c.operations[pattern], c.doc.Components.Schemas
	for name := range req.URL.Query() {
		if op.Parameters.GetByInAndName("query", name) == nil {
			c.T.Errorf("%s lacks the parameter %s", pattern, name)
		}
	}
	switch described := op.RequestBody; {
	case described == nil && body != "":
		c.T.Errorf("%s lacks its request's body", pattern)
	case described != nil && (described.Value.Required || body != ""):
		c.validateBody("the request of "+pattern, described.Value.Content, req.Header.Get("Content-Type"), []byte(body))
	}
	if so, err := api.ParseAuthorization(req.Header.Get("Authorization")); err == nil {
		statement := new(signoff.Statement[json.RawMessage])
		Check(json.Unmarshal([]byte(so.Statement), statement))
		kind, schema := statementOf(op)
		if kind != statement.Kind || schemas[schema] == nil {
			c.T.Fatalf("%s takes a statement of the kind %q, and the document says %q with the schema %q", pattern, statement.Kind, kind, schema)
		}
		c.validateJSON("the sign-off of "+pattern, schemas["SignOff"], Must(codec.Marshal(so)))
		c.validateJSON("the statement of "+pattern, schemas["Statement"], []byte(so.Statement))
		c.validateJSON("the statement's body of "+pattern, schemas[schema], statement.Body)
	}
}

// send makes a call such as "GET /healthz", and returns the body of its reply.
func (c *contract) send(want int, call, body string, headers ...string) []byte {
	c.T.Helper()
	method, uri, _ := strings.Cut(call, " ")
	req := NewRequest(method, c.URL()+uri, strings.NewReader(body), append(headers, "Connection: close")...)
	_, pattern := c.router.Handler(req)
	op := c.operations[pattern]
	if op == nil {
		c.T.Fatalf("the document lacks %s", call)
	}
	reply := Must(http.DefaultClient.Do(req))
	defer reply.Body.Close()
	var got []byte
	if reply.StatusCode == http.StatusSwitchingProtocols {
		got = nil // what follows is no body
	} else if endless := req.URL.Query().Has("follow") || strings.HasSuffix(uri, "/watch"); endless {
		got = Must(bufio.NewReader(reply.Body).ReadBytes('\n'))
	} else {
		got = Must(io.ReadAll(reply.Body))
	}
	if reply.StatusCode != want {
		c.T.Fatalf("%s got %d %s, want %d", call, reply.StatusCode, got, want)
	}
	described := op.Responses.Status(want)
	if want < http.StatusBadRequest {
		c.succeeded[pattern] = true
		c.validateRequest(pattern, req, body)
	} else if described == nil {
		described = op.Responses.Default()
	}
	if described == nil {
		c.T.Fatalf("%s lacks the status %d", pattern, want)
	}
	c.validateBody("the reply to "+call, described.Value.Content, reply.Header.Get("Content-Type"), got)
	return got
}

// signed is send with a person's sign-off, and whatever goes with it.
func (c *contract) signed(want int, person, call string, statement signoff.Body, with any) []byte {
	c.T.Helper()
	authorization := "Authorization: " + Must(api.Authorization(Must(c.As(person).Sign(statement))))
	if with == nil {
		return c.send(want, call, "", authorization)
	}
	return c.send(want, call, string(Must(codec.Marshal(with))), authorization, "Content-Type: "+jsonType)
}

func (c *contract) read(want int, person, uri string) []byte {
	c.T.Helper()
	return c.signed(want, person, "GET "+uri, api.Call{URI: uri}, nil)
}

func (c *contract) change(path string, statement signoff.Body, with any) {
	c.T.Helper()
	c.signed(http.StatusOK, "alice", "POST "+path, statement, with)
}

func TestOpenAPIHasExactlyTheRoutes(t *testing.T) {
	t.Parallel()
	c := newContract(t)
	patterns := c.Server.Patterns()
	for _, pattern := range patterns {
		if c.operations[pattern] == nil && pattern != "/" { // that one refuses what is no route
			t.Errorf("openapi.yaml lacks %s", pattern)
		}
	}
	for pattern := range c.operations {
		if !slices.Contains(patterns, pattern) {
			t.Errorf("openapi.yaml has %s, which is no route", pattern)
		}
	}
}

func TestOpenAPISaysWhatNeedsASignOff(t *testing.T) {
	t.Parallel()
	c := newContract(t)
	for pattern, op := range c.operations {
		call := strings.ReplaceAll(pattern, "{index}", "0")
		kind, _ := statementOf(op)
		if op.Security == nil || takes(op, "SignOff") != (kind != "") || takes(op, "Bearer") != (kind == api.Call{}.Kind()) {
			t.Errorf("the security of %s does not fit its statement of the kind %q", pattern, kind)
		}
		if takes(op, "SignOff") {
			c.send(http.StatusUnauthorized, call, "")
			c.send(http.StatusUnauthorized, call, "", "Authorization: Bearer unknown")
			c.signed(http.StatusUnauthorized, "stranger", call, api.Call{URI: "/"}, nil)
		}
	}
}

func TestOpenAPIDescribesRealCalls(t *testing.T) {
	t.Parallel()
	c := newContract(t)
	for _, path := range []string{"/healthz", "/readyz", "/metrics", "/v1/openapi.yaml", "/v1/checkpoint"} {
		c.send(http.StatusOK, "GET "+path, "")
	}
	upgrade := []string{"Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA=="}
	c.send(http.StatusSwitchingProtocols, "GET /v1/channel", "", upgrade...)
	c.send(http.StatusForbidden, "GET /v1/channel", "", append(upgrade, "Origin: "+c.URL())...)
	c.send(http.StatusBadRequest, "GET /v1/channel", "")
	c.callAboutPolicy()
	c.callAboutRuns()
	c.callAboutAgents()
	c.callAboutIdP()
	c.callAsEnforcer()
	for _, pattern := range slices.Sorted(maps.Keys(c.operations)) {
		if !c.succeeded[pattern] {
			t.Errorf("this test makes no successful call of %s", pattern)
		}
	}
}

func (c *contract) callAboutPolicy() {
	active, files := c.As("alice").Server.Policy, c.Draft(policy.CatalogFile, "", "watch: {denials: {over: 1, within: 1h, response: alert}}\n")
	c.change("/v1/renewals", api.Renewal{Policy: active.Hash}, nil)
	c.change("/v1/policy", (&policy.Version{Number: active.Version, Hash: active.Hash}).Next(files), api.SignedPolicy{Files: files})
	c.Files = files
	value := api.SecretValue{Salt: "salt", Value: Token}
	c.change("/v1/secrets", api.Secret{Name: "shop-token", Commitment: value.Commitment()}, value)
	tree := Must(checkpoint.TreeOf(Must(c.As("alice").LogState(c.T.Context(), api.Seen{}))))
	c.change("/v1/restorations", api.Restoration{Size: tree.N, Root: tree.Hash, Reason: "a drill"}, nil)
	c.send(http.StatusOK, "GET /v1/checkpoint?"+api.Seen{Size: 1}.Query(), "")
	c.read(http.StatusOK, "bob", "/v1/policy")
	c.read(http.StatusOK, "carol", "/v1/conformance?profile=ockam")

	c.signed(http.StatusConflict, "alice", "POST /v1/renewals", api.Renewal{Policy: active.Hash}, nil)
	c.signed(http.StatusBadRequest, "alice", "POST /v1/renewals", api.Logout{}, nil)
	c.read(http.StatusForbidden, "bob", "/v1/conformance")
}

// callAboutRuns reads while there is a run with a sub-agent, a finding and a held request.
func (c *contract) callAboutRuns() {
	a := c.RunUnder("alice", time.Hour, grant.Terms{Agent: "bot", Scope: Scopes("shop:read /docs/**", "shop:pay"), Purpose: "the rent",
		Limits: grant.Limits{Uses: 100, Rate: grant.Rate{Calls: 100, Per: time.Minute}}})
	a.Sub("reader", "shop:read /docs/**").Get("/docs/a").WantOK()
	for _, path := range []string{"/admin", "/private"} {
		a.Get(path).Want(problem.OutOfScope, "")
	}
	finding := c.Await(entry.FindingRaised)
	ctx, cancel := context.WithCancel(c.T.Context())
	defer cancel()
	paid := pay(ctx, a, 60)
	held := awaitApproval(c.Kit, 1)
	entry := "/v1/log/" + strconv.FormatInt(held.Entry, 10)
	filter := ledger.Filter{Agent: "bot", Person: "alice", Tool: "shop", Outcome: "held", Since: c.Now().Add(-time.Hour), Until: c.Now().Add(time.Hour)}
	for _, uri := range []string{
		"/v1/status", "/v1/agents", "/v1/agents?name=bot", "/v1/approvals", "/v1/approvals?id=" + held.ID, "/v1/approvals/watch",
		"/v1/definitions?tool=shop&run=" + a.ID(), "/v1/log", "/v1/log?last=1&follow", "/v1/log?" + filter.Query().Encode(),
		"/v1/log/export", entry + "/story", entry + "/proof",
	} {
		c.read(http.StatusOK, "alice", uri)
	}
	c.change("/v1/answers", yes(held), nil)
	(<-paid).WantOK()
	c.change("/v1/clearances", api.Clearance{Agent: "bot", Finding: finding.Index, Reason: "a test"}, nil)

	Must(c.Grant("alice", "idle", "", time.Hour, "shop:read"))
	draft := c.Draft(policy.MatrixFile, `["*:read"]`, `["blog:read"]`)
	uri := "/v1/policy/preview?draft=" + codec.Hash(draft.Sums())
	c.change(uri, api.Call{URI: uri}, api.SignedPolicy{Files: draft})

	draft = c.Draft(policy.ToolsFile, "", "  local: {kind: mcp, command: [/bin/sh]}\n")
	uri = "/v1/policy/code?tool=local&draft=" + codec.Hash(draft.Sums())
	c.change(uri, api.Call{URI: uri}, api.SignedPolicy{Files: draft})

	c.read(http.StatusNotFound, "alice", "/v1/agents?name=nobody")
	c.read(http.StatusBadRequest, "alice", "/v1/log?last=some")
	c.read(http.StatusForbidden, "bob", "/v1/log/export")
}

func (c *contract) callAboutAgents() {
	id, expires := c.Identity("worker"), c.Now().UTC().Add(30*time.Minute)
	c.change("/v1/grants", grant.Terms{Agent: "worker", Identifier: id.Identifier(), Scope: Scopes("shop:read"), Expires: expires},
		api.Enrolment{History: keys.FormatHistory(id.History())})
	c.change("/v1/invitations", api.Invitation{Agent: "guest", Secret: codec.Hash([]byte("secret")), Expires: expires}, nil)
	c.change("/v1/vouchings", api.Vouching{Agent: "worker", Key: keys.Fingerprint(id.History()), Holder: "awskms"}, nil)
	c.change("/v1/reviews", api.Review{Agent: "worker", Identifier: id.Identifier().String(), Owner: "bob"}, nil)
	c.change("/v1/revocations", api.Revocation{Agent: "worker", Reason: "a test"}, nil)
	c.read(http.StatusOK, "alice", "/v1/agents?name=worker")
	c.change("/v1/reinstatements", api.Reinstatement{Agent: "worker"}, nil)
	c.change("/v1/retirements", api.Retirement{Agent: "worker", Identifier: id.Identifier().String()}, nil)
}

func (c *contract) callAboutIdP() {
	wellKnown := []string{oauth.OpenID, oauth.RFC8414, api.KeySetPath}
	for _, path := range wellKnown {
		c.send(http.StatusNotFound, "GET "+path, "")
	}
	o := c.Okta("apps: {portal: {secret: portal}}")
	c.Edit(policy.ToolsFile, "tools:", "issuer: "+fake.Issuer+"\ntools:")
	Check(c.SetSecret("alice", "portal", "portal-secret-0123"))
	for _, path := range append(wellKnown, "/v1/server") {
		c.send(http.StatusOK, "GET "+path, "")
	}
	c.change("/v1/subscriptions", api.Subscription{}, nil)
	dana := o.Add("dana@acme.test", "Engineering")
	c.Through("dana", o, dana)
	c.signed(http.StatusOK, "dana", "POST /v1/logins", api.Login{Key: c.Signer("dana").Key.Public}, api.Offline{})

	const formType = "Content-Type: application/x-www-form-urlencoded"
	form := url.Values{"grant_type": {oauth.JWTBearer}, "client_id": {"portal"}, "client_secret": {"portal-secret-0123"},
		"assertion": {o.Token("oauth-id-jag+jwt", map[string]any{"sub": dana.ID, "aud": PublicURL, "client_id": "portal"})}}
	var token fake.Claims
	Check(json.Unmarshal(c.send(http.StatusOK, "POST /oauth/token", form.Encode(), formType), &token))
	c.send(http.StatusOK, "GET /v1/agents", "", "Authorization: Bearer "+token.Text("access_token"))
	c.send(http.StatusUnauthorized, "POST /oauth/token", "", formType)
	c.signed(http.StatusOK, "alice", "POST /v1/signins", api.SignIn{Secret: codec.Hash(nil)}, nil)
	c.signed(http.StatusOK, "dana", "POST /v1/logouts", api.Logout{}, nil)

	const eventType = "Content-Type: application/secevent+jwt"
	c.send(http.StatusAccepted, "POST "+idp.SignalsPath, o.Event(PublicURL, "session-revoked", dana), eventType)
	c.send(http.StatusBadRequest, "POST "+idp.SignalsPath, "no token", eventType)
	const subject = `{"sub_id": {"format": "email", "email": "dana@acme.test"}}`
	logout := o.Token("global-token-revocation+jwt", map[string]any{"sub": fake.LoginClient, "aud": PublicURL + idp.LogoutPath})
	c.send(http.StatusNoContent, "POST "+idp.LogoutPath, subject, "Content-Type: "+jsonType, "Authorization: Bearer "+logout)
	c.send(http.StatusUnauthorized, "POST "+idp.LogoutPath, subject, "Content-Type: "+jsonType)
}

func (c *contract) callAsEnforcer() {
	c.Enforce()
	h := c.Run("holder", "shop:read").Holder()
	did := "/agents/" + h.Admission().Identifier.String() + "/did.json"
	for _, path := range []string{oauth.RFC8414, enforce.AuthZENPath, enforce.ResourcePath + "/shop", did} {
		c.send(http.StatusOK, "GET "+path, "")
	}
	form, headers := h.ExchangeForm(h.Credential(), "shop")
	c.send(http.StatusOK, "POST /oauth/token", form, headers...)
	const target, secret = "https://shop.test/docs/a", "Authorization: Bearer " + EnforcerSecret
	lease := h.Lease()
	c.send(http.StatusOK, "GET /v1/forward-auth?length=0", "", "Behalf-Enforcer: "+EnforcerSecret, "Authorization: DPoP "+lease, "DPoP: "+h.Prove("GET", target, lease),
		"X-Forwarded-Method: GET", "X-Forwarded-Host: shop.test", "X-Forwarded-Uri: /docs/a")
	c.send(http.StatusOK, "POST "+enforce.EvaluationPath, `{"subject": {"type": "agent", "id": "holder"}, "action": {"name": "GET"}, "resource": {"type": "url", "id": "`+target+`"}}`,
		secret, "Content-Type: "+jsonType)
	c.send(http.StatusBadRequest, "POST "+enforce.EvaluationPath, "{}", secret)
	for _, want := range []string{`"active":true`, `"active":false`} {
		if got := c.send(http.StatusOK, "POST "+enforce.IntrospectionPath, "token="+lease, secret, headers[0]); !bytes.Contains(got, []byte(want)) {
			c.T.Errorf("got %s, want %s", got, want)
		}
		Check(c.Do("alice", api.Revocation{Agent: "holder"}))
	}
	c.send(http.StatusNotFound, "GET "+did, "")
}
