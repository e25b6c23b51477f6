// Package keys holds the private keys of agents and of the server.
//
// A key is named by a URI whose scheme says what holds it. The rest of behalf
// sees only a [crypto.Signer], so it cannot tell a file from hardware.
package keys

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/behalf-iam/behalf/internal/durable"
)

// A Holder keeps private keys and signs with them.
type Holder interface {
	// Create makes a key, durably, and returns a URI by which Open finds it.
	Create() (uri string, key crypto.Signer, err error)
	// Open returns the key at uri. It never makes one in place of a lost one.
	Open(uri string) (crypto.Signer, error)
}

// Files is a folder that holds software keys, readable by its owner alone. Its
// URIs are relative, so that the folder can be moved.
type Files string

// Create implements [Holder].
func (dir Files) Create() (string, crypto.Signer, error) {
	_, key, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return "", nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return "", nil, err
	}
	name := strings.ToLower(rand.Text()[:10]) + ".key"
	err = durable.Create(filepath.Join(string(dir), name), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
	return "file:" + name, key, err
}

// Open implements [Holder].
func (dir Files) Open(uri string) (crypto.Signer, error) {
	name, ok := strings.CutPrefix(uri, "file:")
	if !ok || !filepath.IsLocal(name) {
		return nil, fmt.Errorf("no key holder understands %q", uri)
	}
	path := filepath.Join(string(dir), name)
	b, err := os.ReadFile(path)
	if err != nil {
		// Not wrapped: a lost key must not look like an identity that was never made.
		return nil, errors.New("reading a private key: " + err.Error())
	}
	if block, _ := pem.Decode(b); block != nil {
		key, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if signer, ok := key.(crypto.Signer); ok {
			return signer, nil
		}
	}
	return nil, fmt.Errorf("%s is damaged: restore it from a backup", path)
}
