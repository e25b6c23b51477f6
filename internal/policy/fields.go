package policy

import (
	"cmp"
	"slices"
	"time"
)

// ArgsField is the name under which a rule reads a request's arguments, which are no part of an [Input].
const ArgsField = "args"

// An InputField describes one field of an [Input].
type InputField struct {
	// Name is what follows "input." in a rule, and is the field's key in a constraint's example.
	Name string
	// In returns a pointer to the field in an input. The pointer's type tells the field's type to the rule
	// engine and to the reader of examples: *string, *bool, *int, *[]string, *time.Time or *Labels.
	In func(*Input) any
	// Unset is the text that a rule sees in place of an empty string.
	Unset string

	// standing marks a fact about the run or its person, which can change while a request is being judged.
	standing bool
	// required says that each example must give the field.
	required bool
	// example reads a string from an example, if not every text will do or there is a default.
	example func(node) string
}

// InputFields yields every field that a rule can read, apart from [ArgsField].
//
// To add a field, add it to [Input] and to this table. The schema that rules are checked against, the value
// that they see, the reading of examples and [Input.SameStanding] all follow from the table.
func InputFields(yield func(InputField) bool) {
	table := []InputField{
		{Name: "tool", In: func(in *Input) any { return &in.Tool }, required: true},
		{Name: "action", In: func(in *Input) any { return &in.Action }, required: true},
		{Name: "resource", In: func(in *Input) any { return &in.Resource }},
		{Name: "host", In: func(in *Input) any { return &in.Host }},
		{Name: "isolated", In: func(in *Input) any { return &in.Isolated }, standing: true},
		{Name: "method", In: func(in *Input) any { return &in.Method }},
		{Name: "agent", In: func(in *Input) any { return &in.Agent }},
		{Name: "person", In: func(in *Input) any { return &in.Person }},
		{Name: "roles", In: func(in *Input) any { return &in.Roles }, standing: true},
		{Name: "purpose", In: func(in *Input) any { return &in.Purpose }},
		{Name: "depth", In: func(in *Input) any { return &in.Depth }},
		{
			Name: "assurance", In: func(in *Input) any { return (*string)(&in.Assurance) }, standing: true,
			example: func(n node) string { return cmp.Or(n.string(), string(Software)) },
		},
		{
			Name: "risk", In: func(in *Input) any { return (*string)(&in.Risk) }, standing: true,
			Unset:   string(UnknownRisk),
			example: func(n node) string { return n.oneOf(append([]string{string(UnknownRisk)}, Risks()...)...) },
		},
		{Name: "labels", In: func(in *Input) any { return &in.Labels }},
		{Name: "touched", In: func(in *Input) any { return &in.Touched }, standing: true},
		{
			Name: "agent_risk", In: func(in *Input) any { return (*string)(&in.AgentRisk) }, standing: true,
			Unset:   string(NoRisk),
			example: func(n node) string { return n.oneOf(string(NoRisk), string(Alerted), string(Restricted)) },
		},
		{
			Name: "address", In: func(in *Input) any { return &in.Address }, standing: true,
			example: func(n node) string { return cmp.Or(n.string(), "127.0.0.1") },
		},
		{
			Name: "partner", In: func(in *Input) any { return &in.Partner },
			example: func(node) string { return "" }, // an example is always judged as a request of a local agent
		},
		{Name: "time", In: func(in *Input) any { return &in.Time }},
	}
	for _, field := range table {
		if !yield(field) {
			return
		}
	}
}

// InputNames lists all that can follow "input." in a rule, in alphabetical order.
func InputNames() []string {
	names := []string{ArgsField}
	for field := range InputFields {
		names = append(names, field.Name)
	}
	slices.Sort(names)
	return names
}

// SameStanding reports whether two inputs for one request, made at two times, say the same about the request's
// run and its person. If they do not, the request must be judged again.
func (in *Input) SameStanding(other *Input) bool {
	for field := range InputFields {
		if field.standing && !field.same(in, other) {
			return false
		}
	}
	return true
}

func (f *InputField) same(a, b *Input) bool {
	other := f.In(b)
	switch value := f.In(a).(type) {
	case *string:
		return pointsAt(other, *value)
	case *bool:
		return pointsAt(other, *value)
	case *int:
		return pointsAt(other, *value)
	case *Labels:
		return pointsAt(other, *value)
	case *time.Time:
		return pointsAt(other, *value)
	case *[]string:
		list, ok := other.(*[]string)
		return ok && slices.Equal(*value, *list)
	}
	return false
}

func pointsAt[T comparable](pointer any, value T) bool {
	p, ok := pointer.(*T)
	return ok && *p == value
}

// readExample sets the field of in from a constraint's example.
func (f *InputField) readExample(example fields, in *Input) {
	n := example.get(f.Name)
	if f.required {
		n = example.need(f.Name)
	}
	switch value := f.In(in).(type) {
	case *string:
		if f.example != nil {
			*value = f.example(n)
		} else {
			*value = n.string()
		}
	case *bool:
		*value = n.bool()
	case *int:
		*value = n.int(0, 0, MaxDepth)
	case *[]string:
		*value = n.names()
	case *Labels:
		*value = readLabels(n)
	case *time.Time:
		*value = readExampleTime(n)
	}
}

func readExampleTime(n node) time.Time {
	if !n.present() {
		return time.Unix(0, 0)
	}
	t, err := time.Parse(time.RFC3339, n.string())
	if err != nil {
		n.fail("write a time as in 2027-01-31T09:00:00Z")
	}
	return t
}
