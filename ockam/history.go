package ockam

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"
)

// An Identifier names an identity for ever: it is the hash of the first change.
type Identifier [32]byte

// ParseIdentifier reads "I" followed by 64 hexadecimal digits.
func ParseIdentifier(s string) (Identifier, error) {
	digits, ok := strings.CutPrefix(strings.TrimSpace(s), "I")
	b, err := hex.DecodeString(digits)
	if !ok || err != nil || len(b) != len(Identifier{}) {
		return Identifier{}, errors.New("ockam: an identifier is I followed by 64 hexadecimal digits")
	}
	return Identifier(b), nil
}

func (id Identifier) String() string { return "I" + hex.EncodeToString(id[:]) }

// MarshalText implements [encoding.TextMarshaler].
func (id Identifier) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (id *Identifier) UnmarshalText(text []byte) (err error) {
	*id, err = ParseIdentifier(string(text))
	return err
}

// A History is the verified list of an identity's keys, oldest first. It is
// public, and does not change once parsed.
type History struct{ changes []change }

type change struct {
	raw     []byte
	hash    [32]byte
	key     crypto.PublicKey
	revokes bool
	valid   period
}

// A Change describes one key of a [History].
type Change struct {
	Hash      [32]byte
	PublicKey crypto.PublicKey // ed25519.PublicKey or *ecdsa.PublicKey

	// RevokesPurposeKeys is informative: every rotation voids the purpose keys
	// before it, whatever this says.
	RevokesPurposeKeys bool

	// ValidFrom and ValidUntil bound the purpose keys that this key may attest.
	ValidFrom, ValidUntil time.Time
}

// ParseHistory decodes a change history and verifies its links and signatures.
// It does not read the clock: an expired key may still sign a rotation.
func ParseHistory(b []byte) (*History, error) {
	h := new(History)
	err := decode(bytes.Clone(b), func(d *decoder) {
		for l := d.array(); l.more(); {
			if err := h.extend(d.raw()); err != nil {
				d.fail(fmt.Errorf("change %d: %w", len(h.changes)+1, err))
			}
		}
	})
	if err == nil && len(h.changes) == 0 {
		err = errors.New("it has no change")
	}
	if err != nil {
		return nil, fmt.Errorf("ockam: invalid change history: %w", err)
	}
	return h, nil
}

func (h *History) extend(raw []byte) error {
	c := change{raw: raw}
	var link []byte
	var own, previous signature
	if err := decode(raw, func(d *decoder) {
		f := d.array()
		c.hash = f.next().signed(typeChange, func(body *list) {
			if body.optional() {
				link = body.d.fixed(32)
			}
			c.key, c.revokes, c.valid = body.next().publicKey(), body.next().bool(), body.period()
		})
		own = f.next().signature()
		if f.optional() {
			previous = d.signature()
		}
		f.end()
	}); err != nil {
		return err
	}
	if !verify(c.key, c.hash, own) {
		return errors.New("not signed by its own key")
	}
	if len(h.changes) == 0 {
		if link != nil {
			return errors.New("the first change names an earlier one")
		}
	} else {
		switch last := h.last(); {
		case !bytes.Equal(link, last.hash[:]):
			return errors.New("does not name the change before it")
		case c.valid.from < last.valid.from:
			return errors.New("starts earlier than the change before it")
		case !verify(last.key, c.hash, previous):
			return errors.New("not signed by the key before it")
		}
	}
	h.changes = append(h.changes, c)
	return nil
}

func (h *History) last() *change { return &h.changes[len(h.changes)-1] }

// Identifier returns the name of the identity.
func (h *History) Identifier() Identifier { return h.changes[0].hash }

// Bytes returns the encoding of h, with each change as it was received.
func (h *History) Bytes() []byte {
	b := appendArray(nil, len(h.changes))
	for _, c := range h.changes {
		b = append(b, c.raw...)
	}
	return b
}

// Changes describes the keys of h, oldest first.
func (h *History) Changes() []Change {
	out := make([]Change, len(h.changes))
	for i, c := range h.changes {
		out[i] = Change{c.hash, c.key, c.revokes, timeOf(c.valid.from), timeOf(c.valid.until)}
	}
	return out
}

// PublicKey returns the identity's current key.
func (h *History) PublicKey() crypto.PublicKey { return h.last().key }

// A Comparison says how a presented history relates to a known one.
type Comparison int

const (
	// Conflict means that the two differ at some change: they are different
	// identities, or one key signed two successors.
	Conflict Comparison = iota
	// Older means that the presented history lacks rotations that are known.
	Older
	// Equal means that the two have the same changes.
	Equal
	// Newer means that the presented history extends the known one.
	Newer
)

func (c Comparison) String() string {
	switch c {
	case Older:
		return "older"
	case Equal:
		return "equal"
	case Newer:
		return "newer"
	}
	return "in conflict"
}

// Compare says how h relates to known. Accept only [Equal] and [Newer].
func (h *History) Compare(known *History) Comparison {
	for i := range min(len(h.changes), len(known.changes)) {
		if h.changes[i].hash != known.changes[i].hash {
			return Conflict
		}
	}
	switch {
	case len(h.changes) < len(known.changes):
		return Older
	case len(h.changes) > len(known.changes):
		return Newer
	}
	return Equal
}

// Verify checks a signature that [Identity.Sign] made with the current key.
func (h *History) Verify(label string, message, sig []byte) error {
	var s signature
	err := decode(sig, func(d *decoder) { s = d.signature() })
	if err != nil || !bytes.Equal(s.append(nil), sig) || !verify(h.last().key, labelled(label, message), s) {
		return fmt.Errorf("ockam: not signed by the current key of %v", h.Identifier())
	}
	return nil
}

// labelled hashes two byte strings. Ockam's own objects are arrays, so a
// labelled message can never be mistaken for one.
func labelled(label string, message []byte) [32]byte {
	return sha256.Sum256(appendBytes(appendBytes(nil, []byte(label)), message))
}
