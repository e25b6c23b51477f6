package show

import (
	"cmp"
	"os"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/inventory"
)

// Inventory prints identities and secrets, and counts those that are flagged.
func Inventory(items []inventory.Item) {
	date := func(t time.Time) string {
		if t.IsZero() {
			return "-"
		}
		return t.UTC().Format(time.DateOnly)
	}
	t := terminal.NewTable(os.Stdout)
	flagged := map[string]int{}
	t.Row("SOURCE", "KIND", "NAME", "OWNER", "STATE", "LAST USED", "ROTATED", "FLAGS", "WHERE")
	for _, it := range items {
		used := date(it.LastUsed)
		if it.NeverUsed {
			used = "never"
		}
		t.Row(it.Source, text.Clip(it.Kind, 30), text.Clip(it.Name, 80), text.Clip(cmp.Or(it.Owner, "-"), 40), it.State,
			used, date(it.Rotated),
			cmp.Or(strings.Join(it.Flags, ","), "-"), cmp.Or(strings.TrimSpace(it.Location+" "+it.Fingerprint), "-"))
		for _, flag := range it.Flags {
			flagged[flag]++
		}
	}
	t.End()
	terminal.Say("%s: %d ownerless, %d stale, %d unrotated",
		text.Count(len(items), "item", "items"), flagged["ownerless"], flagged["stale"], flagged["unrotated"])
}
