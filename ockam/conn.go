package ockam

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"
)

const (
	// maxChunk is the most data that one packet carries.
	maxChunk = 64 << 10
	// closeTimeout bounds the farewell to a peer that has stopped reading.
	closeTimeout = time.Second
)

// A Conn is an open channel, as a stream of bytes.
//
// Read returns [io.EOF] only if the peer closed the channel; a connection that
// just ends gives [io.ErrUnexpectedEOF]. Refreshes and echoes are handled within
// Read, so keep one pending. As with TLS, a Write that times out breaks the channel.
type Conn struct {
	conn    net.Conn
	cfg     Config
	hash    [32]byte
	peerKey []byte

	address   string // our end of the channel, on the transport
	peerRoute route  // the peer's end
	worker    string // our name inside the channel

	readMu  sync.Mutex
	frames  frameReader
	in      direction
	unread  []byte
	readErr error

	writeMu    sync.Mutex
	out        direction
	plain, buf []byte
	writeErr   error

	mu              sync.Mutex
	peer            *History
	peerCredentials []*Credential
	peerWorker      route
}

// Peer returns the peer's latest history.
func (c *Conn) Peer() *History {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.peer
}

// PeerCredentials returns the credentials that the peer last showed, unverified.
func (c *Conn) PeerCredentials() []*Credential {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.peerCredentials)
}

// PeerKey returns the X25519 public key that the peer proved in the handshake.
func (c *Conn) PeerKey() []byte { return slices.Clone(c.peerKey) }

// HandshakeHash returns a value that both ends share and no other channel has.
// Signing it binds a statement to this channel.
func (c *Conn) HandshakeHash() [32]byte { return c.hash }

// Read implements [net.Conn].
func (c *Conn) Read(p []byte) (int, error) {
	c.readMu.Lock()
	defer c.readMu.Unlock()
	for len(c.unread) == 0 && len(p) > 0 {
		if c.readErr != nil {
			return 0, c.readErr
		}
		if c.readErr = c.receive(); errors.Is(c.readErr, os.ErrDeadlineExceeded) {
			err := c.readErr
			c.readErr = nil
			return 0, err
		}
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// receive handles one frame.
func (c *Conn) receive() error {
	frame, err := c.frames.next(c.cfg.MaxFrame)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	if err != nil || string(frame.onward.first()) != c.address {
		return err
	}
	plaintext, err := c.in.open(frame.payload)
	if plaintext == nil {
		return err
	}
	m, err := parseMessage(plaintext)
	switch {
	case err != nil:
		return fmt.Errorf("ockam: invalid message: %w", err)
	case m.variant == messageClose:
		return io.EOF
	case m.variant == messageRefresh:
		return c.refreshed(m.refresh)
	}
	switch string(m.data.onward.first()) {
	case c.worker:
		c.mu.Lock()
		if c.peerWorker == nil {
			c.peerWorker = slices.Clone(m.data.back)
		}
		c.mu.Unlock()
		c.unread = m.data.payload
	case "echo":
		return c.send(&message{data: routed{m.data.back, routeTo("echo"), m.data.payload}})
	}
	return nil
}

func (c *Conn) refreshed(raw []byte) error {
	history, credentials, err := parseRefresh(raw)
	if err != nil {
		return fmt.Errorf("ockam: invalid refresh: %w", err)
	}
	switch relation := history.Compare(c.Peer()); relation {
	case Newer:
		if err := c.cfg.VerifyPeer(history); err != nil {
			return fmt.Errorf("ockam: refresh: %w", err)
		}
	case Older, Conflict:
		return fmt.Errorf("ockam: refresh: the peer's history is %v", relation)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.peer, c.peerCredentials = history, credentials
	return nil
}

func parseRefresh(raw []byte) (h *History, credentials []*Credential, err error) {
	var history []byte
	if err := decode(raw, func(d *decoder) {
		f := d.array()
		history, credentials = f.next().raw(), f.next().credentials()
		f.end()
	}); err != nil {
		return nil, nil, err
	}
	h, err = ParseHistory(history)
	return h, credentials, err
}

// Refresh shows the peer this end's history, which may have been rotated since
// the handshake, and replaces the credentials that it has seen.
func (c *Conn) Refresh(h *History, credentials ...*Credential) error {
	m := refreshMessage(h, credentials)
	if len(m.refresh) > MaxObjectSize {
		return errors.New("ockam: the history and credentials do not fit in a refresh")
	}
	return c.send(m)
}

func refreshMessage(h *History, credentials []*Credential) *message {
	raw := appendCredentials(append(appendArray(nil, 2), h.Bytes()...), credentials)
	return &message{variant: messageRefresh, refresh: raw}
}

// Write implements [net.Conn]. A server has nobody to write to until it has read
// from the client, and fails if it tries.
func (c *Conn) Write(p []byte) (n int, err error) {
	c.mu.Lock()
	to := c.peerWorker
	c.mu.Unlock()
	if to == nil {
		return 0, errors.New("ockam: the client must speak first")
	}
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	from := routeTo(c.worker)
	for chunk := range slices.Chunk(p, maxChunk) {
		if err := c.sendLocked(&message{data: routed{to, from, chunk}}); err != nil {
			return n, err
		}
		n += len(chunk)
	}
	return n, nil
}

func (c *Conn) send(m *message) error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	return c.sendLocked(m)
}

func (c *Conn) sendLocked(m *message) error {
	if c.writeErr != nil {
		return c.writeErr
	}
	c.plain = m.append(c.plain[:0])
	// A stock responder takes a packet's return route as a new way to reach us,
	// so it must be empty.
	c.buf = appendFrameHeader(c.buf[:0], c.peerRoute, route(emptyRoute), counterSize+len(c.plain)+tagSize)
	if c.buf, c.writeErr = c.out.seal(c.buf, c.plain); c.writeErr == nil {
		_, c.writeErr = c.conn.Write(c.buf)
	}
	return c.writeErr
}

// Close tells the peer, if it can within a second, and closes the connection.
func (c *Conn) Close() error {
	// This also releases a Write that holds the lock while blocked.
	timer := time.AfterFunc(closeTimeout, func() { c.conn.Close() })
	defer timer.Stop()
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	_ = c.sendLocked(&message{variant: messageClose}) // the peer may be gone
	c.writeErr = net.ErrClosed
	return c.conn.Close()
}

// LocalAddr implements [net.Conn].
func (c *Conn) LocalAddr() net.Addr { return c.conn.LocalAddr() }

// RemoteAddr implements [net.Conn].
func (c *Conn) RemoteAddr() net.Addr { return c.conn.RemoteAddr() }

// SetDeadline implements [net.Conn].
func (c *Conn) SetDeadline(t time.Time) error { return c.conn.SetDeadline(t) }

// SetReadDeadline implements [net.Conn].
func (c *Conn) SetReadDeadline(t time.Time) error { return c.conn.SetReadDeadline(t) }

// SetWriteDeadline implements [net.Conn].
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.conn.SetWriteDeadline(t) }
