package policy

import (
	"errors"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/base/scope"
)

// Labels are a set of the things that a request can be.
type Labels uint8

func labelNames() []string { return []string{"private", "untrusted", "outbound"} }

// Names lists them.
func (l Labels) Names() (names []string) {
	for i, name := range labelNames() {
		if l>>i&1 == 1 {
			names = append(names, name)
		}
	}
	return names
}

// MarshalText joins their names with spaces.
func (l Labels) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

func (l Labels) String() string { return strings.Join(l.Names(), " ") }

// UnmarshalText is the inverse of MarshalText.
func (l *Labels) UnmarshalText(b []byte) error {
	for name := range strings.FieldsSeq(string(b)) {
		i := slices.Index(labelNames(), name)
		if i < 0 {
			return errors.New("there is no such label")
		}
		*l |= 1 << i
	}
	return nil
}

func readLabels(n node) (l Labels) {
	for _, item := range n.items() {
		_ = l.UnmarshalText([]byte(item.oneOf(labelNames()...))) // oneOf has reported any other
	}
	return l
}

// A labelling gives labels to the actions that a pattern matches.
type labelling struct {
	actions scope.Scope
	labels  Labels
	node    node
}

// readLabellings reads a list for all of a tool's actions, or lists by action.
func readLabellings(n node) (all []labelling) {
	if !n.present() {
		return nil
	}
	byAction := []node{n}
	if byAction[0].key = "*"; n.yaml.Kind == yaml.MappingNode {
		byAction = n.entries()
	}
	for _, n := range byAction {
		actions, err := scope.ParseClass("*:" + n.key)
		if err != nil || actions.Resource().String() != "**" {
			n.fail("labels are by action, in which * stands for anything")
		}
		all = append(all, labelling{actions, readLabels(n), n})
	}
	return all
}

// mayHave reports whether a tool may have an action that s matches. Only some kinds have a fixed list.
func (ts *Tools) mayHave(tool string, s scope.Scope) bool {
	return slices.ContainsFunc(ts.Hosts, func(t *Tool) bool {
		matches := func(action string) bool { return action != "" && s.MatchAction(tool, action) }
		return t.Name == tool && (t.Kind == MCP || t.Kind == AWS || t.Kind == Abroad || slices.ContainsFunc([]string{"read", "write", "delete", "connect", ServeAction}, matches) ||
			slices.ContainsFunc(t.Routes, func(r Route) bool { return matches(r.Action) }))
	})
}

// LabelsOf returns those of an action, at the tool's host and on its route.
func (t *Tool) LabelsOf(action string) (l Labels) {
	for _, by := range t.labellings {
		if by.actions.MatchAction(t.Name, action) {
			l |= by.labels
		}
	}
	return l
}

// term has every label, so that a rule about one is never undefined.
func (l Labels) term() *ast.Term {
	var fields [3][2]*ast.Term
	for i, name := range labelNames() {
		fields[i] = ast.Item(ast.InternedTerm(name), ast.InternedTerm(l>>i&1 == 1))
	}
	return ast.ObjectTerm(fields[:]...)
}

func labelsSchema() map[string]any {
	properties := map[string]any{}
	for _, name := range labelNames() {
		properties[name] = map[string]any{"type": "boolean"}
	}
	return map[string]any{"type": "object", "additionalProperties": false, "properties": properties}
}

// ReadsTouched reports whether any rule does.
func (p *Policy) ReadsTouched() bool {
	return p.rules != nil && slices.ContainsFunc(p.rules.all, func(r *Rule) bool { return r.readsTouched })
}
