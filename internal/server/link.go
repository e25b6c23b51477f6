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
	// busy counts the requests and control calls that are open, and served counts those that are done.
	busy, served atomic.Int64
	// spares counts the channel's streams that its agent's share had no room for.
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
	served := int64(-1) // so that the channel is watched for at least one quiet period
	idle := func() bool { return l.busy.Load() == 0 && !l.session.Answering() && l.served.Load() == served }
	for closing.Err() == nil && !idle() {
		served = l.served.Load()
		time.Sleep(quiet)
	}
	l.Hangup()
}

func (l *link) Nudge(after time.Duration) {
	alreadyDue := l.nudging.Swap(true)
	if !alreadyDue {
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
		// A stream that has only just been opened is about to carry a request, which deserves an answer.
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
	// refusal is set if the stream is a spare. A spare can carry a control call, or that refusal.
	refusal *problem.Problem
	closed  atomic.Bool
}

// maxSpares is how many streams a channel may have beyond its agent's share, so that a run
// which is at the limit is still readmitted, and told why it is refused. Half are kept for control calls.
const maxSpares = 16

// acceptStream counts a new stream. It returns nil if there is no room even to refuse the stream.
func (l *link) acceptStream(conn net.Conn) *stream {
	s := &stream{Conn: conn, link: l, opened: time.Now()}
	s.refusal = l.session.Shares().Streams.Take(1)
	if s.refusal == nil {
		return s
	}
	spares := l.spares.Add(1)
	if spares > maxSpares {
		s.Close()
		return nil
	}
	return s
}

func (s *stream) Close() error {
	s.link.track(s, false)
	alreadyClosed := s.closed.Swap(true)
	switch {
	case alreadyClosed:
	case s.refusal == nil:
		s.link.session.Shares().Streams.Give(1)
	default:
		s.link.spares.Add(-1)
	}
	return channel.Closable{Conn: s.Conn}.Close()
}
