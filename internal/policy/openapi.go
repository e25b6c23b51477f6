package policy

import (
	"strings"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/wire/schema"
)

// isDocument reports whether a file in the policy's folder is an OpenAPI document, and so a part of it.
func isDocument(name string) bool {
	return text.IsName(name) && (strings.HasSuffix(name, ".openapi.yaml") || strings.HasSuffix(name, ".openapi.json"))
}

// readOpenAPI gives t the operations of the document that n names, and a route for each.
func (t *Tool) readOpenAPI(n node) {
	content, found := n.r.files[n.string()]
	if !found || !isDocument(n.string()) || len(content) > MaxFileSize {
		n.fail("openapi names a file of at most %d MiB in the policy's folder, called NAME.openapi.yaml or NAME.openapi.json, so that it is signed too",
			MaxFileSize>>20)
		return
	}

	top := node{r: n.r, file: n.string(), line: 1}
	source, fault := text.Decode(content)
	if fault != nil {
		top.line = fault.Line
		top.fail("%v", fault.Err)
		return
	}

	var err error
	t.Operations, err = schema.ReadOpenAPI([]byte(source), t.Target(t.Host).Path)
	if err != nil {
		top.fail("%v", err)
	}
	for _, o := range t.Operations {
		pattern, err := scope.ParsePattern(o.Pattern)
		folded, _ := scope.ParsePattern(Fold(o.Pattern))
		if err != nil || strings.Contains(o.Pattern, "**") || o.ID != "" && !scope.IsAction(o.ID) {
			top.fail("%s %s: its path cannot be a route, or its operationId an action, which is %s",
				o.Method, o.Pattern, scope.ActionRule)
		}
		t.Routes = append(t.Routes, Route{Method: o.Method, Path: pattern, Folded: folded, Action: o.ID, Tool: t})
	}
}
