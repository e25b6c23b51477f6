// Package opa compiles and evaluates a policy's Rego rules with the Open Policy Agent.
//
// A rule can read its input and nothing else: no network, clock or chance. So an auditor who evaluates
// the rule again gets the same answer.
package opa

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/metrics"
	"github.com/open-policy-agent/opa/v1/rego"
	"github.com/open-policy-agent/opa/v1/topdown"

	"github.com/behalf-iam/behalf/internal/policy"
)

// evalTimeout ends a rule that an input has made slow. The request is denied.
const evalTimeout = 2 * time.Second

// Engine is a [policy.RuleEngine].
type Engine struct{}

// Compile implements [policy.RuleEngine].
func (Engine) Compile(sources []policy.RuleSource) (policy.Program, []policy.RuleReport) {
	p := new(program)
	for i, source := range sources {
		p.rules = append(p.rules, &rule{RuleSource: source, index: i})
	}
	p.compile()
	reports := make([]policy.RuleReport, len(sources))
	for i, r := range p.rules {
		reports[i] = policy.RuleReport{Compiled: r.query != nil, Fields: r.fields, Reads: r.reads}
	}
	return p, reports
}

// A program is the rules of one policy.
type program struct {
	rules []*rule
	// whens gives the indexes of the whens that hold. Asking for all at once lets OPA's index skip
	// the whens that are about other tools and actions.
	whens      *rego.PreparedEvalQuery
	whensInput projection
}

type rule struct {
	policy.RuleSource
	index  int
	fields []string // the fields of the input that the rule's syntax refers to
	reads  policy.Reads

	query *rego.PreparedEvalQuery // nil until the rule is compiled
	input projection
}

// Holds implements [policy.Program].
func (p *program) Holds(index int, in *policy.Input, args map[string]any) (bool, error) {
	r := p.rules[index]
	result, err := eval(r.query, r.input.value(in, args))
	return result != nil, err
}

// Select implements [policy.Program].
func (p *program) Select(in *policy.Input) ([]int, error) {
	result, err := eval(p.whens, p.whensInput.value(in, nil))
	if err != nil {
		return nil, p.blame(err)
	}
	set, ok := result.([]any)
	if !ok {
		return nil, errors.New("the whens gave no set")
	}
	indexes := make([]int, len(set))
	for i, member := range set {
		number, _ := member.(json.Number)
		if indexes[i], err = strconv.Atoi(string(number)); err != nil {
			return nil, err
		}
	}
	slices.Sort(indexes)
	return indexes, nil
}

// blame names the rule in which an evaluation failed, if OPA says where that was.
func (p *program) blame(err error) error {
	if failure, ok := errors.AsType[*topdown.Error](err); ok {
		if r := p.ruleAt(failure.Location); r != nil {
			return &policy.RuleError{Rule: r.index}
		}
	}
	return err
}

func (p *program) ruleAt(l *ast.Location) *rule {
	for _, r := range p.rules {
		if l != nil && l.File == r.moduleName() {
			return r
		}
	}
	return nil
}

func eval(q *rego.PreparedEvalQuery, input ast.Value) (any, error) {
	cancel := topdown.NewCancel()
	defer time.AfterFunc(evalTimeout, cancel.Cancel).Stop()
	results, err := q.Eval(context.Background(), rego.EvalParsedInput(input),
		rego.EvalExternalCancel(cancel), rego.EvalMetrics(metrics.NoOp()))
	if err != nil || len(results) == 0 {
		return nil, err
	}
	return results[0].Expressions[0].Value, nil
}
