package cli

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/launch"
	"github.com/behalf-iam/behalf/internal/client/proposal"
)

// confirmGrant shows a proposal, with how the grant ends and any more rows, and asks whether to sign it.
func (a *app) confirmGrant(p *proposal.Proposal, ends string, more ...launch.Row) error {
	showGrant(p, ends, more)
	if p.Renews {
		say("the catalog must be signed again before that time is up")
		showRenewal(p.Active)
	}
	switch {
	case len(p.Presets) > 0:
		return a.confirm("Sign the grant, and that version of the policy?")
	case p.Renews:
		return a.confirm("Sign the grant, and renew the catalog?")
	}
	return a.confirm("Sign it?")
}

// showGrant shows a grant that is about to be signed, with how it ends and any more rows.
func showGrant(p *proposal.Proposal, ends string, more []launch.Row) {
	say("a grant for %s to sign", p.Person.Name)
	t := newTable(os.Stderr)
	defer t.end()
	agent := p.Terms.Agent
	if p.NewAgent {
		agent += " (new; you will be its owner)"
	}
	t.row("  agent", agent)
	label := "  may"
	for _, s := range p.Terms.Scope {
		t.row(label, describeScope(p, s))
		label = ""
	}
	t.row("  for", text.Duration(p.Life)+ends)
	t.rowIf("  purpose", p.Terms.Purpose)
	t.rowIf("  limits", p.Terms.Limits.String())
	for _, name := range slices.Sorted(maps.Keys(p.Terms.Workload)) {
		hash := text.Short(p.Terms.Workload[name])
		t.row("  pins", fmt.Sprintf("%s at %s, on its sidecar's word; a change revokes the agent", name, hash))
	}
	for _, row := range more {
		t.row("  "+row.Label, row.Text)
	}
	for _, tool := range p.Presets {
		t.row("  policy", fmt.Sprintf("version %d adds the tool %s (%s), with any classes that it lacks, and nothing else",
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
