package server

import (
	"crypto/tls"
	"net"
	"net/http"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
)

// Limits are how much a node takes on at once. A field that is zero has its default.
type Limits struct {
	Handshakes int // 512
	HTTPConns  int // 1,024
	authority.Capacity
}

const (
	// firstRequestTime is how long a new HTTP connection is safe from being shed for another connection of its
	// source. handshakeTime is how long a handshake is safe, once its peer has spoken. Without these times,
	// a crowd that came at once would shed each other and none would finish.
	firstRequestTime = time.Second
	handshakeTime    = 2 * time.Second
)

// A gatedListener closes at once the HTTP connections for which its gate has no slot.
type gatedListener struct {
	net.Listener
	gate *gate
}

type gatedConn struct {
	net.Conn
	slot *slot
}

func (l gatedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if s := l.gate.enter(conn.RemoteAddr(), firstRequestTime, func() { conn.Close() }); s != nil {
			return &gatedConn{conn, s}, nil
		}
		conn.Close()
	}
}

// followHTTP is the ConnState of a server on a gatedListener.
func followHTTP(conn net.Conn, state http.ConnState) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	gated, ok := conn.(*gatedConn)
	if !ok {
		return
	}
	switch state {
	case http.StateNew:
	case http.StateActive:
		gated.slot.spareForNow()
	case http.StateIdle:
		gated.slot.spare(0)
	case http.StateHijacked, http.StateClosed: // a WebSocket counts as a handshake, and then as a channel
		gated.slot.leave()
	}
}

// A heardConn spares a handshake's slot once its peer has said anything.
type heardConn struct {
	net.Conn
	slot *slot // nil once the peer has spoken
}

func (c *heardConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.slot != nil && n > 0 {
		c.slot.spare(handshakeTime)
		c.slot = nil
	}
	return n, err
}

// inUse returns how much of each limited thing is taken.
func (s *Server) inUse() map[string]int64 {
	use := s.authority.InUse()
	use["handshakes"] = s.handshakes.used()
	use["http_connections"] = s.httpConns.used()
	return use
}
