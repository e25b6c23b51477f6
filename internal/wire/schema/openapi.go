package schema

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// An Operation is one method on one path of an OpenAPI document.
type Operation struct {
	ID, Method string
	// Pattern is its path, with * for each variable.
	Pattern string
	// Names are the properties of its bodies, as in [Schema].
	Names []string

	route      *routers.Route
	variables  *regexp.Regexp
	pathNames  []string
	parameters openapi3.Parameters
}

// ReadOpenAPI returns a document's operations, in the order in which to match them. Their
// paths start with that of its first server, less the part that is in upstream.
func ReadOpenAPI(source []byte, upstream string) (operations []*Operation, err error) {
	defer func() {
		if recover() != nil { // the library follows some nulls
			err = errors.New("it has an empty value where OpenAPI needs an object")
		}
	}()
	document, err := openapi3.NewLoader().LoadFromData(source)
	if err != nil {
		return nil, err
	}
	if !strings.HasPrefix(document.OpenAPI, "3.") || document.Paths.Len() == 0 {
		return nil, errors.New("it is not an OpenAPI 3 document with paths")
	}
	base, err := document.Servers.BasePath()
	if err != nil {
		return nil, err
	}
	base = strings.TrimRight(strings.TrimPrefix(base, upstream), "/")
	variable := regexp.MustCompile(`\{[^}/]*\}`)
	for _, path := range document.Paths.InMatchingOrder() {
		item := document.Paths.Value(path)
		for _, method := range slices.Sorted(maps.Keys(item.Operations())) {
			described := item.GetOperation(method)
			o := &Operation{ID: described.OperationID, Method: method, Pattern: base + variable.ReplaceAllString(path, "*"),
				route:      &routers.Route{Spec: document, Path: path, PathItem: item, Method: method, Operation: described},
				parameters: slices.Concat(described.Parameters, item.Parameters), pathNames: variable.FindAllString(path, -1)}
			o.variables = regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(o.Pattern), `\*`, "([^/]+)") + "$")
			if described.RequestBody != nil {
				seen := map[*openapi3.Schema]bool{}
				for _, content := range described.RequestBody.Value.Content {
					o.addNames(content.Schema, seen)
				}
			}
			operations = append(operations, o)
		}
	}
	return operations, nil
}

// addNames collects the properties at the top of a schema.
func (o *Operation) addNames(ref *openapi3.SchemaRef, seen map[*openapi3.Schema]bool) {
	if ref == nil || ref.Value == nil || seen[ref.Value] {
		return
	}
	seen[ref.Value], o.Names = true, slices.AppendSeq(o.Names, maps.Keys(ref.Value.Properties))
	for _, part := range slices.Concat(ref.Value.AllOf, ref.Value.AnyOf, ref.Value.OneOf) {
		o.addNames(part, seen)
	}
}

// Matches reports whether o is the operation of a request.
func (o *Operation) Matches(method, path string) bool {
	return (method == o.Method || method == http.MethodHead && o.Method == http.MethodGet) && o.variables.MatchString(path)
}

// Takes reports whether o has a body of a media type.
func (o *Operation) Takes(mediaType string) bool {
	body := o.route.Operation.RequestBody
	return body != nil && body.Value.Content.Get(mediaType) != nil
}

// Check returns the first way in which a request for o is not as the document has it. It
// leaves out the body unless withBody is set. ours is a query parameter that the gateway sets.
func (o *Operation) Check(r *http.Request, withBody bool, ours string) (err error) {
	defer failClosed(&err)
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return errors.New("the query has a semicolon or a bad escape")
	}
	for name, values := range query {
		outer, _, _ := strings.Cut(name, "[")
		p := o.parameters.GetByInAndName("query", name)
		if p == nil {
			if p = o.parameters.GetByInAndName("query", outer); p != nil && p.Style != "deepObject" {
				p = nil
			}
		}
		switch {
		case name == ours:
		case p == nil:
			return fmt.Errorf("it has no query parameter %q", text.Clip(name, 64))
		case len(values) > 1 && (!isList(p.Schema) || p.Explode != nil && !*p.Explode):
			return fmt.Errorf("the query parameter %q is given twice", text.Clip(name, 64))
		}
	}
	in := &openapi3filter.RequestValidationInput{Request: r, Route: o.route, PathParams: map[string]string{}, Options: &openapi3filter.Options{
		ExcludeRequestBody: !withBody, SkipSettingDefaults: true, AuthenticationFunc: openapi3filter.NoopAuthenticationFunc,
		RegexCompiler: func(source string) (openapi3.RegexMatcher, error) { return compilePattern(source) },
	}}
	for i, value := range o.variables.FindStringSubmatch(r.URL.Path)[1:] {
		in.PathParams[strings.Trim(o.pathNames[i], "{}")] = value
	}
	return explain(openapi3filter.ValidateRequest(context.Background(), in))
}

// isList reports whether a schema is of an array, or of an array or null.
func isList(ref *openapi3.SchemaRef) bool {
	return ref != nil && slices.ContainsFunc(slices.Concat(ref.Value.AnyOf, ref.Value.OneOf, openapi3.SchemaRefs{ref}),
		func(part *openapi3.SchemaRef) bool { return part.Value.Type.Includes("array") })
}

func explain(err error) error {
	if err == nil {
		return nil
	}
	path, fault := []string{"the body"}, "is not of the type or form that the document declares"
	if e, ok := errors.AsType[*openapi3filter.RequestError](err); ok && e.Parameter != nil {
		path[0] = "the " + e.Parameter.In + " parameter " + e.Parameter.Name
	}
	if e, ok := errors.AsType[*openapi3.SchemaError](err); ok && e.SchemaField != "" {
		path, fault = append(path, e.JSONPointer()...), "breaks its rule "+e.SchemaField
		// The library's words for these say the bound, and not the value.
		if slices.Contains([]string{"type", "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "minLength", "maxLength", "minItems", "maxItems"}, e.SchemaField) {
			fault += ": " + e.Reason
		}
	} else if errors.Is(err, openapi3filter.ErrInvalidRequired) {
		fault = "is missing"
	}
	return faultAt(path, fault)
}
