package ockam

import (
	"crypto"
	"errors"
	"fmt"
	"slices"
	"time"
)

// keyLife is Ockam's default validity for an identity key: ten years.
const keyLife = 315_360_000

// An Identity is a [History] together with its current key.
type Identity struct {
	history *History
	key     crypto.Signer
}

// NewIdentity makes an identity around key, which must be Ed25519 or P-256.
// Keep the bytes of its history: the key alone does not determine the identifier.
func NewIdentity(key crypto.Signer, now time.Time) (*Identity, error) {
	return newChange(new(History), key, seconds(now), key)
}

// OpenIdentity joins a stored history with its current key.
func OpenIdentity(h *History, key crypto.Signer) (*Identity, error) {
	if !sameKey(h.PublicKey(), key.Public()) {
		return nil, fmt.Errorf("ockam: this is not the current key of %v", h.Identifier())
	}
	return &Identity{h, key}, nil
}

// Rotate returns the same identity with next as its key. Peers that learn of it
// refuse every earlier purpose key, and the credentials signed with those.
//
// Store the result before showing it to anyone, and never rotate one Identity
// value twice: two successors are a fork.
func (id *Identity) Rotate(next crypto.Signer, now time.Time) (*Identity, error) {
	return newChange(id.history, next, max(seconds(now), id.history.last().valid.from), next, id.key)
}

func newChange(before *History, key crypto.Signer, from uint64, signers ...crypto.Signer) (*Identity, error) {
	body := appendArray(nil, 5)
	if len(before.changes) == 0 {
		body = append(body, cborNull)
	} else {
		body = appendBytes(body, before.last().hash[:])
	}
	body, err := appendPublicKey(body, key.Public())
	if err != nil {
		return nil, fmt.Errorf("ockam: %w", err)
	}
	body = period{from, from + keyLife}.append(append(body, cborFalse))
	raw, err := signRecord(typeChange, body, signers...)
	if err != nil {
		return nil, fmt.Errorf("ockam: %w", err)
	}
	h := &History{slices.Clone(before.changes)}
	if err := h.extend(raw); err != nil {
		return nil, fmt.Errorf("ockam: %w", err)
	}
	// Leave room for the attestation that accompanies it in a handshake.
	if len(h.Bytes()) > MaxObjectSize-1024 {
		return nil, errors.New("ockam: the history would no longer fit in a handshake")
	}
	return &Identity{h, key}, nil
}

// History returns the public half of id.
func (id *Identity) History() *History { return id.history }

// Identifier returns the name of id.
func (id *Identity) Identifier() Identifier { return id.history.Identifier() }

// Sign signs message with the identity key, for [History.Verify]. The label
// names the purpose, so that a signature made for one cannot serve another.
// This is an extension: Ockam has no signatures over free messages.
func (id *Identity) Sign(label string, message []byte) ([]byte, error) {
	sig, err := sign(id.key, labelled(label, message))
	if err != nil {
		return nil, fmt.Errorf("ockam: %w", err)
	}
	return sig.append(nil), nil
}
