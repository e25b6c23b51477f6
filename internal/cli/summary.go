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
		if c.Code == "" {
			allowed += c.Count
		} else {
			denied += c.Count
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
			t.row("  allowed", fmt.Sprint(g.count), what)
			continue
		case problem.OutOfScope:
			for _, pattern := range cover(g.resources, tally.More > 0) {
				flags = append(flags, "--allow "+text.Quote(strings.TrimSpace(what+" "+pattern)))
			}
		case problem.UnknownTool:
			if what = kind.Host; preset.ForHost(kind.Host) != nil {
				hints = append(hints, "behalf tool add "+preset.ForHost(kind.Host).Name)
			}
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
		say("to add a tool that it asked for: %s", hint)
	}
}

// cover returns few patterns, no wider than need be, that match the sorted resources.
// Of those that were cut short, or if some went uncounted, only the start is known.
func cover(resources []string, incomplete bool) []string {
	if len(resources) <= maxExact && !incomplete && !slices.ContainsFunc(resources, func(r string) bool { return strings.ContainsAny(r, "…*") }) {
		return resources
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
