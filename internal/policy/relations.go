package policy

import (
	"context"
	"errors"
	"maps"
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
)

const (
	// maxCachedChecks bounds the cache of one policy version.
	maxCachedChecks = 1 << 17
	// tuplesPerWrite is OpenFGA's limit.
	tuplesPerWrite = 100
)

// relations is the content of that file.
type relations struct {
	file     fields
	objects  map[string][]objectRule // by tool
	hasRoles bool                    // the model has role#member
	embedded *embedded               // nil if the store is remote
}

// embedded is an OpenFGA server that holds one version's tuples. Those never change, so
// neither does an answer.
type embedded struct {
	server       *server.Server
	store, model string

	mu    sync.RWMutex
	cache map[string]bool
}

type tuple struct {
	node node
	key  *fga.TupleKey
}

func (r *reader) relations(p *Policy) *relations {
	if _, ok := r.files[RelationsFile]; !ok {
		return nil
	}
	f := r.open(RelationsFile).fields("name", "model", "tuples", "remote", "objects")
	rel := &relations{file: f, objects: readObjectRules(f.get("objects"), p)}
	if remote := f.filled("remote"); remote.present() {
		f.without("the store is remote", "model", "tuples")
		p.Store, rel.hasRoles = readRemoteStore(remote)
	}
	return rel
}

// embed starts a server for the file's own model and tuples, if it has those.
func (rel *relations) embed(p *Policy) {
	if rel == nil || p.Store != nil {
		return
	}
	source := rel.file.need("model")
	model := readModel(source)
	tuples := readTuples(rel.file, p)
	if model == nil {
		return
	}
	var err error
	if rel.embedded, err = newEmbedded(model); err != nil {
		source.fail("invalid model: %s", status.Convert(err).Message())
		return
	}
	rel.hasRoles = defines(model, "role", "member")
	for batch := range slices.Chunk(tuples, tuplesPerWrite) {
		if rel.embedded.write(batch...) == nil {
			continue
		}
		for _, t := range batch { // to find which
			if err := rel.embedded.write(t); err != nil {
				t.node.fail("%s", status.Convert(err).Message())
			}
		}
	}
	if _, err := rel.embedded.related(Edge{"person:x", "user", "tool:x"}, []Edge{{"person:x", "member", "role:x"}}); rel.hasRoles && err != nil {
		source.fail("a person must be able to be a member of a role: %v", err)
	}
	rel.checkObjects(model)
}

// checkObjects finds the rules of objects that name what the model lacks.
func (rel *relations) checkObjects(model *fga.AuthorizationModel) {
	for _, rules := range rel.objects {
		for _, rule := range rules {
			typ, _, _ := strings.Cut(rule.object, ":")
			for _, relation := range slices.AppendSeq(slices.Collect(maps.Values(rule.person)), maps.Values(rule.agent)) {
				if !defines(model, typ, relation) {
					rel.file.get("objects").fail("the model has no type %s with the relation %s", typ, relation)
				}
			}
		}
	}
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

func readTuples(f fields, p *Policy) (tuples []tuple) {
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
				kind == "person" && p.People.Named(name) == nil && p.IdP == nil || kind == "role" && !p.hasRole(name)) {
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

func newEmbedded(model *fga.AuthorizationModel) (*embedded, error) {
	s, err := server.NewServerWithOpts(server.WithDatastore(memory.New()))
	if err != nil {
		return nil, err
	}
	rel := &embedded{server: s, cache: map[string]bool{}}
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

func (rel *embedded) write(tuples ...tuple) error {
	writes := new(fga.WriteRequestWrites)
	for _, t := range tuples {
		writes.TupleKeys = append(writes.TupleKeys, t.key)
	}
	_, err := rel.server.Write(context.Background(), &fga.WriteRequest{StoreId: rel.store, AuthorizationModelId: rel.model, Writes: writes})
	return err
}

func (rel *embedded) related(e Edge, roles []Edge) (bool, error) {
	question := Question(e, roles)
	rel.mu.RLock()
	related, cached := rel.cache[question]
	rel.mu.RUnlock()
	if cached {
		return related, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), evalTimeout)
	defer cancel()
	given := new(fga.ContextualTupleKeys)
	for _, role := range roles {
		given.TupleKeys = append(given.TupleKeys, &fga.TupleKey{User: role.User, Relation: role.Relation, Object: role.Object})
	}
	reply, err := rel.server.Check(ctx, &fga.CheckRequest{StoreId: rel.store, AuthorizationModelId: rel.model,
		TupleKey: &fga.CheckRequestTupleKey{User: e.User, Relation: e.Relation, Object: e.Object}, ContextualTuples: given})
	if err != nil {
		return false, errors.New(status.Convert(err).Message())
	}
	rel.mu.Lock()
	defer rel.mu.Unlock()
	if len(rel.cache) >= maxCachedChecks {
		clear(rel.cache)
	}
	rel.cache[question] = reply.GetAllowed()
	return reply.GetAllowed(), nil
}
