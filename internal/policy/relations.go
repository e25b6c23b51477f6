package policy

import (
	"errors"
	"maps"
	"slices"
	"strings"
)

// A RelationEngine understands OpenFGA's modelling language.
type RelationEngine interface {
	// ParseModel reads a model. If the row of a mistake is known, the error is a [*ModelError].
	ParseModel(source string) (RelationModel, error)
}

// A ModelError is a mistake in a row of a model. The first row is 1.
type ModelError struct {
	Row   int
	Cause string
}

func (e *ModelError) Error() string { return e.Cause }

// A RelationModel says which types there are, and how they can be related.
type RelationModel interface {
	// Defines reports whether the model has a type with a relation. If relation is empty, the type is enough.
	Defines(typ, relation string) bool
	// NewStore returns a store with no tuples, or says why the model is invalid.
	NewStore() (RelationStore, error)
}

// A RelationStore holds the tuples of one version of the policy, in memory.
type RelationStore interface {
	// Write is called once, before any question. It tells refused of each tuple that the model does not allow.
	Write(tuples []Edge, refused func(index int, cause error))
	// Related is an [AskFunc]. It is safe for concurrent use.
	Related(e Edge, roles []Edge) (bool, error)
}

// relations is the content of [RelationsFile].
type relations struct {
	file     fields
	objects  map[string][]objectRule // by tool
	hasRoles bool                    // the model has role#member
	embedded RelationStore           // nil if the store is remote
}

// A tuple is an edge with the place where the file gives it.
type tuple struct {
	Edge
	node node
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

// embed makes a store for the file's own model and tuples, unless the file names a remote store.
func (rel *relations) embed(engine RelationEngine, p *Policy) {
	if rel == nil || p.Store != nil {
		return
	}
	source := rel.file.need("model")
	model := readModel(engine, source)
	tuples := readTuples(rel.file, p)
	if model == nil {
		return
	}
	store, err := model.NewStore()
	if err != nil {
		source.fail("invalid model: %v", err)
		return
	}
	rel.embedded = store
	rel.hasRoles = model.Defines("role", "member")

	edges := make([]Edge, len(tuples))
	for i, t := range tuples {
		edges[i] = t.Edge
	}
	store.Write(edges, func(i int, cause error) { tuples[i].node.fail("%v", cause) })

	_, err = store.Related(Edge{"person:x", "user", "tool:x"}, []Edge{{"person:x", "member", "role:x"}})
	if rel.hasRoles && err != nil {
		source.fail("a person must be able to be a member of a role: %v", err)
	}
	rel.checkObjects(model)
}

// checkObjects finds the rules of objects that name what the model lacks.
func (rel *relations) checkObjects(model RelationModel) {
	for _, rules := range rel.objects {
		for _, rule := range rules {
			typ, _, _ := strings.Cut(rule.object, ":")
			needed := slices.Collect(maps.Values(rule.person))
			needed = slices.AppendSeq(needed, maps.Values(rule.agent))
			for _, relation := range needed {
				if !model.Defines(typ, relation) {
					rel.file.get("objects").fail("the model has no type %s with the relation %s", typ, relation)
				}
			}
		}
	}
}

func readModel(engine RelationEngine, n node) RelationModel {
	source := n.string()
	if !n.present() {
		return nil
	}
	if engine == nil {
		n.fail("%v", missingEngine("OpenFGA's models"))
		return nil
	}
	model, err := engine.ParseModel(source)
	if err != nil {
		if located, ok := errors.AsType[*ModelError](err); ok {
			n.line = n.lineOf(located.Row)
		}
		n.fail("invalid model: %v", err)
		return nil
	}
	if !model.Defines("tool", "user") || !model.Defines("tool", "actor") {
		n.fail("the model needs a type tool with the relations user and actor")
		return nil
	}
	for _, name := range []string{"person", "agent"} {
		if !model.Defines(name, "") {
			n.fail("the model needs a type %s", name)
			return nil
		}
	}
	return model
}

func readTuples(f fields, p *Policy) (tuples []tuple) {
	seen := map[[3]string]bool{}
	add := func(n node, user, relation, object string) {
		if key := [3]string{user, relation, object}; !seen[key] && !slices.Contains(key[:], "") {
			seen[key] = true
			tuples = append(tuples, tuple{Edge{user, relation, object}, n})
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
		for _, end := range []string{t.User, t.Object} {
			kind, name, _ := strings.Cut(end, ":")
			name, _, _ = strings.Cut(name, "#")
			related[end] = true
			unknown := kind == "tool" && p.Tools.Named(name) == nil ||
				kind == "person" && p.People.Named(name) == nil && p.IdP == nil ||
				kind == "role" && !p.hasRole(name)
			if unknown && name != "*" {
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
