package cli

import (
	"context"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/cli/show"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/inventory"
)

type inventoryOptions struct {
	imports, columns, folders []string
	stale, unrotated          time.Duration
	dates                     string
	csv                       bool
}

func (a *app) inventoryCommand() *cobra.Command {
	const quarter = 90 * 24 * time.Hour
	o := inventoryOptions{stale: quarter, unrotated: quarter}
	cmd := a.command(spec{
		use: "inventory", short: "List agents beside other identities and static secrets", readOnly: true,
		reports: true,
		long: "inventory lists the managed agents, the identities in the files that you import, and the static secrets in the\n" +
			"folders that you scan. It flags the ownerless, stale and unrotated. It stores nothing, and never shows a secret.",
		example: "behalf inventory --import credential-report.csv --scan ~/src\n" +
			"behalf inventory --import export.csv --map name=Login --map 'last_used=Last Auth' --csv",
		run: func(ctx context.Context, _ []string) error { return a.takeInventory(ctx, &o) },
	})
	f := cmd.Flags()
	f.StringArrayVar(&o.imports, "import", nil,
		"add the identities in `FILE`: an AWS credential report, a GCP or Entra listing, or any CSV")
	f.StringArrayVar(&o.columns, "map", nil,
		"read a CSV's `FIELD=COLUMN`; the fields are name, id, kind, owner, state, created, last_used, rotated and expires")
	f.StringArrayVar(&o.folders, "scan", nil, "add the secrets in the .env files and MCP configurations under `DIR`")
	durationFlag(f, &o.stale, "stale", "flag what has not been used for `DURATION` (default 90d)")
	durationFlag(f, &o.unrotated, "unrotated", "flag credentials older than `DURATION` (default 90d)")
	f.StringVar(&o.dates, "dates", "", "read dates such as 03/04/2026 in this `ORDER`: dmy or mdy")
	f.BoolVar(&o.csv, "csv", false, "print CSV")
	return cmd
}

func (a *app) takeInventory(ctx context.Context, o *inventoryOptions) error {
	columns, err := inventory.ParseMapping(o.columns)
	inv := &inventory.Inventory{Columns: columns, Dates: inventory.Order(strings.ToLower(o.dates))}
	switch {
	case err != nil:
		return usageError{err}
	case o.csv && a.json:
		return usagef("choose one of --csv and --json")
	case inv.Dates != "" && inv.Dates != inventory.DayFirst && inv.Dates != inventory.MonthFirst:
		return usagef("--dates takes dmy or mdy")
	case o.stale <= 0 || o.unrotated <= 0:
		return usagef("--stale and --unrotated take a time above zero, as in 90d")
	}
	if inv.Items, err = a.managedItems(ctx); err != nil {
		return err
	}
	for _, path := range o.imports {
		if err := inv.Import(path); err != nil {
			return err
		}
	}
	for _, dir := range o.folders {
		if err := inv.Scan(dir); err != nil {
			return err
		}
	}
	inv.Flag(time.Now(), o.stale, o.unrotated)
	for _, note := range inv.Notes {
		say("note: %s", note)
	}
	switch {
	case o.csv:
		return inv.WriteCSV(os.Stdout)
	case a.json:
		return terminal.PrintJSON(inv.Items)
	case len(inv.Items) == 0:
		say("found nothing: add files with --import, and folders with --scan")
	default:
		show.Inventory(inv.Items)
	}
	return nil
}

// managedItems returns the server's agents, or none if there is no server to ask.
func (a *app) managedItems(ctx context.Context) (items []inventory.Item, err error) {
	if a.server == "" {
		founded := false
		if a.home != "" {
			config, err := a.connect.Config()
			if err != nil {
				return nil, err
			}
			founded = config.Founded
		}
		if !founded {
			say("note: managed agents are not listed, because there is no home and no --server")
			return nil, nil
		}
	}
	agents, err := a.agents(ctx, "")
	return inventory.Managed(agents), err
}
