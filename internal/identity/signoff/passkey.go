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
	// Site is the host name of the console at which the passkey was made. The passkey signs for that host alone.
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
	k, isRSA := parsed.(webauthncose.RSAPublicKeyData)
	if isRSA && (len(k.Modulus) < 256 || k.Algorithm == int64(webauthncose.AlgRS1)) {
		return errors.New("this passkey is too weak: use another authenticator")
	}
	*p = read
	return nil
}

// IsSite reports whether a passkey can be made for a host. No passkey can be made for an IP address.
func IsSite(host string) bool {
	const allowed = "abcdefghijklmnopqrstuvwxyz0123456789.-"
	return host != "" && len(host) <= 253 && net.ParseIP(host) == nil && strings.Trim(host, allowed) == ""
}

// Fingerprint names the public key, as an SSH key's fingerprint does.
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
	id, _ := base64.RawURLEncoding.DecodeString(a.Key.ID) // the ID was checked when the passkey was read
	var r protocol.CredentialAssertionResponse
	r.ID = a.Key.ID
	r.RawID = id
	r.Type = string(protocol.PublicKeyCredentialType)
	r.AssertionResponse.ClientDataJSON = a.ClientData
	r.AssertionResponse.AuthenticatorData = a.AuthenticatorData
	r.AssertionResponse.Signature = a.Signature

	if len(a.ClientData)+len(a.AuthenticatorData)+len(a.Signature) <= maxAssertion {
		if parsed, err := r.Parse(); err == nil {
			return parsed, nil
		}
	}
	return nil, errors.New("the proof is not a passkey's assertion")
}

// Origin returns the origin of the page that asked for the assertion, or "".
func (a *Assertion) Origin() string {
	parsed, err := a.parse()
	if err != nil {
		return ""
	}
	return parsed.Response.CollectedClientData.Origin
}

// verify leaves the signature counter alone: a synced passkey has no counter, and a statement is good only once.
// It takes any port of the site, since a laptop's console has no fixed port. The console checks its own port.
func (a *Assertion) verify(statement string) error {
	parsed, err := a.parse()
	if err != nil {
		return err
	}

	origin := parsed.Response.CollectedClientData.Origin
	site := a.Key.Site
	if !isSecureOriginOf(origin, site) {
		return fmt.Errorf("the passkey is for %s, and a page at %s asked for it", site, text.Clip(origin, 100))
	}

	const crossOrigin, verified, present = false, true, true
	err = parsed.Verify(Challenge(statement), site, "", []string{origin}, nil, nil,
		protocol.TopOriginExplicitVerificationMode, crossOrigin, verified, present,
		[]byte(a.Key.key), protocol.SignaturePolicy{})
	if err != nil {
		return errors.New("the passkey did not sign this statement, with a touch and a PIN or biometric")
	}
	return nil
}

// isSecureOriginOf reports whether origin is at site, over TLS. Only localhost may go without TLS.
func isSecureOriginOf(origin, site string) bool {
	u, err := url.Parse(origin)
	if err != nil || u.Hostname() != site {
		return false
	}
	return u.Scheme == "https" || u.Scheme == "http" && site == "localhost"
}
