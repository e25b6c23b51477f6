package ockam

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"time"
)

const (
	schemeEd25519 = 0
	schemeP256    = 1

	signatureSize = 64
)

type signature struct {
	scheme uint64
	bytes  []byte
}

func (s signature) append(b []byte) []byte {
	return appendBytes(appendChoice(b, s.scheme, 1), s.bytes)
}

func (d *decoder) signature() signature {
	scheme, f := d.choice()
	s := signature{scheme, f.next().fixed(signatureSize)}
	f.end()
	return s
}

func appendPublicKey(b []byte, key crypto.PublicKey) ([]byte, error) {
	switch key := key.(type) {
	case ed25519.PublicKey:
		if len(key) == ed25519.PublicKeySize {
			return appendBytes(appendChoice(b, schemeEd25519, 1), key), nil
		}
	case *ecdsa.PublicKey:
		if key.Curve == elliptic.P256() {
			point, err := key.Bytes()
			return appendBytes(appendChoice(b, schemeP256, 1), point), err
		}
	}
	return nil, fmt.Errorf("unsupported key %T: use Ed25519 or ECDSA P-256", key)
}

func (d *decoder) publicKey() crypto.PublicKey {
	scheme, f := d.choice()
	defer f.end()
	switch scheme {
	case schemeEd25519:
		return ed25519.PublicKey(f.next().fixed(ed25519.PublicKeySize))
	case schemeP256:
		key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), f.next().fixed(65))
		if err != nil {
			d.fail(err)
		}
		return key
	}
	d.fail(fmt.Errorf("unknown key type %d", scheme))
	return nil
}

func sameKey(a, b crypto.PublicKey) bool {
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && key.Equal(b)
}

// sign signs digest as a message, so P-256 hashes it a second time.
func sign(key crypto.Signer, digest [32]byte) (signature, error) {
	var sig signature
	var err error
	if _, ok := key.Public().(ed25519.PublicKey); ok {
		sig.bytes, err = key.Sign(rand.Reader, digest[:], crypto.Hash(0))
	} else {
		sig.scheme = schemeP256
		sig.bytes, err = signP256(key, digest)
	}
	if err != nil {
		return signature{}, fmt.Errorf("signing: %w", err)
	}
	// A remote or hardware signer may hold another key than it reports.
	if !verify(key.Public(), digest, sig) {
		return signature{}, errors.New("signing: the signature does not match the signer's public key")
	}
	return sig, nil
}

func signP256(key crypto.Signer, message [32]byte) ([]byte, error) {
	der, err := crypto.SignMessage(key, rand.Reader, message[:], crypto.SHA256)
	if err != nil {
		return nil, err
	}
	var v struct{ R, S *big.Int }
	if _, err := asn1.Unmarshal(der, &v); err != nil || v.R.BitLen() > 256 || v.S.BitLen() > 256 {
		return nil, errors.New("the signer did not return a DER signature for P-256")
	}
	raw := make([]byte, signatureSize)
	v.R.FillBytes(raw[:32])
	v.S.FillBytes(raw[32:])
	return raw, nil
}

func verify(key crypto.PublicKey, digest [32]byte, sig signature) bool {
	if len(sig.bytes) != signatureSize {
		return false
	}
	switch key := key.(type) {
	case ed25519.PublicKey:
		return sig.scheme == schemeEd25519 && ed25519.Verify(key, digest[:], sig.bytes)
	case *ecdsa.PublicKey:
		hash := sha256.Sum256(digest[:])
		r, s := new(big.Int).SetBytes(sig.bytes[:32]), new(big.Int).SetBytes(sig.bytes[32:])
		return sig.scheme == schemeP256 && ecdsa.Verify(key, hash[:], r, s)
	}
	return false
}

// What a signature covers is wrapped with a version and one of these types.
const (
	typeChange      = 1
	typeAttestation = 2
	typeCredential  = 3
)

// wrap returns the bytes whose hash is signed.
func wrap(typ uint64, body []byte) []byte {
	return appendBytes(appendUint(appendUint(appendArray(nil, 3), 1), typ), body)
}

// signed reads a wrapped record of the given type, gives its fields to read,
// and returns the digest that its signatures cover.
func (d *decoder) signed(typ uint64, read func(fields *list)) [32]byte {
	wrapped := d.bytes()
	outer := decoder{rest: wrapped}
	f := outer.array()
	if version := f.next().uint(); version != 1 {
		outer.fail(fmt.Errorf("unsupported version %d", version))
	}
	if got := f.next().uint(); got != typ {
		outer.fail(fmt.Errorf("found an object of type %d where type %d belongs", got, typ))
	}
	inner := decoder{rest: f.next().bytes()}
	f.end()
	inner.err = outer.err
	fields := inner.array()
	read(&fields)
	fields.end()
	if inner.err != nil {
		d.fail(inner.err)
	}
	return sha256.Sum256(wrapped)
}

// signRecord returns [wrapped body, signature...].
func signRecord(typ uint64, body []byte, keys ...crypto.Signer) ([]byte, error) {
	wrapped := wrap(typ, body)
	b := appendBytes(appendArray(nil, 1+len(keys)), wrapped)
	for _, key := range keys {
		sig, err := sign(key, sha256.Sum256(wrapped))
		if err != nil {
			return nil, err
		}
		b = sig.append(b)
	}
	return b, nil
}

// A period is a range of Unix seconds that includes both ends.
type period struct{ from, until uint64 }

// clockDrift is how far in the future a period may start.
const clockDrift = 60

func seconds(t time.Time) uint64 { return uint64(max(t.Unix(), 0)) }

// timeOf clamps to the last second of the year 9999, which time can still print.
func timeOf(s uint64) time.Time { return time.Unix(int64(min(s, 253402300799)), 0).UTC() }

func (p period) append(b []byte) []byte { return appendUint(appendUint(b, p.from), p.until) }

func (l *list) period() period { return period{l.next().uint(), l.next().uint()} }

func (p period) within(outer period) bool { return p.from >= outer.from && p.until <= outer.until }

// clamp returns the part of from..until that lies within p.
func (p period) clamp(from, until time.Time) (period, error) {
	c := period{max(seconds(from), p.from), min(seconds(until), p.until)}
	if c.from > c.until {
		return c, fmt.Errorf("the signing key is valid only from %v to %v", timeOf(p.from), timeOf(p.until))
	}
	return c, nil
}

func (p period) check(now time.Time) error {
	switch s := seconds(now); {
	case p.from > s+clockDrift:
		return fmt.Errorf("was made %v in the future: the two clocks differ by more than %d s",
			timeOf(p.from).Sub(timeOf(s)), clockDrift)
	case p.until < s:
		return fmt.Errorf("expired %v ago", timeOf(s).Sub(timeOf(p.until)))
	}
	return nil
}
