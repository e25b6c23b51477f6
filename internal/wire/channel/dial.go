package channel

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/mdlayher/vsock"
)

const (
	// headStart is how long an address is tried alone, before the next address is tried beside it.
	headStart = 300 * time.Millisecond

	// A node that has died without a word is given up after deadAfter.
	probeAfter = 8 * time.Second
	probeEvery = 3 * time.Second
	probes     = 4
	deadAfter  = probeAfter + probes*probeEvery
)

// A Dialer connects to one of a server's addresses. It is safe for concurrent use.
type Dialer struct {
	// Address is an address or a list of addresses, as [CheckAddress] takes.
	Address string
	// Roots verify a wss address. The default is the machine's roots.
	Roots *x509.CertPool

	worked atomic.Int64 // the place in the list of the address that worked last
}

// Dial connects to an address once.
func Dial(ctx context.Context, address string) (net.Conn, error) {
	return (&Dialer{Address: address}).Dial(ctx)
}

// Dial returns the first connection on which a node speaks. It starts with the address that worked last.
func (d *Dialer) Dial(ctx context.Context) (net.Conn, error) {
	if err := CheckAddress(d.Address); err != nil {
		return nil, err
	}
	type outcome struct {
		place int
		conn  net.Conn
		err   error
	}
	outcomes := make(chan outcome)
	decided := make(chan struct{})
	defer close(decided)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	addresses := split(d.Address)
	first := int(d.worked.Load())
	var failures error
	for started, failed := 0, 0; failed < len(addresses); {
		var next <-chan time.Time
		if started < len(addresses) {
			place := (first + started) % len(addresses)
			started++
			next = time.After(headStart)
			go func() {
				conn, err := d.reach(ctx, addresses[place])
				select {
				case outcomes <- outcome{place, conn, err}:
				case <-decided:
					if err == nil {
						conn.Close()
					}
				}
			}()
		}
		select {
		case <-next:
		case o := <-outcomes:
			if o.err == nil {
				d.worked.Store(int64(o.place))
				return o.conn, nil
			}
			failed++
			if failures == nil {
				failures = o.err
			} else {
				failures = fmt.Errorf("%w; %w", failures, o.err) // on one line, for a refusal's detail
			}
		}
	}
	return nil, failures
}

// reach connects, and waits for the byte with which a node starts the handshake. Accepting a
// connection proves little: a balancer accepts, and so does a node that is full or cut off from its database.
func (d *Dialer) reach(ctx context.Context, address string) (net.Conn, error) {
	conn, err := d.connect(ctx, address)
	if err != nil {
		return nil, err
	}
	first := make([]byte, 1)
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	_, err = io.ReadFull(conn, first)
	timedOut := !stop()
	switch {
	case timedOut:
		return nil, fmt.Errorf("%s did not answer: %w", address, context.Cause(ctx))
	case err != nil:
		conn.Close()
		return nil, errors.New(
			address + " hung up without a word, as a node does that is full or cut off from its database")
	}
	return &greeted{conn, first}, nil
}

func (d *Dialer) connect(ctx context.Context, address string) (net.Conn, error) {
	if isURL(address) {
		return dialWebSocket(ctx, address, d.Roots)
	}
	cid, port, ok := parseVsock(address) // an enclave's only way out
	if !ok {
		return tcpDialer().DialContext(ctx, "tcp", address)
	}
	conn, err := vsock.Dial(cid, port, nil) // the kernel gives up after two seconds
	if err != nil {
		return nil, err
	}
	return conn, nil
}

func tcpDialer() *net.Dialer {
	return &net.Dialer{
		Control:         limitRetransmission,
		KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: probeAfter, Interval: probeEvery, Count: probes},
	}
}

// greeted is a connection that gives back the bytes that were read from it early.
type greeted struct {
	net.Conn
	unread []byte
}

func (g *greeted) Read(p []byte) (int, error) {
	if len(g.unread) == 0 {
		return g.Conn.Read(p)
	}
	n := copy(p, g.unread)
	g.unread = g.unread[n:]
	return n, nil
}
