package ockam

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

const (
	transportVersion = 1
	maxFrameSize     = 16 << 20

	// maxRouteSize bounds a route, which is kept for the life of a channel.
	maxRouteSize = 1024
	// maxHandshakeFrame leaves room for routes and a tracing context.
	maxHandshakeFrame = MaxObjectSize + 8<<10
)

// A route is an encoded list of addresses. We only ever look at the first one,
// and give the rest back to the peer as it came.
type route []byte

// emptyRoute is the encoding of no addresses.
const emptyRoute = "\x80"

// routeTo returns the route to one worker on the receiving node.
func routeTo(worker string) route {
	return appendBytes(appendUint(appendArray(appendArray(nil, 1), 2), 0), []byte(worker))
}

// first returns the worker that r leads to first, or nil if there is none.
func (r route) first() []byte {
	d := decoder{rest: r}
	if l := d.array(); !l.more() {
		return nil
	}
	f := d.array()
	if f.next().uint() != 0 {
		return nil
	}
	return f.next().bytes()
}

func (d *decoder) route() route {
	r := d.raw()
	if d.err == nil && (r[0]>>5 != majorArray || len(r) > maxRouteSize) {
		d.fail(errors.New("invalid route"))
	}
	return r
}

// routed is a payload with its routes: the content of a frame, and of a data message.
type routed struct {
	onward, back route
	payload      []byte
}

func (r *routed) append(b []byte) []byte {
	return append(r.appendHeader(b, len(r.payload)), r.payload...)
}

// appendHeader encodes all but the n bytes of the payload.
func (r *routed) appendHeader(b []byte, n int) []byte {
	b = append(append(appendArray(b, 3), r.onward...), r.back...)
	return appendHead(b, majorBytes, uint64(n))
}

func (d *decoder) routed() routed {
	f := d.array()
	r := routed{f.next().route(), f.next().route(), f.next().bytes()}
	f.end() // a frame may end in a tracing context
	return r
}

// appendFrameHeader starts a frame whose payload of n bytes follows.
func appendFrameHeader(b []byte, onward, back route, n int) []byte {
	start := len(b)
	r := routed{onward: onward, back: back}
	b = r.appendHeader(append(b, 0, 0, 0, 0), n)
	binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start-4+n))
	return b
}

// A frameReader reads frames. A read that times out can be taken up again.
type frameReader struct {
	r    *bufio.Reader
	buf  []byte // the part of the current frame that has arrived
	left int    // what is still to come of it
}

// next returns the next frame, which is valid until the following call.
func (f *frameReader) next(limit int) (routed, error) {
	if f.left == 0 {
		head, err := f.r.Peek(4)
		if err != nil {
			return routed{}, err
		}
		size := binary.BigEndian.Uint32(head)
		if int64(size) > int64(limit) {
			return routed{}, fmt.Errorf("a frame of %d bytes is over the limit of %d", size, limit)
		}
		_, _ = f.r.Discard(4) // cannot fail after the Peek
		f.buf, f.left = f.buf[:0], int(size)
	}
	for f.left > 0 {
		// Grow with what arrives, so that a length alone claims no memory.
		step := min(f.left, max(len(f.buf), cap(f.buf)-len(f.buf), 4096))
		f.buf = slices.Grow(f.buf, step)
		n, err := io.ReadFull(f.r, f.buf[len(f.buf):len(f.buf)+step])
		f.buf, f.left = f.buf[:len(f.buf)+n], f.left-n
		if err != nil {
			return routed{}, err
		}
	}
	d := decoder{rest: f.buf}
	r := d.routed()
	if d.err != nil {
		return routed{}, fmt.Errorf("invalid frame: %w", d.err)
	}
	return r, nil
}
