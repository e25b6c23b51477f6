package signoff

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/protocol/webauthncose"

	"github.com/behalf-iam/behalf/internal/base/text"
)

const (
	maxPasskey   = 4 << 10
	maxAssertion = 8 << 10
)

// A Passkey is the public half of a WebAuthn credential. It is written as one word, passkey:SITE:ID:KEY.
type Passkey struct {
	// Site is the host name of the console at which it was made, and for which alone it signs.
	Site string
	ID   string // in base64url
	key  string // in COSE's encoding
}

// NewPasskey checks what an authenticator has made.
func NewPasskey(site string, id, coseKey []byte) (p Passkey, err error) {
	made := Passkey{site, base64.RawURLEncoding.EncodeToString(id), string(coseKey)}
	err = p.UnmarshalText([]byte(made.String()))
	return p, err
}

func (p Passkey) String() string {
	return "passkey:" + p.Site + ":" + p.ID + ":" + base64.RawURLEncoding.EncodeToString([]byte(p.key))
}

// MarshalText implements [encoding.TextMarshaler].
func (p Passkey) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText accepts only what String returns.
func (p *Passkey) UnmarshalText(word []byte) error {
	invalid := errors.New("this is not a whole passkey: copy all of the word that the console showed")
	parts := strings.Split(string(word), ":")
	if len(parts) != 4 || len(word) > maxPasskey {
		return invalid
	}
	id, _ := base64.RawURLEncoding.DecodeString(parts[2]) // what does not decode does not encode the same again
	key, _ := base64.RawURLEncoding.DecodeString(parts[3])
	read := Passkey{parts[1], base64.RawURLEncoding.EncodeToString(id), string(key)}
	if read.String() != string(word) || len(id) == 0 || !IsSite(read.Site) {
		return invalid
	}
	parsed, err := webauthncose.ParsePublicKey(key)
	if err != nil {
		return invalid
	}
	if k, ok := parsed.(webauthncose.RSAPublicKeyData); ok && (len(k.Modulus) < 256 || k.Algorithm == int64(webauthncose.AlgRS1)) {
		return errors.New("this passkey is too weak: use another authenticator")
	}
	*p = read
	return nil
}

// IsSite reports whether a passkey can be made for a host. One cannot for an address.
func IsSite(host string) bool {
	return host != "" && len(host) <= 253 && net.ParseIP(host) == nil && strings.Trim(host, "abcdefghijklmnopqrstuvwxyz0123456789.-") == ""
}

// Fingerprint names the public key, as an SSH key's does.
func (p Passkey) Fingerprint() string {
	sum := sha256.Sum256([]byte(p.Site + ":" + p.key))
	return "passkey:" + base64.RawStdEncoding.EncodeToString(sum[:])
}

// An Assertion is a passkey's proof. Its challenge is the statement's hash.
type Assertion struct {
	Key               Passkey `json:"key"`
	ClientData        []byte  `json:"client_data"`
	AuthenticatorData []byte  `json:"authenticator_data"`
	Signature         []byte  `json:"signature"`
}

// Challenge returns what a passkey must sign for a statement, in base64url.
func Challenge(statement string) string {
	sum := sha256.Sum256([]byte(statement))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

func (a *Assertion) parse() (*protocol.ParsedCredentialAssertionData, error) {
	id, _ := base64.RawURLEncoding.DecodeString(a.Key.ID) // it has been read
	var r protocol.CredentialAssertionResponse
	r.ID, r.RawID, r.Type = a.Key.ID, id, string(protocol.PublicKeyCredentialType)
	r.AssertionResponse.ClientDataJSON, r.AssertionResponse.AuthenticatorData, r.AssertionResponse.Signature = a.ClientData, a.AuthenticatorData, a.Signature
	if len(a.ClientData)+len(a.AuthenticatorData)+len(a.Signature) <= maxAssertion {
		if parsed, err := r.Parse(); err == nil {
			return parsed, nil
		}
	}
	return nil, errors.New("the proof is not a passkey's assertion")
}

// Origin returns that of the page which asked for the assertion, or "".
func (a *Assertion) Origin() string {
	parsed, err := a.parse()
	if err != nil {
		return ""
	}
	return parsed.Response.CollectedClientData.Origin
}

// verify leaves the signature counter alone: a synced passkey has none, and a statement is good only once.
// It takes any port of the site, since a laptop's console has no fixed one. The console knows its own, and checks that.
func (a *Assertion) verify(statement string) error {
	parsed, err := a.parse()
	if err != nil {
		return err
	}
	origin, site := parsed.Response.CollectedClientData.Origin, a.Key.Site
	if u, err := url.Parse(origin); err != nil || u.Hostname() != site || u.Scheme != "https" && (u.Scheme != "http" || site != "localhost") {
		return fmt.Errorf("the passkey is for %s, and a page at %s asked for it", site, text.Clip(origin, 100))
	}
	const crossOrigin, verified, present = false, true, true
	if err := parsed.Verify(Challenge(statement), site, "", []string{origin}, nil, nil, protocol.TopOriginExplicitVerificationMode,
		crossOrigin, verified, present, []byte(a.Key.key), protocol.SignaturePolicy{}); err != nil {
		return errors.New("the passkey did not sign this statement, with a touch and a PIN or biometric")
	}
	return nil
}
