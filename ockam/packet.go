package ockam

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"math"
)

const (
	rekeyInterval = 32
	counterSize   = 8
)

// A direction encrypts or decrypts the packets that go one way.
type direction struct {
	aead  cipher.AEAD // the key for packet n
	n     uint64
	nonce [12]byte
}

func (d *direction) nonceFor(n uint64) []byte {
	binary.BigEndian.PutUint64(d.nonce[4:], n)
	return d.nonce[:]
}

func (d *direction) advance() {
	d.n++
	if d.n%rekeyInterval == 0 {
		d.aead = newAEAD(nextKey(d.aead))
	}
}

// seal appends the packet for plaintext to b.
func (d *direction) seal(b, plaintext []byte) ([]byte, error) {
	if d.n == math.MaxUint64 {
		return nil, errors.New("ockam: the channel has used all its nonces")
	}
	b = d.aead.Seal(binary.BigEndian.AppendUint64(b, d.n), d.nonceFor(d.n), plaintext, nil)
	d.advance()
	return b, nil
}

var errPacketLost = errors.New("ockam: a packet was dropped or reordered on the way")

// open decrypts packet in place. It returns nil for a short, forged or replayed
// packet, which Ockam drops without closing the channel.
//
// Ockam also accepts a packet up to 32 ahead of its turn. A byte stream cannot:
// whoever is on the path could cut pieces out of it unnoticed. So such a packet,
// once it proves genuine, is an error.
func (d *direction) open(packet []byte) ([]byte, error) {
	if len(packet) <= counterSize+tagSize {
		return nil, nil
	}
	n, sealed := binary.BigEndian.Uint64(packet), packet[counterSize:]
	if n < d.n || n-d.n > rekeyInterval {
		return nil, nil
	}
	aead := d.aead
	if n/rekeyInterval != d.n/rekeyInterval {
		aead = newAEAD(nextKey(aead))
	}
	plaintext, err := aead.Open(sealed[:0], d.nonceFor(n), sealed, nil)
	if err != nil {
		return nil, nil //nolint:nilerr // dropped, as the comment above says
	}
	if n != d.n {
		return nil, errPacketLost
	}
	d.advance()
	return plaintext, nil
}

// The variants of a packet's plaintext.
const (
	messageData    = 0
	messageRefresh = 1
	messageClose   = 2
)

// A message is a packet's plaintext.
type message struct {
	variant uint64
	data    routed // for messageData
	refresh []byte // for messageRefresh: the encoded [history, credentials]
}

func (m *message) append(b []byte) []byte {
	b = appendArray(b, 2)
	switch m.variant {
	case messageData:
		b = m.data.append(appendChoice(b, messageData, 1))
	case messageRefresh:
		b = append(appendChoice(b, messageRefresh, 1), m.refresh...)
	default:
		b = appendChoice(b, messageClose, 0)
	}
	return appendBytes(b, nil) // no padding
}

func parseMessage(plaintext []byte) (m message, err error) {
	d := decoder{rest: plaintext}
	outer := d.array()
	variant, f := outer.next().choice()
	switch m.variant = variant; variant {
	case messageData:
		m.data = f.next().routed()
	case messageRefresh:
		m.refresh = f.next().raw()
	case messageClose:
	default:
		d.fail(errors.New("unknown kind of message"))
	}
	f.end()
	outer.end()
	return m, d.err
}
