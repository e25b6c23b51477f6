package show

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// Policy prints a version of the policy.
func Policy(v *policy.Version, signer string, stale time.Time) {
	t := terminal.NewTable(os.Stdout)
	defer t.End()
	t.Row("version", fmt.Sprintf("%d, signed by %s at %s", v.Number, signer, terminal.Clock(v.Signed)))
	t.Row("renew by", terminal.Clock(stale))
	t.Row("matrix", v.MatrixHash)
	t.Row("catalog", v.CatalogHash)
	t.RowIf("issuer", v.Tools.Issuer)
	if v.IdP != nil {
		t.Row("idp", v.IdP.Issuer)
	}

	t.Row()
	t.Row("PERSON", "ROLES")
	for _, p := range v.People {
		t.Row(p.Name, strings.Join(p.Roles, ", "))
	}
	if v.IdP != nil {
		for _, group := range slices.Sorted(maps.Keys(v.IdP.Groups)) {
			t.Row("the group "+group, strings.Join(v.IdP.Groups[group], ", "))
		}
	}
	t.Row()
	t.Row("CLASS", "ACTIONS", "ACCOUNTABLE", "AGENT ACTS ALONE", "LONGEST GRANT", "ASSURANCE")
	for _, c := range v.Matrix.Classes {
		alone := "never"
		if c.Always {
			alone = "always"
		} else if c.Autonomous != nil {
			alone = "by rule"
		}
		t.Row(c.Name, scope.Set(c.Actions).String(), strings.Join(c.Accountable, ", "), alone,
			text.Duration(c.MaxGrant), string(c.MinAssurance))
	}
	showWatch(&v.Catalog)
	if len(v.Catalog.Constraints) > 0 {
		t.Row()
		t.Row("CONSTRAINT", "KIND", "TEXT")
	}
	for _, c := range v.Catalog.Constraints {
		t.Row(c.ID, c.Kind, c.Text)
	}
	if len(v.Tools.All) > 0 {
		t.Row()
		t.Row("TOOL", "KIND", "HOST", "GOES TO", "CREDENTIAL")
	}
	for _, tool := range v.Tools.Hosts {
		goesTo := tool.Target(tool.Host).String()
		if tool.Visit != nil {
			goesTo = tool.Visit.Channel
		}
		t.Row(tool.Name, tool.Kind, tool.Host, goesTo, tool.Credential.String())
	}
	for _, e := range v.Tools.Enforcers {
		t.Row()
		t.Row("enforcer "+e.Name, "stands before "+strings.Join(e.Tools, ", "))
	}
	for _, p := range v.Partners {
		t.Row()
		t.Row("partner "+p.Name, fmt.Sprintf("may %s; %s answers for it", p.Allow, p.Person))
	}
}

func showWatch(c *policy.Catalog) {
	t := terminal.NewTable(os.Stdout)
	defer t.End()
	if len(c.Watch) > 0 {
		terminal.PrintLine("")
		t.Row("DETECTOR", "RESPONSE", "FINDS")
	}
	for _, detector := range watch.Detectors() {
		if r := c.Watch[detector]; r != nil {
			what := cmp.Or(r.Variable, r.Actions.String(), "one key at two addresses")
			if r.Over > 0 {
				what = fmt.Sprintf("over %d within %s", r.Over, text.Duration(r.Within))
			}
			if r.Times > 0 {
				what += fmt.Sprintf(", and %d times its baseline", r.Times)
			}
			t.Row(detector, string(r.Response), what)
		}
	}
	if len(c.Conflicts) > 0 {
		t.Row("")
		t.Row("CONFLICT", "PER", "ACTIONS")
	}
	for _, k := range c.Conflicts {
		per := "agent"
		if k.PerPerson {
			per = "person"
		}
		t.Row(k.ID, per, k.Actions.String())
	}
}

// Renewal shows the catalog that an owner is about to sign again.
func Renewal(v *policy.Version) {
	terminal.Say("the catalog of version %d has %s",
		v.Number, text.Count(len(v.Catalog.Constraints), "constraint", "constraints"))
	t := terminal.NewTable(os.Stderr)
	for _, c := range v.Catalog.Constraints {
		t.Row("  "+c.ID, c.Text)
	}
	t.End()
}

// Changes prints how the files of a draft differ.
func Changes(to *os.File, changed []drafts.Change) {
	for _, c := range changed {
		for line := range strings.Lines(c.Diff) {
			fmt.Fprintln(to, text.Escape(strings.TrimSuffix(line, "\n")))
		}
	}
}

// Preview prints what a draft would change, with at most so many rows of each kind.
func Preview(to *os.File, p *api.Preview, rows int) {
	if p.Requests == 0 && len(p.Grants) == 0 {
		return
	}
	differ := p.More
	for _, c := range p.Changed {
		differ += c.Count
	}
	fmt.Fprintf(to, "\nunder the draft, %d of the last %s would have another outcome, and %s would change\n",
		differ, text.Count(p.Requests, "request", "requests"),
		text.Count(len(p.Grants), "standing grant", "standing grants"))
	t := terminal.NewTable(to)
	slices.SortStableFunc(p.Changed, func(a, b api.Changed) int { return b.Count - a.Count })
	for _, c := range p.Changed[:min(len(p.Changed), rows)] {
		t.Row(fmt.Sprintf("%5d", c.Count), c.Agent, c.Tool+":"+c.Action, c.Active+" -> "+c.Draft,
			"as in entry "+strings.Trim(fmt.Sprint(c.Entries), "[]"))
	}
	t.End()
	for _, g := range p.Grants[:min(len(p.Grants), rows)] {
		change := "regains " + g.Gains.String()
		if len(g.Loses) > 0 {
			change = "loses " + g.Loses.String() + ": " + g.Why
		}
		fmt.Fprintln(to, text.Escape(fmt.Sprintf("  grant %s from %s to %s %s", g.ID, g.Person, g.Agent, change)))
	}
	if max(len(p.Changed), len(p.Grants)) > rows {
		fmt.Fprintln(to, "  and more, which behalf policy diff lists")
	}
	if slices.ContainsFunc(p.Changed, func(c api.Changed) bool { return c.Draft == "unknown" }) {
		fmt.Fprintln(to,
			"  unknown: the draft reads an argument, or asks about a relation, that the log does not record")
	}
}

// Definition shows all that a model would read, with nothing left invisible.
func Definition(d *mcp.Definition, changed bool) {
	news := "new"
	if changed {
		news = "changed"
	}
	terminal.Say("%s (%s):", d.Name, news)
	whole := mcp.Encode(d.Pinned)
	// The JSON is valid, so formatting cannot fail.
	_ = whole.Format(jsontext.WithIndent("  "), jsontext.WithIndentPrefix("  "), jsontext.PreserveRawStrings(false))
	_, _ = os.Stderr.WriteString("  " + text.EscapeJSON(string(whole)) + "\n")
}
