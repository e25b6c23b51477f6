package keys

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
)

// files is a folder of software keys, readable by its owner alone.
type files string

func (dir files) write(extension string, content []byte) (string, error) {
	name := NewName() + extension
	return name, durable.Create(filepath.Join(string(dir), name), content)
}

func (dir files) read(name string) ([]byte, error) {
	if !filepath.IsLocal(name) {
		return nil, dir.damaged(name)
	}
	return os.ReadFile(filepath.Join(string(dir), name))
}

func (dir files) remove(name string) {
	if filepath.IsLocal(name) {
		_ = os.Remove(filepath.Join(string(dir), name)) // nothing refers to it any more
	}
}

func (dir files) damaged(name string) error {
	return fmt.Errorf("%s is damaged: restore it from a backup", filepath.Join(string(dir), name))
}

func (dir files) Create(_ context.Context, useRSA bool) (_ string, err error) {
	var key crypto.Signer
	if useRSA {
		key, err = rsa.GenerateKey(rand.Reader, RSABits)
	} else {
		_, key, err = ed25519.GenerateKey(rand.Reader)
	}
	if err != nil {
		return "", err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return "", err
	}
	return dir.write(".key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
}

func (dir files) Open(_ context.Context, name string) (*Key, error) {
	b, err := dir.read(name)
	if err != nil {
		return nil, fmt.Errorf("%w (restore it from a backup; an agent can also be enrolled afresh, after behalf agent retire)", err)
	}
	if block, _ := pem.Decode(b); block != nil {
		key, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if signer, ok := key.(crypto.Signer); ok {
			return &Key{Signer: signer, Software: "the key is a file"}, nil
		}
	}
	return nil, dir.damaged(name)
}

// Wrap keeps the secret in a file of its own: a key beside it would add nothing.
func (dir files) Wrap(_ context.Context, secret []byte) (string, []byte, error) {
	name, err := dir.write(".secret", secret)
	return name, nil, err
}

func (dir files) Unwrap(_ context.Context, name string, _ []byte) ([]byte, error) {
	return dir.read(name)
}

// A chip is a TPM. It has little room, so its keys are kept in files that only it can read.
type chip struct {
	dir    files
	device tpm.Device
}

func (c chip) save(blob *tpm.Blob, err error) (string, error) {
	if err != nil {
		return "", err
	}
	b, err := codec.Marshal(blob)
	if err != nil {
		return "", err
	}
	return c.dir.write(".tpm", b)
}

func (c chip) load(name string) (*tpm.Blob, error) {
	b, err := c.dir.read(name)
	blob := new(tpm.Blob)
	if err == nil && codec.Unmarshal(b, blob) != nil {
		err = c.dir.damaged(name)
	}
	return blob, err
}

func (c chip) Create(_ context.Context, useRSA bool) (string, error) {
	if useRSA {
		return c.save(c.device.Create(tpm.RSATemplate(RSABits)))
	}
	return c.save(c.device.Create(tpm.SigningTemplate()))
}

func (c chip) Open(_ context.Context, name string) (*Key, error) {
	blob, err := c.load(name)
	if err == nil {
		err = c.device.Holds(blob)
	}
	if err != nil {
		return nil, err
	}
	public, err := blob.PublicKey()
	if err != nil {
		return nil, err
	}
	key, err := RemoteKey(public, "", func(_ context.Context, digest []byte) ([]byte, error) { return c.device.Sign(blob, digest) })
	if err == nil {
		key.Blob = blob
		if c.device.IsSocket() {
			key.Software = "the key is in a simulated TPM"
		}
	}
	return key, err
}

func (c chip) Wrap(_ context.Context, secret []byte) (string, []byte, error) {
	name, err := c.save(c.device.Seal(secret))
	return name, nil, err
}

func (c chip) Unwrap(_ context.Context, name string, _ []byte) ([]byte, error) {
	blob, err := c.load(name)
	if err != nil {
		return nil, err
	}
	return c.device.Unseal(blob)
}
