package server

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/hostname"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

// minCallBytes is the memory that a control call is charged, however short its body.
const minCallBytes = 16 << 10

// channels accepts sidecars' channels, and serves the HTTP on their streams.
//
// A connection goes through take, handshake and serve. Each of its streams goes through start, and each
// request on a stream through ServeHTTP: to a control call, such as an admission, or to the gateway.
type channels struct {
	*Server
	streams *channel.Listener
	http    *http.Server
	control *http.ServeMux

	// closing ends when all channels are to be hung up.
	closing context.Context
	hangup  context.CancelFunc
	// leaving ends when sidecars should go to another node.
	leaving context.Context
	leave   context.CancelFunc

	links, requests atomic.Int64 // how many channels and requests are open
	draining        atomic.Bool  // new requests are refused
}

type streamKey struct{}

func newChannels(s *Server) *channels {
	c := &channels{Server: s, streams: channel.NewListener(), control: http.NewServeMux()}
	c.closing, c.hangup = context.WithCancel(context.Background())
	c.leaving, c.leave = context.WithCancel(context.Background())
	c.http = &http.Server{
		Handler:                      c,
		Protocols:                    new(http.Protocols),
		DisableGeneralOptionsHandler: true,
		MaxHeaderBytes:               64 << 10,
		ReadHeaderTimeout:            time.Minute,
		IdleTimeout:                  5 * time.Minute,
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams:          250,
			MaxReadFrameSize:              64 << 10,
			MaxReceiveBufferPerConnection: 1 << 20,
		},
		ErrorLog: slog.NewLogLogger(s.config.Log.Handler(), slog.LevelWarn),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, streamKey{}, conn)
		},
	}
	c.http.Protocols.SetHTTP1(true)
	c.http.Protocols.SetUnencryptedHTTP2(true)
	c.addControlCalls()
	go c.http.Serve(c.streams) //nolint:errcheck // it ends only when shutdown closes the listener
	return c
}

// addControlCalls lists all that a sidecar can ask of the server for itself, and not for its agent.
func (c *channels) addControlCalls() {
	control(c, api.ChallengePath, func(ctx context.Context, s *authority.Session, seen *api.Seen) (any, error) {
		log, err := c.authority.LogState(ctx, *seen)
		challenge := s.Challenge()
		challenge.Log = log
		return challenge, err
	})
	control(c, api.AdmissionPath, func(ctx context.Context, s *authority.Session, app *api.Application) (any, error) {
		return c.metrics.admission(s.Admit(ctx, app))
	})
	control(c, api.StandingPath, func(_ context.Context, s *authority.Session, _ *struct{}) (any, error) {
		return s.Standing()
	})
	control(c, api.DelegatePath, func(ctx context.Context, s *authority.Session, h *api.HandOver) (any, error) {
		return s.Delegate(ctx, h)
	})
	control(c, api.LookupPath, func(_ context.Context, s *authority.Session, l *api.Lookup) (any, error) {
		return s.Lookup(l)
	})
	control(c, api.ProofPath, func(ctx context.Context, s *authority.Session, _ *struct{}) (any, error) {
		return s.Proof(ctx)
	})
	control(c, api.ActivationPath, func(_ context.Context, s *authority.Session, e *attest.Endorsement) (any, error) {
		return s.Activate(e)
	})
	control(c, api.IntroductionPath, func(ctx context.Context, s *authority.Session, _ *struct{}) (any, error) {
		return struct{}{}, s.Introduce(ctx)
	})
	control(c, api.ServerEvidencePath, func(_ context.Context, s *authority.Session, ch *api.Challenge) (any, error) {
		return c.evidence(ch.Nonce, s.HandshakeHash())
	})
	control(c, api.EndPath, func(ctx context.Context, s *authority.Session, _ *struct{}) (any, error) {
		return s.End(ctx)
	})
}

// control adds a call that a sidecar can make. The channel has said who is calling.
func control[T any](c *channels, path string, handle func(context.Context, *authority.Session, *T) (any, error)) {
	c.control.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
		session := streamOf(r).link.session
		var result any
		body, err := readBody[T](w, r, maxControlBody)
		// These two calls only read, so they must catch up with the log. The other calls take their turn in the log.
		if err == nil && (path == api.StandingPath || path == api.LookupPath) {
			err = session.Sync(r.Context())
		}
		if err == nil {
			result, err = handle(r.Context(), session, body)
		}
		reply(w, result, err)
	})
}

// take serves a connection until its channel ends. It refuses a connection by closing it without
// a byte, which sends the sidecar to its next address.
func (c *channels) take(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	secure, purpose, err := c.handshake(ctx, conn)
	switch {
	case err != nil:
		c.metrics.refusedHandshakes.Inc()
		c.config.Log.Debug("refused a channel", "from", conn.RemoteAddr(), "error", err)
	case purpose == channel.ForRelay:
		c.relay(secure)
	case purpose == channel.ForRun:
		c.serve(secure)
	}
}

// handOver goes on serving each channel until the channel is idle, and then hangs it up, so that
// the channel's run moves to another node and loses nothing.
func (c *channels) handOver(ctx context.Context) {
	c.leave()
	awaitZero(ctx, &c.links)
}

func (c *channels) shutdown(drain context.Context) {
	// Until the open requests are done, new requests must still get an answer.
	c.draining.Store(true)
	awaitZero(drain, &c.requests)
	_ = c.http.Shutdown(drain) // what has not finished by then is cut
	c.hangup()
	c.http.Close()

	// Let the cut requests record their ends.
	cut, cancel := context.WithTimeout(context.WithoutCancel(drain), drainTime)
	defer cancel()
	awaitZero(cut, &c.requests)
	awaitZero(cut, &c.links)
}

// awaitZero polls, because a WaitGroup could be raced by a new request.
func awaitZero(ctx context.Context, count *atomic.Int64) {
	for count.Load() > 0 && ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
}

// handshake returns a channel with its purpose, or nil once it has answered a join or a visit. Anyone
// can get this far, so all of this work counts against the limit and the time of a handshake.
func (c *channels) handshake(ctx context.Context, conn net.Conn) (_ *ockam.Conn, purpose byte, err error) {
	if err := c.authority.CheckCapacity(); err != nil {
		return nil, 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, ockam.HandshakeTimeout)
	defer cancel()
	slot := c.handshakes.enter(conn.RemoteAddr(), 0, cancel)
	if slot == nil {
		return nil, 0, errors.New("too many handshakes are under way")
	}
	defer slot.leave()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	key, err := c.authority.ChannelKey()
	if err != nil {
		return nil, 0, err
	}
	secure, err := ockam.Server(ctx, &heardConn{conn, slot}, ockam.Config{
		Key:        key,
		Service:    channel.Service,
		MaxFrame:   channel.MaxFrame,
		Now:        c.config.Now,
		VerifyPeer: func(*ockam.History) error { return nil }, // Enrolled and Join decide
	})
	if err != nil {
		return nil, 0, err
	}

	// The first byte says what the channel is for.
	first := make([]byte, 1)
	if _, err := io.ReadFull(secure, first); err != nil {
		return nil, 0, err
	}
	purpose = first[0]
	switch {
	case purpose == channel.ForRun:
		return secure, purpose, c.authority.Enrolled(ctx, secure.Peer().Identifier())
	case purpose == channel.ForRelay && c.checkNode(secure.Peer()) == nil:
		return secure, purpose, nil
	}
	defer secure.Close()
	return nil, 0, c.answerOnce(ctx, secure, purpose)
}

// answerOnce serves a channel that carries one message and its answer: a partner's visit, or a join.
func (c *channels) answerOnce(ctx context.Context, secure *ockam.Conn, purpose byte) error {
	if purpose == channel.ForVisit {
		var proof api.Proof
		if err := channel.Receive(secure, maxBody, &proof); err != nil {
			return err
		}
		id, err := c.authority.AcceptPartnerChain(ctx, secure.Peer(), &proof)
		return channel.Send(secure, id, err)
	}

	var join api.Join
	if err := channel.Receive(secure, 1<<10, &join); err != nil || purpose != channel.ForJoin {
		return errors.New("the channel is neither for a run nor for a join")
	}
	return channel.Send(secure, struct{}{}, c.authority.Join(ctx, secure.Peer(), &join))
}

// serve serves the channel of a run.
func (c *channels) serve(secure *ockam.Conn) {
	var err error
	l := &link{Conn: secure, streams: map[*stream]struct{}{}}
	if l.mux, err = channel.Server(secure); err != nil {
		secure.Close()
		return
	}
	defer l.mux.Close()
	if l.session, err = c.authority.Attach(l); err != nil {
		c.config.Log.Debug("refused a channel", "from", secure.RemoteAddr(), "error", err)
		return
	}
	defer l.session.Detach()

	defer context.AfterFunc(c.closing, l.Hangup)()
	defer context.AfterFunc(c.leaving, func() { l.hangUpWhenIdle(c.closing) })()
	c.links.Add(1)
	defer c.links.Add(-1)
	c.metrics.channels.Inc()
	defer c.metrics.channels.Dec()

	for {
		conn, err := l.mux.Accept()
		// A sidecar keeps to the limit, and streams that it has closed may linger.
		if err != nil || l.mux.NumStreams() > 2*channel.MaxStreams {
			return
		}
		if s := l.acceptStream(conn); s != nil {
			go c.start(s)
		}
	}
}

// start reads what a new stream is for, and gives the stream to the HTTP server.
func (c *channels) start(s *stream) {
	var err error
	s.kind, s.target, err = channel.ReadStart(s.Conn)
	if s.kind == channel.Connect {
		// The sidecar waits to hear whether it should end the agent's TLS.
		want := []byte{channel.Intercept}
		host, _ := hostname.Canonical(s.target)
		if tool := c.authority.Policy().Tools.ForHost(host); tool != nil && tool.Kind == policy.Tunnel {
			want[0] = channel.Pass
		}
		_, err = s.Write(want)
	}

	forAgent := s.kind == channel.Proxy || s.kind == channel.Connect
	crowded := s.refusal != nil && s.link.spares.Load() > maxSpares/2
	wanted := s.kind == channel.Control || forAgent && !crowded
	if err != nil || !wanted {
		s.Close()
		return
	}
	s.link.track(s, true)
	c.streams.Give(s)
}

func streamOf(r *http.Request) *stream {
	s, _ := r.Context().Value(streamKey{}).(*stream)
	return s
}

// ServeHTTP serves one request on a stream.
func (c *channels) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s := streamOf(r)
	s.link.busy.Add(1)
	defer func() {
		s.link.served.Add(1)
		s.link.busy.Add(-1)
	}()
	if s.kind == channel.Control {
		c.serveControl(w, r, s.link.session)
		return
	}
	if c.draining.Load() {
		problem.New(problem.Unavailable, "the server is stopping").
			Try("send the request again in a moment").After(time.Second).Write(w)
		return
	}

	// These refusals are not recorded: waiting for the log would hold what the limits are there to bound.
	requests := s.link.session.Shares().Requests
	refusal := s.refusal
	if refusal == nil {
		refusal = requests.Take(1)
	}
	if refusal != nil {
		c.metrics.decisions.WithLabelValues(string(refusal.Code)).Inc()
		turnAway(w, r, refusal, s.refusal != nil || r.Method == http.MethodConnect)
		return
	}
	defer requests.Give(1)
	c.requests.Add(1)
	defer c.requests.Add(-1)
	s.requests.Add(1)
	defer s.requests.Add(-1)

	if host, _ := hostname.Canonical(r.Host); host == api.SelfHost {
		serveSelf(w, r, s.link.session)
		return
	}
	c.gateway.Serve(w, r, s.link.session, s, s.target)
}

// serveControl draws on a share of its own, so that a run is readmitted however many requests are open.
func (c *channels) serveControl(w http.ResponseWriter, r *http.Request, session *authority.Session) {
	size := int64(maxControlBody)
	if r.ContentLength >= 0 {
		size = min(max(r.ContentLength, minCallBytes), size)
	}
	if refusal := session.Shares().Calls.Take(size); refusal != nil {
		// With any other code, the sidecar would take its run to be refused.
		busy := problem.New(problem.Unavailable, "%s", refusal.Detail).Try("try again in a moment").After(time.Second)
		turnAway(w, r, busy, true)
		return
	}
	defer session.Shares().Calls.Give(size)
	c.control.ServeHTTP(w, r)
}

// turnAway answers without waiting for a body, which net/http would do to keep the connection.
func turnAway(w http.ResponseWriter, r *http.Request, why *problem.Problem, hangUp bool) {
	if hangUp || r.ProtoMajor == 1 && r.ContentLength != 0 {
		w.Header().Set("Connection", "close")
	}
	why.Write(w)
}
