package launch

import (
	"path"
	"slices"
	"strings"
)

// This file suggests patterns for the resources that an agent was denied.

// maxExact is the most resources that are named one by one, before a pattern is.
const maxExact = 3

// cover returns few patterns, no wider than need be, that match the sorted resources.
// Of a resource that was cut short, or if some resources went uncounted, only the start is known.
func cover(resources []string, incomplete bool) (patterns []string) {
	// Resources under different first segments get a pattern each, unless they are many.
	top := func(r string) string {
		segment, _, _ := strings.Cut(strings.TrimPrefix(r, "/"), "/")
		return segment
	}
	for len(resources) > 0 {
		n := 1
		for n < len(resources) && top(resources[n]) == top(resources[0]) {
			n++
		}
		patterns = append(patterns, coverAlike(resources[:n], incomplete)...)
		resources = resources[n:]
	}
	patterns = slices.Compact(patterns)
	if len(patterns) > 2*maxExact || slices.Contains(patterns, "") {
		return []string{""}
	}
	return patterns
}

// coverAlike is cover for resources that have the same first segment.
func coverAlike(resources []string, incomplete bool) (patterns []string) {
	isInexact := func(r string) bool { return strings.ContainsAny(r, "…*") }
	if len(resources) <= maxExact && !incomplete && !slices.ContainsFunc(resources, isInexact) {
		for _, r := range resources {
			// git stops at its first call, and would be denied its second.
			if repository, ok := strings.CutSuffix(r, "/info/refs"); ok {
				r = repository + "/**"
			}
			patterns = append(patterns, r)
		}
		return patterns
	}
	first, last := resources[0], resources[len(resources)-1]
	n := 0
	for n < len(first) && n < len(last) && first[n] == last[n] && first[n] != '*' {
		n++
	}
	if dir, _ := path.Split(first[:n]); len(dir) > 1 {
		return []string{dir + "**"}
	}
	return []string{""}
}
