// Package jwt signs and checks JSON Web Tokens. It accepts only asymmetric algorithms,
// and takes a key from the token itself only when it is asked to.
package jwt

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	josejwt "github.com/go-jose/go-jose/v4/jwt"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
)

const (
	// MaxSize is the size limit of a token, in bytes.
	MaxSize = 32 << 10
	// Skew is how far another party's clock may be off.
	Skew = time.Minute
)

// A Key is a public key with its ID.
type Key = jose.JSONWebKey

// A KeySet is what a JWKS URI serves.
type KeySet = jose.JSONWebKeySet

// Claims are the registered ones.
type Claims struct {
	Issuer    string               `json:"iss"`
	Subject   string               `json:"sub"`
	Audience  josejwt.Audience     `json:"aud"`
	ID        string               `json:"jti"`
	IssuedAt  *josejwt.NumericDate `json:"iat"`
	NotBefore *josejwt.NumericDate `json:"nbf"`
	Expires   *josejwt.NumericDate `json:"exp"`
}

// A Token has been parsed. Nothing in it may be believed until Verify has passed it.
type Token struct {
	Claims
	// Type is the header's typ, in lower case and without "application/".
	Type, KeyID string

	signed *jose.JSONWebSignature
}

// Algorithms returns those that are accepted.
func Algorithms[S ~string]() []S {
	return []S{"RS256", "RS384", "RS512", "PS256", "ES256", "ES384", "ES512"}
}

// Parse reads a token in the compact form.
func Parse(raw string) (*Token, error) {
	if len(raw) > MaxSize {
		return nil, fmt.Errorf("it is over the limit of %d bytes", MaxSize)
	}
	signed, err := jose.ParseSignedCompact(raw, Algorithms[jose.SignatureAlgorithm]())
	if err != nil {
		return nil, errors.New("it is not a JWT signed with RSA or ECDSA")
	}
	header := signed.Signatures[0].Protected
	typ, _ := header.ExtraHeaders[jose.HeaderType].(string)
	t := &Token{Type: strings.TrimPrefix(strings.ToLower(typ), "application/"), KeyID: header.KeyID, signed: signed}
	return t, t.Decode(&t.Claims)
}

// Decode reads the claims into v.
func (t *Token) Decode(v any) error {
	if codec.UnmarshalLoose(t.signed.UnsafePayloadWithoutVerification(), v) != nil {
		return errors.New("its claims are malformed") // the decoder's words would quote them
	}
	return nil
}

// OwnKey returns the key in the token's header, or nil. Anyone can put one there.
func (t *Token) OwnKey() *Key { return t.signed.Signatures[0].Protected.JSONWebKey }

// Verify checks the signature.
func (t *Token) Verify(key *Key) error {
	if key == nil || !key.IsPublic() {
		return errors.New("there is no public key to check it with")
	}
	if public, ok := key.Key.(*rsa.PublicKey); ok && public.N.BitLen() < 2048 {
		return errors.New("its key is too short")
	}
	_, err := t.signed.Verify(key.Key)
	if err != nil || key.Algorithm != "" && key.Algorithm != t.signed.Signatures[0].Protected.Algorithm {
		return errors.New("its signature does not verify")
	}
	return nil
}

// Check requires that the token is from issuer, for audience alone, and valid at a time.
func (c *Claims) Check(issuer, audience string, at time.Time) error {
	switch {
	case c.Issuer != issuer:
		return fmt.Errorf("it is from %q, and not from %s", text.Clip(c.Issuer, 200), issuer)
	case len(c.Audience) != 1 || c.Audience[0] != audience:
		return fmt.Errorf("its audience is not %s alone", audience)
	case c.IssuedAt == nil || c.Expires == nil:
		return errors.New("it lacks iat or exp")
	case !at.Before(c.Expires.Time().Add(Skew)):
		return errors.New("it has expired")
	case c.NotBefore != nil && c.NotBefore.Time().After(at.Add(Skew)):
		return errors.New("it is not valid yet")
	}
	return nil
}

// A Signer signs with RS256 or ES256.
type Signer struct {
	// Public has the key's RFC 7638 thumbprint for its ID, unless it came with another.
	Public Key
	key    crypto.Signer
}

// NewSigner returns the Signer for an RSA or P-256 key, wherever that is held.
func NewSigner(key crypto.Signer) (*Signer, error) {
	s := &Signer{Public: Key{Key: key.Public(), Use: "sig", Algorithm: string(jose.RS256)}, key: key}
	if public, ok := key.Public().(*ecdsa.PublicKey); ok && public.Curve == elliptic.P256() {
		s.Public.Algorithm = string(jose.ES256)
	} else if _, ok := key.Public().(*rsa.PublicKey); !ok {
		return nil, errors.New("the key is neither RSA nor P-256")
	}
	s.Public.KeyID = Thumbprint(&s.Public)
	return s, nil
}

// Thumbprint returns that of RFC 7638, or "" for a key of an unknown type.
func Thumbprint(key *Key) string {
	sum, _ := key.Thumbprint(crypto.SHA256)
	return base64.RawURLEncoding.EncodeToString(sum)
}

// ParseSigner reads a private key, as a JWK or in PEM.
func ParseSigner(private string) (*Signer, error) {
	var jwk Key
	if block, _ := pem.Decode([]byte(private)); block == nil {
		_ = jwk.UnmarshalJSON([]byte(private)) // the lack of a key is reported below
	} else if key, err := x509.ParsePKCS1PrivateKey(block.Bytes); err == nil {
		jwk.Key = key
	} else {
		jwk.Key, _ = x509.ParsePKCS8PrivateKey(block.Bytes)
	}
	key, ok := jwk.Key.(crypto.Signer)
	if !ok {
		return nil, errors.New("it is not an unencrypted private key, as a JWK or in PEM")
	}
	s, err := NewSigner(key)
	if err == nil && jwk.KeyID != "" {
		s.Public.KeyID = jwk.KeyID
	}
	return s, err
}

// Sign returns a token of the given type that names its key.
func (s *Signer) Sign(typ string, claims any) (string, error) {
	return s.sign(new(jose.SignerOptions).WithType(jose.ContentType(typ)), claims)
}

// Prove returns a DPoP proof, which carries its key.
func (s *Signer) Prove(claims any) (string, error) {
	return s.sign((&jose.SignerOptions{EmbedJWK: true}).WithType("dpop+jwt"), claims)
}

func (s *Signer) sign(options *jose.SignerOptions, claims any) (string, error) {
	payload, err := codec.Marshal(claims)
	if err != nil {
		return "", err
	}
	key := jose.SigningKey{Algorithm: jose.SignatureAlgorithm(s.Public.Algorithm), Key: held{s}}
	if s.Public.Algorithm == string(jose.ES256) {
		key.Key = Key{Key: s.key, KeyID: s.Public.KeyID} // only RSA keys are ever held elsewhere
	}
	signer, err := jose.NewSigner(key, options)
	if err != nil {
		return "", err
	}
	signed, err := signer.Sign(payload)
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}

// held gives the holder the whole message, which some need.
type held struct{ signer *Signer }

func (h held) Public() *Key                    { return &h.signer.Public }
func (h held) Algs() []jose.SignatureAlgorithm { return []jose.SignatureAlgorithm{jose.RS256} }

func (h held) SignPayload(payload []byte, _ jose.SignatureAlgorithm) ([]byte, error) {
	return crypto.SignMessage(h.signer.key, rand.Reader, payload, crypto.SHA256)
}
