package keys

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
)

// A Holder keeps private keys and uses them. It never makes a key in place of a lost key.
type Holder interface {
	// Create makes a signing key, durably, and returns the key's name.
	Create(ctx context.Context, useRSA bool) (string, error)
	// Open returns the key with that name. The caller fills in the key's URI.
	Open(ctx context.Context, name string) (*Key, error)
	// Wrap encrypts a short secret under a new key, and returns the name of that key.
	Wrap(ctx context.Context, secret []byte) (name string, box []byte, err error)
	// Unwrap is the inverse of Wrap.
	Unwrap(ctx context.Context, name string, box []byte) ([]byte, error)
}

// Services returns the holder at the address of a key service, without reaching the service.
// The services' clients are large, so the implementation is in internal/ext/keyservice.
type Services func(Address) (Holder, error)

// An Address is a holder's URI, which has been checked and taken apart.
type Address struct {
	Scheme string
	// Place is what follows the scheme, without a leading "//" and without the query.
	Place   string
	Options url.Values
}

// Schemes names the kinds of holder.
func Schemes() []string {
	return []string{"file", "tpm", "pkcs11", "awskms", "gcpkms", "azurekv", "transit"}
}

// CheckHolder reports what is wrong with a holder's URI, without reaching the holder.
func CheckHolder(uri string) error {
	_, err := parseAddress(uri)
	return err
}

func parseAddress(uri string) (Address, error) {
	scheme, rest, hasColon := strings.Cut(uri, ":")
	place, rawQuery, _ := strings.Cut(strings.TrimPrefix(rest, "//"), "?")
	query, badQuery := url.ParseQuery(rawQuery)
	address := Address{scheme, place, query}

	var form string      // how a holder of this kind is written
	var options []string // the options that it takes
	var ok bool
	switch scheme {
	case "file":
		form = File
		ok = place == ""
	case "tpm":
		form = TPM + ", and $" + tpm.Variable + " names the device"
		ok = place == ""
	case "pkcs11":
		form = "pkcs11:token=LABEL?module-path=LIBRARY&pin-source=FILE, with absolute paths"
		options = []string{"module-path", "pin-source"}
		t, hasLabel := address.token()
		ok = hasLabel && filepath.IsAbs(t.module) && filepath.IsAbs(strings.TrimPrefix(t.pinFile, "file:"))
	case "awskms":
		form = "awskms:REGION"
		ok = text.IsName(place)
	case "gcpkms":
		form = "gcpkms:projects/PROJECT/locations/LOCATION/keyRings/RING"
		parts := strings.Split(place, "/")
		ok = len(parts) == 6 && parts[0] == "projects" && parts[2] == "locations" && parts[4] == "keyRings"
	case "azurekv":
		form = "azurekv://NAME.vault.azure.net"
		options = []string{"hsm"}
		ok = place != "" && !strings.ContainsAny(place, "/@")
	case "transit":
		form = "transit:MOUNT"
		ok = place != ""
	default:
		return Address{}, fmt.Errorf("no key holder is called %q: %s", text.Clip(scheme, 32), text.Suggest(scheme, Schemes()))
	}
	for name := range query {
		ok = ok && slices.Contains(options, name)
	}
	// The URI is not quoted, because someone may have put a PIN in it.
	if !ok || !hasColon || badQuery != nil || strings.Contains(uri, "#") {
		return Address{}, fmt.Errorf("a holder of this kind is written %s", form)
	}
	return address, nil
}

// token returns the PKCS#11 token at the address, and whether the address gives a label that can be read.
func (a Address) token() (token, bool) {
	escaped, found := strings.CutPrefix(a.Place, "token=")
	label, err := url.PathUnescape(escaped)
	return token{label, a.Options.Get("module-path"), a.Options.Get("pin-source")}, found && err == nil
}

// PINFile returns the file that unlocks the holder at uri, or is empty.
func PINFile(uri string) string {
	address, _ := parseAddress(HolderOf(uri)) // a URI that does not parse has no options
	return strings.TrimPrefix(address.Options.Get("pin-source"), "file:")
}

func (r Ring) holder(uri string) (Holder, error) {
	address, err := parseAddress(uri)
	if err != nil {
		return nil, err
	}
	switch address.Scheme {
	case "file":
		return files(r.Dir), nil
	case "tpm":
		return chip{files(r.Dir), r.Device()}, nil
	case "pkcs11":
		t, _ := address.token() // parseAddress has checked the label
		return t, nil
	}
	if r.Services == nil {
		return nil, fmt.Errorf("this program was built with no key services, so it cannot use %s", uri)
	}
	return r.Services(address)
}

// with runs one operation on a holder.
func (r Ring) with(uri string, operation func(context.Context, Holder) error) error {
	h, err := r.holder(uri)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	err = operation(ctx, h)
	if err == nil || errors.Is(err, tpm.ErrNotHeld) {
		return err
	}
	// The error is not wrapped, because a lost key must not look like an identity that was never made.
	return fmt.Errorf("the key holder %s failed: %s", uri, err.Error())
}
