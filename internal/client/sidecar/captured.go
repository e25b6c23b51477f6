package sidecar

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// ServeCaptured serves a connection that the agent made straight to HOST:PORT. It does what the client
// would have done with a proxy, so the gateway cannot tell the two kinds of connection apart.
func (s *Sidecar) ServeCaptured(ctx context.Context, conn net.Conn, target string) {
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	defer stop()
	givenAway := s.handleCaptured(ctx, conn, target)
	if !givenAway {
		conn.Close()
	}
}

// handleCaptured is handle for a captured connection.
func (s *Sidecar) handleCaptured(ctx context.Context, conn net.Conn, target string) (givenAway bool) {
	stream, refusal := s.run.Open(ctx, channel.Connect, target)
	in := bufio.NewReader(conn)
	if refusal == nil {
		defer stream.Close()
		// SSH is no HTTP, so it can only be a tunnel. Asking for a tunnel has the denial recorded.
		if channel.WantsPass(stream) || strings.HasSuffix(target, ":22") {
			var far net.Conn
			if far, refusal = openTunnel(stream, target); refusal == nil {
				channel.Pipe(conn, far)
				return false
			}
		}
	}

	if refusal != nil && refuseInKind(conn, in, refusal) {
		return false
	}
	if conn.SetDeadline(time.Now().Add(headTimeout)) != nil {
		return false
	}
	return s.relay(ctx, &replayed{conn, in}, in, target, stream, refusal)
}

// openTunnel sends the CONNECT that the client did not. The answer may wait for an approval.
func openTunnel(stream net.Conn, target string) (net.Conn, *problem.Problem) {
	refusal := problem.New(problem.Unavailable, "the server did not answer for %s", target).Try("connect again")
	if _, err := fmt.Fprintf(stream, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", target); err != nil {
		return nil, refusal
	}
	from := bufio.NewReader(stream)
	connect := &http.Request{Method: http.MethodConnect}
	reply, err := http.ReadResponse(from, connect) //nolint:bodyclose // the body is the tunnel
	if err != nil {
		return nil, refusal
	}
	if reply.StatusCode == http.StatusOK {
		return &replayed{stream, from}, nil
	}

	body, _ := io.ReadAll(io.LimitReader(reply.Body, maxHead)) // a body that broke off does not parse below
	denial := new(problem.Problem)
	if codec.UnmarshalLoose(body, denial) == nil {
		return nil, denial
	}
	return nil, refusal
}

// silence is how long a refused client has to show its protocol. In some protocols, the server speaks first.
const silence = time.Second

// refuseInKind tells a client that speaks neither HTTP nor TLS why it is refused, in the client's own protocol.
// It reports whether the client was of that kind.
func refuseInKind(conn net.Conn, in *bufio.Reader, why *problem.Problem) bool {
	_ = conn.SetDeadline(time.Now().Add(silence)) // a stream's deadlines cannot fail
	start, err := in.Peek(4)
	_ = conn.SetDeadline(time.Now().Add(headTimeout))
	switch {
	case err != nil:
		_, _ = io.WriteString(conn, why.Words()+"\r\n") // the client may be gone, here and below
	case string(start) == "SSH-":
		_, _ = conn.Write(sshDisconnect(why.Words() + "; a run has no SSH, and git can use HTTPS"))
		_ = conn.SetDeadline(time.Now().Add(silence))
		_, _ = io.CopyN(io.Discard, in, maxHead) // or the client's next write fails before it has read the reason
	case start[0] == 0:
		refusePostgres(conn, in, why.Words())
	default:
		return false
	}
	return true
}

// sshDisconnect returns a server's greeting, and the packet that ends a connection for a reason (RFC 4253).
func sshDisconnect(reason string) []byte {
	const disconnect, notAllowed = 1, 1
	payload := binary.BigEndian.AppendUint32([]byte{disconnect}, notAllowed)
	payload = append(binary.BigEndian.AppendUint32(payload, uint32(len(reason))), reason...)
	payload = binary.BigEndian.AppendUint32(payload, 0) // no language

	padding := 8 + (8-(5+len(payload))%8)%8
	packet := binary.BigEndian.AppendUint32([]byte("SSH-2.0-behalf\r\n"), uint32(1+len(payload)+padding))
	packet = append(packet, byte(padding))
	packet = append(packet, payload...)
	return append(packet, make([]byte, padding)...)
}

// refusePostgres declines each offer of encryption, and answers the start-up message with an error.
func refusePostgres(conn net.Conn, in *bufio.Reader, reason string) {
	const offerLength = 8
	for range 3 {
		var length uint32
		if binary.Read(in, binary.BigEndian, &length) != nil || length < offerLength || length > maxHead {
			return
		}
		if _, err := in.Discard(int(length) - 4); err != nil {
			return
		}
		if length == offerLength {
			_, _ = io.WriteString(conn, "N") // the next read fails too
			continue
		}
		fields := bytes.Join([][]byte{[]byte("SFATAL"), []byte("C28000"), []byte("M" + reason), nil, nil}, []byte{0})
		_, _ = conn.Write(append(binary.BigEndian.AppendUint32([]byte("E"), uint32(4+len(fields))), fields...))
		return
	}
}
