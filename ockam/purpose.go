package ockam

import (
	"crypto"
	"crypto/ecdh"
	"errors"
	"fmt"
	"time"
)

const (
	purposeChannel    = 0
	purposeCredential = 1
)

// An attestation is an identity's statement that a purpose key is its own.
type attestation struct {
	raw     []byte
	digest  [32]byte
	sig     signature
	subject Identifier
	change  [32]byte
	valid   period

	// Exactly one of these is set.
	channelKey    []byte
	credentialKey crypto.PublicKey
}

func parseAttestation(raw []byte) (*attestation, error) {
	a := &attestation{raw: raw}
	err := decode(raw, func(d *decoder) {
		f := d.array()
		a.digest = f.next().signed(typeAttestation, func(body *list) {
			a.subject, a.change = Identifier(body.next().fixed(32)), [32]byte(body.next().fixed(32))
			switch purpose, key := body.next().choice(); purpose {
			case purposeChannel:
				a.channelKey = key.next().fixed(32)
				key.end()
			case purposeCredential:
				a.credentialKey = key.next().publicKey()
				key.end()
			default:
				body.d.fail(fmt.Errorf("unknown purpose %d", purpose))
			}
			a.valid = body.period()
		})
		a.sig = f.next().signature()
		f.end()
	})
	if err != nil {
		return nil, fmt.Errorf("invalid purpose key: %w", err)
	}
	return a, nil
}

func (a *attestation) verify(h *History, now time.Time) error {
	last := h.last()
	switch {
	case a.subject != h.Identifier():
		return fmt.Errorf("the purpose key belongs to %v, not %v", a.subject, h.Identifier())
	case a.change != last.hash:
		return errors.New("the purpose key was not attested by the identity's current key")
	case !a.valid.within(last.valid):
		return errors.New("the purpose key outlasts the key that attested it")
	case !verify(last.key, a.digest, a.sig):
		return errors.New("the purpose key's signature is wrong")
	}
	if err := a.valid.check(now); err != nil {
		return fmt.Errorf("the purpose key %w", err)
	}
	return nil
}

// attest signs an encoded purpose key, for as much of from..until as the
// identity key is itself valid.
func (id *Identity) attest(key []byte, from, until time.Time) (*attestation, error) {
	last, subject := id.history.last(), id.Identifier()
	valid, err := last.valid.clamp(from, until)
	if err != nil {
		return nil, err
	}
	body := appendBytes(appendBytes(appendArray(nil, 5), subject[:]), last.hash[:])
	raw, err := signRecord(typeAttestation, valid.append(append(body, key...)), id.key)
	if err != nil {
		return nil, err
	}
	return parseAttestation(raw)
}

// A ChannelKey is an X25519 key that speaks for an identity in handshakes.
type ChannelKey struct {
	history     *History
	attestation *attestation
	key         *ecdh.PrivateKey
}

// NewChannelKey attests key, an X25519 key, for the given time. A channel that
// is open by then stays open.
func (id *Identity) NewChannelKey(key *ecdh.PrivateKey, from, until time.Time) (*ChannelKey, error) {
	if key.Curve() != ecdh.X25519() {
		return nil, errors.New("ockam: a channel key must be an X25519 key")
	}
	a, err := id.attest(appendBytes(appendChoice(nil, purposeChannel, 1), key.PublicKey().Bytes()), from, until)
	if err != nil {
		return nil, fmt.Errorf("ockam: attesting a channel key: %w", err)
	}
	return &ChannelKey{id.history, a, key}, nil
}

// An Issuer is a key that signs credentials for an identity.
type Issuer struct {
	attestation *attestation
	key         crypto.Signer
}

// NewIssuer attests key, an Ed25519 or P-256 key, for the given time.
func (id *Identity) NewIssuer(key crypto.Signer, from, until time.Time) (*Issuer, error) {
	encoded, err := appendPublicKey(appendChoice(nil, purposeCredential, 1), key.Public())
	if err != nil {
		return nil, fmt.Errorf("ockam: %w", err)
	}
	a, err := id.attest(encoded, from, until)
	if err != nil {
		return nil, fmt.Errorf("ockam: attesting a credential key: %w", err)
	}
	return &Issuer{a, key}, nil
}
