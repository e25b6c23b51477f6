package server

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/gofrs/flock"

	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
	"github.com/behalf-iam/behalf/ockam"
)

// settings is the content of server/server.json.
type settings struct {
	Format         int          `json:"format"`
	LogKey         string       `json:"log_key"`
	LogSuccessions []string     `json:"log_successions,omitzero"`
	VaultKey       keys.Wrapped `json:"vault_key"`
	OIDC           *oidcKeys    `json:"oidc,omitzero"`
	DB             string       `json:"db,omitzero"`
}

const settingsFile = "server.json"

// The server's keys.
const (
	AuthorityKey = "authority"
	LogKey       = "log"
	SecretsKey   = "secrets"
	OIDCKey      = "oidc"
	NextOIDCKey  = "oidc-next"
)

func ring(h home.Home) keys.Ring { return keys.Ring{Dir: h.Server()} }

func readSettings(h home.Home) (*settings, error) {
	saved := new(settings)
	err := home.ReadJSON(h.Server(settingsFile), saved)
	if err == nil && saved.Format != 1 {
		err = fmt.Errorf("%s was written by a newer behalf", h.Server(settingsFile))
	}
	return saved, err
}

// changeSettings holds a lock of its own, because keys are rotated beside a running server.
func changeSettings(h home.Home, change func(*settings) error) error {
	lock := flock.New(h.Server("settings.lock"))
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	saved, err := readSettings(h)
	if err == nil {
		err = change(saved)
	}
	if err != nil {
		return err
	}
	return home.WriteJSON(h.Server(settingsFile), saved)
}

// createKeys makes whichever of the server's keys an earlier try did not. The default
// is files even beside a TPM, since a home's keys should be in its backup.
func (s *Server) createKeys() error {
	h, holder := s.config.Home, cmp.Or(s.config.Holder, keys.File)
	if _, err := ring(h).EnsureIdentity(holder, s.config.Now()); err != nil {
		return err
	}
	if _, err := os.Stat(h.Server(settingsFile)); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	secret := make([]byte, vault.KeySize)
	rand.Read(secret)
	wrapped, err := ring(h).Wrap(holder, secret)
	if err != nil {
		return err
	}
	logKey, err := ring(h).Create(holder)
	if err != nil {
		return err
	}
	return home.WriteJSON(h.Server(settingsFile), settings{Format: 1, LogKey: logKey.URI, VaultKey: wrapped})
}

func (saved *settings) logSigner(h home.Home, server ockam.Identifier) (*checkpoint.Signer, error) {
	key, err := ring(h).Open(saved.LogKey)
	if err != nil {
		return nil, err
	}
	signer, err := checkpoint.NewSigner(checkpoint.OriginPrefix+server.String(), key)
	if err == nil {
		signer.Successions = saved.LogSuccessions
	}
	return signer, err
}

func (saved *settings) vault(h home.Home) (*vault.Vault, error) {
	key, err := ring(h).Unwrap(saved.VaultKey)
	if err != nil {
		return nil, fmt.Errorf("reading the key that encrypts secrets: %w", err)
	}
	return vault.New(key)
}

// Keys returns the URI of each of the server's keys.
func Keys(h home.Home) (map[string]string, error) {
	saved, err := readSettings(h)
	if err != nil {
		return nil, err
	}
	authority, err := keys.ReadURI(h.Server())
	uris := map[string]string{AuthorityKey: authority, LogKey: saved.LogKey, SecretsKey: saved.VaultKey.Key}
	if saved.OIDC != nil {
		uris[OIDCKey], uris[NextOIDCKey] = saved.OIDC.Current.URI, saved.OIDC.Next.URI
	}
	return uris, err
}

// RotateKey replaces one of the server's keys with a new one, in holder or else where it
// is. For SecretsKey that is the key that wraps. A running server takes it up by itself.
func RotateKey(h home.Home, which, holder string, now time.Time) error {
	if which == AuthorityKey {
		identity, err := ring(h).Identity()
		if err == nil {
			_, err = identity.Rotate(holder, now)
		}
		return err
	}
	var old string
	err := changeSettings(h, func(saved *settings) (err error) {
		if which == OIDCKey {
			old, err = saved.rotateOIDC(h, holder, now)
			return err
		}
		if which == LogKey {
			old = saved.LogKey
			return saved.rotateLogKey(h, cmp.Or(holder, keys.Holder(old)))
		}
		old = saved.VaultKey.Key
		secret, err := ring(h).Unwrap(saved.VaultKey)
		if err == nil {
			saved.VaultKey, err = ring(h).Wrap(cmp.Or(holder, keys.Holder(old)), secret)
		}
		return err
	})
	if err == nil {
		ring(h).Discard(old)
	}
	return err
}

func (saved *settings) rotateLogKey(h home.Home, holder string) error {
	server, err := keys.ReadHistory(h.Server())
	if err != nil {
		return err
	}
	before, err := saved.logSigner(h, server.Identifier())
	if err != nil {
		return err
	}
	key, err := ring(h).Create(holder)
	if err != nil {
		return err
	}
	next, err := checkpoint.NewSigner(before.Name(), key)
	if err != nil {
		return err
	}
	succession, err := before.Succession(next)
	saved.LogKey, saved.LogSuccessions = key.URI, append(saved.LogSuccessions, succession)
	return err
}

// tendKeys keeps the authority's keys fresh, and follows RotateKey, until ctx ends.
func (s *Server) tendKeys(ctx context.Context) {
	for wait := time.Duration(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		wait = time.Second / 2
		if err := s.refreshKeys(ctx); err != nil && ctx.Err() == nil {
			wait = 10 * time.Second
			s.config.Log.Warn("could not renew or take up the server's keys", "error", err)
		}
	}
}

func (s *Server) refreshKeys(ctx context.Context) error {
	identity, err := s.authority.Identity().Latest()
	if err != nil {
		return err
	}
	saved, err := readSettings(s.config.Home)
	signer := s.authority.LogSigner()
	if err == nil && len(saved.LogSuccessions) > len(signer.Successions) {
		signer, err = saved.logSigner(s.config.Home, identity.Identifier())
	}
	if err != nil {
		return err
	}
	return s.authority.TendKeys(ctx, identity, signer)
}

// SecretPaths returns what would let a process act as the server of a home, as one of
// its agents or as its person.
func SecretPaths(h home.Home) []string {
	paths := slices.Concat([]string{string(h)}, h.Copies(), findBackups(os.Getenv("HOME"), ".", "/srv", "/var/backups"))
	if usual, err := home.Find(""); err == nil {
		paths = append(paths, string(usual))
	}
	if config, err := h.Config(); err == nil && filepath.IsAbs(config.Key.File) {
		paths = append(paths, config.Key.File)
	}
	if simulator := tpm.Find(os.Getenv); simulator.IsSocket() {
		paths = append(paths, string(simulator))
	}
	saved, _ := readSettings(h) // a home without a server has none
	if path, err := store.Path(saved.DB); err == nil {
		paths = append(paths, path, path+"-wal", path+"-shm")
	}
	own, _ := Keys(h)
	uris := append(slices.Collect(maps.Values(own)), os.Getenv(keys.Variable))
	agents, _ := os.ReadDir(h.Path("agents")) // or agents
	for _, agent := range agents {
		uri, _ := keys.ReadURI(h.Agent(agent.Name()))
		uris = append(uris, uri)
	}
	for _, uri := range uris {
		if path := keys.PINFile(uri); path != "" && !slices.Contains(paths, path) {
			paths = append(paths, path)
		}
	}
	return paths
}
