// Package vault keeps upstream credentials: encrypted at rest, and out of
// whatever goes back to an agent.
package vault

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"errors"
	"fmt"
	"os"

	"github.com/behalf-iam/behalf/internal/durable"
)

const keySize = 32

// A Vault seals and opens secrets with one key, which is kept apart from the
// database so that a copy of the database reveals none.
type Vault struct{ aead cipher.AEAD }

// CreateKey makes the key at path, unless there is one.
func CreateKey(path string) error {
	key := make([]byte, keySize)
	rand.Read(key)
	if err := durable.Create(path, key); !errors.Is(err, os.ErrExist) {
		return err
	}
	return nil
}

// Open returns the vault whose key is at path.
func Open(path string) (*Vault, error) {
	key, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("reading the key that encrypts secrets: %w", err)
	}
	block, err := aes.NewCipher(key)
	if err != nil || len(key) != keySize {
		return nil, fmt.Errorf("%s is damaged: restore it from a backup", path)
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	return &Vault{aead}, err
}

// A Sealed secret opens only under its own ID, the hash of the sign-off that
// stored it, so that one cannot be swapped for another in the database.
type Sealed struct {
	Name, ID string
	Box      []byte
}

// Seal encrypts a secret.
func (v *Vault) Seal(id, value string) []byte {
	return v.aead.Seal(nil, nil, []byte(value), []byte(id)) //nolint:gosec // this AEAD picks its own nonces
}

// Unseal decrypts a secret.
func (v *Vault) Unseal(s Sealed) (string, error) {
	value, err := v.aead.Open(nil, nil, s.Box, []byte(s.ID))
	if err != nil {
		return "", fmt.Errorf("the secret %s cannot be decrypted", s.Name)
	}
	return string(value), nil
}
