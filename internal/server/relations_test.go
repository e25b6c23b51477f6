package server_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	openfga "github.com/openfga/api/proto/openfga/v1"
	"github.com/openfga/language/pkg/go/transformer"
	fgaserver "github.com/openfga/openfga/pkg/server"
	"github.com/openfga/openfga/pkg/storage/memory"

	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

const documents = `model
  schema 1.1
type person
type agent
type role
  relations
    define member: [person]
type tool
  relations
    define user: [role#member]
    define actor: [agent:*]
type document
  relations
    define viewer: [person]
    define editor: [person]
`

const documentRules = `objects:
  - {tool: shop, match: /health}
  - {tool: shop, match: "/docs/{id}/**", object: "document:{id}", person: {read: viewer, write: editor}}
`

func documentTuples() []*openfga.TupleKey {
	return []*openfga.TupleKey{{User: "role:owner#member", Relation: "user", Object: "tool:shop"}, {User: "agent:*", Relation: "actor", Object: "tool:shop"},
		{User: "person:alice", Relation: "viewer", Object: "document:plan"}}
}

func checkDocuments(k *Kit) *Agent {
	a := k.Run("bot", "shop:*")
	a.Get("/health").WantOK()
	a.Get("/docs/plan/page/1").WantOK()
	a.Get("/docs/wages/page/1").Want(problem.NoRelation, `person alice lacks the relation "viewer" to the document wages`)
	a.Post("/docs/plan/page", jsonType, "{}").Want(problem.NoRelation, `"editor"`)
	a.Do(NewRequest("DELETE", "/docs/plan/page", nil)).Want(problem.NoRelation, "allows the action delete")
	a.Get("/Docs/wages/page").Want(problem.NoRelation, "no rule of objects")
	a.Get("/docs/plan%23viewer/page").Want(problem.NoRelation, "cannot be the name")
	k.RunFor("bob", "other", time.Hour, "shop:read").Get("/health").Want(problem.NoRelation, "to the tool shop")
	return a
}

func TestObjectsInThePolicysOwnStore(t *testing.T) {
	t.Parallel()
	k, file := New(t), fmt.Sprintf("model: %q\n%stuples:\n", documents, documentRules)
	for _, tuple := range documentTuples() {
		file += fmt.Sprintf("  - {user: %q, relation: %s, object: %q}\n", tuple.GetUser(), tuple.GetRelation(), tuple.GetObject())
	}
	k.Edit(policy.RelationsFile, "", file)
	checkDocuments(k)
}

// The store is OpenFGA's own server. Only the login before it is a fake, of Okta FGA's.
func TestARemoteStoreOfRelations(t *testing.T) {
	t.Parallel()
	ctx, k, model := t.Context(), New(t), Must(transformer.TransformDSLToProto(documents))
	s, routes, remote := Must(fgaserver.NewServerWithOpts(fgaserver.WithDatastore(memory.New()))), runtime.NewServeMux(), NewUpstream(t)
	t.Cleanup(s.Close)
	Check(openfga.RegisterOpenFGAServiceHandlerServer(ctx, routes, s))
	id := Must(s.CreateStore(ctx, &openfga.CreateStoreRequest{Name: "acme"})).GetId()
	Must(s.WriteAuthorizationModel(ctx, &openfga.WriteAuthorizationModelRequest{StoreId: id, SchemaVersion: "1.1", TypeDefinitions: model.GetTypeDefinitions()}))
	Must(s.Write(ctx, &openfga.WriteRequest{StoreId: id, Writes: &openfga.WriteRequestWrites{TupleKeys: documentTuples()}}))
	remote.HandleFunc("POST /token", func(w http.ResponseWriter, r *http.Request) {
		if r.ParseForm(); r.PostForm.Encode() == "audience=fga&client_id=behalf&client_secret=fga-secret&grant_type=client_credentials" {
			fmt.Fprint(w, `{"access_token": "fga-token", "expires_in": 86400}`)
		}
	})
	remote.HandleFunc("/stores/", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") == "Bearer fga-token" {
			routes.ServeHTTP(w, r)
		}
	})
	k.Edit(policy.RelationsFile, "", fmt.Sprintf("%sremote: {url: '%s', store: %s, roles: true,\n"+
		"  credential: {token_url: '%[2]s/token', client_id: behalf, audience: fga, secret: fga}}\n", documentRules, remote.URL, id))
	k.Run("bot", "shop:read").Get("/health").Want(problem.Unavailable, "the secret fga has not been set")
	Check(k.SetSecret("alice", "fga", "fga-secret"))
	a := checkDocuments(k)
	if e := k.Entries(entry.RequestAllowed)[1]; len(e.Relations) != 3 || e.Relations[2] != (policy.Answer{Edge: policy.Edge{User: "person:alice", Relation: "viewer", Object: "document:plan"}, Allowed: true}) {
		t.Errorf("the log has %+v", e.Relations)
	}

	Must(s.Write(ctx, &openfga.WriteRequest{StoreId: id, Deletes: &openfga.WriteRequestDeletes{TupleKeys: []*openfga.TupleKeyWithoutCondition{
		{User: "person:alice", Relation: "viewer", Object: "document:plan"}}}}))
	a.Get("/docs/plan/page/1").Want(problem.NoRelation, "viewer")
	k.Edit(policy.RelationsFile, "roles: true", "roles: true, cache: 5m")
	a.Get("/health").WantOK()
	remote.Close()
	a.Get("/health").WantOK()
	a.Get("/docs/plan/page/1").Want(problem.Unavailable, "gave no answer")
}
