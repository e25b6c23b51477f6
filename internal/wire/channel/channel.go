// Package channel multiplexes an Ockam channel into streams: one for each
// connection of the agent's, and one for each control call.
//
// A channel starts with a byte that says what the channel is for. A stream starts with its kind,
// the length of its target, and the target.
package channel

import (
	"errors"
	"io"
	"net"
	"time"

	"github.com/hashicorp/yamux"
)

const (
	// Service is the name of the worker, inside the channel, that speaks this protocol.
	Service = "behalf.1"
	// MaxFrame is the largest Ockam frame that either end accepts.
	MaxFrame = 128 << 10
	// MaxStreams is the most streams that one channel may have open.
	MaxStreams = 512
)

// The first byte on a channel says what the channel is for.
const (
	// ForRun is followed by multiplexed streams.
	ForRun = 'r'
	// ForJoin is followed by one message that redeems a ticket, and its answer.
	ForJoin = 'j'
	// ForVisit is followed by the proof of a partner's agent, and the answer to that proof.
	ForVisit = 'v'
	// ForRelay is between two nodes. A message names a run, and after the message's answer comes
	// a connection to that agent's own server.
	ForRelay = 'n'
)

// A Kind says what a stream is for.
type Kind byte

const (
	// Control carries the sidecar's own HTTP calls.
	Control Kind = 'c'
	// Proxy carries HTTP requests that each name their host.
	Proxy Kind = 'p'
	// Connect is for an agent's CONNECT to the target. The server answers with one
	// byte, Intercept or Pass.
	Connect Kind = 't'
	// Nudge goes from the server, and carries nothing: the sidecar should apply for admission.
	Nudge Kind = 'n'
	// Held goes from the server, and names an approval that the agent is waiting for.
	Held Kind = 'h'
	// Inbound goes from the server, and is a connection to the agent's own server.
	Inbound Kind = 'i'
	// Nested is between a sub-agent and its sidecar only, and is a connection over
	// which that sub-agent delegates in turn.
	Nested Kind = 'd'
)

// What the server wants on a Connect stream.
const (
	// Intercept asks for what the agent sends through the tunnel, without its TLS.
	Intercept = 'i'
	// Pass asks for the CONNECT itself, and then for the bytes as they are.
	Pass = 'p'
)

// Client multiplexes the sidecar's end of a channel.
func Client(conn io.ReadWriteCloser) (*yamux.Session, error) {
	return yamux.Client(coalesce(conn), config())
}

// Server multiplexes the server's end.
func Server(conn io.ReadWriteCloser) (*yamux.Session, error) {
	return yamux.Server(coalesce(conn), config())
}

func config() *yamux.Config {
	c := yamux.DefaultConfig()
	// TCP's keep-alive finds a dead peer. Pings would also hang up on a peer that is
	// merely stopped, and so end the grant of whoever presses Ctrl-Z.
	c.EnableKeepAlive = false
	c.ConnectionWriteTimeout = 30 * time.Second
	c.AcceptBacklog = 128
	c.LogOutput = io.Discard
	return c
}

// Open starts a stream. Closing the stream ends only this side's writing.
func Open(session *yamux.Session, kind Kind, target string) (net.Conn, error) {
	if len(target) > 255 {
		return nil, errors.New("the host name is too long")
	}
	stream, err := session.OpenStream()
	if err != nil {
		return nil, err
	}
	if _, err := stream.Write(append([]byte{byte(kind), byte(len(target))}, target...)); err != nil {
		stream.Close()
		return nil, err
	}
	return stream, nil
}

// ReadStart reads what Open wrote.
func ReadStart(stream net.Conn) (kind Kind, target string, err error) {
	if err := stream.SetReadDeadline(time.Now().Add(10 * time.Second)); err != nil {
		return 0, "", err
	}
	var head [2]byte
	if _, err := io.ReadFull(stream, head[:]); err != nil {
		return 0, "", err
	}
	name := make([]byte, head[1])
	if _, err := io.ReadFull(stream, name); err != nil {
		return 0, "", err
	}
	return Kind(head[0]), string(name), stream.SetReadDeadline(time.Time{})
}
