package cli

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (a *app) policyShowCommand() *cobra.Command {
	return a.command(spec{
		use: "show", short: "Show the active version", example: "behalf policy show", reports: true,
		run: func(ctx context.Context, _ []string) error {
			c, err := a.connect.AsPerson(ctx)
			if err != nil {
				return err
			}
			v, signed, err := connect.FetchPolicy(ctx, c)
			if err != nil {
				return err
			}
			if !a.json {
				showPolicy(v, signed.Signer, c.Server.Policy.Stale)
				return nil
			}
			files := map[string]string{}
			for name, content := range v.Files {
				files[name], _ = text.Decode(content) // it has been read once already
			}
			return printJSON(struct {
				api.Policy
				Signer   string            `json:"signer"`
				Previous string            `json:"previous,omitzero"`
				Files    map[string]string `json:"files"`
			}{c.Server.Policy, signed.Signer, v.Previous, files})
		},
	})
}

func showPolicy(v *policy.Version, signer string, stale time.Time) {
	t := newTable(os.Stdout)
	defer t.end()
	t.row("version", fmt.Sprintf("%d, signed by %s at %s", v.Number, signer, clock(v.Signed)))
	t.row("renew by", clock(stale))
	t.row("matrix", v.MatrixHash)
	t.row("catalog", v.CatalogHash)
	if t.rowIf("issuer", v.Tools.Issuer); v.IdP != nil {
		t.row("idp", v.IdP.Issuer)
	}

	t.row()
	t.row("PERSON", "ROLES")
	for _, p := range v.People {
		t.row(p.Name, strings.Join(p.Roles, ", "))
	}
	if v.IdP != nil {
		for _, group := range slices.Sorted(maps.Keys(v.IdP.Groups)) {
			t.row("the group "+group, strings.Join(v.IdP.Groups[group], ", "))
		}
	}
	t.row()
	t.row("CLASS", "ACTIONS", "ACCOUNTABLE", "AGENT ACTS ALONE", "LONGEST GRANT", "ASSURANCE")
	for _, c := range v.Matrix.Classes {
		alone := "never"
		if c.Always {
			alone = "always"
		} else if c.Autonomous != nil {
			alone = "by rule"
		}
		t.row(c.Name, scope.Set(c.Actions).String(), strings.Join(c.Accountable, ", "), alone, text.Duration(c.MaxGrant), string(c.MinAssurance))
	}
	showWatch(&v.Catalog)
	if len(v.Catalog.Constraints) > 0 {
		t.row()
		t.row("CONSTRAINT", "KIND", "TEXT")
	}
	for _, c := range v.Catalog.Constraints {
		t.row(c.ID, c.Kind, c.Text)
	}
	if len(v.Tools.All) > 0 {
		t.row()
		t.row("TOOL", "KIND", "HOST", "GOES TO", "CREDENTIAL")
	}
	for _, tool := range v.Tools.Hosts {
		goesTo := tool.Target(tool.Host).String()
		if tool.Visit != nil {
			goesTo = tool.Visit.Channel
		}
		t.row(tool.Name, tool.Kind, tool.Host, goesTo, tool.Credential.String())
	}
	for _, e := range v.Tools.Enforcers {
		t.row()
		t.row("enforcer "+e.Name, "stands before "+strings.Join(e.Tools, ", "))
	}
	for _, p := range v.Partners {
		t.row()
		t.row("partner "+p.Name, fmt.Sprintf("may %s; %s answers for it", p.Allow, p.Person))
	}
}

func showWatch(c *policy.Catalog) {
	t := newTable(os.Stdout)
	defer t.end()
	if len(c.Watch) > 0 {
		printLine("")
		t.row("DETECTOR", "RESPONSE", "FINDS")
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
			t.row(detector, string(r.Response), what)
		}
	}
	if len(c.Conflicts) > 0 {
		t.row("")
		t.row("CONFLICT", "PER", "ACTIONS")
	}
	for _, k := range c.Conflicts {
		t.row(k.ID, map[bool]string{true: "person", false: "agent"}[k.PerPerson], k.Actions.String())
	}
}
