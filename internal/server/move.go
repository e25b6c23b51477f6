package server

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/gofrs/flock"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/store"
)

// This file moves a home's log from SQLite to PostgreSQL.

// Moved says what became of a home's log.
type Moved struct {
	Entries int64
	// Joined says that nothing was copied, since the database had these entries already.
	Joined bool
	// LacksOIDC says that the home must get those keys from the one that did the move.
	LacksOIDC bool
	// Old is the new name of the SQLite file.
	Old string
}

// ErrNoFile says that a home has no log to move.
var ErrNoFile = errors.New("this home's log is not in a SQLite file")

// Move copies the log of a home whose server is stopped to an empty PostgreSQL database, and has the home use that.
// If the database has the log already, perhaps with later entries, only the second is done. So after any failure, it can be called again.
func Move(ctx context.Context, h home.Home, dbURL string, now time.Time) (*Moved, error) {
	if !store.IsShared(dbURL) {
		return nil, errors.New("a log moves to PostgreSQL: write postgres://USER@HOST/NAME")
	}
	lock, path, err := lockFile(ctx, h)
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	moved, err := transfer(ctx, h, "sqlite:"+path, dbURL, now)
	if err != nil {
		return nil, err
	}
	if err := useDatabase(h, dbURL); err != nil {
		return nil, err
	}
	moved.Old = path + ".moved-" + now.UTC().Format("20060102T150405")
	if err := renameLog(path, moved.Old); err != nil {
		return nil, fmt.Errorf("the log has moved, but its old file keeps its name, so put that away yourself: %w", err)
	}
	return moved, nil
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

func useDatabase(h home.Home, dbURL string) error {
	return changeSettings(h, func(saved *settings) error {
		saved.DB = dbURL
		return nil
	})
}

// logFile returns the path of a home's SQLite file, or ErrNoFile.
func logFile(h home.Home) (string, error) {
	saved, err := readSettings(h)
	if err != nil {
		return "", err
	}
	path, err := store.Path(saved.database(h))
	if err != nil {
		return "", ErrNoFile
	}
	if _, err = os.Stat(path); errors.Is(err, os.ErrNotExist) {
		return "", ErrNoFile
	}
	return path, err
}

// lockFile takes the home for this process alone. It gives up once there is no file, since another that has moved it keeps a share of the lock.
func lockFile(ctx context.Context, h home.Home) (*flock.Flock, string, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		lock, err := h.TryLock(false)
		if err != nil {
			return nil, "", err
		}
		listening := h.Listening() != nil
		switch path, err := logFile(h); {
		case err != nil && lock != nil:
			return nil, "", errors.Join(err, lock.Close())
		case err != nil || lock != nil:
			return lock, path, err
		case listening:
			return nil, "", ErrRunning
		}
		select {
		case <-ctx.Done():
			return nil, "", fmt.Errorf("another behalf command has %s open: let it finish", h)
		case <-time.After(10 * time.Millisecond):
		}
	}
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
func verifyLog(ctx context.Context, h home.Home, r store.Reader) (tlog.Tree, error) {
	saved, err := readSettings(h)
	if err != nil {
		return tlog.Tree{}, err
	}
	identity, err := keys.ReadHistory(h.Server())
	if err != nil {
		return tlog.Tree{}, err
	}
	signer, err := saved.logSigner(h, identity.Identifier())
	if err != nil {
		return tlog.Tree{}, err
	}
	return ledger.VerifyStored(ctx, r, signer)
}

// copyLog commits a copy only if it is the given tree. It makes the OIDC keys just before, when it is certain to be
// the only one: nodes must share them, so of several homes that race to a database, the losers must make none.
func copyLog(ctx context.Context, h home.Home, from store.Reader, to *store.Store, tree tlog.Tree, now time.Time) error {
	return to.Copy(ctx, from, func(copied store.Reader) error {
		if got, err := verifyLog(ctx, h, copied); err != nil {
			return fmt.Errorf("the copy does not verify, and was undone: %w", err)
		} else if got != tree {
			return errors.New("the copy is not the same log, and was undone")
		}
		return changeSettings(h, func(saved *settings) error { return saved.ensureOIDC(h, "", now) })
	})
}

func transfer(ctx context.Context, h home.Home, fromURL, toURL string, now time.Time) (*Moved, error) {
	moved := new(Moved)
	return moved, readLog(ctx, fromURL, func(from store.Reader) error {
		tree, err := verifyLog(ctx, h, from)
		if err != nil {
			return fmt.Errorf("the log in %s does not verify, so it was not moved (%w): restore it from a backup", store.Describe(fromURL), err)
		}
		moved.Entries = tree.N
		return withStore(ctx, toURL, func(to *store.Store) error {
			if err := copyLog(ctx, h, from, to, tree, now); !errors.Is(err, store.ErrNotEmpty) {
				return err
			}
			if moved.Joined, err = ledger.Extends(ctx, to.Committed(), tree); err == nil && !moved.Joined {
				return fmt.Errorf("%s holds another log, which does not begin with this home's %d entries: name an empty database, or start this node from a copy of the home that uses that one",
					store.Describe(toURL), tree.N)
			} else if err != nil {
				return err
			}
			saved, err := readSettings(h)
			moved.LacksOIDC = saved.OIDC == nil
			return err
		})
	})
}

// moveIfDue keeps a server that is given PostgreSQL from leaving its log behind.
func (s *Server) moveIfDue(ctx context.Context) error {
	c := s.config
	if !store.IsShared(c.DB) {
		return nil
	}
	if _, err := logFile(c.Home); err == nil {
		c.Log.Info("this home's log is in a file, and is being moved", "to", store.Describe(c.DB))
	}
	moved, err := Move(ctx, c.Home, c.DB, c.Now())
	switch {
	case errors.Is(err, ErrNoFile):
		return nil
	case err != nil:
		return err
	case moved.Joined:
		c.Log.Info("the database has this home's log already", "entries", moved.Entries, "old", moved.Old)
	default:
		c.Log.Info("moved the log", "entries", moved.Entries, "old", moved.Old)
	}
	if moved.LacksOIDC {
		c.Log.Warn("this node has no OIDC keys, and signs no lease: copy the folder server from the home that moved the log")
	}
	return nil
}
