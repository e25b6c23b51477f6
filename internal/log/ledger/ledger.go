// Package ledger is the log: an RFC 6962 Merkle tree of entries, from which all
// of the server's state is derived.
//
// One goroutine, the sequencer, writes. It locks the log's head, applies whatever
// other nodes wrote since it last looked, and then runs each waiting caller's function
// in turn. A function therefore sees exactly the state that the entries before
// its own have made, and its caller hears nothing until those entries are on
// disk. Callers that arrive during a commit share the next commit.
//
// Start at [Ledger.Append], and then read sequencer.go, which writes, and follow.go, which
// catches up with other nodes. The other files read the log: proofs, the index, exports and archives.
package ledger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// A Machine is the state that entries derive. The sequencer alone calls the Machine.
type Machine interface {
	// Restore replaces the state with the state that the retained entries make.
	Restore(retained []*entry.Entry) error
	// Apply takes in the next entry, which may yet fail to commit. If the commit does
	// fail, and Apply had asked to retain the entry, Restore is called before anything else.
	Apply(*entry.Entry) (entry.Retention, error)
	// Follow is Apply for a durable entry that another process has written.
	Follow(*entry.Entry) error
	// Stamp writes the hashes of the active policy into a new entry.
	Stamp(*entry.Entry)
	// Committed says that all that was applied is durable. Committed must not block.
	Committed()
}

const (
	maxQueue = 8192
	maxBatch = 1024
	// maxWait is how long a caller waits for its turn before giving up.
	maxWait = 5 * time.Second

	// An entry that nobody waits for is held this long, in the hope of sharing a commit.
	laterDelay = 50 * time.Millisecond
	maxLater   = 1 << 16
)

var (
	errBusy   = errors.New("the log is not keeping up")
	errClosed = errors.New("the log is closed")
)

// A Ledger is an open log.
type Ledger struct {
	store   *store.Store
	machine Machine
	signer  atomic.Pointer[checkpoint.Signer]
	now     func() time.Time
	log     *slog.Logger

	getArchive func(context.Context, string) ([]byte, error)

	observer Observer // or nil

	signing sync.Mutex
	head    atomic.Pointer[signedHead]
	hashes  hashCache
	urged   atomic.Bool

	// tooLong is closed a little over maxWait from now. A timer for each caller would cost more.
	tooLong atomic.Pointer[chan struct{}]

	queue chan *op
	wake  chan struct{}
	stop  chan struct{}
	done  chan struct{}

	mu        sync.Mutex
	later     []*entry.Entry
	durable   edge
	leaf      []byte    // the hash of the last durable entry
	confirmed time.Time // when durable was last known to be the whole log
	open      []Brief   // of the durable entries that are in no block of the index yet
	fault     error     // of the last commit

	sequencer
}

// An op is one caller's wait for its turn.
type op struct {
	build func(*entry.Batch) error // nil if the caller only wants the ledger caught up
	taken atomic.Bool              // by the sequencer, or by a caller that gave up
	err   error
	done  chan struct{}
}

// Config is what a Ledger works with.
type Config struct {
	Store   *store.Store
	Machine Machine
	Signer  *checkpoint.Signer
	Now     func() time.Time
	Log     *slog.Logger
	// GetArchive reads a file of old entries.
	GetArchive func(ctx context.Context, location string) ([]byte, error)
	// Observer may be nil.
	Observer Observer
}

// Open restores the machine from the log, and starts the sequencer.
func Open(ctx context.Context, c Config) (*Ledger, error) {
	l := &Ledger{
		store:      c.Store,
		machine:    c.Machine,
		now:        c.Now,
		log:        c.Log,
		getArchive: c.GetArchive,
		observer:   c.Observer,
		queue:      make(chan *op, maxQueue),
		wake:       make(chan struct{}, 1),
		stop:       make(chan struct{}),
		done:       make(chan struct{}),
	}
	l.SetSigner(c.Signer)

	if err := l.checkStored(ctx); err != nil {
		return nil, fmt.Errorf("the log does not match the last checkpoint that this server signed (%w): "+
			"restore the database from a backup, or if the log's key was rotated on another node, copy its keys", err)
	}
	if err := l.follow(ctx); err != nil {
		return nil, err
	}

	l.setDeadline()
	go l.run()
	if c.Store.Shared() {
		go l.poll() //nolint:gosec // polling outlasts the call that opens the ledger
	}
	return l, nil
}

// checkStored keeps the server from signing a tree that contradicts a tree that it
// signed before, as it would after damage to the database.
func (l *Ledger) checkStored(ctx context.Context) error {
	signedNote, err := l.store.Checkpoint(ctx)
	if err != nil || signedNote == nil {
		return err
	}
	first, err := checkpoint.NewVerifier(l.Signer().FirstKey())
	if err != nil {
		return err
	}
	signed, err := checkpoint.Open(signedNote, first, l.Signer().Successions...)
	if err != nil {
		return err
	}
	stored, err := loadEdge(ctx, l.store.Committed(), signed.N)
	if err != nil || stored.tree() != signed {
		return cmp.Or(err, errors.New("the roots differ"))
	}
	head := checkpoint.Head{Checkpoint: string(signedNote), Successions: l.Signer().Successions}
	l.keepHead(&signedHead{Head: head, size: signed.N})
	return nil
}

// Append runs build on the sequencer, and returns once the entries that build added
// are durable. Those entries are committed even if build returns an error, which Append
// then returns. Any other error means that the entries may or may not be in the log.
func (l *Ledger) Append(ctx context.Context, build func(*entry.Batch) error) error {
	if l.Unconfirmed() > StaleAfter {
		return errStale // the sequencer is likely stuck, and nobody should wait for it
	}
	return l.await(ctx, build)
}

// await queues build for the sequencer, and waits for its turn to end.
func (l *Ledger) await(ctx context.Context, build func(*entry.Batch) error) error {
	o := &op{build: build, done: make(chan struct{})}
	select {
	case l.queue <- o:
	default:
		return errBusy
	}

	var err error
	select {
	case <-o.done:
		return o.err
	case <-ctx.Done():
		err = context.Cause(ctx)
	case <-*l.tooLong.Load():
		err = errBusy
	case <-l.done:
		err = errClosed
	}

	// The caller can give up only if the sequencer has not taken the op.
	gaveUp := o.taken.CompareAndSwap(false, true)
	if gaveUp {
		return err
	}
	<-o.done
	return o.err
}

// setDeadline renews tooLong, and goes on doing so until the ledger is closed.
func (l *Ledger) setDeadline() {
	deadline := make(chan struct{})
	l.tooLong.Store(&deadline)
	time.AfterFunc(maxWait+maxWait/10, func() { close(deadline) })
	select {
	case <-l.done:
	default:
		time.AfterFunc(maxWait/10, l.setDeadline)
	}
}

// AppendLater adds an entry that changes no state and that nothing waits for. The entry
// outlasts a failed commit, but not a crash.
func (l *Ledger) AppendLater(e *entry.Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.later) >= maxLater {
		l.log.Error("the log is failing, and an entry was dropped", "type", e.Type, "request", e.Request)
		return
	}
	l.later = append(l.later, e)
	if len(l.later) == 1 {
		select {
		case l.wake <- struct{}{}:
		default:
		}
	}
}

// Sync returns once every entry given to l, and every entry that other nodes wrote, is
// durable and applied.
func (l *Ledger) Sync(ctx context.Context) error {
	return l.Append(ctx, nil)
}

// Signer returns the signer for the log's present key.
func (l *Ledger) Signer() *checkpoint.Signer { return l.signer.Load() }

// SetSigner has a successor sign from now on.
func (l *Ledger) SetSigner(s *checkpoint.Signer) { l.signer.Store(s) }

// Size returns the number of durable entries.
func (l *Ledger) Size() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.durable.size
}

// Fault returns the error of the last commit, or nil if it succeeded.
func (l *Ledger) Fault() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.fault
}

// Close writes what is waiting and stops the sequencer.
func (l *Ledger) Close() error {
	close(l.stop)
	<-l.done
	_, _, err := l.Checkpoint(context.Background())
	return errors.Join(l.Fault(), err)
}
