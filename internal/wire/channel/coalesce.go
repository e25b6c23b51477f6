package channel

import (
	"io"
	"net"
	"runtime"
	"sync"
	"time"
)

// maxPending is how much may wait to be written before writers are held up.
const maxPending = 256 << 10

// A coalescer joins the writes that arrive while an earlier write is under way.
// yamux writes each header and each body by itself, and every write to an Ockam
// channel costs a packet and a system call.
type coalescer struct {
	io.ReadWriteCloser

	mu             sync.Mutex
	drained        sync.Cond
	pending, spare []byte
	flushing       bool
	err            error
}

func coalesce(conn io.ReadWriteCloser) *coalescer {
	c := &coalescer{ReadWriteCloser: conn}
	c.drained.L = &c.mu
	return c
}

func (c *coalescer) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.pending) >= maxPending && c.err == nil {
		c.drained.Wait()
	}
	if c.err != nil {
		return 0, c.err
	}
	c.pending = append(c.pending, p...)
	if !c.flushing {
		c.flushing = true
		go c.flush()
	}
	return len(p), nil
}

func (c *coalescer) flush() {
	runtime.Gosched() // let those who are about to write do so
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.pending) > 0 && c.err == nil {
		b := c.pending
		c.pending = c.spare[:0]
		c.drained.Broadcast()
		c.mu.Unlock()
		_, err := c.ReadWriteCloser.Write(b)
		c.mu.Lock()
		c.spare = b
		if err != nil {
			c.err = err
		}
	}
	c.flushing = false
	c.drained.Broadcast()
}

// closeWait is how long the pending bytes may take to leave a channel that is closed.
const closeWait = 500 * time.Millisecond

// Close lets the pending bytes leave first, since they may be the last reply of a server that stops.
func (c *coalescer) Close() error {
	closeConn := sync.OnceValue(c.ReadWriteCloser.Close)
	// Closing the connection ends a write that is stuck.
	timer := time.AfterFunc(closeWait, func() { _ = closeConn() })
	defer timer.Stop()

	c.mu.Lock()
	for c.flushing {
		c.drained.Wait()
	}
	c.err = net.ErrClosed
	c.drained.Broadcast()
	c.mu.Unlock()
	return closeConn()
}
