package policy

import (
	"errors"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/problem"
)

// An ArgsFunc returns a request's arguments, as JSON values with [encoding/json.Number] for numbers,
// or says why the arguments cannot be read in one way only.
// It is called only if a rule needs the arguments, so that other bodies can be streamed.
type ArgsFunc func(names []string) (map[string]any, *problem.Problem)

// A Verdict is what the relations, the catalog and the matrix say about a request.
type Verdict struct {
	Denial *problem.Problem
	// Held are the classes that do not let the agent act alone.
	Held []*Class
	// Applied are the constraints that bear on the request.
	Applied []*Constraint
	// Checked are the constraints whose checkers are yet to be asked.
	Checked []*Constraint

	// Args are the arguments that rules read, and nil if they read none. The verdict depends on
	// nothing but the Input, these Args and the Answers of a remote store.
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

// JudgeWithoutArgs is for an auditor whose log has lost a request's arguments.
// It returns the best verdict that any arguments could have got.
func (p *Policy) JudgeWithoutArgs(in *Input, ask AskFunc) Verdict {
	return p.judgeParts(in, nil, ask, Verdict{lenient: true})
}

func (p *Policy) judgeParts(in *Input, args ArgsFunc, ask AskFunc, v Verdict) Verdict {
	if p.rules == nil {
		v.Denial = problem.New(problem.Unavailable, "the policy's rules are not loaded")
		return v
	}
	v.ReadTime = p.rules.readsTime
	for part := range in.Parts {
		v.Denial = p.judge(part, args, ask, &v)
		if v.Denial != nil {
			break
		}
	}
	return v
}

// judge judges one part of a request. It returns the denial, if any, and adds all else that it learns to v.
func (p *Policy) judge(in *Input, args ArgsFunc, ask AskFunc, v *Verdict) *problem.Problem {
	views := in.views()
	for _, view := range views {
		if denial := p.relations.check(view, ask, v); denial != nil {
			return denial
		}
	}
	if !p.rules.readsWho {
		views = views[:1] // every agent of the chain would get the same answers
	}

	classes := p.Matrix.ClassesOf(in.Tool, in.Action)
	demands, reads, denial := p.demands(views, classes)
	if denial != nil {
		return denial
	}
	if reads.Any() && !v.lenient {
		all, denial := args(reads.Names)
		if denial != nil {
			return denial
		}
		v.Args = reads.pick(all)
		v.Reads = reads
	}
	for _, d := range demands {
		if denial := v.apply(d); denial != nil {
			return denial
		}
	}

	held, denial := judgeClasses(classes, views, v)
	v.Held = union(v.Held, held...)
	return denial
}

// excuses reports whether a rule is taken to hold, because the arguments that it reads are lost.
func (v *Verdict) excuses(r *Rule) bool { return v.lenient && r.reads.Any() }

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
		return problem.New(problem.Forbidden,
			"class %q does not let it do so alone, and serving cannot be approved call by call", held[0].Name)
	}
	return denial
}

// A demand is a constraint that applies to a request, as one agent of the chain would make the request.
type demand struct {
	*Constraint
	view *Input
}

// demands returns what the catalog requires of a request, and which arguments the demands and the classes read.
// It returns a denial if a constraint forbids the request outright.
func (p *Policy) demands(views []*Input, classes []*Class) (demands []demand, reads Reads, denial *problem.Problem) {
	for _, view := range views {
		whens, denial := p.whensThatHold(view)
		if denial != nil {
			return nil, reads, denial
		}
		for _, index := range whens {
			c := p.rules.all[index].selects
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

// whensThatHold returns the indexes of those rules, in the catalog's order.
func (p *Policy) whensThatHold(in *Input) ([]int, *problem.Problem) {
	if len(p.Catalog.Constraints) == 0 {
		return nil, nil
	}
	indexes, err := p.rules.program.Select(in)
	if err == nil {
		return indexes, nil
	}
	if failed, ok := errors.AsType[*RuleError](err); ok {
		if c := p.rules.all[failed.Rule].selects; c != nil {
			return nil, c.Denial(unevaluated)
		}
	}
	return nil, problem.New(problem.Constraint, "the catalog could not be evaluated for this request").
		Try("ask an owner to check the catalog")
}

// apply notes a demand in the verdict, and returns a denial if the request does not meet the demand.
func (v *Verdict) apply(d demand) *problem.Problem {
	v.Applied = union(v.Applied, d.Constraint)
	if len(d.Checks) > 0 {
		v.Checked = union(v.Checked, d.Constraint)
	}
	if d.Require == nil || v.excuses(d.Require) {
		return nil
	}
	met, err := d.Require.holds(d.view, v.Args)
	if err != nil {
		return d.Denial(unevaluated)
	}
	if !met {
		denial := d.Denial("")
		return denial.Try("%s%s", denial.Hint, d.Require.reads.explain(v.Args))
	}
	return nil
}

// The engine's own words are left out, because they quote the request's arguments.
const unevaluated = " (The rule could not be evaluated for this request, which denies it.)"

// Denial returns the denial of a request that breaks the constraint. The note follows the constraint's text.
func (c *Constraint) Denial(note string) *problem.Problem {
	return problem.New(problem.Constraint, "%s%s", c.Text, note).By(c.ID).
		Try("no grant or approval overrides the %s constraint %q: change the request, or ask an owner to change the catalog",
			c.Kind, c.ID)
}

// judgeClasses applies the matrix. It returns the classes that leave the request to people, or a denial.
func judgeClasses(classes []*Class, views []*Input, v *Verdict) (held []*Class, denial *problem.Problem) {
	in := views[0]
	if len(classes) == 0 {
		return nil, problem.New(problem.NoClass,
			"no class of the matrix holds %s:%s, so nobody answers for it", in.Tool, in.Action).
			Try("an owner can add it to a class in %s", MatrixFile)
	}
	for _, c := range classes {
		if denial := c.checkRun(in); denial != nil {
			return nil, denial
		}
		if !c.letsActAlone(views, v) {
			held = append(held, c)
		}
	}
	return held, nil
}

// checkRun denies a run that is less well protected than the class requires.
func (c *Class) checkRun(in *Input) *problem.Problem {
	if !in.Assurance.AtLeast(c.MinAssurance) {
		return problem.New(problem.Assurance, "class %q needs the assurance %s, and this agent has %s",
			c.Name, c.MinAssurance, in.Assurance).By(c.Name).
			Try("use an agent whose key is in hardware that the matrix's attestation names, or that an owner has vouched for")
	}
	if c.RequireIsolation && !in.Isolated {
		return problem.New(problem.Assurance, "class %q needs an isolated agent, and this run is not isolated", c.Name).
			By(c.Name).Try("run it on Linux without --no-isolate; behalf status says whether this machine can isolate")
	}
	return nil
}

// letsActAlone reports whether the class lets every agent of the chain make the request with no approval.
func (c *Class) letsActAlone(views []*Input, v *Verdict) bool {
	in := views[0]
	switch {
	case in.Risk.Above(c.MaxRisk), in.AgentRisk == Restricted:
		return false
	case c.Always:
		return true
	case c.Autonomous == nil:
		return false
	case v.excuses(c.Autonomous):
		return true
	}
	for _, view := range views {
		// A rule that fails leaves the request to a person.
		if alone, _ := c.Autonomous.holds(view, v.Args); !alone {
			return false
		}
	}
	return true
}
