package launch

import (
	"slices"
	"strings"
	"testing"
)

func TestSuggestedPatternsAreNoWiderThanNeedBe(t *testing.T) {
	for resources, want := range map[string][]string{
		"/a /b":                                 {"/a", "/b"},
		"/orders/1 /orders/2 /users/1 /users/2": {"/orders/1", "/orders/2", "/users/1", "/users/2"},
		"/a/1 /a/2 /a/3 /a/4 /b/1":              {"/a/**", "/b/1"},
		"/acme/r.git/info/refs":                 {"/acme/r.git/**"},
		"/docs/*/x":                             {"/docs/**"},
		"/1 /2 /3 /4 /5 /6 /7":                  {""},
	} {
		if got := cover(strings.Fields(resources), false); !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", resources, got, want)
		}
	}
}
