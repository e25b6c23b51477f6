package ockam

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// Ockam uses a small part of CBOR with rules of its own: records may be longer
// or shorter than declared, signed parts must be kept as received, and map keys
// sort by content. General codecs get each of these wrong by default, and would
// copy every packet, so this file reads and writes that part directly.

const (
	majorUint   = 0
	majorBytes  = 2
	majorText   = 3
	majorArray  = 4
	majorMap    = 5
	majorTag    = 6
	majorSimple = 7

	cborFalse = 0xf4
	cborTrue  = 0xf5
	cborNull  = 0xf6
	cborBreak = 0xff

	// maxSkipDepth bounds recursion into fields that we do not know.
	maxSkipDepth = 16
)

func appendHead(b []byte, major byte, n uint64) []byte {
	major <<= 5
	switch {
	case n < 24:
		return append(b, major|byte(n))
	case n <= math.MaxUint8:
		return append(b, major|24, byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(b, major|25), uint16(n))
	case n <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(b, major|26), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(b, major|27), n)
}

func appendUint(b []byte, n uint64) []byte { return appendHead(b, majorUint, n) }
func appendArray(b []byte, n int) []byte   { return appendHead(b, majorArray, uint64(n)) }

func appendBytes(b, v []byte) []byte {
	return append(appendHead(b, majorBytes, uint64(len(v))), v...)
}

// appendChoice starts the variant index; its fields follow.
func appendChoice(b []byte, index uint64, fields int) []byte {
	return appendArray(appendUint(appendArray(b, 2), index), fields)
}

// A decoder reads CBOR without copying. Its first error sticks, and every later
// read returns a zero value, so callers check once at the end.
type decoder struct {
	rest []byte
	err  error
}

var errTruncated = errors.New("data ends early")

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = err
	}
	d.rest = nil
}

func (d *decoder) take(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.fail(errTruncated)
		return nil
	}
	b := d.rest[:n:n]
	d.rest = d.rest[n:]
	return b
}

// accept consumes the next byte if it is b.
func (d *decoder) accept(b byte) bool {
	if len(d.rest) == 0 || d.rest[0] != b {
		return false
	}
	d.rest = d.rest[1:]
	return true
}

func (d *decoder) head() (major byte, n uint64, indefinite bool) {
	b := d.take(1)
	if b == nil {
		return 0, 0, false
	}
	major, info := b[0]>>5, b[0]&31
	switch {
	case info < 24:
		n = uint64(info)
	case info < 28:
		for _, c := range d.take(1 << (info - 24)) {
			n = n<<8 | uint64(c)
		}
	case info == 31 && (major == majorArray || major == majorMap):
		indefinite = true
	default:
		d.fail(fmt.Errorf("unsupported CBOR head %#02x", b[0]))
	}
	return major, n, indefinite
}

func (d *decoder) expect(want byte) (n uint64, indefinite bool) {
	major, n, indefinite := d.head()
	if d.err == nil && major != want {
		d.fail(fmt.Errorf("found CBOR type %d where type %d belongs", major, want))
	}
	if d.err != nil {
		return 0, false
	}
	return n, indefinite
}

func (d *decoder) uint() uint64 {
	n, _ := d.expect(majorUint)
	return n
}

func (d *decoder) bytes() []byte {
	n, _ := d.expect(majorBytes)
	return d.take(n)
}

// fixed reads a byte string of exactly n bytes. It returns n bytes even after
// an error, so that the result can be converted to an array.
func (d *decoder) fixed(n int) []byte {
	b := d.bytes()
	if len(b) != n {
		d.fail(fmt.Errorf("found %d bytes where %d belong", len(b), n))
		return make([]byte, n)
	}
	return b
}

func (d *decoder) bool() bool {
	if d.accept(cborTrue) {
		return true
	}
	if !d.accept(cborFalse) {
		d.fail(errors.New("expected true or false"))
	}
	return false
}

// raw returns the next item as it was encoded.
func (d *decoder) raw() []byte {
	start := d.rest
	d.skip(0)
	if d.err != nil {
		return nil
	}
	return start[:len(start)-len(d.rest)]
}

func (d *decoder) skip(depth int) {
	if depth > maxSkipDepth {
		d.fail(errors.New("nested too deeply"))
		return
	}
	major, n, indefinite := d.head()
	switch major {
	case majorBytes, majorText:
		d.take(n)
	case majorTag:
		d.skip(depth + 1)
	case majorArray, majorMap:
		for l := (list{d, n, indefinite}); l.more(); {
			d.skip(depth + 1)
			if major == majorMap {
				d.skip(depth + 1)
			}
		}
	}
}

// A list is a position within an array or map.
type list struct {
	d          *decoder
	left       uint64
	indefinite bool
}

func (d *decoder) array() list {
	n, indefinite := d.expect(majorArray)
	return list{d, n, indefinite}
}

func (d *decoder) pairs() list {
	n, indefinite := d.expect(majorMap)
	return list{d, n, indefinite}
}

// choice reads a variant's index and opens its fields.
func (d *decoder) choice() (uint64, list) {
	if n, indefinite := d.expect(majorArray); n != 2 || indefinite {
		d.fail(errors.New("a choice must be an array of two"))
	}
	return d.uint(), d.array()
}

// more reports whether another item follows, which the caller must then read.
func (l *list) more() bool {
	switch {
	case l.d.err != nil:
		return false
	case l.indefinite:
		l.indefinite = !l.d.accept(cborBreak)
		return l.indefinite
	case l.left == 0:
		return false
	}
	l.left--
	return true
}

// next positions the decoder at a field that must be there.
func (l *list) next() *decoder {
	if !l.more() {
		l.d.fail(errors.New("a field is missing"))
	}
	return l.d
}

// optional reports whether the next field is there and not null.
func (l *list) optional() bool { return l.more() && !l.d.accept(cborNull) }

// end skips the fields that a later version of Ockam may have added.
func (l *list) end() {
	for l.more() {
		l.d.skip(0)
	}
}

// decode runs read over an object of bounded size. Like Ockam, it ignores
// whatever follows the first item.
func decode(b []byte, read func(*decoder)) error {
	if len(b) > MaxObjectSize {
		return fmt.Errorf("%d bytes is over the limit of %d", len(b), MaxObjectSize)
	}
	d := decoder{rest: b}
	read(&d)
	return d.err
}
