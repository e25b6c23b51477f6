package ockam

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math"
	"slices"
)

// protocolName is the one difference between Ockam's handshake and
// Noise_XX_25519_AESGCM_SHA256, and the reason that no library can run it.
const protocolName = "OCKAM_XX_25519_AES256_GCM_SHA256"

const (
	keySize = 32
	tagSize = 16
)

// noise is one side of an XX handshake:
//
//	-> e
//	<- e, ee, s, es
//	-> s, se
//
// As with a decoder, its first error sticks.
type noise struct {
	ck, h  [32]byte
	aead   cipher.AEAD // nil until the first DH
	n      uint64
	s, e   *ecdh.PrivateKey
	rs, re []byte
	err    error
}

func newNoise(name string, prologue []byte, static, ephemeral *ecdh.PrivateKey) *noise {
	x := &noise{s: static, e: ephemeral}
	copy(x.h[:], name)
	x.ck = x.h
	x.mix(prologue)
	return x
}

func (x *noise) mix(b []byte) { x.h = sha256.Sum256(slices.Concat(x.h[:], b)) }

func (x *noise) dh(own *ecdh.PrivateKey, peer []byte) {
	if x.err != nil {
		return
	}
	pub, err := ecdh.X25519().NewPublicKey(peer)
	var shared []byte
	if err == nil {
		shared, err = own.ECDH(pub)
	}
	if err != nil {
		x.err = errors.New("the peer's key is invalid")
		return
	}
	var k [32]byte
	x.ck, k = kdf(x.ck, shared)
	x.aead, x.n = newAEAD(k), 0
}

func (x *noise) seal(p []byte) []byte {
	if x.aead != nil {
		p = x.aead.Seal(nil, nonce(x.n), p, x.h[:])
		x.n++
	}
	x.mix(p)
	return p
}

func (x *noise) open(c []byte) []byte {
	p := c
	if x.err == nil && x.aead != nil {
		var err error
		if p, err = x.aead.Open(nil, nonce(x.n), c, x.h[:]); err != nil {
			x.err = errors.New("a handshake message failed to decrypt")
		}
		x.n++
	}
	x.mix(c)
	return p
}

// cut splits the first n bytes off a copy of msg.
func (x *noise) cut(msg []byte, n int) (head, rest []byte) {
	if len(msg) < n {
		x.err = errors.New("a handshake message is too short")
		return nil, nil
	}
	return slices.Clone(msg[:n]), msg[n:]
}

func (x *noise) writeEphemeral() []byte {
	e := x.e.PublicKey().Bytes()
	x.mix(e)
	return e
}

func (x *noise) readEphemeral(msg []byte) []byte {
	x.re, msg = x.cut(msg, keySize)
	x.mix(x.re)
	return msg
}

// writeStatic and readStatic handle the tail of messages 2 and 3, which is the
// same: the sender's static key, its DH with the other ephemeral, the payload.
func (x *noise) writeStatic(payload []byte) []byte {
	s := x.seal(x.s.PublicKey().Bytes())
	x.dh(x.s, x.re)
	return append(s, x.seal(payload)...)
}

func (x *noise) readStatic(msg []byte) ([]byte, error) {
	s, msg := x.cut(msg, keySize+tagSize)
	x.rs = x.open(s)
	x.dh(x.e, x.rs)
	payload := x.open(msg)
	return payload, x.err
}

func (x *noise) write1(payload []byte) []byte {
	return append(x.writeEphemeral(), x.seal(payload)...)
}

func (x *noise) read1(msg []byte) ([]byte, error) {
	payload := x.open(x.readEphemeral(msg))
	return payload, x.err
}

func (x *noise) write2(payload []byte) ([]byte, error) {
	msg := x.writeEphemeral()
	x.dh(x.e, x.re)
	return x.finish(append(msg, x.writeStatic(payload)...))
}

func (x *noise) read2(msg []byte) ([]byte, error) {
	msg = x.readEphemeral(msg)
	x.dh(x.e, x.re)
	return x.readStatic(msg)
}

func (x *noise) write3(payload []byte) ([]byte, error) { return x.finish(x.writeStatic(payload)) }
func (x *noise) read3(msg []byte) ([]byte, error)      { return x.readStatic(msg) }

// finish withholds a message made after an error, which may be unencrypted.
func (x *noise) finish(msg []byte) ([]byte, error) {
	if x.err == nil && len(msg) > MaxObjectSize {
		x.err = errors.New("the history and credentials do not fit in a handshake message")
	}
	if x.err != nil {
		return nil, x.err
	}
	return msg, nil
}

// split returns the transport keys. Ockam's initiator sends with k2.
func (x *noise) split() (k1, k2 [32]byte) { return kdf(x.ck, nil) }

func kdf(ck [32]byte, input []byte) (a, b [32]byte) {
	out, err := hkdf.Key(sha256.New, input, ck[:], "", 64)
	if err != nil {
		panic(err) // only for lengths that HKDF cannot produce
	}
	return [32]byte(out[:32]), [32]byte(out[32:])
}

func newAEAD(key [32]byte) cipher.AEAD {
	block, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err) // only for a key of the wrong size
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // only for a block of the wrong size
	}
	return aead
}

func nonce(n uint64) []byte { return binary.BigEndian.AppendUint64(make([]byte, 4, 12), n) }

// nextKey is Noise's rekey function.
func nextKey(aead cipher.AEAD) [32]byte {
	return [32]byte(aead.Seal(nil, nonce(math.MaxUint64), make([]byte, keySize), nil))
}
