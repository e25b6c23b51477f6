package cli

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/ext/archive"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

func (a *app) logArchiveCommand() *cobra.Command {
	var before, lock string
	cmd := a.command(spec{
		use: "archive PLACE --before TIME", short: "Move old entries to files in a folder or an S3 bucket",
		long: "archive runs on the server's machine, and the server may be up. PLACE is a folder or s3://BUCKET/PREFIX.\n" +
			"The tree stays whole, and the server reads those entries from there, so leave the files where they are.\n" +
			"Each file verifies by itself, with behalf log verify. TIME is a date, or how long ago.",
		example: "behalf log archive /srv/archive --before 90d\nbehalf log archive s3://audit/behalf --before 30d --lock-for 2555d",
		args:    1,
		run: func(ctx context.Context, args []string) error {
			return a.archive(ctx, archive.Destination{Place: args[0]}, before, lock)
		},
	})
	cmd.Flags().StringVar(&before, "before", "", "move the entries from before `TIME`")
	cmd.Flags().StringVar(&lock, "lock-for", "", "have S3's Object Lock let nobody remove the files for `DURATION`")
	return cmd
}

func (a *app) archive(ctx context.Context, destination archive.Destination, before, lock string) error {
	limit, err := parseTime("before", before)
	life, unreadable := text.ParseDuration(cmp.Or(lock, "1s"))
	switch {
	case err != nil:
		return err
	case before == "":
		return usagef("say which entries are old, as in --before 90d")
	case a.server != "":
		return usagef("archive takes no --server: run it on the server's machine, in its home")
	case !destination.IsBucket() && strings.Contains(destination.Place, "://"):
		return usagef("PLACE is a folder or s3://BUCKET/PREFIX")
	case unreadable != nil || life <= 0 || lock != "" && !destination.IsBucket():
		return usagef("--lock-for takes a duration, as in 365d, and is for a bucket")
	case lock != "":
		destination.LockUntil = time.Now().Add(life)
	}
	// This has the server sign a checkpoint of all that there is.
	if _, _, err := a.connect.Dial(ctx); err != nil {
		return err
	}
	moved := int64(0)
	err = admin.Archive(ctx, a.home, a.integrations.KeyServices, destination, limit, func(file *store.Archive) {
		moved += file.To - file.From
		terminal.PrintLine("%s", file.Location)
	})
	if err == nil || moved > 0 {
		say("archived %s", text.Count(moved, "entry", "entries"))
	}
	return err
}

func (a *app) logAcknowledgeCommand() *cobra.Command {
	var reason string
	cmd := a.command(spec{
		use:   "acknowledge --reason TEXT",
		short: "Sign that the server was restored from a backup, so that its witnesses go on",
		long: "After a restore the log lacks entries that sidecars and commands have seen, and they refuse the server.\n" +
			"An owner's acknowledgement, by SSH key, lets each of them start again from the log as it is now.",
		example: "behalf log acknowledge --reason 'disk failure; restored the backup of 03:00'", readOnly: true,
		run: func(ctx context.Context, _ []string) error {
			if reason == "" {
				return usagef("--reason is needed: it goes into the log")
			}
			c, _, err := a.connect.AsOwner(ctx)
			if err != nil {
				return err
			}
			if c.Login != nil {
				return problem.Local("a witness can check only an SSH key's signature",
					"name an owner's with --ssh-key; or remove the folder witness from the home on each machine")
			}
			state, err := c.LogState(ctx, api.Seen{})
			if err != nil {
				return err
			}
			tree, err := checkpoint.TreeOf(state)
			if err != nil {
				return err
			}
			say("the log has %s now. Whatever came after them is undone, revocations too",
				text.Count(tree.N, "entry", "entries"))
			err = a.confirm("Was it restored with your knowledge, and is all that was revoked since revoked again?")
			if err != nil {
				return err
			}
			result, err := c.Change(ctx, api.Restoration{Size: tree.N, Root: tree.Hash, Reason: reason}, nil)
			if err == nil {
				say("the restore is acknowledged (entry %d)", result.Entry)
			}
			return err
		},
	})
	cmd.Flags().StringVar(&reason, "reason", "", "what happened, as `TEXT` for the log")
	return cmd
}
