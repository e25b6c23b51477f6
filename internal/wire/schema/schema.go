// Package schema holds requests to what their tools declare: a JSON Schema, or an OpenAPI
// document. It follows no reference to another file, and its errors quote no value, because
// they go into the log.
package schema

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dlclark/regexp2"
	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/santhosh-tekuri/jsonschema/v6/kind"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// maxSchema is the size limit of a JSON Schema, in bytes.
const maxSchema = 256 << 10

// A Schema is a compiled JSON Schema.
type Schema struct {
	compiled *jsonschema.Schema
	// Names are the properties at its top. A lenient server would take another
	// spelling for one of them, which the schema would then not have checked.
	Names []string
}

// A pattern is in the dialect of schemas, which has more than Go's and can be slow.
type pattern struct{ *regexp2.Regexp }

func compilePattern(source string) (pattern, error) {
	re, err := regexp2.Compile(source, regexp2.ECMAScript)
	if err == nil {
		re.MatchTimeout = 200 * time.Millisecond
	}
	return pattern{re}, err
}

func (p pattern) MatchString(s string) bool {
	matches, err := p.Regexp.MatchString(s)
	if err != nil {
		// The libraries take no error, and under "not", no match would be a pass.
		panic(errUnchecked)
	}
	return matches
}

var errUnchecked = errors.New("its description cannot be applied, or a pattern in it takes too long")

// failClosed turns a panic within a library into a refusal.
func failClosed(err *error) {
	if recover() != nil {
		*err = errUnchecked
	}
}

// Compile reads a schema, by default of the draft 2020-12.
func Compile(source []byte) (_ *Schema, err error) {
	defer failClosed(&err)
	document, err := jsonschema.UnmarshalJSON(bytes.NewReader(source))
	if err != nil || len(source) > maxSchema {
		return nil, fmt.Errorf("it is missing, or over %d KiB", maxSchema>>10)
	}
	const name = "urn:behalf:schema"
	c := jsonschema.NewCompiler()
	c.UseLoader(jsonschema.SchemeURLLoader{})
	c.UseRegexpEngine(func(source string) (jsonschema.Regexp, error) { return compilePattern(source) })
	s := new(Schema)
	if err = c.AddResource(name, document); err == nil {
		s.compiled, err = c.Compile(name)
	}
	if err != nil {
		return nil, errors.New("it is not a valid JSON Schema, or refers to another file")
	}
	s.addNames(s.compiled, map[*jsonschema.Schema]bool{})
	return s, nil
}

func (s *Schema) addNames(part *jsonschema.Schema, seen map[*jsonschema.Schema]bool) {
	if part == nil || seen[part] {
		return
	}
	seen[part], s.Names = true, slices.AppendSeq(s.Names, maps.Keys(part.Properties))
	for _, inner := range slices.Concat(part.AllOf, part.AnyOf, part.OneOf, []*jsonschema.Schema{part.Ref, part.Then, part.Else}) {
		s.addNames(inner, seen)
	}
}

// Check returns the first way in which a value breaks s, or nil.
func (s *Schema) Check(value any) (err error) {
	defer failClosed(&err)
	e, ok := errors.AsType[*jsonschema.ValidationError](s.compiled.Validate(value))
	if !ok {
		return nil
	}
	for len(e.Causes) > 0 && (len(e.Causes) == 1 || len(e.ErrorKind.KeywordPath()) == 0) {
		e = e.Causes[0]
	}
	fault := "breaks its rule " + strings.Join(e.ErrorKind.KeywordPath(), ".")
	switch k := e.ErrorKind.(type) {
	case *kind.Required:
		fault = "lacks " + strings.Join(k.Missing, " and ")
	case *kind.AdditionalProperties:
		fault = "may not have " + strings.Join(slices.Sorted(slices.Values(k.Properties)), " or ")
	case *kind.Type:
		fault = "must be of the type " + strings.Join(k.Want, " or ")
	}
	return faultAt(e.InstanceLocation, fault)
}

func faultAt(path []string, fault string) error {
	where := "the top object"
	if len(path) > 0 {
		where = strings.Join(path, ".")
	}
	return errors.New(text.Clip(where, 100) + " " + text.Clip(fault, 200))
}
