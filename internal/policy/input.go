package policy

import (
	"maps"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
)

// Input is what a rule knows about a request, apart from its arguments. Every field is always there,
// so that a condition on a field is never undefined. [InputFields] says how a rule sees each field.
type Input struct {
	Tool, Action, Resource string
	Host, Method           string
	Agent, Person, Purpose string
	Roles                  []string
	Depth                  int
	Assurance              Assurance
	Isolated               bool
	Time                   time.Time
	// Risk is the person's risk.
	Risk Risk
	// Address is where the run's channel comes from, or is empty.
	Address string
	// Partner names the partner whose agent is asking, or is empty.
	Partner string
	// AgentRisk is the highest risk among the chain's agents.
	AgentRisk Risk
	// Labels are the request's own labels.
	Labels Labels
	// Touched are the labels that the run had gathered before this request.
	Touched Labels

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
	// Restricted leaves all of the agent's requests to people.
	Restricted Risk = "high"
)

// A Delegator is an agent higher up in a chain, with the purpose of its own grant.
type Delegator struct{ Agent, Purpose string }

// Parts yields the input as it is for each thing that the request does.
func (in *Input) Parts(yield func(*Input) bool) {
	if !yield(in) {
		return
	}
	for _, also := range in.Also {
		part := *in
		part.Action, part.Resource = also.Action, also.Resource
		if !yield(&part) {
			return
		}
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

// Reads says which arguments some rules look at.
type Reads struct {
	All bool     // the rules use input.args as a whole
	Top []string // the keys of input.args that the rules name

	// Names are the keys, at any depth, that the rules mention. A request that
	// spells one of them differently must be refused: the rule would miss it,
	// and the upstream might not.
	Names []string
}

// Any reports whether any argument is read.
func (r *Reads) Any() bool { return r.All || len(r.Top) > 0 }

func (r *Reads) add(other Reads) {
	r.All = r.All || other.All
	r.Top = append(r.Top, other.Top...)
	r.Names = append(r.Names, other.Names...)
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
			notes += "; " + key +
				" came as text, as all values of a query or form do, and the rule may need a JSON number"
		} else if args[key] == nil {
			notes += "; the request has no " + key
		}
	}
	return notes
}
