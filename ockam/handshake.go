package ockam

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"
)

// HandshakeTimeout bounds a handshake whose context has no earlier deadline.
const HandshakeTimeout = 10 * time.Second

// Config describes one end of a channel.
type Config struct {
	// Key speaks for this end's identity. It is required.
	Key *ChannelKey

	// Credentials are shown to the peer. A server shows them, and its history,
	// to anyone who starts a handshake.
	Credentials []*Credential

	// VerifyPeer decides whether to talk to a peer that has proved its identity.
	// It is required, and is called again if the peer presents a newer history.
	VerifyPeer func(*History) error

	// Listener is the name of the server's channel listener. The default is
	// "api", as on a stock node.
	Listener string

	// Service is the worker, inside the channel, that the client writes to and
	// the server reads as. The default is "app". A server answers to wherever
	// the first data came from. Both ends also answer for the worker "echo".
	Service string

	// MaxFrame is the largest frame accepted once the channel is open. The
	// default is Ockam's, 16 MiB. This package sends frames of under 68 KiB.
	MaxFrame int

	// Now is the clock. The default is [time.Now].
	Now func() time.Time
}

// Client opens a channel over conn, as the initiator. If it fails, it closes
// conn. The last message of a handshake is not acknowledged, so a server's
// refusal shows only as an error from the first Read.
func Client(ctx context.Context, conn net.Conn, cfg Config) (*Conn, error) {
	return handshake(ctx, conn, cfg, (*Conn).initiate)
}

// Server accepts a channel over conn. If it fails, it closes conn. It serves one
// channel per connection, and ignores frames that are addressed elsewhere.
func Server(ctx context.Context, conn net.Conn, cfg Config) (*Conn, error) {
	return handshake(ctx, conn, cfg, (*Conn).respond)
}

func handshake(ctx context.Context, conn net.Conn, cfg Config, role func(*Conn, *noise) error) (*Conn, error) {
	cfg.Listener, cfg.Service = cmp.Or(cfg.Listener, "api"), cmp.Or(cfg.Service, "app")
	cfg.MaxFrame = cmp.Or(cfg.MaxFrame, maxFrameSize)
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	c := &Conn{conn: conn, cfg: cfg, address: rand.Text(), frames: frameReader{r: bufio.NewReader(conn)}}

	ctx, cancel := context.WithTimeout(ctx, HandshakeTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	err := c.shake(role)
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("ockam: handshake: %w", err)
	}
	return c, nil
}

func (c *Conn) shake(role func(*Conn, *noise) error) error {
	if c.cfg.Key == nil || c.cfg.VerifyPeer == nil {
		return errors.New("the Config needs a Key and a VerifyPeer")
	}
	// Both sides send first, which would deadlock on an unbuffered connection.
	sent := make(chan error, 1)
	go func() {
		_, err := c.conn.Write([]byte{transportVersion})
		sent <- err
	}()
	version, err := c.frames.r.ReadByte()
	if err != nil {
		return err
	}
	if version != transportVersion {
		return errors.New("the peer does not speak Ockam's TCP transport")
	}
	if err := <-sent; err != nil {
		return err
	}
	ephemeral, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return err
	}
	x := newNoise(protocolName, nil, c.cfg.Key.key, ephemeral)
	if err := role(c, x); err != nil {
		return err
	}
	c.hash, c.peerKey = x.h, x.rs
	return nil
}

func (c *Conn) initiate(x *noise) error {
	c.peerRoute = routeTo(c.cfg.Listener)
	if err := c.sendHandshake(x.write1(nil), nil); err != nil {
		return err
	}
	msg, err := c.receiveHandshake(c.address)
	if err != nil {
		return err
	}
	c.peerRoute = slices.Clone(msg.back)
	if err := c.meetPeer(x, x.read2, msg.payload); err != nil {
		return err
	}
	if err := c.sendHandshake(x.write3(c.introduction())); err != nil {
		return err
	}
	k1, k2 := x.split()
	c.in.aead, c.out.aead = newAEAD(k1), newAEAD(k2)
	// The client's own name differs from the service's, so that it can talk to "echo".
	c.worker, c.peerWorker = c.address+".app", routeTo(c.cfg.Service)
	return nil
}

func (c *Conn) respond(x *noise) error {
	msg, err := c.receiveHandshake(c.cfg.Listener)
	if err != nil {
		return err
	}
	c.peerRoute = slices.Clone(msg.back)
	if _, err := x.read1(msg.payload); err != nil {
		return err
	}
	if err := c.sendHandshake(x.write2(c.introduction())); err != nil {
		return err
	}
	if msg, err = c.receiveHandshake(c.address); err != nil {
		return err
	}
	if err := c.meetPeer(x, x.read3, msg.payload); err != nil {
		return err
	}
	k1, k2 := x.split()
	c.in.aead, c.out.aead = newAEAD(k2), newAEAD(k1)
	c.worker = c.cfg.Service
	return nil
}

func (c *Conn) sendHandshake(msg []byte, err error) error {
	if err == nil {
		_, err = c.conn.Write(append(appendFrameHeader(nil, c.peerRoute, routeTo(c.address), len(msg)), msg...))
	}
	return err
}

func (c *Conn) receiveHandshake(worker string) (routed, error) {
	for {
		msg, err := c.frames.next(maxHandshakeFrame)
		switch to := msg.onward.first(); {
		case err != nil:
			return msg, err
		case to == nil: // a heartbeat
		case string(to) != worker:
			return msg, errors.New("a handshake message is addressed to an unknown worker")
		case len(msg.payload) > MaxObjectSize:
			return msg, errors.New("a handshake message is too long")
		default:
			return msg, nil
		}
	}
}

// introduction is the payload of messages 2 and 3.
func (c *Conn) introduction() []byte {
	key := c.cfg.Key
	return appendCredentials(slices.Concat(appendArray(nil, 3), key.history.Bytes(), key.attestation.raw), c.cfg.Credentials)
}

func (c *Conn) meetPeer(x *noise, read func([]byte) ([]byte, error), msg []byte) error {
	payload, err := read(msg)
	if err != nil {
		return err
	}
	history, credentials, err := parseIntroduction(payload, x.rs, c.cfg.Now())
	if err != nil {
		return err
	}
	c.peer, c.peerCredentials = history, credentials
	return c.cfg.VerifyPeer(history)
}

// parseIntroduction checks that payload names the identity behind the static key.
func parseIntroduction(payload, static []byte, now time.Time) (*History, []*Credential, error) {
	var rawHistory, rawKey []byte
	var credentials []*Credential
	if err := decode(payload, func(d *decoder) {
		f := d.array()
		rawHistory, rawKey, credentials = f.next().raw(), f.next().raw(), f.next().credentials()
		f.end()
	}); err != nil {
		return nil, nil, fmt.Errorf("invalid handshake payload: %w", err)
	}
	history, err := ParseHistory(rawHistory)
	if err != nil {
		return nil, nil, err
	}
	a, err := parseAttestation(rawKey)
	if err != nil {
		return nil, nil, err
	}
	if err := a.verify(history, now); err != nil {
		return nil, nil, err
	}
	if !bytes.Equal(a.channelKey, static) {
		return nil, nil, errors.New("the peer's identity did not attest the key that it used")
	}
	return history, credentials, nil
}

func appendCredentials(b []byte, credentials []*Credential) []byte {
	b = appendArray(b, len(credentials))
	for _, c := range credentials {
		b = append(b, c.raw...)
	}
	return b
}

// credentials skips what does not parse: a bad credential only proves nothing.
func (d *decoder) credentials() (out []*Credential) {
	for l := d.array(); l.more(); {
		if c, err := ParseCredential(d.raw()); err == nil {
			out = append(out, c)
		}
	}
	return out
}
