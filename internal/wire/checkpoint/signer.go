package checkpoint

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

// A Signer signs a log's checkpoints, in the C2SP format.
type Signer struct {
	note.Verifier
	key         crypto.Signer
	verifierKey string
	// Successions are the notes by which each earlier key named the next, oldest first.
	Successions []string
}

// noteECDSA is C2SP's type for P-256, which is all that hardware has.
const noteECDSA = 2

// NewSigner returns the signer of the log named origin.
func NewSigner(origin string, key crypto.Signer) (s *Signer, err error) {
	s = &Signer{key: key}
	if public, ok := key.Public().(ed25519.PublicKey); ok {
		s.verifierKey, err = note.NewEd25519VerifierKey(origin, public)
	} else {
		var spki []byte
		spki, err = x509.MarshalPKIXPublicKey(key.Public())
		s.verifierKey = ecdsaVerifierKey(origin, spki)
	}
	if err == nil {
		s.Verifier, err = NewVerifier(s.verifierKey)
	}
	return s, err
}

func ecdsaKeyHash(spki []byte) uint32 {
	sum := sha256.Sum256(spki)
	return binary.BigEndian.Uint32(sum[:])
}

func ecdsaVerifierKey(origin string, spki []byte) string {
	return fmt.Sprintf("%s+%08x+%s", origin, ecdsaKeyHash(spki), base64.StdEncoding.EncodeToString(append([]byte{noteECDSA}, spki...)))
}

type ecdsaVerifier struct {
	name string
	hash uint32
	key  *ecdsa.PublicKey
}

func (v ecdsaVerifier) Name() string    { return v.name }
func (v ecdsaVerifier) KeyHash() uint32 { return v.hash }

func (v ecdsaVerifier) Verify(message, signature []byte) bool {
	digest := sha256.Sum256(message)
	return ecdsa.VerifyASN1(v.key, digest[:], signature)
}

// NewVerifier reads a verifier key, for Ed25519 or P-256.
func NewVerifier(verifierKey string) (note.Verifier, error) {
	verifierKey = strings.TrimSpace(verifierKey)
	if verifier, err := note.NewVerifier(verifierKey); err == nil {
		return verifier, nil
	}
	if parts := strings.SplitN(verifierKey, "+", 3); len(parts) == 3 {
		if raw, _ := base64.StdEncoding.DecodeString(parts[2]); len(raw) > 1 && ecdsaVerifierKey(parts[0], raw[1:]) == verifierKey {
			public, _ := x509.ParsePKIXPublicKey(raw[1:])
			if key, ok := public.(*ecdsa.PublicKey); ok && key.Curve == elliptic.P256() {
				return ecdsaVerifier{parts[0], ecdsaKeyHash(raw[1:]), key}, nil
			}
		}
	}
	return nil, errors.New("that is not a verifier key: it is the line that behalf log key prints")
}

// VerifierKey returns what an auditor needs to check the log.
func (s *Signer) VerifierKey() string { return s.verifierKey }

// Sign implements [note.Signer].
func (s *Signer) Sign(message []byte) ([]byte, error) {
	if _, ok := s.Verifier.(ecdsaVerifier); ok {
		return crypto.SignMessage(s.key, rand.Reader, message, crypto.SHA256)
	}
	return s.key.Sign(rand.Reader, message, crypto.Hash(0))
}

// Checkpoint returns the signed note that commits to a tree.
func (s *Signer) Checkpoint(tree tlog.Tree) ([]byte, error) {
	return note.Sign(&note.Note{Text: fmt.Sprintf("%s\n%d\n%s\n", s.Name(), tree.N, tree.Hash)}, s)
}

// successionTitle is no origin, so a succession can never be read as a checkpoint.
const successionTitle = "behalf log key succession\n"

// Succession returns the note by which s names next as the log's key.
func (s *Signer) Succession(next *Signer) (string, error) {
	signed, err := note.Sign(&note.Note{Text: successionTitle + s.verifierKey + "\n" + next.verifierKey + "\n"}, s)
	return string(signed), err
}

// FirstKey returns the earliest verifier key of the log.
func (s *Signer) FirstKey() string {
	if len(s.Successions) == 0 {
		return s.verifierKey
	}
	key, _, _ := strings.Cut(strings.TrimPrefix(s.Successions[0], successionTitle), "\n")
	return key
}

// Succeeds reports whether s has that verifier key, or one that has replaced it.
func (s *Signer) Succeeds(verifierKey string) bool {
	return s.VerifierKey() == verifierKey || slices.ContainsFunc(s.Successions, func(note string) bool { return strings.Contains(note, verifierKey+"\n") })
}
