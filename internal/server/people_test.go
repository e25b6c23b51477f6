package server_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/client"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func TestASignOffServesOnce(t *testing.T) {
	t.Parallel()
	k := New(t)
	get := func(uri string, so *signoff.SignOff) error {
		return client.Call(t.Context(), &http.Transport{DisableKeepAlives: true}, client.Request{Method: "GET", URL: k.URL() + uri, SignOff: so}, new(any))
	}
	sign := func(c *client.Client) *signoff.SignOff { return Must(c.Sign(api.Call{URI: "/v1/agents"})) }
	so := sign(k.As("alice"))
	Check(get("/v1/agents", so))
	WantProblem(t, get("/v1/agents", so), problem.Unauthenticated, "used before")
	k.Stop()
	k.Start()
	WantProblem(t, get("/v1/agents", so), problem.Unauthenticated, "used before")

	alice := k.As("alice")
	WantProblem(t, get("/v1/policy", sign(alice)), problem.Unauthenticated, "another call")
	WantProblem(t, errOf(alice.Submit(t.Context(), "renewal", sign(alice), nil)), problem.BadRequest, `kind "call"`)
	so = sign(alice)
	so.Statement = strings.Replace(so.Statement, "agents", "policy", 1)
	WantProblem(t, get("/v1/policy", so), problem.Unauthenticated, "does not match")
	elsewhere := Must(alice.Signer.SignBody(k.Identity("x").Identifier(), k.Now(), api.Call{URI: "/v1/agents"}))
	WantProblem(t, get("/v1/agents", elsewhere), problem.Unauthenticated, "another server")

	for skew, words := range map[time.Duration]string{20 * time.Second: "", -20 * time.Second: "", 10 * time.Minute: "10m ahead", -10 * time.Minute: "10m ago"} {
		alice.Now = func() time.Time { return k.Now().Add(skew + 250*time.Millisecond) }
		if err := get("/v1/agents", sign(alice)); words == "" {
			Check(err)
		} else {
			WantProblem(t, err, problem.Unauthenticated, strings.TrimPrefix(words, "10m"))
		}
	}
}

func TestPolicyVersionsChain(t *testing.T) {
	t.Parallel()
	k := New(t)
	first, original := k.As("alice").Server.Policy, k.Files
	WantProblem(t, k.Sign("bob", k.Draft(policy.PeopleFile, "[developer]", "[owner]")), problem.Forbidden, "only an owner")
	WantProblem(t, k.Sign("alice", k.Draft(policy.PeopleFile, "[owner]", "[]")), problem.BadRequest, "nobody could sign the next version")
	WantProblem(t, k.Sign("alice", k.Draft(policy.CatalogFile, "total: 501", "total: 5")), problem.BadRequest, "allows this denied example")
	k.Edit(policy.MatrixFile, "", "# second\n")

	submit := func(m api.Manifest, files policy.Files) error {
		return errOf(k.As("alice").Change(t.Context(), m, api.SignedPolicy{Files: files}))
	}
	second := k.As("alice").Server.Policy
	for _, m := range []api.Manifest{{Version: 1}, {Version: 2, Previous: first.Hash}, {Version: 3, Previous: first.Hash}, {Version: 4, Previous: second.Hash}} {
		m.Files, m.Owners = original.Hashes(), Must(policy.Read(original)).OwnerKeys()
		WantProblem(t, submit(m, original), problem.Conflict, "not signed on top of the active version")
	}
	WantProblem(t, submit(api.Manifest{Version: 3, Previous: second.Hash, Files: k.Files.Hashes()}, original), problem.BadRequest, "not those that were signed")
	WantProblem(t, k.Do("alice", api.Renewal{Policy: first.Hash}), problem.Conflict, "not of the active version")
	if refused := k.Entries(entry.SignOffRefused); len(refused) != 9 || refused[0].Person != "bob" {
		t.Errorf("%d refusals are recorded", len(refused))
	}
}

func TestRolesLimitCalls(t *testing.T) {
	t.Parallel()
	k := New(t)
	alices, bobs := k.Run("alices", "shop:read"), k.RunFor("bob", "bobs", time.Hour, "shop:read")
	alices.Get("/docs/alice").WantOK()
	bobs.Get("/docs/bob").WantOK()
	for person, seesAll := range map[string]bool{"alice": true, "carol": true, "bob": false} {
		var agents []api.Agent
		Check(k.As(person).Get(t.Context(), "/v1/agents", &agents))
		body := Must(k.As(person).Stream(t.Context(), "/v1/log"))
		list := string(Must(io.ReadAll(body)))
		export, err := k.As(person).Stream(t.Context(), "/v1/log/export")
		if err == nil {
			export.Close()
		}
		if (len(agents) == 2) != seesAll || strings.Contains(list, "/docs/alice") != seesAll || !strings.Contains(list, "/docs/bob") || (err == nil) != seesAll {
			t.Errorf("%s sees %d agents, exports with %v, and lists %s", person, len(agents), err, list)
		}
	}
	for _, r := range []api.Revocation{{Agent: "alices"}, {Grant: alices.Grant}, {Person: "alice"}} {
		WantProblem(t, k.Do("bob", r), problem.Forbidden, "only an owner")
		WantProblem(t, k.Do("carol", r), problem.Forbidden, "only an owner")
	}
	WantProblem(t, k.Do("alice", api.Revocation{Agent: "bobs", Person: "bob"}), problem.BadRequest, "one agent")
	WantProblem(t, k.Do("alice", api.Revocation{Agent: "nobody"}), problem.NotFound, "agent list")
	Check(k.Do("bob", api.Revocation{Agent: "bobs"}))
	Check(k.Do("bob", api.Reinstatement{Agent: "bobs"}))

	// A name cannot be taken over, and an identity cannot take a second one.
	enrol := func(name, identity string) error {
		id := k.Identity(identity)
		terms := grant.Terms{Agent: name, Identifier: id.Identifier(), Scope: scope.Set{Must(scope.Parse("shop:read"))}, Expires: k.Now().Add(time.Hour)}
		return errOf(k.As("bob").Change(t.Context(), terms, api.Enrolment{History: keys.FormatHistory(id.History())}))
	}
	WantProblem(t, enrol("alices", "impostor"), problem.Conflict, "another identity")
	WantProblem(t, enrol("alias", "alices"), problem.Conflict, "already enrolled as alices")
}
