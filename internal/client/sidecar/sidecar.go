// Package sidecar is the proxy through which an unmodified agent reaches the gateway.
//
// It ends the agent's TLS and then only pipes bytes, one stream to a connection.
// It reads no request but the first head, for the proxy's password and the host: HTTP is
// parsed once, in the gateway.
//
// Start at [Sidecar.Serve], for clients that use the proxy, or at [Sidecar.ServeCaptured], for
// connections that an isolated agent makes without it.
package sidecar

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/netutil"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

const (
	maxHead     = 64 << 10
	headTimeout = time.Minute
	proxyUser   = "behalf"
	// tlsHandshake is the first byte that a TLS client sends.
	tlsHandshake = 0x16
)

// A Sidecar is the proxy of one run.
type Sidecar struct {
	run run.Handle
	ca  *certAuthority
	// password keeps the machine's other users out. The password is worth nothing anywhere
	// else, or once the run is over. It is empty in a box, which has no other users.
	password string
	box      *Box
	refusals *channel.Listener
}

// New returns the proxy for r, with a certificate authority of its own.
func New(r run.Handle) (*Sidecar, error) {
	ca, err := newCertAuthority(time.Now())
	return &Sidecar{run: r, ca: ca, password: rand.Text(), refusals: channel.NewListener()}, err
}

// A Box is the isolated place from which alone the proxy can be reached.
type Box struct {
	// Aliases are the box's own names, besides localhost.
	Aliases []string
	// Dial connects to HOST:PORT within the box.
	Dial func(address string) (net.Conn, error)
}

// Within says, before the proxy serves, that the proxy listens in a box. The proxy then asks
// for no password, which Java and others cannot be given.
func (s *Sidecar) Within(box Box) {
	s.box = &box
	s.password = ""
}

// ProxyURL returns the URL of the proxy when it listens at address.
func (s *Sidecar) ProxyURL(address string) string {
	if s.password == "" {
		return "http://" + address
	}
	return "http://" + proxyUser + ":" + s.password + "@" + address
}

// CA returns the certificate, in PEM, that the agent must trust.
func (s *Sidecar) CA() []byte { return s.ca.pem }

// Serve serves the agent's connections until ctx ends, and then closes those connections and l.
func (s *Sidecar) Serve(ctx context.Context, l net.Listener) {
	refuser := s.refuser()
	go refuser.Serve(s.refusals) //nolint:errcheck // it ends only by the Close below
	defer refuser.Close()

	l = netutil.LimitListener(l, 2*channel.MaxStreams)
	defer context.AfterFunc(ctx, func() { l.Close() })()
	channel.Accept(l, func(conn net.Conn) {
		defer context.AfterFunc(ctx, func() { conn.Close() })()
		givenAway := s.handle(ctx, conn)
		if !givenAway {
			conn.Close()
		}
	})
}

// handle serves one connection to the proxy. If the connection is given away to the
// server of refusals, the caller must not close it.
func (s *Sidecar) handle(ctx context.Context, conn net.Conn) (givenAway bool) {
	if conn.SetDeadline(time.Now().Add(headTimeout)) != nil {
		return false
	}
	in := bufio.NewReader(conn)
	req, head := s.authenticate(conn, in)
	if req == nil {
		return false
	}
	if s.isOwnServer(req) {
		s.returnToBox(&replayed{conn, in}, req, head)
		return false
	}

	kind, target := channel.Proxy, ""
	if req.Method == http.MethodConnect {
		kind, target = channel.Connect, req.Host
	}
	stream, refusal := s.run.Open(ctx, kind, target)
	if refusal == nil {
		defer stream.Close()
	}

	if kind == channel.Connect {
		if refusal == nil && channel.WantsPass(stream) {
			target = "" // the gateway answers the CONNECT, and the TLS is not ours to end
		} else {
			// Even a refusal is given inside the tunnel, where a client will show it.
			if _, err := io.WriteString(conn, "HTTP/1.1 200 Connection established\r\n\r\n"); err != nil {
				return false
			}
			head = nil
		}
	}
	return s.relay(ctx, &replayed{conn, io.MultiReader(bytes.NewReader(head), in)}, in, target, stream, refusal)
}

// relay ends any TLS for target, and then pipes the connection into the stream. If there is a refusal,
// relay gives the connection away to the server of refusals instead. in is what conn reads from.
func (s *Sidecar) relay(
	ctx context.Context, conn net.Conn, in *bufio.Reader, target string, stream net.Conn, refusal *problem.Problem,
) (givenAway bool) {
	client, err := s.unwrap(ctx, conn, in, target)
	if err != nil || conn.SetDeadline(time.Time{}) != nil {
		return false
	}
	if refusal != nil {
		s.refusals.Give(&refused{client, refusal})
		return true
	}
	channel.Pipe(client, stream)
	return false
}

// authenticate reads requests until a request has the password, and returns that request with
// its bytes. Some clients send the password only once they are asked for it.
func (s *Sidecar) authenticate(conn net.Conn, in *bufio.Reader) (*http.Request, []byte) {
	want := base64.StdEncoding.EncodeToString([]byte(proxyUser + ":" + s.password))
	for range 3 {
		head, err := readHead(in)
		var req *http.Request
		if err == nil {
			req, err = http.ReadRequest(bufio.NewReaderSize(bytes.NewReader(head), 512))
		}
		if err != nil {
			_, _ = io.WriteString(conn, "HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
			return nil, nil
		}
		if !req.URL.IsAbs() && strings.TrimSuffix(req.URL.Path, "/") == standInPath {
			answerStandIn(conn, req, in)
			break
		}

		scheme, got, _ := strings.Cut(req.Header.Get("Proxy-Authorization"), " ")
		matches := strings.EqualFold(scheme, "Basic") && subtle.ConstantTimeCompare([]byte(got), []byte(want)) == 1
		if s.password == "" || matches {
			return req, head
		}

		reply := "HTTP/1.1 407 Proxy Authentication Required\r\n" +
			"Proxy-Authenticate: Basic realm=\"behalf\"\r\n" +
			"Content-Length: 0\r\n"
		if req.ContentLength != 0 {
			reply += "Connection: close\r\n"
		}
		if _, err := io.WriteString(conn, reply+"\r\n"); err != nil || req.ContentLength != 0 {
			break
		}
	}
	return nil, nil
}

// readHead reads up to and including the first empty line.
func readHead(in *bufio.Reader) (head []byte, err error) {
	for !bytes.HasSuffix(head, []byte("\n\r\n")) && !bytes.HasSuffix(head, []byte("\n\n")) {
		line, err := in.ReadSlice('\n')
		if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return nil, err
		}
		head = append(head, line...)
		if len(head) > maxHead {
			return nil, errors.New("the request's head is too long")
		}
	}
	return head, nil
}

// unwrap ends the TLS within a tunnel, if there is any: some clients tunnel plain HTTP too.
func (s *Sidecar) unwrap(ctx context.Context, conn net.Conn, in *bufio.Reader, target string) (net.Conn, error) {
	if target == "" {
		return conn, nil
	}
	if first, err := in.Peek(1); err != nil || first[0] != tlsHandshake {
		return conn, err
	}
	secure := tls.Server(conn, &tls.Config{
		MinVersion:             tls.VersionTLS12,
		NextProtos:             []string{"h2", "http/1.1"},
		SessionTicketsDisabled: true,
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			return s.ca.leaf(target, hello.ServerName)
		},
	})
	return secure, secure.HandshakeContext(ctx)
}

// replayed is a connection some of whose bytes have been read ahead.
type replayed struct {
	net.Conn
	r io.Reader
}

func (c *replayed) Read(p []byte) (int, error) { return c.r.Read(p) }

// A refused connection gets the sidecar's own answer, in the gateway's form.
type refused struct {
	net.Conn
	why *problem.Problem
}

// refuser returns the server of refusals, which answers each request on a refused connection.
func (s *Sidecar) refuser() *http.Server {
	type key struct{}
	server := &http.Server{
		Protocols:         new(http.Protocols),
		ReadHeaderTimeout: headTimeout,
		IdleTimeout:       time.Second,
		ErrorLog:          slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, key{}, conn)
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Connection", "close") // the next connection may find a channel
			if conn, ok := r.Context().Value(key{}).(*refused); ok {
				conn.why.Answer(w, r)
			}
		}),
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	return server
}
