package server

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// A Dialer reaches the API of a home's server. If that server is not running, the Dialer opens
// the home in this process for the length of one call. So setting up and reading the log need no
// server, and a question at the terminal never locks a server out.
type Dialer struct {
	Config Config
	// Warn is told if the home could not be closed.
	Warn func(error)

	open sync.WaitGroup
}

// Wait returns once the Dialer has closed the home after each call.
func (d *Dialer) Wait() { d.open.Wait() }

// DialContext returns a connection for one call, whatever the network and the address.
func (d *Dialer) DialContext(ctx context.Context, _, _ string) (net.Conn, error) {
	for {
		if address := d.Config.Home.Listening(); address != nil {
			return dialAddress(ctx, address)
		}
		s, err := Open(ctx, d.Config)
		if errors.Is(err, home.ErrRunning) {
			continue
		}
		if err != nil {
			return nil, err
		}
		return d.serveOnce(s), nil
	}
}

// serveOnce returns a connection to an open server, and closes that server when the connection ends.
func (d *Dialer) serveOnce(s *Server) net.Conn {
	near, far := net.Pipe()
	l := channel.NewListener()
	once := &http.Server{Handler: s.Handler(), ReadHeaderTimeout: time.Minute}
	once.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateClosed {
			l.Close()
		}
	}
	d.open.Go(func() {
		_ = once.Serve(l) // Serve ends when the one connection does
		if err := s.Close(); err != nil {
			d.Warn(err)
		}
	})
	l.Give(far)
	return near
}

func dialAddress(ctx context.Context, address *home.Address) (net.Conn, error) {
	_, hostPort, _ := strings.Cut(address.URL, "://")
	if address.Certificate == nil {
		return new(net.Dialer).DialContext(ctx, "tcp", hostPort)
	}
	return (&tls.Dialer{Config: &tls.Config{
		InsecureSkipVerify: true, //nolint:gosec // the certificate is pinned below
		VerifyConnection: func(s tls.ConnectionState) error {
			if !bytes.Equal(s.PeerCertificates[0].Raw, address.Certificate) {
				return errors.New("the server's certificate is not the one that it announced")
			}
			return nil
		},
	}}).DialContext(ctx, "tcp", hostPort)
}
