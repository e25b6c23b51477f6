package protocol

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"io"
	"math"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/base/vault"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/quota"
)

const (
	// MaxJudgedBody is the size limit of a body that a rule reads.
	MaxJudgedBody = 1 << 20
	// smallBody is the size up to which a body of known length is read before the
	// decision, so that the request's entry has the body's hash and a refusal precedes any forwarding.
	smallBody = 64 << 10
	// bodyTimeout bounds the wait for a body that is read before the decision.
	bodyTimeout = 30 * time.Second
)

// A Body is a request's body on its way to the tool. It hashes what passes, and
// breaks off before a method override or the end of a secret can.
type Body struct {
	deadline func(time.Time) error
	length   int64       // -1 if unknown
	done     atomic.Bool // all of the body has been read

	memory  *quota.Share
	charged atomic.Int64 // the bytes charged to memory; negative once they are released

	detector *vault.Detector
	// What has been found so far, and whether the tool takes private keys.
	hasSecret, hasKey, keysAllowed atomic.Bool

	mu      sync.Mutex // held while reading
	found   vault.Finding
	tail    []byte
	source  io.Reader
	finders []finder
	sum     hash.Hash
	size    int64
	err     error
	broken  error // what err was at Finish

	// Once Open has been called, these no longer change.
	opened  bool
	whole   []byte
	hash    string
	refusal *problem.Problem
}

func newBody(w http.ResponseWriter, r *http.Request, finders []finder) *Body {
	b := &Body{
		deadline: http.NewResponseController(w).SetReadDeadline,
		length:   r.ContentLength,
		source:   r.Body,
		finders:  finders,
	}
	b.done.Store(r.ContentLength == 0)
	return b
}

func (b *Body) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err != nil {
		return 0, b.err
	}

	n, err := b.source.Read(p)
	if slices.ContainsFunc(b.finders, func(f finder) bool { return f.find(p[:n]) }) {
		n, err = 0, overrideRefusal()
	}
	b.tail = b.detector.Next(b.tail, p[:n], &b.found)
	b.publish()
	if b.opened && b.leak() != nil {
		n, err = 0, b.leak()
	}

	if b.sum == nil {
		b.sum = sha256.New()
	}
	b.sum.Write(p[:n])
	b.size += int64(n)
	b.err = err
	if err == io.EOF || b.size == b.length {
		b.done.Store(true)
	}
	return n, err
}

// search looks for secrets in s, and counts what it finds as part of the body.
func (b *Body) search(s string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.detector.Find([]byte(s), &b.found)
	b.publish()
}

// publish makes what has been found readable without the lock, which a waiting Read may hold.
func (b *Body) publish() {
	b.hasSecret.Store(b.found.Secret)
	b.hasKey.Store(b.found.PrivateKey)
}

// leak returns the refusal of a request that has been found to carry a secret, or nil.
func (b *Body) leak() *problem.Problem {
	return leak(vault.Finding{Secret: b.hasSecret.Load(), PrivateKey: b.hasKey.Load()}, b.keysAllowed.Load())
}

// buffer returns the whole body, and a refusal if the body may not be sent.
func (b *Body) buffer() ([]byte, *problem.Problem) {
	whole, refusal := b.readAll()
	return whole, cmp.Or(refusal, b.leak())
}

// readAll reads the whole body, if that has not been tried.
func (b *Body) readAll() ([]byte, *problem.Problem) {
	tooLarge := func() *problem.Problem {
		return problem.New(problem.TooLarge,
			"this request must be read whole to be judged, and its body is over the limit of %d bytes", MaxJudgedBody).
			Try("send a smaller body")
	}
	switch {
	case b.length == 0 || b.whole != nil || b.refusal != nil:
		return b.whole, b.refusal
	case b.length > MaxJudgedBody:
		return nil, tooLarge()
	case b.opened:
		return nil, problem.New(problem.Unavailable,
			"a new rule reads the arguments of this request, whose body had already been passed on").
			Try("send it again")
	}

	_ = b.deadline(time.Now().Add(bodyTimeout)) // every real connection has deadlines
	buf, err := b.fill()
	switch {
	case problem.Is(err, problem.BadRequest), problem.Is(err, problem.RateLimited),
		problem.Is(err, problem.Unavailable):
		b.refusal = problem.From(err)
	case err != nil:
		b.refusal = bad("the body was malformed, broke off, or took over %v", bodyTimeout).Try("send it again")
	case len(buf) > MaxJudgedBody:
		b.refusal = tooLarge()
	default:
		_ = b.deadline(time.Time{})
		b.whole = buf
		b.hash = hex.EncodeToString(b.sum.Sum(nil))
	}
	return b.whole, b.refusal
}

// fill reads until the body ends or is over the limit. Each buffer is charged to memory before it is made.
func (b *Body) fill() (buf []byte, err error) {
	for err == nil && len(buf) <= MaxJudgedBody {
		if len(buf) == cap(buf) {
			size := min(max(2*len(buf), 4<<10), MaxJudgedBody+1)
			if b.length > int64(len(buf)) {
				size = int(b.length) + 1 // with room to meet the end
			}
			if refusal := b.charge(int64(size - len(buf))); refusal != nil {
				return nil, refusal
			}
			buf = append(make([]byte, 0, size), buf...)
		}
		var n int
		n, err = b.Read(buf[len(buf):cap(buf)])
		buf = buf[:len(buf)+n]
	}
	if err == io.EOF {
		err = nil
	}
	return buf, err
}

func (b *Body) charge(n int64) *problem.Problem {
	if refusal := b.memory.Take(n); refusal != nil {
		return refusal
	}
	total := b.charged.Add(n)
	if total < 0 { // a request that was being decided again has ended meanwhile
		b.memory.Give(n)
	}
	return nil
}

// Release gives back the memory that the body was charged. Call it when the request is over.
func (b *Body) Release() {
	if n := b.charged.Swap(math.MinInt64); n > 0 {
		b.memory.Give(n)
	}
}

// Open returns what to forward and its length, which is -1 if unknown. The
// reader is nil if there is no body.
func (b *Body) Open() (io.Reader, int64) {
	b.opened = true
	switch {
	case b.length == 0 || b.whole != nil && len(b.whole) == 0:
		return nil, 0
	case b.whole != nil:
		return bytes.NewReader(b.whole), int64(len(b.whole))
	}
	return b, b.length
}

// Done reports whether the agent has sent all of the body.
func (b *Body) Done() bool { return b.done.Load() }

// Abort releases a Read that is waiting for the agent.
func (b *Body) Abort() {
	if !b.Done() {
		_ = b.deadline(time.Unix(1, 0)) // this fails only if the agent is gone
	}
}

// Finish stops whoever may still be reading, as a handler must before it returns.
// It returns how much was read, and the hash if that was all.
func (b *Body) Finish() (size int64, sum string) {
	b.Abort()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.broken = b.err
	b.err = http.ErrBodyReadAfterClose
	if b.Done() && b.size > 0 {
		sum = hex.EncodeToString(b.sum.Sum(nil))
	}
	return b.size, sum
}

// Err returns what ended the reading of the body, if anything. Call it after Finish.
func (b *Body) Err() error { return b.broken }
