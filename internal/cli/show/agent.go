package show

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// Agent prints an agent with its grants, runs and sub-agents.
func Agent(ag api.Agent) {
	t := terminal.NewTable(os.Stdout)
	t.Row("agent", ag.Name)
	t.Row("identifier", ag.Identifier)
	t.Row("owner", ag.Owner+", since "+terminal.Clock(ag.Enrolled))
	t.Row("key", text.Short(ag.Key)+", since "+terminal.Clock(ag.Keyed))
	t.Row("assurance", ag.Assurance+": "+ag.Meaning)
	t.RowIf("platform", ag.Platform)
	for _, name := range slices.Sorted(maps.Keys(ag.Measurements)) {
		t.Row("  "+name, ag.Measurements[name])
	}
	t.Row("state", strings.TrimSuffix(ag.State+": "+ag.Reason, ": "))
	if !ag.Ephemeral {
		t.Row("review", "due on "+terminal.Day(ag.ReviewDue)+"; last used: "+terminal.Day(ag.LastUsed))
	}
	for _, f := range ag.Findings {
		t.Row("finding", fmt.Sprintf("%d (%s): %s", f.ID, f.Response, f.Detail))
	}
	t.End()
	defer Fit(os.Stdout, ag)
	for _, g := range ag.Grants {
		terminal.PrintLine("")
		terminal.PrintLine("%s", strings.Join(append([]string{g.Person}, g.Through...), " -> "))
		drawTree([]api.Grant{g}, "")
	}
}

// drawTree prints grants, each with the grants that were delegated from it.
func drawTree(grants []api.Grant, indent string) {
	for i, g := range grants {
		branch, below := "├─ ", indent+"│  "
		if i == len(grants)-1 {
			branch, below = "└─ ", indent+"   "
		}
		terminal.PrintLine("%s%s%s may %s", indent, branch, g.Agent, g.Scope)
		facts := []string{"grant " + g.ID, "until " + terminal.Clock(g.Expires), g.Limits.String()}
		if g.Standing {
			facts[0] = "standing " + facts[0]
		}
		if g.Uses > 0 {
			facts = append(facts, fmt.Sprint("used: ", g.Used))
		}
		if len(g.Pins) > 0 {
			facts = append(facts, "pins "+strings.Join(slices.Sorted(maps.Keys(g.Pins)), " and "))
		}
		if g.Purpose != "" {
			facts = append(facts, fmt.Sprintf("for %q", g.Purpose))
		}
		bar := below + "   "
		if len(g.Delegated) > 0 {
			bar = below + "│  "
		}
		terminal.PrintLine("%s%s",
			bar, strings.Join(slices.DeleteFunc(facts, func(s string) bool { return s == "" }), ", "))
		for _, r := range g.Runs {
			terminal.PrintLine("%srun %s: %s", bar, text.Short(r.ID), describeRun(r))
		}
		drawTree(g.Delegated, below)
	}
}

func describeRun(r api.Run) string {
	switch {
	case r.Lapsed != "":
		return "lapsed: " + r.Lapsed
	case r.Isolated:
		return "admitted, isolated"
	}
	return "admitted, not isolated"
}

// Fit sets what an agent was granted against what it has used.
func Fit(to *os.File, ag api.Agent) {
	if len(ag.Fit) == 0 {
		return
	}
	fmt.Fprintln(to)
	var flags []string
	narrower := false
	t := terminal.NewTable(to)
	heading := "GRANTED"
	if len(ag.Grants) == 0 {
		heading = "LAST GRANTED"
	}
	t.Row(heading, "CALLS", "LAST USED", "USED")
	for _, fit := range ag.Fit {
		t.Row(fit.Granted.String(), fmt.Sprint(fit.Calls), terminal.Day(fit.Last), fit.Narrower.String())
		// Serving is never a call of its own.
		if fit.Granted.Action().String() == policy.ServeAction {
			fit.Narrower = scope.Set{fit.Granted}
		}
		for _, s := range fit.Narrower {
			if flag := "--allow " + text.Quote(s.String()); !slices.Contains(flags, flag) {
				flags = append(flags, flag)
			}
		}
		narrower = narrower || fit.Narrower.String() != fit.Granted.String()
	}
	t.End()
	if narrower && len(flags) > 0 {
		fmt.Fprintln(to, text.Escape("this would have been enough: "+strings.Join(flags, " ")))
	}
}
