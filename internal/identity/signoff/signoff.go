// Package signoff holds a person's proof that they agreed to a statement.
//
// A statement is one line of JSON with one possible encoding. An SSH proof is in
// the format of ssh-keygen -Y sign, under the namespace "behalf", so it can be
// checked without this program. A login's proof is an ID token whose nonce is the
// statement's hash. A passkey's proof is a WebAuthn assertion whose challenge is that hash.
package signoff

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/crypto/ssh"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/ockam"
)

const (
	// MaxStatement is the size limit of a statement, in bytes.
	MaxStatement = 64 << 10
	// MaxAge is how long a statement may take to reach the server, which leaves
	// time to type a passphrase or find a security key.
	MaxAge = 5 * time.Minute
	// MaxSkew is how far the signer's clock may be ahead of the server's.
	MaxSkew = time.Minute
)

// A Body is what a statement says. Kind keeps one sort from passing for another.
type Body interface{ Kind() string }

// A Header ties a statement to one server, and to one use.
type Header struct {
	Version int              `json:"behalf"`
	Kind    string           `json:"kind"`
	Server  ockam.Identifier `json:"server"`
	Time    time.Time        `json:"time"`
	Nonce   string           `json:"nonce"`
}

// A Statement is what a person signs.
type Statement[B any] struct {
	Header
	Body B `json:"body"`
}

// NewStatement encodes body for signing.
func NewStatement(server ockam.Identifier, now time.Time, body Body) (string, error) {
	header := Header{1, body.Kind(), server, now.UTC().Truncate(time.Millisecond), rand.Text()}
	b, err := codec.Marshal(Statement[Body]{header, body})
	return string(b), err
}

// Parse reads a statement of the kind B.
func Parse[B Body](statement string) (*Statement[B], error) {
	var body B
	header, err := ParseHeader(statement)
	if err != nil {
		return nil, err
	}
	if header.Kind != body.Kind() {
		return nil, fmt.Errorf("found a statement of kind %q where %q belongs", text.Clip(header.Kind, 32), body.Kind())
	}
	st := new(Statement[B])
	if err := codec.UnmarshalExact([]byte(statement), st); err != nil {
		return nil, fmt.Errorf("invalid %s statement: %w", body.Kind(), err)
	}
	return st, nil
}

// ParseHeader reads the header of a statement of any kind.
func ParseHeader(statement string) (*Header, error) {
	if len(statement) > MaxStatement {
		return nil, fmt.Errorf("a statement may have at most %d bytes", MaxStatement)
	}
	var st Statement[jsontext.Value]
	if err := codec.Unmarshal([]byte(statement), &st); err != nil {
		return nil, fmt.Errorf("invalid statement: %w", err)
	}
	if st.Version != 1 {
		return nil, fmt.Errorf("unknown statement version %d", st.Version)
	}
	return &st.Header, nil
}

// Fresh reports whether a statement is for this server and this moment.
func (h *Header) Fresh(server ockam.Identifier, now time.Time) error {
	switch age := now.Sub(h.Time); {
	case h.Server != server:
		return errors.New("the statement was signed for another server")
	case age > MaxAge:
		return fmt.Errorf("the statement is dated %s ago, over the limit of %s: it is old, or the signer's clock is behind",
			text.Duration(age), text.Duration(MaxAge))
	case -age > MaxSkew:
		return fmt.Errorf("the signer's clock is %s ahead of the server's, over the limit of %s",
			text.Duration(-age), text.Duration(MaxSkew))
	}
	return nil
}

// A SignOff is a statement and a person's proof over its hash.
type SignOff struct {
	Statement string     `json:"statement"`
	SSH       string     `json:"ssh,omitempty"` // an armored SSH signature
	Passkey   *Assertion `json:"passkey,omitzero"`
	IDToken   string     `json:"id_token,omitempty"`
	// IDPKey signed the ID token. The server sets it from the IdP's own keys.
	IDPKey *jwt.Key `json:"idp_key,omitzero"`

	// Presence says that the proof shows a touch of a security key or a passkey, or a fresh login with
	// MFA. Verifying sets it from the proof, whatever the sender claimed.
	Presence bool `json:"presence"`
}

// Hash returns the hash of the statement.
func (s *SignOff) Hash() string { return codec.Hash([]byte(s.Statement)) }

// A Person is a human whom the policy names.
type Person struct {
	Name     string
	Roles    []string
	SSHKeys  []ssh.PublicKey
	Passkeys []Passkey
	// Subject, or else Email, names the person's account at the IdP, if the policy lists an account.
	Subject, Email string
	// Groups are the groups, shown by a login, that gave the person roles.
	Groups []string
}

// HasRole reports whether p has any of roles. A nil Person has none.
func (p *Person) HasRole(roles []string) bool {
	return p != nil && slices.ContainsFunc(p.Roles, func(r string) bool { return slices.Contains(roles, r) })
}

// CanSign reports whether p has a way to give a sign-off, with presence if that is asked.
func (p *Person) CanSign(presence bool) bool {
	if p.Subject != "" || p.Email != "" || len(p.Passkeys) > 0 {
		return true // a login and a passkey both prove presence
	}
	return slices.ContainsFunc(p.SSHKeys, func(k ssh.PublicKey) bool { return !presence || isSecurityKey(k) })
}

// People are all whom a policy names. No two share a name or a key.
type People []*Person

// Named returns the person with that name, or nil.
func (people People) Named(name string) *Person {
	for _, p := range people {
		if p.Name == name {
			return p
		}
	}
	return nil
}

// WithKey returns the person who holds key, or nil.
func (people People) WithKey(key ssh.PublicKey) *Person {
	for _, p := range people {
		if slices.ContainsFunc(p.SSHKeys, func(k ssh.PublicKey) bool { return sameKey(k, key) }) {
			return p
		}
	}
	return nil
}

// WithPasskey returns the person who holds key, or nil.
func (people People) WithPasskey(key Passkey) *Person {
	for _, p := range people {
		if slices.Contains(p.Passkeys, key) {
			return p
		}
	}
	return nil
}

// WithRole returns the names of those who have any of roles.
func (people People) WithRole(roles []string) (names []string) {
	for _, p := range people {
		if p.HasRole(roles) {
			names = append(names, p.Name)
		}
	}
	return names
}

// Holder returns which of people has the key of the proof, without checking the proof.
func (s *SignOff) Holder(people People) (*Person, error) {
	if s.Passkey != nil {
		if person := people.WithPasskey(s.Passkey.Key); person != nil {
			return person, nil
		}
		return nil, errors.New("the passkey belongs to nobody in people.yaml")
	}
	key, err := s.Key()
	if err != nil {
		return nil, err
	}
	if person := people.WithKey(key); person != nil {
		return person, nil
	}
	return nil, fmt.Errorf("the key %s belongs to nobody in people.yaml", ssh.FingerprintSHA256(key))
}

// Key returns the SSH key that the proof names.
func (s *SignOff) Key() (ssh.PublicKey, error) {
	sig, err := parseSSH(s.SSH)
	if err != nil {
		return nil, err
	}
	return sig.PublicKey, nil
}

// Verify checks the proof of an SSH key or a passkey, and returns which of people gave it.
func (s *SignOff) Verify(people People) (*Person, error) {
	s.Presence = false
	person, err := s.Holder(people)
	if err == nil {
		_, err = s.VerifyKey()
	}
	if err != nil {
		return nil, err
	}
	return person, nil
}

// VerifyKey checks the proof of an SSH key or a passkey under the key that the proof names, whoever holds that key.
// It returns the key's fingerprint.
func (s *SignOff) VerifyKey() (fingerprint string, err error) {
	s.Presence = false
	if s.IDToken != "" || s.Passkey != nil && s.SSH != "" {
		return "", errors.New("the sign-off has another proof than that of one key")
	}
	if s.Passkey != nil {
		err = s.Passkey.verify(s.Statement)
		s.Presence = err == nil
		return s.Passkey.Key.Fingerprint(), err
	}
	sig, err := parseSSH(s.SSH)
	if err != nil {
		return "", err
	}
	s.Presence, err = verifySSH(s.Statement, sig)
	return ssh.FingerprintSHA256(sig.PublicKey), err
}

// How says in words which kind of proof the sign-off has.
func (s *SignOff) How() string {
	if s.Passkey != nil {
		return "with a passkey for " + s.Passkey.Key.Site
	}
	if key, err := s.Key(); err == nil {
		presence := ", presence not proved"
		if s.Presence {
			presence = ", touched"
		}
		return "with the key " + ssh.FingerprintSHA256(key) + presence
	}
	return "by a login with MFA"
}
