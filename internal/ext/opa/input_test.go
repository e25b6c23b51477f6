package opa

import (
	"slices"
	"testing"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/behalf-iam/behalf/internal/policy"
)

func TestEachFieldOfTheSchemaIsGivenToRules(t *testing.T) {
	all := project(policy.InputNames())
	input := all.value(new(policy.Input), map[string]any{}).(ast.Object)
	for name, schema := range inputSchema()["properties"].(map[string]any) {
		if input.Get(ast.StringTerm(name)) == nil || len(schema.(map[string]any)) == 0 {
			t.Errorf("input.%s would be undefined", name)
		}
	}
}

func TestSelectGivesTheWhensInOrder(t *testing.T) {
	fail := func(_ int, format string, a ...any) { t.Errorf(format, a...) }
	var sources []policy.RuleSource
	for range 6 {
		sources = append(sources,
			policy.RuleSource{Text: `input.tool == "shop"`, IsWhen: true, Fail: fail},
			policy.RuleSource{Text: `input.tool == "bank"`, IsWhen: true, Fail: fail})
	}
	program, _ := Engine{}.Compile(sources)
	got, err := program.Select(&policy.Input{Tool: "shop"})
	if err != nil || !slices.Equal(got, []int{0, 2, 4, 6, 8, 10}) {
		t.Errorf("got %v, %v", got, err)
	}
}
