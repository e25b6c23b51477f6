package testkit

import (
	"net"
	"sync"
	"testing"

	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// A Wire passes TCP on to one of some addresses, in turn, as a plain balancer does. It can be cut.
type Wire struct {
	Address string

	mu      sync.Mutex
	targets []string
	next    int
	silent  bool
	conns   map[net.Conn]chan struct{} // for one that is stranded, what Reset closes
}

// NewWire starts one that ends with a test.
func NewWire(t testing.TB, targets ...string) *Wire {
	l := Listen()
	w := &Wire{Address: l.Addr().String(), targets: targets, conns: map[net.Conn]chan struct{}{}}
	go channel.Accept(l, w.serve)
	t.Cleanup(func() {
		l.Close()
		w.Reset()
	})
	return w
}

// Lead has new connections go to other addresses. With none, they are closed.
func (w *Wire) Lead(targets ...string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.targets = targets
}

// Silence drops all that is sent, without a word to either end, until Reset.
func (w *Wire) Silence() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.silent = true
}

// Strand leaves the present connections silent until Reset, even if one end closes,
// and lets new ones pass, as a firewall does that has lost its table.
func (w *Wire) Strand() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for conn, stranded := range w.conns {
		if stranded == nil {
			w.conns[conn] = make(chan struct{})
		}
	}
	w.silent = false
}

// Reset closes every connection, and lets new ones pass.
func (w *Wire) Reset() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for conn, stranded := range w.conns {
		if conn.Close(); stranded != nil {
			close(stranded)
		}
	}
	clear(w.conns)
	w.silent = false
}

func (w *Wire) serve(near net.Conn) {
	w.mu.Lock()
	if len(w.targets) == 0 {
		w.mu.Unlock()
		near.Close()
		return
	}
	target := w.targets[w.next%len(w.targets)]
	w.next, w.conns[near] = w.next+1, nil
	w.mu.Unlock()
	defer func() {
		near.Close()
		w.mu.Lock()
		defer w.mu.Unlock()
		if stranded := w.conns[near]; stranded != nil {
			close(stranded)
		}
		delete(w.conns, near)
	}()
	if far, err := net.Dial("tcp", target); err == nil {
		go w.pass(near, far, near)
		w.pass(near, near, far)
	}
}

func (w *Wire) pass(near, to, from net.Conn) {
	defer to.Close()
	defer from.Close()
	for buf := make([]byte, 32<<10); ; {
		n, err := from.Read(buf)
		w.mu.Lock()
		silent, stranded := w.silent, w.conns[near]
		w.mu.Unlock()
		if stranded != nil {
			<-stranded
			return
		}
		if !silent {
			to.Write(buf[:n])
		}
		if err != nil {
			return
		}
	}
}
