package policy

import (
	"errors"
	"fmt"
	"slices"
)

// A RuleEngine compiles Rego.
type RuleEngine interface {
	// Compile compiles all the rules of one policy, and returns a report for each rule, in the same order.
	// It tells each mistake to the source's Fail, and goes on with the other rules.
	Compile(sources []RuleSource) (Program, []RuleReport)
}

// A RuleSource is a rule as it is given to an engine.
type RuleSource struct {
	// Text is the body of a Rego rule.
	Text string
	// IsWhen says that the rule selects a constraint. Such a rule may not read the arguments.
	IsWhen bool
	// Fail reports a mistake in a row of Text. The first row is 1.
	Fail func(row int, format string, a ...any)
}

// A RuleReport is what an engine learned about a rule.
type RuleReport struct {
	Compiled bool
	// Fields names the fields of the input that the rule refers to.
	Fields []string
	Reads  Reads
}

// A Program is the compiled rules of one policy, each known by its index among the sources.
// It is safe for concurrent use, and its answers depend on nothing but the arguments.
type Program interface {
	// Holds reports whether a rule is true. A rule that is undefined is false.
	Holds(rule int, in *Input, args map[string]any) (bool, error)
	// Select returns the indexes of the whens that hold, in ascending order.
	// If the fault is known to be in one rule, the error is a [*RuleError].
	Select(in *Input) ([]int, error)
}

// A RuleError says which rule could not be evaluated. It has no cause, because that could quote the request.
type RuleError struct{ Rule int }

func (e *RuleError) Error() string { return fmt.Sprintf("rule %d could not be evaluated", e.Rule) }

// A Rule is a Rego rule body.
type Rule struct {
	Source string

	node    node
	index   int
	isWhen  bool
	selects *Constraint // the constraint whose when this is, or nil
	reads   Reads
	program Program // nil until the rule is compiled
}

// rules are the compiled rules of a policy.
type rules struct {
	all     []*Rule
	program Program // nil if there are no rules

	// These say whether any rule reads that part of the input.
	readsTime    bool
	readsTouched bool
	readsWho     bool // the agent or the purpose, which differ from one agent of a chain to the next
}

// rule notes n for compiling. It returns nil if n is absent.
func (n node) rule(isWhen bool) *Rule {
	source := n.string()
	if !n.present() {
		return nil
	}
	rule := &Rule{Source: source, node: n, index: len(n.r.rules), isWhen: isWhen}
	n.r.rules = append(n.r.rules, rule)
	return rule
}

func (r *Rule) compiled() bool { return r != nil && r.program != nil }

func (r *Rule) failAt(row int, format string, a ...any) {
	n := r.node
	n.line = n.lineOf(row)
	n.fail("%s: %s", n.key, fmt.Sprintf(format, a...))
}

// holds reports whether the rule is true. A rule that is undefined is false.
func (r *Rule) holds(in *Input, args map[string]any) (bool, error) {
	if !r.compiled() {
		return false, errors.New("the rule is not compiled")
	}
	return r.program.Holds(r.index, in, args)
}

func (r *reader) compile() *rules {
	compiled := &rules{all: r.rules}
	if len(r.rules) == 0 {
		return compiled
	}
	if r.engines.Rules == nil {
		r.rules[0].failAt(1, "%v", missingEngine("Rego"))
		return compiled
	}
	sources := make([]RuleSource, len(r.rules))
	for i, rule := range r.rules {
		sources[i] = RuleSource{Text: rule.Source, IsWhen: rule.isWhen, Fail: rule.failAt}
	}
	program, reports := r.engines.Rules.Compile(sources)
	compiled.program = program
	var fields []string
	for i, report := range reports {
		fields = append(fields, report.Fields...)
		r.rules[i].reads = report.Reads
		if report.Compiled {
			r.rules[i].program = program
		}
	}
	compiled.readsTime = slices.Contains(fields, "time")
	compiled.readsTouched = slices.Contains(fields, "touched")
	compiled.readsWho = slices.Contains(fields, "agent") || slices.Contains(fields, "purpose")
	return compiled
}

// ReadsTouched reports whether any rule reads the labels that a run has touched.
func (p *Policy) ReadsTouched() bool { return p.rules != nil && p.rules.readsTouched }
