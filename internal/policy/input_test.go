package policy

import "testing"

func TestEachFieldOfTheSchemaIsGivenToRules(t *testing.T) {
	for _, name := range inputFields() {
		if new(Input).field(name, map[string]any{}) == nil {
			t.Errorf("input.%s would be undefined", name)
		}
	}
}
