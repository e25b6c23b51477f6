package cli

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func printPreview(to *os.File, p *api.Preview, rows int) {
	if p.Requests == 0 && len(p.Grants) == 0 {
		return
	}
	differ := p.More
	for _, c := range p.Changed {
		differ += c.Count
	}
	fmt.Fprintf(to, "\nunder the draft, %d of the last %s would have another outcome, and %s would change\n",
		differ, text.Count(p.Requests, "request", "requests"), text.Count(len(p.Grants), "standing grant", "standing grants"))
	t := newTable(to)
	slices.SortStableFunc(p.Changed, func(a, b api.Changed) int { return b.Count - a.Count })
	for _, c := range p.Changed[:min(len(p.Changed), rows)] {
		t.row(fmt.Sprintf("%5d", c.Count), c.Agent, c.Tool+":"+c.Action, c.Active+" -> "+c.Draft, "as in entry "+strings.Trim(fmt.Sprint(c.Entries), "[]"))
	}
	t.end()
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
		fmt.Fprintln(to, "  unknown: the draft reads an argument, or asks about a relation, that the log does not record")
	}
}
