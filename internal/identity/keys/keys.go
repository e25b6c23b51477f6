// Package keys holds the private keys of agents and of the server.
//
// A holder is named by a URI, and a key by its holder's URI with the key's name as
// the fragment. The rest of behalf sees a [crypto.Signer], so it cannot tell a file
// from hardware. Files hold Ed25519 keys; all other holders P-256, the one curve
// that they share. The key that signs leases is RSA in all of them, because no
// other kind is accepted by every cloud.
package keys

import (
	"cmp"
	"context"
	"crypto"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
)

// The holders that need no address.
const (
	File = "file:"
	TPM  = "tpm:"
)

// Variable names the holder of new agents' keys, unless a flag does.
const Variable = "BEHALF_HOLDER"

const rsaBits = 2048

// timeout bounds each operation of a holder that is a service.
const timeout = 20 * time.Second

// A holder keeps private keys and uses them. It never makes a key in place of a lost one.
type holder interface {
	// create makes a signing key, durably, and returns its name.
	create(ctx context.Context, useRSA bool) (string, error)
	open(ctx context.Context, name string) (*Key, error)
	// wrap encrypts a short secret under a new key, and returns the name of that.
	wrap(ctx context.Context, secret []byte) (name string, box []byte, err error)
	unwrap(ctx context.Context, name string, box []byte) ([]byte, error)
}

// A Ring is the keys of one agent, or of the server.
type Ring struct {
	// Dir holds their files. Names within it are relative, so that it can be moved.
	Dir string
	// TPM is by default the one that the environment names.
	TPM tpm.Device

	// These replace the way to Google and Azure, and the login there.
	transport  http.RoundTripper
	azureLogin azcore.TokenCredential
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

// Schemes names the kinds of holder.
func Schemes() []string {
	return []string{"file", "tpm", "pkcs11", "awskms", "gcpkms", "azurekv", "transit"}
}

// CheckHolder reports what is wrong with a holder's URI, without reaching the holder.
func CheckHolder(uri string) error {
	_, err := Ring{}.holder(uri)
	return err
}

func (r Ring) holder(uri string) (holder, error) {
	scheme, rest, colon := strings.Cut(uri, ":")
	rest, rawQuery, _ := strings.Cut(strings.TrimPrefix(rest, "//"), "?")
	query, err := url.ParseQuery(rawQuery)
	var h holder
	var form string
	var options []string
	ok := rest != ""
	switch scheme {
	case "file":
		h, form, ok = files(r.Dir), File, !ok
	case "tpm":
		h, form, ok = chip{files(r.Dir), r.Device()}, TPM+", and $"+tpm.Variable+" names the device", !ok
	case "pkcs11":
		label, found := strings.CutPrefix(rest, "token=")
		label, badLabel := url.PathUnescape(label)
		h, options = token{label, query.Get("module-path"), query.Get("pin-source")}, []string{"module-path", "pin-source"}
		form = "pkcs11:token=LABEL?module-path=LIBRARY&pin-source=FILE, with absolute paths"
		ok = found && badLabel == nil && filepath.IsAbs(query.Get("module-path")) && filepath.IsAbs(strings.TrimPrefix(query.Get("pin-source"), "file:"))
	case "awskms":
		h, form, ok = awsKMS{rest}, "awskms:REGION", text.IsName(rest)
	case "gcpkms":
		parts := strings.Split(rest, "/")
		h, form = googleKMS{rest, r.transport}, "gcpkms:projects/PROJECT/locations/LOCATION/keyRings/RING"
		ok = len(parts) == 6 && parts[0] == "projects" && parts[2] == "locations" && parts[4] == "keyRings"
	case "azurekv":
		h, form, options = azureVault{rest, query.Get("hsm") != "false", r.transport, r.azureLogin}, "azurekv://NAME.vault.azure.net", []string{"hsm"}
		ok = ok && !strings.ContainsAny(rest, "/@")
	case "transit":
		h, form = transit{strings.Trim(rest, "/")}, "transit:MOUNT"
	default:
		return nil, fmt.Errorf("no key holder is called %q: %s", text.Clip(scheme, 32), text.Suggest(scheme, Schemes()))
	}
	for name := range query {
		ok = ok && slices.Contains(options, name)
	}
	// The URI is not quoted, because someone may have put a PIN in it.
	if !ok || !colon || err != nil || strings.Contains(uri, "#") {
		return nil, fmt.Errorf("a holder of this kind is written %s", form)
	}
	return h, nil
}

// with runs one operation on a holder.
func (r Ring) with(uri string, operation func(context.Context, holder) error) error {
	h, err := r.holder(uri)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	switch err := operation(ctx, h); {
	case errors.Is(err, tpm.ErrNotHeld):
		return err
	case err != nil:
		// Not wrapped: a lost key must not look like an identity that was never made.
		return fmt.Errorf("the key holder %s failed: %s", uri, err.Error())
	}
	return nil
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

// Holder returns the URI of the holder of the key at uri.
func Holder(uri string) string {
	holder, _, _ := strings.Cut(uri, "#")
	return holder
}

// PINFile returns the file that unlocks the holder at uri, or is empty.
func PINFile(uri string) string {
	h, _ := Ring{}.holder(Holder(uri)) // what does not parse has none
	t, _ := h.(token)
	return strings.TrimPrefix(t.pinFile, "file:")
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
	if err := r.with(holderURI, func(ctx context.Context, h holder) (err error) {
		name, err = h.create(ctx, useRSA)
		return err
	}); err != nil {
		return nil, err
	}
	return r.Open(holderURI + "#" + name)
}

// Open returns the key at uri.
func (r Ring) Open(uri string) (key *Key, err error) {
	holderURI, name, _ := strings.Cut(uri, "#")
	err = r.with(holderURI, func(ctx context.Context, h holder) error {
		if key, err = h.open(ctx, name); err == nil {
			key.URI = uri
		}
		return err
	})
	return key, err
}

// Local reports whether the key at uri is in a ring's folder. Those of a service or
// a token are never destroyed by behalf.
func Local(uri string) bool { return Holder(uri) == File || Holder(uri) == TPM }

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
	err = r.with(holderURI, func(ctx context.Context, h holder) error {
		name, box, err := h.wrap(ctx, secret)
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
	err = r.with(holderURI, func(ctx context.Context, h holder) error {
		secret, err = h.unwrap(ctx, name, w.Box)
		return err
	})
	return secret, err
}

func newName() string { return "behalf-" + strings.ToLower(rand.Text()[:16]) }
