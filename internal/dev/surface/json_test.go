package surface

import (
	"cmp"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"path"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// Internal types may move and change their names, so a JSON object is known by its fields alone. Each released
// object needs a present object with all of its fields. No present object may stand for two released objects, or
// one as large as the log's entry would hide the loss of many a small one.
func TestReleasedJSONFieldsRemain(t *testing.T) {
	t.Parallel()
	var wanted []object
	for _, line := range released(t, "json.txt") {
		origin, fields, _ := strings.Cut(line, ": ")
		wanted = append(wanted, object{origin, strings.Fields(fields)})
	}
	// With the largest first, the object that is left over is the one that has lost a field.
	slices.SortStableFunc(wanted, func(a, b object) int { return len(b.fields) - len(a.fields) })

	p := pairing{present: readSource(t).objects(), standsFor: map[int]object{}}
	for _, want := range wanted {
		if !p.place(want, map[int]bool{}) {
			t.Errorf("the first release's %s had the JSON fields %v, and one of them is gone", want.origin, want.fields)
		}
	}
}

// An object is the names that a struct or a map literal has in JSON.
type object struct {
	origin string // where it is declared, for people to read
	fields []string
}

func (o object) hasAll(fields []string) bool {
	return !slices.ContainsFunc(fields, func(field string) bool { return !slices.Contains(o.fields, field) })
}

// A pairing gives each released object a present object of its own.
type pairing struct {
	present   []object
	standsFor map[int]object // by the index in present
}

// place finds a present object for a released object. If need be, it moves earlier pairs to make room.
func (p *pairing) place(want object, tried map[int]bool) bool {
	for i, candidate := range p.present {
		if tried[i] || !candidate.hasAll(want.fields) {
			continue
		}
		tried[i] = true
		earlier, taken := p.standsFor[i]
		if !taken || p.place(earlier, tried) {
			p.standsFor[i] = want
			return true
		}
	}
	return false
}

// A source is the product's code, for every operating system, without its tests and development tools.
type source struct {
	files []*ast.File
	// structs has the named structs, as PACKAGE.NAME.
	structs map[string]declaredStruct
}

type declaredStruct struct {
	pkg string
	*ast.StructType
}

func readSource(t *testing.T) *source {
	t.Helper()
	s := &source{structs: map[string]declaredStruct{}}
	visit := func(name string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case d.IsDir() && slices.Contains([]string{"dev", "demo", "testdata", "interop"}, d.Name()):
			return fs.SkipDir
		case path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		return s.parse(name)
	}
	for _, folder := range []string{"agent", "cmd", "internal", "ockam"} {
		if err := filepath.WalkDir(filepath.Join(moduleRoot, folder), visit); err != nil {
			t.Fatal(err)
		}
	}
	return s
}

func (s *source) parse(name string) error {
	file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.SkipObjectResolution)
	if err != nil {
		return err
	}
	s.files = append(s.files, file)
	for node := range ast.Preorder(file) {
		if spec, ok := node.(*ast.TypeSpec); ok {
			if fields, ok := spec.Type.(*ast.StructType); ok {
				s.structs[file.Name.Name+"."+spec.Name.Name] = declaredStruct{file.Name.Name, fields}
			}
		}
	}
	return nil
}

// objects returns the structs that have a JSON tag, named or not, and the map literals that could be JSON objects.
func (s *source) objects() (objects []object) {
	add := func(origin string, fields []string) {
		if len(fields) > 0 {
			objects = append(objects, object{origin, fields})
		}
	}
	for _, file := range s.files {
		pkg := file.Name.Name
		for _, declaration := range file.Decls {
			origin := pkg
			for node := range ast.Preorder(declaration) {
				switch node := node.(type) {
				case *ast.FuncDecl:
					origin = pkg + "." + node.Name.Name
				case *ast.TypeSpec:
					origin = pkg + "." + node.Name.Name
				case *ast.CompositeLit:
					add(origin+"{}", literalKeys(node))
				case *ast.StructType:
					if hasTag(node) {
						add(origin, s.encodedNames(declaredStruct{pkg, node}))
					}
				}
			}
		}
	}
	return objects
}

// encodedNames returns the names of a struct's fields in JSON, with the fields of the structs that it embeds.
func (s *source) encodedNames(declared declaredStruct) (names []string) {
	for _, field := range declared.Fields.List {
		tagged, _, _ := strings.Cut(tagOf(field), ",")
		switch {
		case tagged == "-":
		case len(field.Names) == 0 && tagged != "":
			names = append(names, tagged)
		case len(field.Names) == 0:
			embedded := strings.TrimPrefix(types.ExprString(field.Type), "*")
			if !strings.Contains(embedded, ".") {
				embedded = declared.pkg + "." + embedded
			}
			if inner, ok := s.structs[embedded]; ok {
				names = append(names, s.encodedNames(inner)...)
			}
		case strings.HasPrefix(tagOf(field), ",embed"): // its keys are not known until it is encoded
		default:
			for _, name := range field.Names {
				if name.IsExported() {
					names = append(names, cmp.Or(tagged, name.Name))
				}
			}
		}
	}
	return names
}

func hasTag(fields *ast.StructType) bool {
	return slices.ContainsFunc(fields.Fields.List, func(field *ast.Field) bool { return tagOf(field) != "" })
}

func tagOf(field *ast.Field) string {
	if field.Tag == nil {
		return ""
	}
	return reflect.StructTag(unquote(field.Tag)).Get("json")
}

// literalKeys returns the keys that are written out in a literal of a map from strings.
func literalKeys(literal *ast.CompositeLit) (keys []string) {
	if _, isMap := literal.Type.(*ast.MapType); !isMap {
		return nil
	}
	for _, element := range literal.Elts {
		if key, ok := element.(*ast.KeyValueExpr).Key.(*ast.BasicLit); ok && key.Kind == token.STRING {
			keys = append(keys, unquote(key))
		}
	}
	return keys
}

func unquote(literal *ast.BasicLit) string {
	text, _ := strconv.Unquote(literal.Value) // the parser has accepted it
	return text
}
