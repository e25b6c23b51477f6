package entry_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"strconv"
	"testing"

	"github.com/behalf-iam/behalf/internal/log/entry"
)

func TestEveryTypeHasOneRow(t *testing.T) {
	t.Parallel()
	rows := map[string]int{}
	for _, row := range entry.Table() {
		rows[row.Name]++
	}
	constants := typeConstants(t)
	for value, name := range constants {
		if rows[value] != 1 {
			t.Errorf("Table has %d rows for %s, and must have one", rows[value], name)
		}
	}
	for value := range rows {
		if constants[value] == "" {
			t.Errorf("Table has a row for %q, and types.go has no such constant", value)
		}
	}
}

// typeConstants returns the names of the constants in types.go, by their values.
func typeConstants(t *testing.T) map[string]string {
	file, err := parser.ParseFile(token.NewFileSet(), "types.go", nil, 0)
	if err != nil {
		t.Fatal(err)
	}
	names := map[string]string{}
	for _, declaration := range file.Decls {
		group, ok := declaration.(*ast.GenDecl)
		if !ok || group.Tok != token.CONST {
			continue
		}
		for _, spec := range group.Specs {
			constant := spec.(*ast.ValueSpec)
			name := constant.Names[0].Name
			value, err := strconv.Unquote(constant.Values[0].(*ast.BasicLit).Value)
			if err != nil {
				t.Fatalf("%s is not a string: %v", name, err)
			}
			if other := names[value]; other != "" {
				t.Errorf("%s and %s are both %q", other, name, value)
			}
			names[value] = name
		}
	}
	return names
}
