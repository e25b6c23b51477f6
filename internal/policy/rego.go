package policy

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/metrics"
	"github.com/open-policy-agent/opa/v1/rego"
	"github.com/open-policy-agent/opa/v1/topdown"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// evalTimeout ends a rule that an input has made slow. The request is denied.
const evalTimeout = 2 * time.Second

// A Rule is a Rego rule body.
type Rule struct {
	Source string

	node         node
	index        int
	selects      bool     // it is a when
	fields       []string // of the input, that it may read
	reads        Reads
	readsTime    bool
	readsTouched bool
	readsWho     bool                    // what differs from one agent of a chain to the next
	query        *rego.PreparedEvalQuery // nil until compiled
}

// rules are the compiled rules of a policy.
type rules struct {
	// selected gives the indexes of the whens that hold. Asking for all at once
	// lets OPA's index skip those about other tools and actions.
	selected *rego.PreparedEvalQuery
	selectBy []string // the fields that any of them may read
	all      []*Rule
}

// rule notes n for compiling. It returns nil if n is absent.
func (n node) rule(selects bool) *Rule {
	source := n.string()
	if !n.present() {
		return nil
	}
	rule := &Rule{Source: source, node: n, index: len(n.r.rules), selects: selects}
	// A field that was left out would switch a when off, so the text has a say as well as the syntax.
	rule.fields = slices.DeleteFunc(inputFields(), func(name string) bool { return !strings.Contains(source, name) })
	n.r.rules = append(n.r.rules, rule)
	return rule
}

func (r *Rule) compiled() bool { return r != nil && r.query != nil }

func (r *Rule) failAt(row int, format string, a ...any) {
	n := r.node
	n.line = n.lineOf(row)
	n.fail("%s: %s", n.key, fmt.Sprintf(format, a...))
}

// headerRows is the number of lines that module puts before a rule's own.
const headerRows = 2

func (r *Rule) moduleName() string { return fmt.Sprint("rule", r.index) }

// module parses the rule as the body of its own Rego rule, or reports why not.
func (r *Rule) module(capabilities *ast.Capabilities) *ast.Module {
	options := ast.ParserOptions{RegoVersion: ast.RegoV1, Capabilities: capabilities}
	// Parsing it alone first shows that it cannot close the braces put around it.
	body, err := ast.ParseBodyWithOpts(r.Source, options)
	if err != nil || len(body) == 0 {
		row, cause := 1, "expected one condition a line"
		if errs, ok := errors.AsType[ast.Errors](err); ok {
			row, cause = rowOf(errs[0].Location), errs[0].Message
		}
		r.failAt(row, "invalid Rego: %s", cause)
		return nil
	}
	if !r.inspect(body) {
		return nil
	}
	head := r.moduleName()
	if r.selects {
		head = fmt.Sprint("selected contains ", r.index)
	}
	module, err := ast.ParseModuleWithOpts(r.moduleName(), "package behalf\n"+head+" if {\n"+r.Source+"\n}\n", options)
	if err != nil {
		r.failAt(1, "invalid Rego: %v", err)
		return nil
	}
	ast.WalkRefs(module, func(ref ast.Ref) bool {
		if ref.Equal(ast.ToNumber.Ref()) {
			ref[0] = ast.VarTerm(toNumber().Name).SetLocation(ref[0].Location)
		}
		return false
	})
	return module
}

// toNumber stands in for to_number, which takes "1_0", "0x10", null and numbers
// of a million digits: a tool may read those otherwise, and the last take seconds.
func toNumber() *rego.Function {
	return &rego.Function{Name: "to_json_number", Decl: ast.ToNumber.Decl}
}

func evalToNumber(_ rego.BuiltinContext, v *ast.Term) (*ast.Term, error) {
	switch value := v.Value.(type) {
	case ast.Number:
		return v, nil
	case ast.String:
		if IsNumber(string(value)) {
			return ast.NumberTerm(json.Number(value)), nil
		}
	}
	return nil, errors.New("the value is not a plain decimal number")
}

func rowOf(l *ast.Location) int {
	if l == nil {
		return 1
	}
	return l.Row
}

// inspect learns what a rule reads, and refuses what would let it fail open.
func (r *Rule) inspect(body ast.Body) bool {
	ok := true
	fail := func(at *ast.Location, format string, a ...any) {
		ok = false
		r.failAt(rowOf(at), format, a...)
	}
	ast.WalkWiths(body, func(w *ast.With) bool {
		fail(w.Location, "a rule may not use with")
		return true
	})
	var literals []string
	fields := map[*ast.Term]bool{} // the x of each input.x
	ast.WalkTerms(body, func(t *ast.Term) bool {
		switch v := t.Value.(type) {
		case ast.String:
			if !fields[t] {
				literals = append(literals, string(v))
			}
		case ast.Ref:
			if !v[0].Equal(ast.InputRootDocument) {
				break
			}
			if cause := r.noteInput(v); cause != "" {
				fail(t.Location, "%s", cause)
			} else {
				fields[v[1]] = true
			}
		}
		return false
	})
	if r.reads.Any() {
		r.reads.Names = literals // any could be a key: object.get and variables hide the path
	}
	return ok
}

func (r *Rule) noteInput(ref ast.Ref) (cause string) {
	key := func(i int) (string, bool) {
		if i >= len(ref) {
			return "", false
		}
		s, ok := ref[i].Value.(ast.String)
		return string(s), ok
	}
	field, ok := key(1)
	switch r.fields = union(r.fields, field); {
	case !ok:
		return "name the field of input that you mean, as in input.tool"
	case !slices.Contains(inputFields(), field):
		return fmt.Sprintf("input has no field %q: %s", field, text.Suggest(field, inputFields()))
	case field == "agent" || field == "purpose":
		r.readsWho = true
	case field == "touched":
		r.readsTouched = true
	case field == "time":
		r.readsTime = true
	case field == "args" && r.selects:
		return "may not read input.args, because a missing or respelt argument would switch the constraint off: move that test to require"
	case field == "args":
		if name, ok := key(2); ok {
			r.reads.Top = append(r.reads.Top, name)
		} else {
			r.reads.All = true
		}
	}
	return ""
}

// replayable returns OPA's capabilities without all that reads the network, the
// clock or chance.
func replayable() *ast.Capabilities {
	c := ast.CapabilitiesForThisVersion()
	c.AllowNet = []string{}
	c.Builtins = slices.DeleteFunc(slices.Clone(c.Builtins), func(b *ast.Builtin) bool {
		return b.Nondeterministic || slices.ContainsFunc(
			[]string{"http.", "net.lookup", "opa.", "rego.", "crypto.x509.", "providers.", "json.match_schema", "json.verify_schema", "trace", "print"},
			func(prefix string) bool { return strings.HasPrefix(b.Name, prefix) })
	})
	c.Builtins = append(c.Builtins, &ast.Builtin{Name: toNumber().Name, Decl: toNumber().Decl})
	return c
}

func (r *reader) compile() *rules {
	compiled := &rules{all: r.rules}
	if len(r.rules) == 0 {
		return compiled
	}
	capabilities := replayable()
	modules := map[string]*ast.Module{}
	for _, rule := range r.rules {
		if m := rule.module(capabilities); m != nil {
			modules[rule.moduleName()] = m
		}
	}
	compiler := r.compileModules(modules, capabilities)
	if compiler == nil {
		return compiled
	}
	for _, rule := range r.rules {
		module := compiler.Modules[rule.moduleName()]
		if module == nil {
			continue
		}
		// Compiling has turned any name of another rule into a path under data.
		ast.WalkRefs(module.Rules[0].Body, func(ref ast.Ref) bool {
			if ref[0].Equal(ast.DefaultRootDocument) {
				rule.failAt(1, "a rule can read only input, not %v", ref)
			}
			return false
		})
		query := "data.behalf." + rule.moduleName()
		if rule.selects {
			query = fmt.Sprintf("data.behalf.selected[%d]", rule.index)
			if compiled.selectBy = union(compiled.selectBy, rule.fields...); compiled.selected == nil {
				compiled.selected = rule.prepare(compiler, "data.behalf.selected")
			}
		}
		rule.query = rule.prepare(compiler, query)
	}
	return compiled
}

// compileModules drops each module that has an error and tries again, because
// the compiler stops at the first stage that finds any.
func (r *reader) compileModules(modules map[string]*ast.Module, capabilities *ast.Capabilities) *ast.Compiler {
	schemas := ast.NewSchemaSet()
	schemas.Put(ast.SchemaRootRef, inputSchema())
	for {
		compiler := ast.NewCompiler().WithCapabilities(capabilities).WithSchemas(schemas).SetErrorLimit(0)
		if compiler.Compile(modules); !compiler.Failed() {
			return compiler
		}
		for _, e := range compiler.Errors {
			rule := ruleAt(r.rules, e.Location)
			if rule == nil {
				r.rules[0].failAt(1, "%v", e)
				return nil
			}
			rule.failAt(e.Location.Row-headerRows, "%s", explain(e))
			delete(modules, rule.moduleName())
		}
	}
}

func ruleAt(all []*Rule, l *ast.Location) *Rule {
	for _, rule := range all {
		if l != nil && l.File == rule.moduleName() {
			return rule
		}
	}
	return nil
}

func explain(e *ast.Error) string {
	switch {
	case strings.HasPrefix(e.Message, "undefined function"):
		return e.Message + " (rules have no network, clock or random functions; the time is input.time)"
	case strings.HasSuffix(e.Message, "is unsafe"):
		return e.Message + ": nothing gives it a value (fields start with input., and text goes in quotes)"
	case e.Details != nil:
		return e.Message + " (" + strings.Join(strings.Fields(strings.Join(e.Details.Lines(), "; ")), " ") + ")"
	}
	return e.Message
}

func (r *Rule) prepare(compiler *ast.Compiler, query string) *rego.PreparedEvalQuery {
	// Without strict errors, a built-in that fails would make a when silently false.
	q, err := rego.New(rego.Compiler(compiler), rego.Query(query), rego.StrictBuiltinErrors(true),
		rego.Function1(toNumber(), evalToNumber)).PrepareForEval(context.Background())
	if err != nil {
		r.failAt(1, "%v", err)
		return nil
	}
	return &q
}

// holds reports whether the rule is true. Undefined is false.
func (r *Rule) holds(in *Input, args map[string]any) (bool, error) {
	v, err := eval(r.query, in.term(r.fields, args))
	return v != nil, err
}

func eval(q *rego.PreparedEvalQuery, input ast.Value) (any, error) {
	cancel := topdown.NewCancel()
	defer time.AfterFunc(evalTimeout, cancel.Cancel).Stop()
	results, err := q.Eval(context.Background(), rego.EvalParsedInput(input),
		rego.EvalExternalCancel(cancel), rego.EvalMetrics(metrics.NoOp()))
	if err != nil || len(results) == 0 {
		return nil, err
	}
	return results[0].Expressions[0].Value, nil
}
