// Package settings keeps server/server.json, in which a home says where its server's keys and database are.
// The running server and the commands of package admin share that file.
package settings

import (
	"cmp"
	"fmt"

	"github.com/gofrs/flock"

	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
)

// Settings is the content of server/server.json.
type Settings struct {
	Format         int          `json:"format"`
	LogKey         string       `json:"log_key"`
	LogSuccessions []string     `json:"log_successions,omitzero"`
	VaultKey       keys.Wrapped `json:"vault_key"`
	OIDC           *OIDCKeys    `json:"oidc,omitzero"`
	DB             string       `json:"db,omitzero"`
}

const file = "server.json"

// CodeFolder has, within the server's folder, the copies of local tools' code.
const CodeFolder = "code"

// Read returns a home's settings. The result is never nil, even with an error.
func Read(h home.Home) (*Settings, error) {
	saved := new(Settings)
	err := home.ReadJSON(h.Server(file), saved)
	if err == nil && saved.Format != 1 {
		err = fmt.Errorf("%s was written by a newer behalf", h.Server(file))
	}
	return saved, err
}

// Change edits a home's settings. It holds a lock of its own, because keys are rotated beside a running server.
func Change(h home.Home, change func(*Settings) error) error {
	lock := flock.New(h.Server("settings.lock"))
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	saved, err := Read(h)
	if err != nil {
		return err
	}
	if err := change(saved); err != nil {
		return err
	}
	return home.WriteJSON(h.Server(file), saved)
}

// Database returns the URL of the database that the home uses.
func (s *Settings) Database(h home.Home) string {
	return cmp.Or(s.DB, "sqlite:"+h.Server("behalf.db"))
}

// UseDatabase has a home remember a database. An empty URL stands for the SQLite file in the home.
func UseDatabase(h home.Home, dbURL string) error {
	return Change(h, func(saved *Settings) error {
		saved.DB = dbURL
		return nil
	})
}
