package gateway

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
)

// tunnel passes bytes between the agent and a tool whose TLS the gateway does not open.
func (x *exchange) tunnel() error {
	tool, host := x.permit.Tool, x.in.Host()
	far, err := x.gateway.network.connect(x.permit.Context(), hostPort(tool.Target(host)), tool.Upstream)
	if err != nil {
		return err
	}
	defer far.Close()
	return x.splice(far, "HTTP/1.1 200 Connection established\r\n\r\n",
		func(to io.Writer, from *bufio.Reader) error {
			checked, refusal := checkServerName(from, (&url.URL{Host: host}).Hostname())
			if refusal != nil {
				return refusal
			}
			return copyBytes(to, checked)
		},
		func(to io.Writer) error { return copyBytes(to, far) })
}

func copyBytes(to io.Writer, from io.Reader) error {
	_, err := io.Copy(to, from)
	return err
}

// splice takes over the agent's connection, greets it, and copies both ways until
// the tool is done or the request is cut. up copies what the agent sends, or refuses it;
// down copies what the tool sends.
func (x *exchange) splice(
	far io.WriteCloser, greeting string, up func(io.Writer, *bufio.Reader) error, down func(io.Writer) error,
) error {
	near, buffered, err := http.NewResponseController(x.w).Hijack()
	if err != nil {
		return problem.New(problem.BadRequest, "this connection cannot be taken over").Try("use HTTP/1.1")
	}
	x.hijacked = true
	hangUp := func() {
		far.Close()
		_ = near.SetDeadline(time.Unix(1, 0)) // a stream's deadlines cannot fail
		near.Close()
	}
	defer context.AfterFunc(x.permit.Context(), hangUp)()
	if _, err := io.WriteString(near, greeting); err != nil {
		hangUp()
		return errAgentGone
	}

	// net/http takes the end of the agent's input for the end of the request, which
	// would cut off the answer to a half-closed tunnel. So net/http's reader is bypassed.
	early, _ := buffered.Peek(buffered.Reader.Buffered()) // buffered bytes can always be peeked at
	input := bufio.NewReader(io.MultiReader(bytes.NewReader(early), near))
	var refusal error
	sent := make(chan int64, 1)
	go func() {
		passed := &countingWriter{Writer: far}
		err := up(passed, input)
		if problem.Is(err, problem.BadRequest) {
			refusal = err
		}
		n := passed.n
		if half, ok := far.(interface{ CloseWrite() error }); ok && err == nil && half.CloseWrite() == nil {
			sent <- n
			return
		}
		sent <- n // before the close that ends down, so that down's error is known to be an echo of that close
		far.Close()
	}()

	received := &countingWriter{Writer: near}
	err = down(received)
	if len(sent) > 0 && x.permit.Context().Err() == nil {
		err = nil // the agent left, which is how tunnels and WebSockets usually end
	}
	hangUp()
	x.outcome.Sent = <-sent
	x.outcome.Received = received.n
	return errors.Join(refusal, err, x.permit.Context().Err())
}

type countingWriter struct {
	io.Writer
	n int64
}

func (w *countingWriter) Write(p []byte) (int, error) {
	n, err := w.Writer.Write(p)
	w.n += int64(n)
	return n, err
}

// checkServerName refuses a TLS handshake for another name than the tunnel's: many
// sites share an address, and the name picks among them.
func checkServerName(from *bufio.Reader, host string) (io.Reader, error) {
	// A record of any type is TLS, since servers skip a warning that comes before the hello.
	const firstType, lastType = 20, 24
	if first, _ := from.Peek(1); len(first) == 0 || first[0] < firstType || first[0] > lastType {
		return from, nil
	}

	var read bytes.Buffer
	agrees := false
	_ = tls.Server(listenOnly{Reader: io.TeeReader(from, &read)}, &tls.Config{
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			agrees = strings.EqualFold(hello.ServerName, host) || hello.ServerName == "" && net.ParseIP(host) != nil
			return nil, io.EOF
		},
	}).Handshake()
	if !agrees {
		return nil, problem.New(problem.BadRequest, "the TLS handshake was not for %s, the tunnel's host", host)
	}
	return io.MultiReader(&read, from), nil
}

// listenOnly lets crypto/tls read a hello, and say nothing back.
type listenOnly struct {
	net.Conn
	io.Reader
}

func (c listenOnly) Read(p []byte) (int, error) { return c.Reader.Read(p) }
func (listenOnly) Write([]byte) (int, error)    { return 0, io.ErrClosedPipe }
