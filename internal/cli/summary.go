package cli

import (
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/api"
	"github.com/behalf-iam/behalf/internal/preset"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/text"
)

// maxExact is the most resources that are named one by one, before a pattern is.
const maxExact = 3

// summarize tells a person what their agent did, and which flags it lacked.
func summarize(tally api.Tally) {
	type group struct {
		count     int
		resources []string
	}
	groups := map[api.CallKind]*group{}
	var allowed, denied int
	for _, c := range tally.Calls {
		kind := c.CallKind
		if kind.Resource = ""; groups[kind] == nil {
			groups[kind] = new(group)
		}
		g := groups[kind]
		if g.count += c.Count; c.Resource != "" {
			g.resources = append(g.resources, c.Resource)
		}
		if c.Code != "" {
			denied += c.Count
		} else if !c.Failed {
			allowed += c.Count
		}
	}
	if allowed+denied == 0 {
		return
	}
	say("the run has ended: %s allowed, %d denied", text.Count(allowed, "call", "calls"), denied+tally.More)

	var flags, hints []string
	t := newTable(os.Stderr)
	for _, kind := range slices.SortedFunc(maps.Keys(groups), func(a, b api.CallKind) int { return strings.Compare(fmt.Sprint(a), fmt.Sprint(b)) }) {
		g, what := groups[kind], strings.Trim(kind.Tool+":"+kind.Action, ":")
		slices.Sort(g.resources)
		switch kind.Code {
		case "":
			if !kind.Failed {
				t.row("  allowed", fmt.Sprint(g.count), what)
				continue
			}
			kind.Code = "allowed, and failed"
		case problem.OutOfScope:
			if len(g.resources) == 0 && kind.Action != "" { // a call of an MCP tool
				flags = append(flags, "--allow "+text.Quote(what))
			}
			for _, pattern := range cover(g.resources, tally.More > 0) {
				if pattern == "" {
					hints = append(hints, what+" with no pattern allows that on all of "+kind.Tool)
				}
				flags = append(flags, "--allow "+text.Quote(strings.TrimSpace(what+" "+pattern)))
			}
		case problem.UnknownTool:
			if what = kind.Host; preset.ForHost(kind.Host) != nil {
				hints = append(hints, "to add a tool that it asked for: behalf tool add "+preset.ForHost(kind.Host).Name)
			}
		}
		if kind.Hint != "" {
			hints = append(hints, kind.Hint)
		}
		if len(g.resources) > maxExact {
			g.resources = append(g.resources[:maxExact], "…")
		}
		t.row("  "+string(kind.Code), fmt.Sprint(g.count), strings.TrimSpace(what+" "+strings.Join(g.resources, " ")))
	}
	t.end()
	if len(flags) > 0 {
		say("to cover what was out of scope, add: %s", strings.Join(flags, " "))
	}
	slices.Sort(hints)
	for _, hint := range slices.Compact(hints) {
		say("%s", hint)
	}
}

// cover returns few patterns, no wider than need be, that match the sorted resources.
// Of those that were cut short, or if some went uncounted, only the start is known.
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
		patterns, resources = append(patterns, coverAlike(resources[:n], incomplete)...), resources[n:]
	}
	if patterns = slices.Compact(patterns); len(patterns) > 2*maxExact || slices.Contains(patterns, "") {
		return []string{""}
	}
	return patterns
}

func coverAlike(resources []string, incomplete bool) (patterns []string) {
	if len(resources) <= maxExact && !incomplete && !slices.ContainsFunc(resources, func(r string) bool { return strings.ContainsAny(r, "…*") }) {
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
