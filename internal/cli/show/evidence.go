package show

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/policy"
)

// Evidence prints what was found in hardware evidence, and what is held against that evidence.
func Evidence(found map[string]any, claims *attest.Claims, objections []*attest.Objection) {
	t := terminal.NewTable(os.Stdout)
	defer t.End()
	for _, o := range objections {
		t.Row("refused", o.Code+": "+o.Detail)
	}
	if len(objections) == 0 {
		t.Row("accepted", "the evidence is authentic, and nothing is held against the platform")
		t.Row("if fresh", string(policy.AssuranceOf(claims))+": "+claims.Meaning())
	}
	for _, key := range []string{"objections", "refused_for"} {
		delete(found, key)
	}
	// By way of JSON, so that the names are the names that --json prints.
	var plain map[string]any
	if b, err := codec.Marshal(found); err == nil && codec.Unmarshal(b, &plain) == nil && claims != nil {
		printNested(t, "", plain)
	}
}

func printNested(t terminal.Table, prefix string, values map[string]any) {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		switch v := values[name].(type) {
		case nil:
		case map[string]any:
			printNested(t, prefix+name+".", v)
		case float64:
			t.Row(prefix+name, fmt.Sprintf("%.0f", v))
		default:
			t.RowIf(prefix+name, text.Clip(strings.Trim(fmt.Sprint(v), "[]"), 200))
		}
	}
}
