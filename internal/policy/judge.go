package policy

import (
	"encoding/json"
	"errors"
	"slices"
	"strconv"

	"github.com/open-policy-agent/opa/v1/topdown"

	"github.com/behalf-iam/behalf/internal/base/problem"
)

// An ArgsFunc returns a request's arguments, as JSON values with [json.Number]
// for numbers, or why they cannot be read in one way only. It is called
// only if a rule needs them, so that other bodies can be streamed.
type ArgsFunc func(names []string) (map[string]any, *problem.Problem)

// A Verdict is what the relations, the catalog and the matrix say of a request.
type Verdict struct {
	Denial *problem.Problem
	// Held are the classes that do not let the agent act alone.
	Held []*Class
	// Applied are the constraints that bear on the request, and Checked those whose checkers are yet to be asked.
	Applied, Checked []*Constraint

	// Args are the arguments that rules read, and nil if they read none. With the Input
	// and the Answers of a remote store, they are all that the verdict depends on.
	Args     map[string]any
	Reads    Reads
	Answers  []Answer
	ReadTime bool

	lenient bool // a rule that reads arguments is taken to hold
}

// Judge applies the relations, the catalog and the matrix, in that order, to each part of a request.
func (p *Policy) Judge(in *Input, args ArgsFunc, ask AskFunc) Verdict {
	return p.judgeParts(in, args, ask, Verdict{})
}

// JudgeWithoutArgs is for an auditor whose log has lost them. It returns the best verdict that any could have got.
func (p *Policy) JudgeWithoutArgs(in *Input, ask AskFunc) Verdict {
	return p.judgeParts(in, nil, ask, Verdict{lenient: true})
}

func (p *Policy) judgeParts(in *Input, args ArgsFunc, ask AskFunc, v Verdict) Verdict {
	if p.rules == nil {
		v.Denial = problem.New(problem.Unavailable, "the policy's rules are not loaded")
		return v
	}
	v.ReadTime = slices.ContainsFunc(p.rules.all, func(r *Rule) bool { return r.readsTime })
	for part := range in.Parts {
		if v.Denial = p.judge(part, args, ask, &v); v.Denial != nil {
			break
		}
	}
	return v
}

func (p *Policy) judge(in *Input, args ArgsFunc, ask AskFunc, v *Verdict) *problem.Problem {
	views := in.views()
	for _, view := range views {
		if denial := p.relations.check(view, ask, v); denial != nil {
			return denial
		}
	}
	if !slices.ContainsFunc(p.rules.all, func(r *Rule) bool { return r.readsWho }) {
		views = views[:1]
	}
	classes := p.Matrix.ClassesOf(in.Tool, in.Action)
	demands, reads, denial := p.demands(views, classes)
	if denial == nil && reads.Any() && !v.lenient {
		var all map[string]any
		if all, denial = args(reads.Names); denial == nil {
			v.Args, v.Reads = reads.pick(all), reads
		}
	}
	for i := 0; denial == nil && i < len(demands); i++ {
		v.Applied = union(v.Applied, demands[i].Constraint)
		if !v.excuses(demands[i].Require) {
			denial = demands[i].check(v.Args)
		}
		if len(demands[i].Checks) > 0 {
			v.Checked = union(v.Checked, demands[i].Constraint)
		}
	}
	if denial != nil {
		return denial
	}
	held, denial := judgeClasses(classes, views, v)
	v.Held = union(v.Held, held...)
	return denial
}

func (v *Verdict) excuses(r *Rule) bool { return v.lenient && r != nil && r.reads.Any() }

func union[T comparable](set []T, more ...T) []T {
	for _, v := range more {
		if !slices.Contains(set, v) {
			set = append(set, v)
		}
	}
	return set
}

// ClassesOfAll returns the classes that hold any part of a request.
func (m *Matrix) ClassesOfAll(in *Input) (classes []*Class) {
	for part := range in.Parts {
		classes = union(classes, m.ClassesOf(part.Tool, part.Action)...)
	}
	return classes
}

// MayServe applies the matrix to an agent that would answer calls.
func (p *Policy) MayServe(in *Input) *problem.Problem {
	held, denial := judgeClasses(p.Matrix.ClassesOf(in.Tool, in.Action), in.views(), new(Verdict))
	if len(held) > 0 {
		return problem.New(problem.Forbidden, "class %q does not let it do so alone, and serving cannot be approved call by call", held[0].Name)
	}
	return denial
}

// A demand is a constraint that applies, to the request as one agent's.
type demand struct {
	*Constraint
	view *Input
}

// demands returns what the catalog requires of a request, and which arguments that
// and the classes read; or the constraint that forbids it outright.
func (p *Policy) demands(views []*Input, classes []*Class) (demands []demand, reads Reads, denial *problem.Problem) {
	for _, view := range views {
		constraints, denial := p.applicable(view)
		if denial != nil {
			return nil, reads, denial
		}
		for _, c := range constraints {
			if c.Require != nil {
				reads.add(c.Require.reads)
			} else if len(c.Checks) == 0 {
				return nil, reads, c.Denial("")
			}
			demands = append(demands, demand{c, view})
		}
	}
	for _, c := range classes {
		if c.Autonomous != nil {
			reads.add(c.Autonomous.reads)
		}
	}
	return demands, reads, nil
}

func (d demand) check(args map[string]any) *problem.Problem {
	if d.Require == nil {
		return nil
	}
	switch ok, err := d.Require.holds(d.view, args); {
	case err != nil:
		return d.Denial(unevaluated)
	case !ok:
		denial := d.Denial("")
		return denial.Try("%s%s", denial.Hint, d.Require.reads.explain(args))
	}
	return nil
}

// OPA's own words are left out, because they quote the request's arguments.
const unevaluated = " (The rule could not be evaluated for this request, which denies it.)"

// Denial returns that of a request which breaks c, with a note after its text.
func (c *Constraint) Denial(note string) *problem.Problem {
	return problem.New(problem.Constraint, "%s%s", c.Text, note).By(c.ID).
		Try("no grant or approval overrides the %s constraint %q: change the request, or ask an owner to change the catalog", c.Kind, c.ID)
}

// applicable returns the constraints whose when holds.
func (p *Policy) applicable(in *Input) ([]*Constraint, *problem.Problem) {
	if len(p.Catalog.Constraints) == 0 {
		return nil, nil
	}
	v, err := eval(p.rules.selected, in.term(p.rules.selectBy, nil))
	indexes, ok := v.([]any)
	if err != nil || !ok {
		if e, ok := errors.AsType[*topdown.Error](err); ok {
			for _, c := range p.Catalog.Constraints {
				if c.When == ruleAt(p.rules.all, e.Location) {
					return nil, c.Denial(unevaluated)
				}
			}
		}
		return nil, problem.New(problem.Constraint, "the catalog could not be evaluated for this request").Try("ask an owner to check the catalog")
	}
	var constraints []*Constraint
	for _, c := range p.Catalog.Constraints {
		if len(indexes) > 0 && slices.Contains(indexes, any(json.Number(strconv.Itoa(c.When.index)))) {
			constraints = append(constraints, c)
		}
	}
	return constraints, nil
}

func judgeClasses(classes []*Class, views []*Input, v *Verdict) (held []*Class, denial *problem.Problem) {
	in := views[0]
	if len(classes) == 0 {
		return nil, problem.New(problem.NoClass, "no class of the matrix holds %s:%s, so nobody answers for it", in.Tool, in.Action).
			Try("an owner can add it to a class in %s", MatrixFile)
	}
	for _, c := range classes {
		if !in.Assurance.AtLeast(c.MinAssurance) {
			return nil, problem.New(problem.Assurance, "class %q needs the assurance %s, and this agent has %s", c.Name, c.MinAssurance, in.Assurance).
				By(c.Name).Try("use an agent whose key is in hardware that the matrix's attestation names, or that an owner has vouched for")
		}
		if c.RequireIsolation && !in.Isolated {
			return nil, problem.New(problem.Assurance, "class %q needs an isolated agent, and this run is not isolated", c.Name).
				By(c.Name).Try("run it on Linux without --no-isolate; behalf status says whether this machine can isolate")
		}
		if in.Risk.Above(c.MaxRisk) || in.AgentRisk == Restricted || !c.Always && (c.Autonomous == nil || !v.excuses(c.Autonomous) && slices.ContainsFunc(views, func(view *Input) bool {
			alone, _ := c.Autonomous.holds(view, v.Args) // a rule that fails leaves the request to a person
			return !alone
		})) {
			held = append(held, c)
		}
	}
	return held, nil
}
