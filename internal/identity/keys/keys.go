// Package keys holds the private keys of agents and of the server.
//
// A holder is named by a URI, and a key by its holder's URI with the key's name as
// the fragment. The rest of behalf sees a [crypto.Signer], so it cannot tell a file
// from hardware. Files hold Ed25519 keys; all other holders P-256, the one curve
// that they share. The key that signs leases is RSA in all of them, because no
// other kind is accepted by every cloud.
//
// Start at [Ring]. Files, TPMs and PKCS#11 tokens are held here; a service is any [Holder] that [Services] returns.
package keys

import (
	"cmp"
	"context"
	"crypto"
	"crypto/rand"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/identity/tpm"
)

// The holders that need no address.
const (
	File = "file:"
	TPM  = "tpm:"
)

// Variable names the holder of new agents' keys, unless a flag does.
const Variable = "BEHALF_HOLDER"

// RSABits is the size of the RSA keys that are made, and the least size that is accepted.
const RSABits = 2048

// timeout bounds each operation of a holder that is a service.
const timeout = 20 * time.Second

// A Ring is the keys of one agent, or of the server.
type Ring struct {
	// Dir holds their files. Names within it are relative, so that it can be moved.
	Dir string
	// TPM is by default the one that the environment names.
	TPM tpm.Device
	// Services reaches the holders that are services. If it is nil, a key in such a holder cannot be used.
	Services Services
}

// Device returns the TPM that r uses.
func (r Ring) Device() tpm.Device { return cmp.Or(r.TPM, tpm.Find(os.Getenv)) }

// DefaultHolder returns the holder for a new agent: the one that the environment
// names, else a TPM if one is named or can be opened, else a file.
func (r Ring) DefaultHolder() string {
	if named := os.Getenv(Variable); named != "" {
		return named
	}
	if r.Device() != tpm.Default || r.Device().Usable() {
		return TPM
	}
	return File
}

// A Key signs, wherever it is held.
type Key struct {
	crypto.Signer
	URI string
	// Software says why the key is known not to be in hardware, if it is. Its being
	// empty proves nothing.
	Software string
	// Blob is set for a key in a TPM.
	Blob *tpm.Blob
}

// SignMessage implements [crypto.MessageSigner].
func (k *Key) SignMessage(random io.Reader, message []byte, options crypto.SignerOpts) ([]byte, error) {
	return crypto.SignMessage(k.Signer, random, message, options)
}

// HolderOf returns the URI of the holder of the key at uri.
func HolderOf(uri string) string {
	holder, _, _ := strings.Cut(uri, "#")
	return holder
}

// Scheme returns the kind of the key's holder.
func (k *Key) Scheme() string {
	scheme, _, _ := strings.Cut(k.URI, ":")
	return scheme
}

// Create makes a key in a holder.
func (r Ring) Create(holderURI string) (*Key, error) { return r.create(holderURI, false) }

// CreateRSA makes a key that signs with PKCS #1 v1.5 and SHA-256.
func (r Ring) CreateRSA(holderURI string) (*Key, error) { return r.create(holderURI, true) }

func (r Ring) create(holderURI string, useRSA bool) (*Key, error) {
	var name string
	if err := r.with(holderURI, func(ctx context.Context, h Holder) (err error) {
		name, err = h.Create(ctx, useRSA)
		return err
	}); err != nil {
		return nil, err
	}
	return r.Open(holderURI + "#" + name)
}

// Open returns the key at uri.
func (r Ring) Open(uri string) (key *Key, err error) {
	holderURI, name, _ := strings.Cut(uri, "#")
	err = r.with(holderURI, func(ctx context.Context, h Holder) error {
		if key, err = h.Open(ctx, name); err == nil {
			key.URI = uri
		}
		return err
	})
	return key, err
}

// Local reports whether the key at uri is in a ring's folder. The keys of a service or
// of a token are never destroyed by behalf.
func Local(uri string) bool { return HolderOf(uri) == File || HolderOf(uri) == TPM }

// Discard removes a local key that is no longer used.
func (r Ring) Discard(uri string) {
	if _, name, _ := strings.Cut(uri, "#"); Local(uri) {
		files(r.Dir).remove(name)
	}
}

// A Wrapped secret can be read only through its holder.
type Wrapped struct {
	Key string `json:"key"` // a URI
	Box []byte `json:"box,omitzero"`
}

// Wrap protects a secret of 32 bytes.
func (r Ring) Wrap(holderURI string, secret []byte) (w Wrapped, err error) {
	err = r.with(holderURI, func(ctx context.Context, h Holder) error {
		name, box, err := h.Wrap(ctx, secret)
		w = Wrapped{holderURI + "#" + name, box}
		return err
	})
	if err != nil {
		return w, err
	}
	// The caller is about to forget the secret. A service may let it encrypt, and not decrypt.
	if back, err := r.Unwrap(w); err != nil || !slices.Equal(back, secret) {
		return w, errors.Join(errors.New("the holder does not give back what it has just wrapped"), err)
	}
	return w, nil
}

// Unwrap is the inverse of Wrap.
func (r Ring) Unwrap(w Wrapped) (secret []byte, err error) {
	holderURI, name, _ := strings.Cut(w.Key, "#")
	err = r.with(holderURI, func(ctx context.Context, h Holder) error {
		secret, err = h.Unwrap(ctx, name, w.Box)
		return err
	})
	return secret, err
}

// NewName returns a random name for a new key.
func NewName() string { return "behalf-" + strings.ToLower(rand.Text()[:16]) }
