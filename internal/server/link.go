package server

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/yamux"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

// A link is one sidecar's channel, as an [authority.Channel].
type link struct {
	*ockam.Conn
	mux     *yamux.Session
	session *authority.Session
	nudging atomic.Bool
	// busy counts the requests and control calls that are open, and served those that are done.
	busy, served atomic.Int64
	// spares counts its streams that the share of its agent had no room for.
	spares atomic.Int64

	mu      sync.Mutex
	streams map[*stream]struct{}
}

func (l *link) Address() string {
	if address, ok := l.RemoteAddr().(*net.TCPAddr); ok {
		return address.AddrPort().Addr().Unmap().WithZone("").String()
	}
	return ""
}

func (l *link) Hangup() { go l.mux.Close() }

// quiet is how long a channel must have been idle to be hung up unnoticed. The last reply has left by then.
const quiet = 100 * time.Millisecond

func (l *link) hangUpWhenIdle(closing context.Context) {
	for served := int64(-1); closing.Err() == nil && (l.busy.Load() > 0 || l.session.Answering() || l.served.Load() != served); time.Sleep(quiet) {
		served = l.served.Load()
	}
	l.Hangup()
}

func (l *link) Nudge(after time.Duration) {
	if !l.nudging.Swap(true) {
		time.AfterFunc(after, func() {
			l.nudging.Store(false)
			l.tell(channel.Nudge, "")
		})
	}
}

func (l *link) Held(id string) { go l.tell(channel.Held, id) }

func (l *link) tell(kind channel.Kind, what string) {
	if conn, err := channel.Open(l.mux, kind, what); err == nil {
		conn.Close()
	}
}

func (l *link) Dial() (net.Conn, error) {
	conn, err := channel.Open(l.mux, channel.Inbound, "")
	if err != nil {
		return nil, err
	}
	return channel.Closable{Conn: conn}, nil
}

func (l *link) CloseIdle() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for s := range l.streams {
		// One that has only just been opened is about to carry a request, which deserves an answer.
		time.AfterFunc(time.Until(s.opened.Add(time.Second)), func() {
			if s.kind != channel.Control && s.requests.Load() == 0 {
				s.Close()
			}
		})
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
	opened   time.Time
	requests atomic.Int64
	// refusal is set if it is a spare. It can then carry a control call, or that refusal.
	refusal *problem.Problem
	closed  atomic.Bool
}

// maxSpares is how many streams a channel may have beyond its agent's share, so that a run
// which is at the limit is still readmitted, and told why it is refused. Half are kept for control calls.
const maxSpares = 16

// admit counts a new stream. It returns nil if there is no room even to refuse it.
func (l *link) admit(conn net.Conn) *stream {
	s := &stream{Conn: conn, link: l, opened: time.Now(), refusal: l.session.Shares().Streams.Take(1)}
	if s.refusal != nil && l.spares.Add(1) > maxSpares {
		s.Close()
		return nil
	}
	return s
}

func (s *stream) Close() error {
	s.link.track(s, false)
	switch {
	case s.closed.Swap(true):
	case s.refusal == nil:
		s.link.session.Shares().Streams.Give(1)
	default:
		s.link.spares.Add(-1)
	}
	return channel.Closable{Conn: s.Conn}.Close()
}
