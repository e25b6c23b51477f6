package server

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/yamux"

	"github.com/behalf-iam/behalf/internal/api"
	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/channel"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/ockam"
)

// maxHandshakes bounds what strangers can make the server hold.
const maxHandshakes = 512

// channels accepts sidecars' channels, and serves the HTTP on their streams.
type channels struct {
	*Server
	streams    *channel.Listener
	http       *http.Server
	control    *http.ServeMux
	handshakes chan struct{}

	closing  context.Context
	hangup   context.CancelFunc
	requests atomic.Int64
}

type streamKey struct{}

func newChannels(s *Server) *channels {
	c := &channels{Server: s, streams: channel.NewListener(), control: http.NewServeMux(), handshakes: make(chan struct{}, maxHandshakes)}
	c.closing, c.hangup = context.WithCancel(context.Background())
	c.http = &http.Server{
		Handler: c, Protocols: new(http.Protocols), DisableGeneralOptionsHandler: true,
		MaxHeaderBytes: 64 << 10, ReadHeaderTimeout: time.Minute, IdleTimeout: 5 * time.Minute,
		ErrorLog: slog.NewLogLogger(s.config.Log.Handler(), slog.LevelWarn),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, streamKey{}, conn)
		},
	}
	c.http.Protocols.SetHTTP1(true)
	c.http.Protocols.SetUnencryptedHTTP2(true)

	c.control.HandleFunc("POST "+api.ChallengePath, func(w http.ResponseWriter, r *http.Request) {
		reply(w, streamOf(r).link.session.Challenge(), nil)
	})
	c.control.HandleFunc("POST "+api.AdmissionPath, func(w http.ResponseWriter, r *http.Request) {
		var admission *api.Admission
		app, err := readBody[api.Application](w, r, maxBody)
		if err == nil {
			admission, err = streamOf(r).link.session.Admit(r.Context(), app)
		}
		reply(w, admission, err)
	})
	c.control.HandleFunc("POST "+api.EndPath, func(w http.ResponseWriter, r *http.Request) {
		tally, err := streamOf(r).link.session.End(r.Context())
		reply(w, tally, err)
	})
	return c
}

func (c *channels) serve(ctx context.Context, l net.Listener) error {
	go c.http.Serve(c.streams) //nolint:errcheck // it ends only when shutdown closes the listener
	for {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return err
		}
		if err != nil { // out of descriptors, most likely
			c.config.Log.Warn("could not accept a channel", "error", err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		select {
		case c.handshakes <- struct{}{}:
			go c.accept(ctx, conn)
		default:
			conn.Close()
		}
	}
}

func (c *channels) shutdown(drain context.Context) {
	_ = c.http.Shutdown(drain) // what has not finished by then is cut
	c.hangup()
	c.http.Close()
	// Let the cut requests record their ends. A WaitGroup could be raced by a new one.
	for deadline := time.Now().Add(drainTime); c.requests.Load() > 0 && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
}

func (c *channels) handshake(ctx context.Context, conn net.Conn) (*ockam.Conn, error) {
	defer func() { <-c.handshakes }()
	key, err := c.authority.ChannelKey()
	if err != nil {
		conn.Close()
		return nil, err
	}
	return ockam.Server(ctx, conn, ockam.Config{
		Key: key, VerifyPeer: c.authority.VerifyPeer, Service: channel.Service, MaxFrame: channel.MaxFrame, Now: c.config.Now,
	})
}

func (c *channels) accept(ctx context.Context, conn net.Conn) {
	secure, err := c.handshake(ctx, conn)
	if err != nil {
		c.metrics.refusedHandshakes.Inc()
		c.config.Log.Debug("refused a channel", "from", conn.RemoteAddr(), "error", err)
		return
	}
	l := &link{Conn: secure, streams: map[*stream]struct{}{}}
	if l.mux, err = channel.Server(secure); err != nil {
		secure.Close()
		return
	}
	defer l.mux.Close()
	if l.session, err = c.authority.Attach(l); err != nil {
		return
	}
	defer l.session.Detach()
	defer context.AfterFunc(c.closing, l.Hangup)()
	c.metrics.channels.Inc()
	defer c.metrics.channels.Dec()

	for {
		conn, err := l.mux.Accept()
		// A sidecar keeps to the limit, and streams that it has closed may linger.
		if err != nil || l.mux.NumStreams() > 2*channel.MaxStreams {
			return
		}
		go c.start(&stream{Conn: conn, link: l})
	}
}

func (c *channels) start(s *stream) {
	var err error
	if s.kind, s.target, err = channel.ReadStart(s.Conn); s.kind == channel.Connect {
		want := []byte{channel.Intercept}
		host, _ := policy.CanonicalHost(s.target)
		if tool := c.authority.Policy().Tools.ForHost(host); tool != nil && tool.Kind == policy.Tunnel {
			want[0] = channel.Pass
		}
		_, err = s.Write(want)
	}
	if err != nil || s.kind != channel.Control && s.kind != channel.Proxy && s.kind != channel.Connect {
		s.Conn.Close()
		return
	}
	s.link.track(s, true)
	c.streams.Give(s)
}

func streamOf(r *http.Request) *stream {
	s, _ := r.Context().Value(streamKey{}).(*stream)
	return s
}

func (c *channels) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s := streamOf(r)
	if s.kind == channel.Control {
		c.control.ServeHTTP(w, r)
		return
	}
	for _, count := range []*atomic.Int64{&c.requests, &s.requests} {
		count.Add(1)
		defer count.Add(-1)
	}
	c.gateway.Serve(w, r, s.link.session, s.target)
}

// A link is one sidecar's channel, as an [authority.Channel].
type link struct {
	*ockam.Conn
	mux     *yamux.Session
	session *authority.Session
	nudging atomic.Bool

	mu      sync.Mutex
	streams map[*stream]struct{}
}

func (l *link) Hangup() { go l.mux.Close() }

func (l *link) Nudge() {
	if l.nudging.Swap(true) {
		return
	}
	go func() {
		l.nudging.Store(false)
		if conn, err := channel.Open(l.mux, channel.Nudge, ""); err == nil {
			conn.Close()
		}
	}()
}

func (l *link) CloseIdle() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for s := range l.streams {
		if s.kind != channel.Control && s.requests.Load() == 0 {
			go s.Close()
		}
	}
}

func (l *link) track(s *stream, open bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if open {
		l.streams[s] = struct{}{}
	} else {
		delete(l.streams, s)
	}
}

// A stream is one connection of an agent's, or one control call.
type stream struct {
	net.Conn
	link     *link
	kind     channel.Kind
	target   string
	requests atomic.Int64
}

func (s *stream) Close() error {
	s.link.track(s, false)
	// Closing a yamux stream ends only its writing.
	return errors.Join(s.Conn.Close(), s.SetReadDeadline(time.Unix(1, 0)))
}
