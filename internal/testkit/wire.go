package testkit

import (
	"net"
	"sync"
	"testing"

	"github.com/behalf-iam/behalf/internal/channel"
)

// A Wire passes TCP on to one of some addresses, in turn, as a plain balancer does. It can be cut.
type Wire struct {
	Address string

	mu      sync.Mutex
	targets []string
	next    int
	silent  bool
	conns   map[net.Conn]bool
}

// NewWire starts one that ends with a test.
func NewWire(t testing.TB, targets ...string) *Wire {
	l := Listen()
	w := &Wire{Address: l.Addr().String(), targets: targets, conns: map[net.Conn]bool{}}
	go channel.Accept(l, w.serve)
	t.Cleanup(func() {
		l.Close()
		w.Reset()
	})
	return w
}

// Lead has new connections go to other addresses.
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

// Reset closes every connection, and lets new ones pass.
func (w *Wire) Reset() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for conn := range w.conns {
		conn.Close()
	}
	w.silent = false
}

func (w *Wire) serve(near net.Conn) {
	w.mu.Lock()
	target := w.targets[w.next%len(w.targets)]
	w.next, w.conns[near] = w.next+1, true
	w.mu.Unlock()
	defer func() {
		near.Close()
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.conns, near)
	}()
	if far, err := net.Dial("tcp", target); err == nil {
		go w.pass(far, near)
		w.pass(near, far)
	}
}

func (w *Wire) pass(to, from net.Conn) {
	defer to.Close()
	defer from.Close()
	for buf := make([]byte, 32<<10); ; {
		n, err := from.Read(buf)
		w.mu.Lock()
		silent := w.silent
		w.mu.Unlock()
		if !silent {
			to.Write(buf[:n])
		}
		if err != nil {
			return
		}
	}
}
