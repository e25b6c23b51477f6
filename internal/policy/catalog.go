package policy

import (
	"encoding/json"
	"strconv"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/watch"
)

// MaxResign is the standard's limit on the time between signings of the catalog.
const MaxResign = 24 * time.Hour

// The Catalog holds the rules that no grant and no approval can override.
type Catalog struct {
	ResignEvery time.Duration
	Constraints []*Constraint
	Checkers    map[string]*Checker
	Watch       watch.Rules
	Conflicts   []*Conflict
}

// A Constraint says that where When holds, Require must hold too. Without
// Require or Checks, such a request is forbidden.
type Constraint struct {
	ID, Kind, Text string
	When, Require  *Rule
	// Checks says who must pass the request and the reply, by OnRequest and OnReply.
	Checks map[string]*Checker

	examples []example
}

type example struct {
	node    node
	input   Input
	args    map[string]any
	allowed bool
}

func (r *reader) catalog(tools *Tools) Catalog {
	f := r.document(CatalogFile, "resign_every", "checkers", "watch", "conflicts", "constraints")
	c := Catalog{
		ResignEvery: f.filled("resign_every").duration(MaxResign, MaxResign),
		Checkers:    readCheckers(f.get("checkers")),
		Watch:       readWatch(f.get("watch"), tools),
		Conflicts:   readConflicts(f.get("conflicts"), tools),
	}

	lines := map[string]int{}
	for _, n := range f.get("constraints").items() {
		n.key = "a constraint"
		k := readConstraint(n, c.Checkers)
		if first, twice := lines[k.ID]; twice && k.ID != "" {
			n.fail("the id %q is already used at line %d", k.ID, first)
		}
		lines[k.ID] = n.line
		c.Constraints = append(c.Constraints, k)
	}
	return c
}

func readConstraint(n node, checkers map[string]*Checker) *Constraint {
	f := n.fields("id", "kind", "text", "when", "require", "check", "examples")
	c := &Constraint{
		ID:      f.need("id").name(),
		Kind:    f.need("kind").oneOf("ethical", "legal", "regulatory", "mission"),
		Text:    f.need("text").words(),
		When:    f.need("when").rule(true),
		Require: f.filled("require").rule(false),
		Checks:  readChecks(f.filled("check"), checkers),
	}
	if c.When != nil {
		c.When.selects = c
	}

	examples := f.get("examples").fields("denied", "allowed")
	for _, outcome := range []string{"denied", "allowed"} {
		items := examples.get(outcome).items()
		if len(items) == 0 {
			examples.fail("constraint %q has no %s example: it needs a denied and an allowed one, to show that it works",
				c.ID, outcome)
		}
		for _, item := range items {
			c.examples = append(c.examples, readExample(item, outcome == "allowed"))
		}
	}
	return c
}

func readExample(n node, allowed bool) example {
	n.key = "an example"
	f := n.fields(InputNames()...)
	e := example{node: n, allowed: allowed, args: map[string]any{}}
	for field := range InputFields {
		field.readExample(f, &e.input)
	}
	for _, arg := range f.get(ArgsField).entries() {
		e.args[arg.key] = arg.value(0)
	}
	return e
}

// value reads n as the JSON that a request would carry.
func (n node) value(depth int) any {
	switch {
	case !n.present():
		return nil
	case depth > 32:
		n.fail("the value is nested too deeply")
		return nil
	case n.yaml.Kind == yaml.MappingNode:
		object := map[string]any{}
		for _, c := range n.entries() {
			object[c.key] = c.value(depth + 1)
		}
		return object
	case n.yaml.Kind == yaml.SequenceNode:
		array := []any{}
		for _, y := range n.yaml.Content {
			array = append(array, n.child(n.key, y.Line, y).value(depth+1))
		}
		return array
	case n.yaml.Tag == "!!bool":
		b, _ := strconv.ParseBool(n.yaml.Value) // YAML's booleans are all among Go's
		return b
	case n.yaml.Tag == "!!int" || n.yaml.Tag == "!!float":
		if !json.Valid([]byte(n.yaml.Value)) {
			n.fail("write %s as a plain decimal number, or put it in quotes", n.yaml.Value)
			return nil
		}
		return json.Number(n.yaml.Value)
	}
	return n.yaml.Value
}

// warnOfUnknownTools finds a constraint that a typo, or the renaming of a tool,
// has switched off: its examples still pass, and no request ever meets it.
func (c *Catalog) warnOfUnknownTools(tools *Tools) {
	for _, k := range c.Constraints {
		for _, e := range k.examples {
			if !e.allowed && tools.Named(e.input.Tool) == nil {
				e.node.warn("constraint %q may never apply: its example is about the tool %q, which %s lacks (%s)",
					k.ID, e.input.Tool, ToolsFile, text.Suggest(e.input.Tool, tools.Names()))
			}
		}
	}
}

// runExamples holds each constraint, on its own, to its examples.
func (r *reader) runExamples(p *Policy) {
	for _, c := range p.Catalog.Constraints {
		if !c.When.compiled() || c.Require != nil && !c.Require.compiled() {
			continue // its mistake has been reported
		}
		for _, e := range c.examples {
			applies, err := c.When.holds(&e.input, nil)
			allowed := err == nil && !applies
			if applies && c.Require != nil {
				allowed, err = c.Require.holds(&e.input, c.Require.reads.pick(e.args))
			}
			// No checker is asked here: each is taken to say what the example expects.
			if applies && len(c.Checks) > 0 {
				allowed = e.allowed && (allowed || c.Require == nil)
			}
			switch {
			case allowed && !e.allowed && !applies:
				e.node.fail("constraint %q allows this denied example: its when does not hold", c.ID)
			case allowed && !e.allowed:
				e.node.fail("constraint %q allows this denied example: its require holds", c.ID)
			case !allowed && e.allowed && err != nil:
				e.node.fail("constraint %q denies this allowed example: %v", c.ID, err)
			case !allowed && e.allowed:
				e.node.fail("constraint %q denies this allowed example", c.ID)
			}
		}
	}
}
