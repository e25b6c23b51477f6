package mcp

import (
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/wire/schema"
)

// A Definition is one of the tools that a server lists.
type Definition struct {
	Name string
	// Pinned is the part that a pin covers, which is all that a model reads. Hash is the
	// SHA-256 of that, in the form of RFC 8785.
	Pinned Object
	Hash   string
	// Schema compiles that of its arguments.
	Schema func() (*schema.Schema, error)
}

// NewDefinition reads an item of tools/list.
func NewDefinition(item Object) *Definition {
	d := &Definition{Name: item.String("name"), Pinned: Object{}}
	for member, v := range item {
		// A lenient client takes a member in any letter case.
		if slices.ContainsFunc([]string{"name", "title", "description", "inputSchema", "outputSchema", "annotations"}, func(name string) bool { return strings.EqualFold(member, name) }) {
			d.Pinned[member] = v
		}
	}
	d.Hash = codec.Hash([]byte(Key(Encode(d.Pinned))))
	d.Schema = sync.OnceValues(func() (*schema.Schema, error) { return schema.Compile(d.Pinned["inputSchema"]) })
	return d
}

// IsToolName reports whether s can name a tool.
func IsToolName(s string) bool {
	return s != "" && len(s) <= 128 && strings.Trim(s, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-") == ""
}

// Headers returns, for each header that d ties to an argument, that argument, or nil if it is absent.
func (d *Definition) Headers(arguments jsontext.Value) map[string]jsontext.Value {
	headers := map[string]jsontext.Value{}
	var walk func(schema, value jsontext.Value, depth int)
	walk = func(schema, value jsontext.Value, depth int) {
		described, given := AsObject(schema), AsObject(value)
		if name := described.String("x-mcp-header"); name != "" {
			if value.Kind() == 'n' {
				value = nil
			}
			headers[http.CanonicalHeaderKey(ParamPrefix+name)] = value
		}
		for name, property := range AsObject(described["properties"]) {
			if depth < 16 {
				walk(property, given[name], depth+1)
			}
		}
	}
	walk(d.Pinned["inputSchema"], arguments, 0)
	return headers
}

// HeaderText returns an argument as its header must have it, before any encoding.
func HeaderText(argument jsontext.Value) string {
	var s string
	if codec.Unmarshal(argument, &s) != nil {
		return Key(argument)
	}
	return s
}

// Items returns the objects of a list within a result.
func (o Object) Items(list string) (items []Object, ok bool) {
	err := codec.Unmarshal(o[list], &items)
	return items, err == nil
}
