package policy

import (
	"errors"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/base/scope"
)

// Labels are a set of the things that a request can be.
type Labels uint8

// LabelNames names every label, from the lowest bit of [Labels] up.
func LabelNames() []string { return []string{"private", "untrusted", "outbound"} }

// Names lists the labels in the set.
func (l Labels) Names() (names []string) {
	for i, name := range LabelNames() {
		if l>>i&1 == 1 {
			names = append(names, name)
		}
	}
	return names
}

// MarshalText joins the labels' names with spaces.
func (l Labels) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

func (l Labels) String() string { return strings.Join(l.Names(), " ") }

// UnmarshalText is the inverse of MarshalText.
func (l *Labels) UnmarshalText(b []byte) error {
	for name := range strings.FieldsSeq(string(b)) {
		i := slices.Index(LabelNames(), name)
		if i < 0 {
			return errors.New("there is no such label")
		}
		*l |= 1 << i
	}
	return nil
}

func readLabels(n node) (l Labels) {
	for _, item := range n.items() {
		_ = l.UnmarshalText([]byte(item.oneOf(LabelNames()...))) // oneOf has reported any other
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
	byAction[0].key = "*"
	if n.yaml.Kind == yaml.MappingNode {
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
		if t.Name != tool {
			return false
		}
		matches := func(action string) bool { return action != "" && s.MatchAction(tool, action) }
		return t.Kind == MCP || t.Kind == AWS || t.Kind == PartnerTool ||
			slices.ContainsFunc([]string{"read", "write", "delete", "connect", ServeAction}, matches) ||
			slices.ContainsFunc(t.Routes, func(r Route) bool { return matches(r.Action) })
	})
}

// LabelsOf returns the labels of an action, at the tool's host and on its route.
func (t *Tool) LabelsOf(action string) (l Labels) {
	for _, by := range t.labellings {
		if by.actions.MatchAction(t.Name, action) {
			l |= by.labels
		}
	}
	return l
}
