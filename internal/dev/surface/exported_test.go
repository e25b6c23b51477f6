package surface

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestReleasedGoNamesRemain(t *testing.T) {
	t.Parallel()
	wantAll(t, "go.txt", exportedNames(t))
}

// exportedNames describes the public packages as the compiler sees them.
func exportedNames(t *testing.T) (lines []string) {
	t.Helper()
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		list := exec.CommandContext(t.Context(), "go", "list", "-export", "-f", "{{.Export}}", path)
		list.Stderr = t.Output()
		file, err := list.Output()
		if err != nil {
			return nil, err
		}
		return os.Open(strings.TrimSpace(string(file)))
	})
	for _, name := range []string{"agent", "ockam"} {
		pkg, err := compiled.Import(module + "/" + name)
		if err != nil {
			t.Fatal(err)
		}
		for _, declared := range pkg.Scope().Names() {
			if token.IsExported(declared) {
				lines = append(lines, describeObject(name+"."+declared, pkg.Scope().Lookup(declared))...)
			}
		}
	}
	return lines
}

func describeObject(name string, object types.Object) []string {
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("const %s %s = %s", name, spell(object.Type()), object.Val().ExactString())}
	case *types.Func:
		return []string{"func " + name + spellSignature(object.Signature())}
	case *types.TypeName:
		return append(describeType(name, object.Type()), describeMethods(name, object.Type())...)
	default:
		return []string{fmt.Sprintf("var %s %s", name, spell(object.Type()))}
	}
}

// describeType gives each exported field of a struct a line of its own, since a struct may gain fields.
func describeType(name string, typ types.Type) (lines []string) {
	if types.Comparable(typ) {
		lines = append(lines, "comparable "+name)
	}
	fields, isStruct := typ.Underlying().(*types.Struct)
	if !isStruct {
		return append(lines, fmt.Sprintf("type %s %s", name, spell(typ.Underlying())))
	}
	lines = append(lines, fmt.Sprintf("type %s struct", name))
	for field := range fields.Fields() {
		if field.Exported() {
			lines = append(lines, fmt.Sprintf("field %s.%s %s", name, field.Name(), spell(field.Type())))
		}
	}
	return lines
}

func describeMethods(name string, typ types.Type) (lines []string) {
	add := func(receiver string, methods *types.MethodSet) {
		for selection := range methods.Methods() {
			if method := selection.Obj().(*types.Func); method.Exported() {
				signature := spellSignature(method.Signature())
				lines = append(lines, fmt.Sprintf("method (%s).%s%s", receiver, method.Name(), signature))
			}
		}
	}
	add(name, types.NewMethodSet(typ))
	add("*"+name, types.NewMethodSet(types.NewPointer(typ)))
	return lines
}

func spell(typ types.Type) string {
	if signature, ok := typ.(*types.Signature); ok {
		return "func" + spellSignature(signature)
	}
	return types.TypeString(typ, func(pkg *types.Package) string { return strings.TrimPrefix(pkg.Path(), module+"/") })
}

// spellSignature leaves out the names of parameters and results, on which no caller depends.
func spellSignature(signature *types.Signature) string {
	spellAll := func(tuple *types.Tuple) (spelt []string) {
		for variable := range tuple.Variables() {
			spelt = append(spelt, spell(variable.Type()))
		}
		return spelt
	}
	params := spellAll(signature.Params())
	if last := len(params) - 1; signature.Variadic() {
		params[last] = "..." + strings.TrimPrefix(params[last], "[]")
	}
	spelt := "(" + strings.Join(params, ", ") + ")"
	if results := spellAll(signature.Results()); len(results) > 0 {
		spelt += " (" + strings.Join(results, ", ") + ")"
	}
	return spelt
}
