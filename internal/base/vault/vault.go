// Package vault keeps upstream credentials: encrypted at rest, and out of
// whatever goes back to an agent.
package vault

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
)

// KeySize is the size of a vault's key, in bytes.
const KeySize = 32

// A Vault seals and opens secrets with one key, which is kept apart from the
// database so that a copy of the database reveals none.
type Vault struct {
	aead   cipher.AEAD
	tagKey []byte
}

// New returns the vault that has key.
func New(key []byte) (*Vault, error) {
	block, err := aes.NewCipher(key)
	if err != nil || len(key) != KeySize {
		return nil, errors.New("the key that encrypts secrets is damaged: restore the server's folder from a backup")
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		return nil, err
	}
	tagKey, err := hkdf.Expand(sha256.New, key, "behalf tag", 32)
	return &Vault{aead, tagKey}, err
}

// A Sealed secret opens only under its own ID, the hash of the sign-off that
// stored it, so that one secret cannot be swapped for another in the database.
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

// Tag returns a value for some strings that only this server can compute. The first names its purpose.
func (v *Vault) Tag(parts ...string) string {
	mac := hmac.New(sha256.New, v.tagKey)
	fmt.Fprintf(mac, "%q", parts)
	return hex.EncodeToString(mac.Sum(nil)[:16])
}

// Equal compares tags in constant time.
func Equal(a, b string) bool { return hmac.Equal([]byte(a), []byte(b)) }
