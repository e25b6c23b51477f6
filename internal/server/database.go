package server

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/log/store"
)

// This file says which database a home uses.

func (saved *settings) database(h home.Home) string {
	return cmp.Or(saved.DB, "sqlite:"+h.Server("behalf.db"))
}

// isShared reports whether a server would open a database that other nodes can serve from too.
func (c *Config) isShared() bool {
	saved, _ := readSettings(c.Home) // a new home has none
	return store.IsShared(cmp.Or(c.DB, saved.DB))
}

func (s *Server) openStore(ctx context.Context, saved *settings, create bool) (dbURL string, err error) {
	if dbURL, err = store.Canonical(cmp.Or(s.config.DB, saved.database(s.config.Home))); err != nil {
		return "", err
	}
	if path, err := store.Path(dbURL); err == nil && !create {
		if _, err := os.Stat(path); err != nil {
			return "", fmt.Errorf("the database is not there: move this home's to it while the server is stopped, or restore it from a backup: %w", err)
		}
	}
	s.store, err = store.Open(ctx, dbURL)
	return dbURL, err
}
