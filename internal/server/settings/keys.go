package settings

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
	"github.com/behalf-iam/behalf/ockam"
)

// Ring returns the key ring of a home's server.
func Ring(h home.Home, services keys.Services) keys.Ring {
	return keys.Ring{Dir: h.Server(), Services: services}
}

// CreateKeys makes whichever of the server's keys an earlier try did not. The default holder
// is files even beside a TPM, since a home's keys should be in its backup.
func CreateKeys(h home.Home, services keys.Services, holder string, now time.Time) error {
	holder = cmp.Or(holder, keys.File)
	ring := Ring(h, services)
	if _, err := ring.EnsureIdentity(holder, now); err != nil {
		return err
	}
	if _, err := os.Stat(h.Server(file)); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	secret := make([]byte, vault.KeySize)
	rand.Read(secret)
	wrapped, err := ring.Wrap(holder, secret)
	if err != nil {
		return err
	}
	logKey, err := ring.Create(holder)
	if err != nil {
		return err
	}
	return home.WriteJSON(h.Server(file), Settings{Format: 1, LogKey: logKey.URI, VaultKey: wrapped})
}

// LogSigner opens the key that signs the checkpoints of a server's log.
func (s *Settings) LogSigner(ring keys.Ring, server ockam.Identifier) (*checkpoint.Signer, error) {
	key, err := ring.Open(s.LogKey)
	if err != nil {
		return nil, err
	}
	signer, err := checkpoint.NewSigner(checkpoint.OriginPrefix+server.String(), key)
	if err == nil {
		signer.Successions = s.LogSuccessions
	}
	return signer, err
}

// Vault unwraps the key that encrypts secrets.
func (s *Settings) Vault(ring keys.Ring) (*vault.Vault, error) {
	key, err := ring.Unwrap(s.VaultKey)
	if err != nil {
		return nil, fmt.Errorf("reading the key that encrypts secrets: %w", err)
	}
	return vault.New(key)
}

// OIDCKeys are in the settings from the first time that a key is needed. Next is published
// a whole rotation ahead, since clouds keep a key set for nobody knows how long.
type OIDCKeys struct {
	Current  OIDCKey   `json:"current"`
	Next     OIDCKey   `json:"next"`
	Previous *jwt.Key  `json:"previous,omitzero"`
	Rotated  time.Time `json:"rotated"`
}

// An OIDCKey signs leases.
type OIDCKey struct {
	URI    string  `json:"uri"`
	Public jwt.Key `json:"public"`
}

func newOIDCKey(ring keys.Ring, holder string) (OIDCKey, error) {
	key, err := ring.CreateRSA(holder)
	if err != nil {
		return OIDCKey{}, err
	}
	signer, err := jwt.NewSigner(key)
	if err != nil {
		return OIDCKey{}, err
	}
	return OIDCKey{key.URI, signer.Public}, nil
}

// EnsureOIDC makes the OIDC keys if there are none, in holder or else beside the log's key.
func (s *Settings) EnsureOIDC(ring keys.Ring, holder string, now time.Time) (err error) {
	if s.OIDC != nil {
		return nil
	}
	holder = cmp.Or(holder, keys.HolderOf(s.LogKey))
	s.OIDC = &OIDCKeys{Rotated: now.UTC()}
	if s.OIDC.Current, err = newOIDCKey(ring, holder); err != nil {
		return err
	}
	s.OIDC.Next, err = newOIDCKey(ring, holder)
	return err
}

// RotateOIDC promotes the next key, and makes a new next key. It returns the URI of the key that is done with.
func (s *Settings) RotateOIDC(ring keys.Ring, holder string, now time.Time) (old string, err error) {
	before := s.OIDC
	if before == nil {
		return "", s.EnsureOIDC(ring, holder, now)
	}
	next, err := newOIDCKey(ring, cmp.Or(holder, keys.HolderOf(before.Next.URI)))
	s.OIDC = &OIDCKeys{Current: before.Next, Next: next, Previous: &before.Current.Public, Rotated: now.UTC()}
	return before.Current.URI, err
}
