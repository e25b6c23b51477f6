package show

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// ApprovalRow returns the cells with which a list shows a held request.
func ApprovalRow(ap api.Approval) []string {
	var needs []string
	for _, n := range ap.Needs {
		needs = append(needs, n.String())
	}
	return []string{ap.ID, text.Duration(time.Until(ap.Expires)), chainOf(ap), strings.Join(needs, "; "),
		ap.Request.Tool + ":" + ap.Request.Action + " " + text.Clip(ap.Request.Resource, 80)}
}

func chainOf(ap api.Approval) (chain string) {
	for _, g := range ap.Chain {
		chain = g.Chain()
	}
	return chain
}

// Approval shows all of a held request, to a person who is about to answer.
func Approval(ap *api.Approval) {
	r := ap.Request
	terminal.Say("request %s waits for approval, for another %s", ap.ID, text.Duration(time.Until(ap.Expires)))
	t := terminal.NewTable(os.Stderr)
	t.Row("  chain", chainOf(*ap))
	for _, g := range ap.Chain {
		if g.Purpose != "" {
			// Below the first grant, a purpose is an agent's words.
			from := append([]string{g.Person}, g.Through...)[len(g.Through)]
			t.Row("  purpose", fmt.Sprintf("%q (from %s to %s)", g.Purpose, from, g.Agent))
		}
	}
	t.Row("  action", r.Tool+":"+r.Action)
	t.Row("  request", text.Reveal(r.Method+" "+r.Host+"/"+strings.TrimPrefix(r.Resource, "/")))
	for _, part := range r.Also {
		t.Row("  and", r.Tool+":"+part.Action+" "+part.Resource)
	}
	t.RowIf("  risk", ap.Risk)
	t.RowIf("  has touched", strings.Join(ap.Touched, ", "))
	for _, f := range ap.Findings {
		t.Row("  finding", fmt.Sprintf("%d about %s: %s", f.ID, f.Agent, f.Detail))
	}
	t.RowIf("  query", text.Reveal(r.Query))
	if len(r.Body) > 0 {
		kind := cmp.Or(strings.TrimSpace(r.Type+" "+r.Encoding), "of no type")
		t.Row("  body", text.Count(len(r.Body), "byte", "bytes")+", "+kind)
		// The bar keeps a line of the agent's from passing for one of ours.
		for line := range strings.Lines(string(r.Body)) {
			for piece := range chunks(text.Reveal(strings.TrimSuffix(line, "\n")), 64) {
				t.Row("", "| "+piece)
			}
		}
	}
	for _, n := range ap.Needs {
		t.Row("  rule", fmt.Sprintf("class %s: %s", n.Class, n.HumansDecide))
		t.Row("  needs", n.String())
	}
	t.End()
}

// chunks yields s in pieces of n characters, and at least one.
func chunks(s string, n int) func(func(string) bool) {
	return func(yield func(string) bool) {
		runes := []rune(s)
		for ; len(runes) > n && yield(string(runes[:n])); runes = runes[n:] {
		}
		if len(runes) <= n {
			yield(string(runes))
		}
	}
}
