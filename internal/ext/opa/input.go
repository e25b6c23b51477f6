package opa

import (
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/behalf-iam/behalf/internal/policy"
)

// inputSchema is the JSON Schema that rules are type-checked against.
func inputSchema() map[string]any {
	properties := map[string]any{policy.ArgsField: schemaOf("object")}
	for field := range policy.InputFields {
		properties[field.Name] = fieldSchema(field)
	}
	return closedObject(properties)
}

func fieldSchema(field policy.InputField) map[string]any {
	switch field.In(new(policy.Input)).(type) {
	case *string:
		return schemaOf("string")
	case *bool:
		return schemaOf("boolean")
	case *int, *time.Time:
		return schemaOf("number")
	case *[]string:
		return map[string]any{"type": "array", "items": schemaOf("string")}
	case *policy.Labels:
		properties := map[string]any{}
		for _, name := range policy.LabelNames() {
			properties[name] = schemaOf("boolean")
		}
		return closedObject(properties)
	}
	return nil
}

func schemaOf(kind string) map[string]any { return map[string]any{"type": kind} }

func closedObject(properties map[string]any) map[string]any {
	return map[string]any{"type": "object", "additionalProperties": false, "properties": properties}
}

// A projection is the part of the input that some rules may read.
// Only that part is built for them, because building the rest takes as long as evaluating the rules.
type projection struct {
	fields []policy.InputField
	args   bool
}

func project(names []string) projection {
	p := projection{args: slices.Contains(names, policy.ArgsField)}
	for field := range policy.InputFields {
		if slices.Contains(names, field.Name) {
			p.fields = append(p.fields, field)
		}
	}
	slices.SortFunc(p.fields, func(a, b policy.InputField) int { return cmp.Compare(a.Name, b.Name) })
	return p
}

// value returns the document that the rules see as input.
func (p *projection) value(in *policy.Input, args map[string]any) ast.Value {
	size := len(p.fields)
	if p.args {
		size++
	}
	items := make([][2]*ast.Term, 0, size)
	if p.args && args != nil {
		// Arguments hold only JSON's types, so they convert. If they did not, they would be undefined, which denies.
		if v, err := ast.InterfaceToValue(args); err == nil {
			items = append(items, ast.Item(ast.InternedTerm(policy.ArgsField), ast.NewTerm(v)))
		}
	}
	for i := range p.fields {
		if term := fieldTerm(&p.fields[i], in); term != nil {
			items = append(items, ast.Item(ast.InternedTerm(p.fields[i].Name), term))
		}
	}
	return ast.NewObject(items...)
}

func fieldTerm(field *policy.InputField, in *policy.Input) *ast.Term {
	switch value := field.In(in).(type) {
	case *string:
		return ast.StringTerm(cmp.Or(*value, field.Unset))
	case *bool:
		return ast.InternedTerm(*value)
	case *int:
		return ast.InternedTerm(*value)
	case *time.Time:
		return ast.NumberTerm(json.Number(strconv.FormatInt(value.UnixNano(), 10)))
	case *[]string:
		terms := make([]*ast.Term, len(*value))
		for i, s := range *value {
			terms[i] = ast.StringTerm(s)
		}
		return ast.ArrayTerm(terms...)
	case *policy.Labels:
		return labelsTerm(*value)
	}
	return nil
}

// labelsTerm has every label, so that a rule about a label is never undefined.
func labelsTerm(labels policy.Labels) *ast.Term {
	var items [3][2]*ast.Term
	for i, name := range policy.LabelNames() {
		items[i] = ast.Item(ast.InternedTerm(name), ast.InternedTerm(labels>>i&1 == 1))
	}
	return ast.ObjectTerm(items[:]...)
}
