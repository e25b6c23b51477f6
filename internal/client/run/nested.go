package run

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/yamux"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// An agent delegates over a socket to its sidecar. A connection to that socket is multiplexed
// like a channel, and is good for one sub-agent. Until the connection has asked for its sub-agent,
// it can only delegate. From then on its streams are that sub-agent's, never the parent's.
// The sub-agent's run ends when the connection does.

// SocketVariable names the variable that tells an agent where that socket is.
const SocketVariable = "BEHALF_DELEGATE"

// The targets of a Control stream on such a connection.
const (
	verbDelegate = "delegate"
	verbGrant    = "grant"
	verbProof    = "proof"
	verbEnd      = "end"
)

const (
	maxRequest = 128 << 10
	maxAnswer  = 4 << 20
)

// A delegationConn is the sidecar's end of one connection to the socket.
type delegationConn struct {
	parent *Run

	mu    sync.Mutex
	child Handle
	ended bool
}

// ServeDelegation implements [Handle].
func (r *Run) ServeDelegation(ctx context.Context, conn net.Conn) {
	session, err := channel.Server(conn)
	if err != nil {
		conn.Close()
		return
	}
	defer session.Close()
	defer context.AfterFunc(ctx, func() { session.Close() })()

	dc := &delegationConn{parent: r}
	// If ending the sub-agent's run fails, the server ends it.
	defer dc.end(context.WithoutCancel(ctx)) //nolint:errcheck // nobody is left to tell
	for session.NumStreams() <= 2*channel.MaxStreams {
		stream, err := session.Accept()
		if err != nil {
			return
		}
		go dc.serve(ctx, stream)
	}
}

func (dc *delegationConn) serve(ctx context.Context, stream net.Conn) {
	defer stream.Close()
	kind, target, err := channel.ReadStart(stream)
	if err != nil {
		return
	}
	dc.mu.Lock()
	child := dc.child
	dc.mu.Unlock()

	var answer any
	switch {
	case kind == channel.Control && (target == verbDelegate || target == verbGrant && child == nil):
		answer, err = dc.delegate(ctx, stream, target)
	case child == nil:
		err = problem.New(problem.Forbidden, "this socket can only delegate").
			Try("use the proxy for the agent's own calls")
	case kind == channel.Control && target == verbProof:
		answer, err = child.Proof(ctx)
	case kind == channel.Control && target == verbEnd:
		answer, err = dc.end(ctx)
	case kind == channel.Nested:
		if channel.Send(stream, nil, nil) == nil {
			child.ServeDelegation(ctx, channel.Closable{Conn: stream})
		}
		return
	case kind == channel.Proxy || kind == channel.Connect:
		onward, refusal := child.Open(ctx, kind, target)
		if refusal == nil {
			_ = channel.Send(stream, nil, nil) // if the asker is gone, the pipe ends at once
			channel.Pipe(stream, onward)
			return
		}
		err = refusal
	default:
		err = problem.New(problem.BadRequest, "the sidecar does not know this request").
			Try("use the behalf that is on the agent's PATH")
	}

	if err != nil {
		err = noChannel(err)
	}
	_ = channel.Send(stream, answer, err) // the asker may be gone
}

func (dc *delegationConn) delegate(ctx context.Context, stream net.Conn, verb string) (any, error) {
	var d Delegation
	_ = stream.SetReadDeadline(time.Now().Add(callTimeout)) // a stream's deadlines cannot fail
	if err := channel.Receive(stream, maxRequest, &d); err != nil {
		return nil, problem.New(problem.BadRequest, "the delegation cannot be read: %v", err).Try("correct it")
	}
	if verb == verbGrant {
		return dc.parent.Grant(ctx, &d)
	}

	dc.mu.Lock()
	defer dc.mu.Unlock()
	if dc.child != nil || dc.ended {
		return nil, problem.New(problem.BadRequest, "a connection is good for one sub-agent").Try("make another")
	}
	var err error
	if dc.child, err = dc.parent.Delegate(ctx, &d); err != nil {
		return nil, err
	}
	return dc.child.Admission(), nil
}

func (dc *delegationConn) end(ctx context.Context) (api.Tally, error) {
	dc.mu.Lock()
	child := dc.child
	dc.child = nil
	dc.ended = true
	dc.mu.Unlock()
	if child == nil {
		return api.Tally{}, nil
	}
	return child.End(ctx)
}

// A Socket is the way to a sidecar, from its agent.
type Socket func(context.Context) (net.Conn, error)

// SocketAt returns the Socket at a path.
func SocketAt(path string) Socket {
	return func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", path) }
}

func (s Socket) connect(ctx context.Context) (*remote, error) {
	conn, err := s(ctx)
	if err != nil {
		return nil, problem.New(problem.Unavailable, "the sidecar of this run cannot be reached: %v", err).
			Try("check that the run has not ended")
	}
	session, err := channel.Client(conn)
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &remote{session: session}, nil
}

// Delegate implements [Delegator].
func (s Socket) Delegate(ctx context.Context, d *Delegation) (Handle, error) {
	r, err := s.connect(ctx)
	if err != nil {
		return nil, err
	}
	if err := ask(ctx, r, verbDelegate, d, &r.admission); err != nil {
		r.session.Close()
		return nil, err
	}
	return r, nil
}

// Grant implements [Delegator].
func (s Socket) Grant(ctx context.Context, d *Delegation) (id string, err error) {
	r, err := s.connect(ctx)
	if err != nil {
		return "", err
	}
	defer r.session.Close()
	err = ask(ctx, r, verbGrant, d, &id)
	return id, err
}

// A remote is the [Handle] of a run whose keys a sidecar holds.
type remote struct {
	session   *yamux.Session
	admission api.Admission
}

// exchange starts a stream, sends body unless body is nil, and reads the answer.
func exchange[T any](
	ctx context.Context, r *remote, kind channel.Kind, target string, body any, answer *T,
) (net.Conn, error) {
	stream, err := channel.Open(r.session, kind, target)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { channel.Closable{Conn: stream}.Close() })()
	if body != nil {
		err = channel.Send(stream, body, nil)
	}
	if err == nil {
		err = channel.Receive(stream, maxAnswer, answer)
	}
	if err != nil {
		stream.Close()
		return nil, err
	}
	return stream, nil
}

func ask[T any](ctx context.Context, r *remote, verb string, body any, answer *T) error {
	stream, err := exchange(ctx, r, channel.Control, verb, body, answer)
	if err != nil {
		return noChannel(err)
	}
	return stream.Close()
}

func (r *remote) Admission() *api.Admission { return &r.admission }

func (r *remote) Open(ctx context.Context, kind channel.Kind, target string) (net.Conn, *problem.Problem) {
	stream, err := exchange(ctx, r, kind, target, nil, new(any))
	if err != nil {
		return nil, noChannel(err)
	}
	return stream, nil
}

// socket is the way by which the sub-agent delegates in turn.
func (r *remote) socket(ctx context.Context) (net.Conn, error) {
	stream, err := exchange(ctx, r, channel.Nested, "", nil, new(any))
	return channel.Closable{Conn: stream}, err
}

func (r *remote) Delegate(ctx context.Context, d *Delegation) (Handle, error) {
	return Socket(r.socket).Delegate(ctx, d)
}

func (r *remote) Grant(ctx context.Context, d *Delegation) (string, error) {
	return Socket(r.socket).Grant(ctx, d)
}

func (r *remote) ServeDelegation(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	if stream, err := r.socket(ctx); err == nil {
		channel.Pipe(conn, stream)
	}
}

func (r *remote) Proof(ctx context.Context) (*api.Proof, error) {
	proof := new(api.Proof)
	return proof, ask(ctx, r, verbProof, nil, proof)
}

func (r *remote) End(ctx context.Context) (tally api.Tally, err error) {
	defer r.session.Close()
	err = ask(ctx, r, verbEnd, nil, &tally)
	return tally, err
}
