package policy

import (
	"context"
	"errors"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"

	fga "github.com/openfga/api/proto/openfga/v1"
	"github.com/openfga/language/pkg/go/transformer"
	"github.com/openfga/openfga/pkg/server"
	"github.com/openfga/openfga/pkg/storage/memory"
	"google.golang.org/grpc/status"

	"github.com/behalf-iam/behalf/internal/problem"
)

const (
	// maxCachedChecks bounds the cache of one policy version.
	maxCachedChecks = 1 << 17
	// tuplesPerWrite is OpenFGA's limit.
	tuplesPerWrite = 100
)

// relations is an embedded OpenFGA server that holds one version's tuples.
// Those never change, so neither does an answer.
type relations struct {
	server       *server.Server
	store, model string

	mu    sync.RWMutex
	cache map[edge]bool
}

type edge struct{ userType, user, relation, tool string }

type tuple struct {
	node node
	key  *fga.TupleKey
}

func (r *reader) relations(p *Policy) *relations {
	if _, ok := r.files[RelationsFile]; !ok {
		return nil
	}
	f := r.open(RelationsFile).fields("name", "model", "tuples")
	source := f.need("model")
	model := readModel(source)
	tuples := readTuples(f, model, p)
	if model == nil {
		return nil
	}
	rel, err := newRelations(model)
	if err != nil {
		source.fail("invalid model: %s", status.Convert(err).Message())
		return nil
	}
	for batch := range slices.Chunk(tuples, tuplesPerWrite) {
		if rel.write(batch...) == nil {
			continue
		}
		for _, t := range batch { // to find which
			if err := rel.write(t); err != nil {
				t.node.fail("%s", status.Convert(err).Message())
			}
		}
	}
	return rel
}

func readModel(n node) *fga.AuthorizationModel {
	source := n.string()
	if !n.present() {
		return nil
	}
	model, err := transformer.TransformDSLToProto(source)
	if err != nil {
		cause := err.Error()
		if m := regexp.MustCompile(`line=(\d+), column=\d+: (.*)`).FindStringSubmatch(cause); m != nil {
			row, _ := strconv.Atoi(m[1])
			n.line, cause = n.lineOf(row+1), m[2]
		}
		n.fail("invalid model: %s", cause)
		return nil
	}
	if !defines(model, "tool", "user") || !defines(model, "tool", "actor") {
		n.fail("the model needs a type tool with the relations user and actor")
		return nil
	}
	for _, name := range []string{"person", "agent"} {
		if !defines(model, name, "") {
			n.fail("the model needs a type %s", name)
			return nil
		}
	}
	return model
}

func defines(model *fga.AuthorizationModel, typ, relation string) bool {
	return slices.ContainsFunc(model.GetTypeDefinitions(), func(t *fga.TypeDefinition) bool {
		return t.GetType() == typ && (relation == "" || t.GetRelations()[relation] != nil)
	})
}

func readTuples(f fields, model *fga.AuthorizationModel, p *Policy) (tuples []tuple) {
	seen := map[[3]string]bool{}
	add := func(n node, user, relation, object string) {
		if key := [3]string{user, relation, object}; !seen[key] && !slices.Contains(key[:], "") {
			seen[key] = true
			tuples = append(tuples, tuple{n, &fga.TupleKey{User: user, Relation: relation, Object: object}})
		}
	}
	for _, n := range f.get("tuples").items() {
		n.key = "a tuple"
		t := n.fields("user", "relation", "object")
		add(n, t.need("user").words(), t.need("relation").words(), t.need("object").words())
	}
	warnOfLooseEnds(f.get("tuples"), tuples, p)
	if defines(model, "role", "member") {
		for _, person := range p.People {
			for _, role := range person.Roles {
				add(f.get("model"), "person:"+person.Name, "member", "role:"+role)
			}
		}
	}
	return tuples
}

// warnOfLooseEnds finds tuples about what the policy lacks, and tools that no tuple is about.
func warnOfLooseEnds(list node, tuples []tuple, p *Policy) {
	related := map[string]bool{}
	for _, t := range tuples {
		for _, end := range []string{t.key.GetUser(), t.key.GetObject()} {
			kind, name, _ := strings.Cut(end, ":")
			name, _, _ = strings.Cut(name, "#")
			if related[end] = true; name != "*" && (kind == "tool" && p.Tools.Named(name) == nil ||
				kind == "person" && p.People.Named(name) == nil || kind == "role" && len(p.People.WithRole([]string{name})) == 0) {
				t.node.warn("the policy has no %s %q", kind, name)
			}
		}
	}
	for _, name := range p.Tools.Names() {
		if !related["tool:"+name] {
			list.warn("no tuple is about the tool %s, so every call to it is denied", name)
		}
	}
}

func newRelations(model *fga.AuthorizationModel) (*relations, error) {
	s, err := server.NewServerWithOpts(server.WithDatastore(memory.New()))
	if err != nil {
		return nil, err
	}
	rel := &relations{server: s, cache: map[edge]bool{}}
	// Requests may still be using a version that has been replaced, so only the
	// collector knows when its server can stop.
	runtime.AddCleanup(rel, func(s *server.Server) { go s.Close() }, s)
	store, err := s.CreateStore(context.Background(), &fga.CreateStoreRequest{Name: "behalf"})
	if err != nil {
		return nil, err
	}
	written, err := s.WriteAuthorizationModel(context.Background(), &fga.WriteAuthorizationModelRequest{
		StoreId: store.GetId(), SchemaVersion: model.GetSchemaVersion(),
		TypeDefinitions: model.GetTypeDefinitions(), Conditions: model.GetConditions(),
	})
	rel.store, rel.model = store.GetId(), written.GetAuthorizationModelId()
	return rel, err
}

func (rel *relations) write(tuples ...tuple) error {
	writes := new(fga.WriteRequestWrites)
	for _, t := range tuples {
		writes.TupleKeys = append(writes.TupleKeys, t.key)
	}
	_, err := rel.server.Write(context.Background(), &fga.WriteRequest{StoreId: rel.store, AuthorizationModelId: rel.model, Writes: writes})
	return err
}

// check requires the person to be a user of the tool, and the agent an actor.
func (rel *relations) check(in *Input) *problem.Problem {
	if rel == nil {
		return nil
	}
	for _, e := range [...]edge{{"person", in.Person, "user", in.Tool}, {"agent", in.Agent, "actor", in.Tool}} {
		if related, err := rel.related(e); err != nil {
			return problem.New(problem.NoRelation, "the relations could not be evaluated: %v", err).Try("ask an owner to check %s", RelationsFile)
		} else if !related {
			return problem.New(problem.NoRelation, "%s %s lacks the relation %q to the tool %s", e.userType, e.user, e.relation, e.tool).
				Try("an owner can add it to %s", RelationsFile)
		}
	}
	return nil
}

func (rel *relations) related(e edge) (bool, error) {
	rel.mu.RLock()
	related, cached := rel.cache[e]
	rel.mu.RUnlock()
	if cached {
		return related, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), evalTimeout)
	defer cancel()
	reply, err := rel.server.Check(ctx, &fga.CheckRequest{StoreId: rel.store, AuthorizationModelId: rel.model,
		TupleKey: &fga.CheckRequestTupleKey{User: e.userType + ":" + e.user, Relation: e.relation, Object: "tool:" + e.tool}})
	if err != nil {
		return false, errors.New(status.Convert(err).Message())
	}
	rel.mu.Lock()
	defer rel.mu.Unlock()
	if len(rel.cache) >= maxCachedChecks {
		clear(rel.cache)
	}
	rel.cache[e] = reply.GetAllowed()
	return reply.GetAllowed(), nil
}
