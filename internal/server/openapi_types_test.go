package server_test

import (
	"cmp"
	"encoding"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"go.yaml.in/yaml/v3"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/story"
	"github.com/behalf-iam/behalf/internal/policy/conform"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// wireTypes has a value of each type that is a whole request, reply or statement. Its schema
// has the type's name. The types within it are found from there.
func wireTypes() []any {
	return []any{
		problem.Problem{}, signoff.SignOff{}, signoff.Statement[map[string]any]{},
		api.Call{}, api.Manifest{}, api.Renewal{}, api.Secret{}, grant.Terms{}, api.Revocation{}, api.Invitation{}, api.Answer{},
		api.Reinstatement{}, api.Retirement{}, api.Review{}, api.Clearance{}, api.Vouching{}, api.Login{}, api.Logout{}, api.SignIn{}, api.Subscription{}, api.Restoration{},
		api.SignedPolicy{}, api.SecretValue{}, api.Enrolment{}, api.Offline{}, idp.SubjectID{},
		api.Result{}, api.Server{}, api.Preview{}, api.Code{}, conform.Report{}, api.Status{}, api.Approval{}, api.LogState{}, entry.Entry{}, ledger.Proof{}, story.Story{},
	}
}

// Replies show only the fields that a test happens to fill, and the types show all.
func TestOpenAPISchemasMatchTheTypes(t *testing.T) {
	t.Parallel()
	c := newContract(t)
	schemas, m := c.doc.Components.Schemas, &matcher{t, map[*openapi3.Schema]reflect.Type{}}
	for _, v := range wireTypes() {
		name, _, _ := strings.Cut(reflect.TypeOf(v).Name(), "[")
		if schemas[name] == nil {
			t.Fatalf("openapi.yaml lacks the schema %s", name)
		}
		m.match(name, schemas[name].Value, reflect.TypeOf(v))
	}
	// These have no type that can be named here, so only real calls check them.
	untyped := strings.Fields("Definition ExportPart JWK KeySet OpenIDConfiguration OAuthMetadata TokenRequest Token OAuthError SignalError")
	for name, schema := range schemas {
		if schema.Value.Type.Is("object") && m.matched[schema.Value] == nil && !slices.Contains(untyped, name) {
			t.Errorf("wireTypes lacks the type of the schema %s", name)
		}
	}

	// A statement has one encoding, which a client can learn only from its schema's order and required fields.
	var source struct {
		Components struct {
			Schemas map[string]struct{ Properties yaml.Node }
		}
	}
	Check(yaml.Unmarshal(c.source, &source))
	for name, schema := range schemas {
		typ := m.matched[schema.Value]
		if typ == nil || name != "Statement" && !typ.Implements(reflect.TypeFor[signoff.Body]()) {
			continue
		}
		var got, want []string
		for pair := range slices.Chunk(source.Components.Schemas[name].Properties.Content, 2) {
			got = append(got, pair[0].Value)
		}
		for _, f := range wireFields(typ) {
			if want = append(want, f.name); !f.optional && !slices.Contains(schema.Value.Required, f.name) {
				t.Errorf("%s must require %s", name, f.name)
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s lists %v, and is encoded as %v", name, got, want)
		}
	}
}

type wireField struct {
	name     string
	typ      reflect.Type
	optional bool
}

func wireFields(typ reflect.Type) (fields []wireField) {
	for f := range typ.Fields() {
		switch name, options, _ := strings.Cut(f.Tag.Get("json"), ","); {
		case f.Anonymous && name == "":
			fields = append(fields, wireFields(f.Type)...)
		case f.IsExported() && name != "-":
			fields = append(fields, wireField{cmp.Or(name, f.Name), f.Type, strings.Contains(options, "omit")})
		}
	}
	return fields
}

func wireKind(typ reflect.Type) string {
	switch kind := typ.Kind(); {
	case typ == reflect.TypeFor[tlog.Hash](), typ == reflect.TypeFor[[]byte](), typ.Implements(reflect.TypeFor[encoding.TextMarshaler]()), kind == reflect.String:
		return "string"
	case kind == reflect.Bool:
		return "boolean"
	case kind == reflect.Slice:
		return "array"
	case kind == reflect.Struct, kind == reflect.Map:
		return "object"
	case reflect.Zero(typ).CanFloat():
		return "number"
	}
	return "integer"
}

type matcher struct {
	*testing.T
	matched map[*openapi3.Schema]reflect.Type
}

func (m *matcher) match(at string, schema *openapi3.Schema, typ reflect.Type) {
	if typ.Kind() == reflect.Pointer {
		typ = typ.Elem()
	}
	switch kind := wireKind(typ); {
	case !schema.Type.Is(kind):
		m.Errorf("%s must have the type %s", at, kind)
	case kind == "array":
		m.match(at+"[]", schema.Items.Value, typ.Elem())
	case typ.Kind() == reflect.Map && typ.Elem().Kind() == reflect.Interface:
	case typ.Kind() == reflect.Map && schema.AdditionalProperties.Schema == nil:
		m.Errorf("%s lacks the schema of its values", at)
	case typ.Kind() == reflect.Map:
		m.match(at+"[]", schema.AdditionalProperties.Schema.Value, typ.Elem())
	case kind == "object" && m.matched[schema] != typ && typ != reflect.TypeFor[jwt.Key](): // a key has an encoder of its own
		m.matched[schema] = typ
		m.matchFields(at, schema, typ)
	}
}

func (m *matcher) matchFields(at string, schema *openapi3.Schema, typ reflect.Type) {
	left := maps.Clone(schema.Properties)
	for _, f := range wireFields(typ) {
		switch property := left[f.name]; {
		case property == nil && typ == reflect.TypeFor[entry.Entry](): // docs/reference/log.md has the rest
		case property == nil:
			m.Errorf("%s lacks %s, which %v has", at, f.name, typ)
		case f.optional && slices.Contains(schema.Required, f.name):
			m.Errorf("%s requires %s, which %v can leave out", at, f.name, typ)
		default:
			m.match(at+"."+f.name, property.Value, f.typ)
		}
		delete(left, f.name)
	}
	for name := range left {
		m.Errorf("%s has %s, which %v lacks", at, name, typ)
	}
}
