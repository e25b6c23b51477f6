package opa

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/rego"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
)

// headerRows is the number of lines that module puts before a rule's own.
const headerRows = 2

func (r *rule) moduleName() string { return fmt.Sprint("rule", r.index) }

// module parses the rule as the body of its own Rego rule, or reports why not.
func (r *rule) module(capabilities *ast.Capabilities) *ast.Module {
	options := ast.ParserOptions{RegoVersion: ast.RegoV1, Capabilities: capabilities}
	// Parsing it alone first shows that it cannot close the braces put around it.
	body, err := ast.ParseBodyWithOpts(r.Text, options)
	if err != nil || len(body) == 0 {
		row, cause := 1, "expected one condition a line"
		if errs, ok := errors.AsType[ast.Errors](err); ok {
			row, cause = rowOf(errs[0].Location), errs[0].Message
		}
		r.Fail(row, "invalid Rego: %s", cause)
		return nil
	}
	if !r.inspect(body) {
		return nil
	}
	head := r.moduleName()
	if r.IsWhen {
		head = fmt.Sprint("selected contains ", r.index)
	}
	module, err := ast.ParseModuleWithOpts(r.moduleName(), "package behalf\n"+head+" if {\n"+r.Text+"\n}\n", options)
	if err != nil {
		r.Fail(1, "invalid Rego: %v", err)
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
		if policy.IsNumber(string(value)) {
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
func (r *rule) inspect(body ast.Body) bool {
	ok := true
	fail := func(at *ast.Location, format string, a ...any) {
		ok = false
		r.Fail(rowOf(at), format, a...)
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

// noteInput records a reference to the input, or returns why a rule may not make it.
func (r *rule) noteInput(ref ast.Ref) (cause string) {
	field, ok := keyAt(ref, 1)
	if !ok {
		return "name the field of input that you mean, as in input.tool"
	}
	if names := policy.InputNames(); !slices.Contains(names, field) {
		return fmt.Sprintf("input has no field %q: %s", field, text.Suggest(field, names))
	}
	r.fields = append(r.fields, field)
	if field != policy.ArgsField {
		return ""
	}
	if r.IsWhen {
		return "may not read input.args, because a missing or respelt argument would switch the constraint off: move that test to require"
	}
	if name, ok := keyAt(ref, 2); ok {
		r.reads.Top = append(r.reads.Top, name)
	} else {
		r.reads.All = true
	}
	return ""
}

// keyAt returns a step of a reference, if the step is a literal string.
func keyAt(ref ast.Ref, i int) (string, bool) {
	if i >= len(ref) {
		return "", false
	}
	s, ok := ref[i].Value.(ast.String)
	return string(s), ok
}

// mayRead names the fields that the rule is given. A field that was left out would switch a when off,
// so a name counts if it is anywhere in the text, as well as if the syntax refers to it.
func (r *rule) mayRead() []string {
	inText := slices.DeleteFunc(policy.InputNames(), func(name string) bool { return !strings.Contains(r.Text, name) })
	return append(inText, r.fields...)
}

// replayable returns OPA's capabilities without all that reads the network, the
// clock or chance.
func replayable() *ast.Capabilities {
	c := ast.CapabilitiesForThisVersion()
	c.AllowNet = []string{}
	barred := []string{
		"http.", "net.lookup", "opa.", "rego.", "crypto.x509.", "providers.",
		"json.match_schema", "json.verify_schema", "trace", "print",
	}
	c.Builtins = slices.DeleteFunc(slices.Clone(c.Builtins), func(b *ast.Builtin) bool {
		isBarred := slices.ContainsFunc(barred, func(prefix string) bool { return strings.HasPrefix(b.Name, prefix) })
		return b.Nondeterministic || isBarred
	})
	c.Builtins = append(c.Builtins, &ast.Builtin{Name: toNumber().Name, Decl: toNumber().Decl})
	return c
}

// compile prepares a query for each rule that has no mistake, and one query for all the whens together.
func (p *program) compile() {
	capabilities := replayable()
	modules := map[string]*ast.Module{}
	for _, r := range p.rules {
		if m := r.module(capabilities); m != nil {
			modules[r.moduleName()] = m
		}
	}
	compiler := p.compileModules(modules, capabilities)
	if compiler == nil {
		return
	}
	var readByWhens []string
	for _, r := range p.rules {
		module := compiler.Modules[r.moduleName()]
		if module == nil {
			continue
		}
		// Compiling has turned any name of another rule into a path under data.
		ast.WalkRefs(module.Rules[0].Body, func(ref ast.Ref) bool {
			if ref[0].Equal(ast.DefaultRootDocument) {
				r.Fail(1, "a rule can read only input, not %v", ref)
			}
			return false
		})
		query := "data.behalf." + r.moduleName()
		if r.IsWhen {
			query = fmt.Sprintf("data.behalf.selected[%d]", r.index)
			readByWhens = append(readByWhens, r.mayRead()...)
			if p.whens == nil {
				p.whens = r.prepare(compiler, "data.behalf.selected")
			}
		}
		r.query = r.prepare(compiler, query)
		r.input = project(r.mayRead())
	}
	p.whensInput = project(readByWhens)
}

// compileModules drops each module that has an error and tries again, because
// the compiler stops at the first stage that finds any.
func (p *program) compileModules(modules map[string]*ast.Module, capabilities *ast.Capabilities) *ast.Compiler {
	schemas := ast.NewSchemaSet()
	schemas.Put(ast.SchemaRootRef, inputSchema())
	for {
		compiler := ast.NewCompiler().WithCapabilities(capabilities).WithSchemas(schemas).SetErrorLimit(0)
		compiler.Compile(modules)
		if !compiler.Failed() {
			return compiler
		}
		for _, e := range compiler.Errors {
			r := p.ruleAt(e.Location)
			if r == nil {
				p.rules[0].Fail(1, "%v", e)
				return nil
			}
			r.Fail(e.Location.Row-headerRows, "%s", explain(e))
			delete(modules, r.moduleName())
		}
	}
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

func (r *rule) prepare(compiler *ast.Compiler, query string) *rego.PreparedEvalQuery {
	// Without strict errors, a built-in that fails would make a when silently false.
	q, err := rego.New(rego.Compiler(compiler), rego.Query(query), rego.StrictBuiltinErrors(true),
		rego.Function1(toNumber(), evalToNumber)).PrepareForEval(context.Background())
	if err != nil {
		r.Fail(1, "%v", err)
		return nil
	}
	return &q
}
