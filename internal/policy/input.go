package policy

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/behalf-iam/behalf/internal/base/scope"
)

// Input is what a rule knows about a request, apart from its arguments. Every
// field is always there, so that a condition on one is never undefined.
type Input struct {
	Tool, Action, Resource string
	Host, Method           string
	Agent, Person, Purpose string
	Roles                  []string
	Depth                  int
	Assurance              Assurance
	Isolated               bool
	Time                   time.Time
	Risk                   Risk   // of the person
	Address                string // from which the run's channel comes, or empty
	// Partner is the one whose agent is asking, or empty.
	Partner string
	// AgentRisk is the highest of the chain's agents.
	AgentRisk Risk
	// Labels are the request's own, and Touched those that its run had before it.
	Labels, Touched Labels

	// Also is what else the request does. Each part is judged as a request of its own.
	Also []scope.Part

	// Above are the agents that delegated to this one. A request must be allowed to
	// each, or an agent could shed a rule about itself by handing the work down.
	Above []Delegator
}

// An agent's risk follows from the most severe of its open findings.
const (
	NoRisk  Risk = "none"
	Alerted Risk = "medium"
	// Restricted leaves all its requests to people.
	Restricted Risk = "high"
)

// A Delegator is an agent higher up in a chain, with the purpose of its own grant.
type Delegator struct{ Agent, Purpose string }

// Parts yields the input as it is for each thing that the request does.
func (in *Input) Parts(yield func(*Input) bool) {
	for i, next := 0, in; yield(next) && i < len(in.Also); i++ {
		part := *in
		part.Action, part.Resource, next = in.Also[i].Action, in.Also[i].Resource, &part
	}
}

// views returns the input as it is for each agent of the chain, nearest first.
func (in *Input) views() []*Input {
	views := []*Input{in}
	for _, d := range in.Above {
		view := *in
		view.Agent, view.Purpose = d.Agent, d.Purpose
		views = append(views, &view)
	}
	return views
}

// inputSchema is the JSON Schema that rules are type-checked against.
func inputSchema() map[string]any {
	of := func(kind string) map[string]any { return map[string]any{"type": kind} }
	return map[string]any{"type": "object", "additionalProperties": false, "properties": map[string]any{
		"tool": of("string"), "action": of("string"), "resource": of("string"), "method": of("string"),
		"agent": of("string"), "person": of("string"), "purpose": of("string"), "assurance": of("string"),
		"roles": map[string]any{"type": "array", "items": of("string")},
		"depth": of("number"), "time": of("number"), "args": of("object"), "host": of("string"), "isolated": of("boolean"),
		"risk": of("string"), "address": of("string"), "partner": of("string"), "agent_risk": of("string"), "labels": labelsSchema(), "touched": labelsSchema(),
	}}
}

func inputFields() []string {
	properties, _ := inputSchema()["properties"].(map[string]any)
	return slices.Sorted(maps.Keys(properties))
}

// term returns the named fields, with the arguments. Building those that no rule reads took as long as the rules.
func (in *Input) term(fields []string, args map[string]any) ast.Value {
	items := make([][2]*ast.Term, 0, len(fields))
	for _, name := range fields {
		if v := in.field(name, args); v != nil {
			items = append(items, ast.Item(ast.InternedTerm(name), v))
		}
	}
	return ast.NewObject(items...)
}

func (in *Input) field(name string, args map[string]any) *ast.Term {
	switch name {
	case "tool":
		return ast.StringTerm(in.Tool)
	case "action":
		return ast.StringTerm(in.Action)
	case "resource":
		return ast.StringTerm(in.Resource)
	case "host":
		return ast.StringTerm(in.Host)
	case "isolated":
		return ast.InternedTerm(in.Isolated)
	case "method":
		return ast.StringTerm(in.Method)
	case "agent":
		return ast.StringTerm(in.Agent)
	case "person":
		return ast.StringTerm(in.Person)
	case "purpose":
		return ast.StringTerm(in.Purpose)
	case "assurance":
		return ast.StringTerm(string(in.Assurance))
	case "risk":
		return ast.StringTerm(string(cmp.Or(in.Risk, UnknownRisk)))
	case "address":
		return ast.StringTerm(in.Address)
	case "partner":
		return ast.StringTerm(in.Partner)
	case "agent_risk":
		return ast.StringTerm(string(cmp.Or(in.AgentRisk, NoRisk)))
	case "labels":
		return in.Labels.term()
	case "touched":
		return in.Touched.term()
	case "roles":
		roles := make([]*ast.Term, len(in.Roles))
		for i, r := range in.Roles {
			roles[i] = ast.StringTerm(r)
		}
		return ast.ArrayTerm(roles...)
	case "depth":
		return ast.InternedTerm(in.Depth)
	case "time":
		return ast.NumberTerm(json.Number(strconv.FormatInt(in.Time.UnixNano(), 10)))
	}
	// Arguments hold only JSON's types, so they convert. If they did not, they
	// would be undefined, which denies.
	if v, err := ast.InterfaceToValue(args); name == "args" && err == nil && args != nil {
		return ast.NewTerm(v)
	}
	return nil
}

// Reads says which arguments some rules look at.
type Reads struct {
	All bool     // they use input.args as a whole
	Top []string // or else these of its keys

	// Names are the keys, at any depth, that the rules mention. A request that
	// spells one of them differently must be refused: the rule would miss it,
	// and the upstream might not.
	Names []string
}

// Any reports whether any argument is read.
func (r *Reads) Any() bool { return r.All || len(r.Top) > 0 }

func (r *Reads) add(other Reads) {
	r.All, r.Top, r.Names = r.All || other.All, append(r.Top, other.Top...), append(r.Names, other.Names...)
}

// pick returns the part of args that is read, which is all that is recorded.
func (r *Reads) pick(args map[string]any) map[string]any {
	picked := map[string]any{}
	if r.All {
		maps.Copy(picked, args)
	}
	for _, key := range r.Top {
		if v, ok := args[key]; ok {
			picked[key] = v
		}
	}
	return picked
}

// explain names the arguments that may have failed a rule by their form alone.
func (r *Reads) explain(args map[string]any) (notes string) {
	for _, key := range slices.Compact(slices.Sorted(slices.Values(r.Top))) {
		if s, ok := args[key].(string); ok && IsNumber(s) {
			notes += "; " + key + " came as text, as all values of a query or form do, and the rule may need a JSON number"
		} else if args[key] == nil {
			notes += "; the request has no " + key
		}
	}
	return notes
}

// SameStanding reports whether two inputs for one request, at two times, say the same of its run and its person.
func (in *Input) SameStanding(other *Input) bool {
	return in.Isolated == other.Isolated && in.Assurance == other.Assurance && in.Risk == other.Risk && in.Address == other.Address &&
		in.AgentRisk == other.AgentRisk && in.Touched == other.Touched && slices.Equal(in.Roles, other.Roles)
}
