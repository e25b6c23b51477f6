package channel

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"net/url"

	"github.com/coder/websocket"
	"golang.org/x/net/http/httpproxy"
)

// This file carries a channel's bytes in binary WebSocket messages, for networks that pass only
// HTTPS. Where one message ends means nothing.

func dialWebSocket(ctx context.Context, address string, roots *x509.CertPool) (net.Conn, error) {
	proxy := httpproxy.FromEnvironment().ProxyFunc()
	transport := &http.Transport{
		Proxy:           func(r *http.Request) (*url.URL, error) { return proxy(r.URL) },
		DialContext:     tcpDialer().DialContext,
		TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
	}
	defer transport.CloseIdleConnections()

	options := &websocket.DialOptions{HTTPClient: &http.Client{
		Transport: transport,
		// A redirect could lead out of TLS.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	ws, _, err := websocket.Dial(ctx, address, options) //nolint:bodyclose // the library closes the body
	if err != nil {
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	return overWebSocket(ws), nil
}

// Upgrade makes a connection of a request to [Path]. If Upgrade fails, it has answered the request.
func Upgrade(w http.ResponseWriter, r *http.Request) (net.Conn, error) {
	ws, err := websocket.Accept(w, r, nil)
	if err != nil {
		return nil, err
	}
	return overWebSocket(ws), nil
}

type webSocket struct {
	net.Conn
	ws *websocket.Conn
}

func overWebSocket(ws *websocket.Conn) net.Conn {
	return webSocket{websocket.NetConn(context.Background(), ws, websocket.MessageBinary), ws}
}

// Close skips the closing handshake, which a silent peer would keep waiting.
func (c webSocket) Close() error {
	err := c.ws.CloseNow()
	_ = c.Conn.Close() // only the wrapper's timers are left to stop
	return err
}
