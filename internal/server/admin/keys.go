package admin

import (
	"cmp"
	"time"

	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/server/settings"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// The server's keys.
const (
	AuthorityKey = "authority"
	LogKey       = "log"
	SecretsKey   = "secrets"
	OIDCKey      = "oidc"
	NextOIDCKey  = "oidc-next"
)

// Keys returns the URI of each of the server's keys.
func Keys(h home.Home) (map[string]string, error) {
	saved, err := settings.Read(h)
	if err != nil {
		return nil, err
	}
	authorityKey, err := keys.ReadURI(h.Server())
	uris := map[string]string{AuthorityKey: authorityKey, LogKey: saved.LogKey, SecretsKey: saved.VaultKey.Key}
	if saved.OIDC != nil {
		uris[OIDCKey] = saved.OIDC.Current.URI
		uris[NextOIDCKey] = saved.OIDC.Next.URI
	}
	return uris, err
}

// RotateKey replaces one of the server's keys with a new key, in holder or else where the old key is.
// For SecretsKey, the key that wraps is replaced. A running server starts to use the new key by itself.
func RotateKey(h home.Home, services keys.Services, which, holder string, now time.Time) error {
	ring := settings.Ring(h, services)
	if which == AuthorityKey {
		identity, err := ring.Identity()
		if err == nil {
			_, err = identity.Rotate(holder, now)
		}
		return err
	}
	var old string
	err := settings.Change(h, func(saved *settings.Settings) (err error) {
		switch which {
		case OIDCKey:
			old, err = saved.RotateOIDC(ring, holder, now)
			return err
		case LogKey:
			old = saved.LogKey
			return rotateLogKey(ring, saved, cmp.Or(holder, keys.HolderOf(old)))
		}
		old = saved.VaultKey.Key
		secret, err := ring.Unwrap(saved.VaultKey)
		if err == nil {
			saved.VaultKey, err = ring.Wrap(cmp.Or(holder, keys.HolderOf(old)), secret)
		}
		return err
	})
	if err == nil {
		ring.Discard(old)
	}
	return err
}

// rotateLogKey has the old key sign for the new key, so that the log verifies under either.
func rotateLogKey(ring keys.Ring, saved *settings.Settings, holder string) error {
	before, err := logSigner(ring, saved)
	if err != nil {
		return err
	}
	key, err := ring.Create(holder)
	if err != nil {
		return err
	}
	next, err := checkpoint.NewSigner(before.Name(), key)
	if err != nil {
		return err
	}
	succession, err := before.Succession(next)
	saved.LogKey = key.URI
	saved.LogSuccessions = append(saved.LogSuccessions, succession)
	return err
}

// logSigner opens the log's key, without opening the authority's key.
func logSigner(ring keys.Ring, saved *settings.Settings) (*checkpoint.Signer, error) {
	identity, err := keys.ReadHistory(ring.Dir)
	if err != nil {
		return nil, err
	}
	return saved.LogSigner(ring, identity.Identifier())
}
