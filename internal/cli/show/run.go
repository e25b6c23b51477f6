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
	"github.com/behalf-iam/behalf/internal/client/launch"
	"github.com/behalf-iam/behalf/internal/client/proposal"
	"github.com/behalf-iam/behalf/internal/policy/preset"
)

// Grant shows a grant that is about to be signed, with how it ends and any more rows.
func Grant(p *proposal.Proposal, ends string, more []launch.Row) {
	terminal.Say("a grant for %s to sign", p.Person.Name)
	t := terminal.NewTable(os.Stderr)
	defer t.End()
	agent := p.Terms.Agent
	if p.NewAgent {
		agent += " (new; you will be its owner)"
	}
	t.Row("  agent", agent)
	label := "  may"
	for _, s := range p.Terms.Scope {
		t.Row(label, describeScope(p, s))
		label = ""
	}
	t.Row("  for", text.Duration(p.Life)+ends)
	t.RowIf("  purpose", p.Terms.Purpose)
	t.RowIf("  limits", p.Terms.Limits.String())
	for _, name := range slices.Sorted(maps.Keys(p.Terms.Workload)) {
		hash := text.Short(p.Terms.Workload[name])
		t.Row("  pins", fmt.Sprintf("%s at %s, on its sidecar's word; a change revokes the agent", name, hash))
	}
	for _, row := range more {
		t.Row("  "+row.Label, row.Text)
	}
	for _, tool := range p.Presets {
		t.Row("  policy",
			fmt.Sprintf("version %d adds the tool %s (%s), with any classes that it lacks, and nothing else",
				p.Policy.Number, tool.Name, tool.About))
	}
}

func describeScope(p *proposal.Proposal, s scope.Scope) string {
	var notes []string
	if why := p.Added[s.String()]; why != "" {
		notes = append(notes, why)
	}
	if !p.Policy.Tools.TokenBlind(s.Tool()) {
		notes = append(notes, "with the agent's own login: not token-blind")
	}
	if len(notes) == 0 {
		return s.String()
	}
	return s.String() + " (" + strings.Join(notes, "; ") + ")"
}

// Ending says what the agent of a run did, and what it lacked. flags are the words between behalf and command.
func Ending(end launch.Ending, flags, command []string) {
	known, _ := preset.AgentOf(command)
	summary := launch.Summarize(end.Tally, known)
	if summary.Headline != "" {
		terminal.Say("%s", summary.Headline)
	}
	t := terminal.NewTable(os.Stderr)
	for _, row := range summary.Rows {
		t.Row("  "+row[0], row[1], row[2])
	}
	t.End()
	for _, line := range summary.Advice {
		terminal.Say("%s", line)
	}
	if len(summary.Scopes) > 0 {
		terminal.Say("to cover what was out of scope, add: %s", launch.Words(launch.AllowFlags(summary.Scopes)))
	}
	if resume := summary.Resume(flags, command); resume != "" {
		terminal.Say("to go on with that: %s", resume)
	}
	for _, line := range end.Leftovers {
		terminal.Say("%s", line)
	}
}
