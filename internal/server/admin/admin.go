// Package admin works on the files of a home's server from outside that server: it backs them up, restores
// them, moves the log to PostgreSQL, archives old entries and rotates keys.
//
// Each job has a file and one way in: [BackUp], [Restore], [Move], [Archive] and [RotateKey]. Start with Move,
// which is the shortest use of the steps that they share. Those steps are in admin.go, and hold every copy
// of a log to the home's key before the copy counts. [SecretPaths] lists what of a home no agent may see.
package admin

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/server/settings"
)

// LogFile returns the path of a home's SQLite file, or ErrNoFile.
func LogFile(h home.Home) (string, error) {
	saved, err := settings.Read(h)
	if err != nil {
		return "", err
	}
	path, err := store.Path(saved.Database(h))
	if err != nil {
		return "", ErrNoFile
	}
	if _, err = os.Stat(path); errors.Is(err, os.ErrNotExist) {
		return "", ErrNoFile
	}
	return path, err
}

// renameLog takes along the files in which SQLite may have left its last commits.
func renameLog(from, to string) error {
	for _, suffix := range []string{"", "-wal", "-shm"} {
		if err := os.Rename(from+suffix, to+suffix); err != nil && (suffix == "" || !errors.Is(err, os.ErrNotExist)) {
			return err
		}
	}
	return nil
}

// withStore opens a database for the length of a call.
func withStore(ctx context.Context, dbURL string, use func(*store.Store) error) error {
	db, err := store.Open(ctx, dbURL)
	if err != nil {
		return err
	}
	return errors.Join(use(db), db.Close())
}

// readLog calls read with a log as it is at one moment.
func readLog(ctx context.Context, dbURL string, read func(store.Reader) error) error {
	return withStore(ctx, dbURL, func(db *store.Store) error { return db.View(ctx, read) })
}

// verifyLog checks a whole log against a home's key.
func verifyLog(ctx context.Context, h home.Home, services keys.Services, r store.Reader) (tlog.Tree, error) {
	saved, err := settings.Read(h)
	if err != nil {
		return tlog.Tree{}, err
	}
	signer, err := logSigner(settings.Ring(h, services), saved)
	if err != nil {
		return tlog.Tree{}, err
	}
	return ledger.VerifyStored(ctx, r, signer)
}

// copyLog commits a copy only if the copy is the given tree. It makes the OIDC keys just before, when this
// copy is certain to be the only copy. Nodes must share those keys, so of several homes that race to a
// database, the losers must make none.
func copyLog(ctx context.Context, h home.Home, services keys.Services,
	from store.Reader, to *store.Store, tree tlog.Tree, now time.Time) error {
	return to.Copy(ctx, from, func(copied store.Reader) error {
		if got, err := verifyLog(ctx, h, services, copied); err != nil {
			return fmt.Errorf("the copy does not verify, and was undone: %w", err)
		} else if got != tree {
			return errors.New("the copy is not the same log, and was undone")
		}
		return settings.Change(h, func(saved *settings.Settings) error {
			return saved.EnsureOIDC(settings.Ring(h, services), "", now)
		})
	})
}
