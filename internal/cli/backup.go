package cli

import (
	"context"
	"errors"
	"maps"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/server/admin"
)

// onFiles runs a command that works on the home's own files, and lets it clear up if it is interrupted.
func (a *app) onFiles(run func(ctx context.Context, arg string) error) func(context.Context, []string) error {
	return func(ctx context.Context, args []string) error {
		if a.server != "" {
			return usagef("this takes no --server: run it on the server's machine, in its home")
		}
		ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
		defer stop()
		return run(ctx, args[0])
	}
}

func checkPostgres(dbURL string) error {
	if !store.IsShared(dbURL) {
		return usagef("the database must be given as postgres://USER@HOST/NAME")
	}
	if _, err := store.Canonical(dbURL); err != nil {
		return usageError{err}
	}
	return nil
}

func (a *app) dbMoveCommand() *cobra.Command {
	return a.command(spec{
		use: "move URL", short: "Move this home's log to an empty PostgreSQL database",
		long: "move needs the server stopped. It copies the log in one transaction, verifies the copy, and only then has the home use it.\n" +
			"If it is interrupted, run it again. Give the password in PGPASSWORD or ~/.pgpass, since the home remembers the URL.",
		example: "behalf db move 'postgres://behalf@db.example.com/behalf?sslmode=verify-full'", args: 1,
		run: a.onFiles(a.move),
	})
}

func (a *app) move(ctx context.Context, dbURL string) error {
	if err := checkPostgres(dbURL); err != nil {
		return err
	}
	if _, err := a.connect.NeedHome(); err != nil {
		return err
	}
	moved, err := admin.Move(ctx, a.home, a.integrations.KeyServices, dbURL, time.Now())
	switch {
	case errors.Is(err, home.ErrRunning):
		return problem.Local(err.Error(), "stop it first, with: behalf stop")
	case errors.Is(err, admin.ErrNoFile):
		return problem.Local(err.Error(),
			"it may have moved already; to go from one PostgreSQL database to another, use behalf backup and behalf restore --db")
	case err != nil:
		return err
	case moved.Joined:
		say("%s has this home's log already, and the home now uses it", store.Describe(dbURL))
	default:
		say("moved %s to %s, and verified them", text.Count(moved.Entries, "entry", "entries"), store.Describe(dbURL))
	}
	say("nothing reads the old file, which is now %s", moved.Old)
	if moved.LacksOIDC {
		say("warning: this home has no OIDC keys, and signs no lease: copy the folder server from the home that moved the log")
	} else {
		say("hint: start the server with behalf serve, and each further node from a copy of this home as it is now")
	}
	return nil
}

func (a *app) backupCommand() *cobra.Command {
	return a.command(spec{
		use: "backup DIR", short: "Copy this home and its log to a new folder",
		long: "backup runs on the server's machine, and the server may be up. The folder gets the home, with the server's keys,\n" +
			"and the log as it is at one moment, in a SQLite file, whichever database it is in. The copy is verified.",
		example: "behalf backup /srv/backups/behalf-$(date +%F)", args: 1,
		run: a.onFiles(func(ctx context.Context, dir string) error {
			if _, err := a.connect.NeedHome(); err != nil {
				return err
			}
			b, err := admin.BackUp(ctx, a.home, a.integrations.KeyServices, dir, time.Now())
			if err == nil {
				say("backed up %s to %s, and verified them", text.Count(b.Entries, "entry", "entries"), dir)
				say("warning: the folder holds keys: whoever reads it can act as this server and read its secrets, so keep it from agents")
				sayLeftOut(b)
			}
			return err
		}),
	})
}

func sayLeftOut(b *admin.Backup) {
	for _, use := range slices.Sorted(maps.Keys(b.Holders)) {
		say("not in the backup: the key for %s, which is held by %s", use, b.Holders[use])
	}
	for _, place := range b.ArchivePlaces() {
		say("not in the backup: the archives in %s", place)
	}
	for _, name := range b.Skipped {
		say("not in the backup: %s, which is not a plain file", name)
	}
}

func (a *app) restoreCommand() *cobra.Command {
	var dbURL string
	cmd := a.command(spec{
		use: "restore DIR", short: "Fill an empty home from a backup",
		long: "restore verifies every file and the whole log first, and overwrites nothing. It undoes all that came after the backup,\n" +
			"revocations too, and sidecars refuse the server until an owner signs for that, with behalf log acknowledge.",
		example: "behalf restore /srv/backups/behalf-2026-03-01\nbehalf restore /srv/backups/behalf-2026-03-01 --db postgres://behalf@db.example.com/restored",
		args:    1,
		run: a.onFiles(func(ctx context.Context, dir string) error {
			if err := checkPostgres(dbURL); dbURL != "" && err != nil {
				return err
			}
			if _, err := a.connect.Config(); err != nil {
				return err
			}
			b, err := admin.Restore(ctx, dir, a.home, a.integrations.KeyServices, dbURL, time.Now())
			if err != nil {
				return err
			}
			say("verified and restored %s, as of %s, to %s",
				text.Count(b.Entries, "entry", "entries"), b.Time.Format(time.RFC3339), a.home)
			sayLeftOut(b)
			say("all that came later is undone. With every node of the old server stopped:")
			say("  1. revoke again what was revoked since: behalf revoke")
			say("  2. sign for the restore, with an owner's SSH key: behalf log acknowledge --reason TEXT")
			say("  3. sign again any policy, and set again any secret, that was lost, and tell your auditors")
			say("  4. start the server: behalf serve")
			return nil
		}),
	})
	cmd.Flags().StringVar(&dbURL, "db", "",
		"put the log in the empty PostgreSQL database at `URL` (default: in the home)")
	return cmd
}
