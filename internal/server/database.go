package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/server/settings"
)

// This file says which database a home uses.

// isShared reports whether a server would open a database that other nodes can serve from too.
func (c *Config) isShared() bool {
	saved, _ := settings.Read(c.Home) // a new home has no settings
	return store.IsShared(cmp.Or(c.DB, saved.DB))
}

func (s *Server) openStore(ctx context.Context, saved *settings.Settings, create bool) (dbURL string, err error) {
	dbURL, err = store.Canonical(cmp.Or(s.config.DB, saved.Database(s.config.Home)))
	if err != nil {
		return "", err
	}
	if path, err := store.Path(dbURL); err == nil && !create {
		if _, err := os.Stat(path); err != nil {
			return "", fmt.Errorf(
				"the database is not there: move this home's to it while the server is stopped, or restore it from a backup: %w",
				err)
		}
	}
	s.store, err = store.Open(ctx, dbURL)
	return dbURL, err
}

// moveIfDue keeps a server that is given PostgreSQL from leaving its log behind.
func (s *Server) moveIfDue(ctx context.Context) error {
	c := s.config
	if !store.IsShared(c.DB) {
		return nil
	}
	if _, err := admin.LogFile(c.Home); err == nil {
		c.Log.Info("this home's log is in a file, and is being moved", "to", store.Describe(c.DB))
	}
	moved, err := admin.Move(ctx, c.Home, c.KeyServices, c.DB, c.Now())
	switch {
	case errors.Is(err, admin.ErrNoFile):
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
