package admin

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/gofrs/flock"

	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/server/settings"
)

// This file moves a home's log from SQLite to PostgreSQL.

// Moved says what became of a home's log.
type Moved struct {
	Entries int64
	// Joined says that nothing was copied, since the database had these entries already.
	Joined bool
	// LacksOIDC says that the home must get those keys from the home that did the move.
	LacksOIDC bool
	// Old is the new name of the SQLite file.
	Old string
}

// ErrNoFile says that a home has no log to move.
var ErrNoFile = errors.New("this home's log is not in a SQLite file")

// Move copies the log of a home whose server is stopped to an empty PostgreSQL database, and has the home
// use that database. If the database has the log already, perhaps with later entries, nothing is copied.
// So after any failure, Move can be called again.
func Move(ctx context.Context, h home.Home, services keys.Services, dbURL string, now time.Time) (*Moved, error) {
	if !store.IsShared(dbURL) {
		return nil, errors.New("a log moves to PostgreSQL: write postgres://USER@HOST/NAME")
	}
	lock, path, err := lockFile(ctx, h)
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	moved, err := transfer(ctx, h, services, "sqlite:"+path, dbURL, now)
	if err != nil {
		return nil, err
	}
	if err := settings.UseDatabase(h, dbURL); err != nil {
		return nil, err
	}
	moved.Old = path + ".moved-" + now.UTC().Format("20060102T150405")
	if err := renameLog(path, moved.Old); err != nil {
		return nil, fmt.Errorf("the log has moved, but its old file keeps its name, so put that away yourself: %w", err)
	}
	return moved, nil
}

// lockFile takes the home for this process alone. It gives up once there is no file, since another process
// that has moved the log keeps a share of the lock.
func lockFile(ctx context.Context, h home.Home) (*flock.Flock, string, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		lock, err := h.TryLock(false)
		if err != nil {
			return nil, "", err
		}
		listening := h.Listening() != nil
		path, err := LogFile(h)
		switch {
		case err != nil && lock != nil:
			return nil, "", errors.Join(err, lock.Close())
		case err != nil || lock != nil:
			return lock, path, err
		case listening:
			return nil, "", home.ErrRunning
		}
		select {
		case <-ctx.Done():
			return nil, "", fmt.Errorf("another behalf command has %s open: let it finish", h)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func transfer(ctx context.Context, h home.Home, services keys.Services,
	fromURL, toURL string, now time.Time) (*Moved, error) {
	moved := new(Moved)
	return moved, readLog(ctx, fromURL, func(from store.Reader) error {
		tree, err := verifyLog(ctx, h, services, from)
		if err != nil {
			return fmt.Errorf("the log in %s does not verify, so it was not moved (%w): restore it from a backup",
				store.Describe(fromURL), err)
		}
		moved.Entries = tree.N
		return withStore(ctx, toURL, func(to *store.Store) error {
			if err := copyLog(ctx, h, services, from, to, tree, now); !errors.Is(err, store.ErrNotEmpty) {
				return err
			}
			if moved.Joined, err = ledger.Extends(ctx, to.Committed(), tree); err != nil {
				return err
			}
			if !moved.Joined {
				return fmt.Errorf("%s holds another log, which does not begin with this home's %d entries: "+
					"name an empty database, or start this node from a copy of the home that uses that one",
					store.Describe(toURL), tree.N)
			}
			saved, err := settings.Read(h)
			moved.LacksOIDC = saved.OIDC == nil
			return err
		})
	})
}
