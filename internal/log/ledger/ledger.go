// Package ledger is the log: an RFC 6962 Merkle tree of entries, from which all
// of the server's state is derived.
//
// One goroutine, the sequencer, writes. It takes the log's head, applies whatever
// others wrote since it last looked, and then runs each waiting caller's function
// in turn. A function therefore sees exactly the state that the entries before
// its own have made, and its caller hears nothing until those entries are on
// disk. Callers that arrive during a commit share the next one.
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

// A Machine is the state that entries derive. The sequencer alone calls it.
type Machine interface {
	// Restore replaces the state with that which the retained entries make.
	Restore(retained []*entry.Entry) error
	// Apply takes in the next entry, which may yet fail to commit. If it does
	// fail, and Apply had asked to retain it, Restore is called before anything else.
	Apply(*entry.Entry) (entry.Retention, error)
	// Follow is Apply for a durable entry that another process has written.
	Follow(*entry.Entry) error
	// Stamp writes the hashes of the active policy into a new entry.
	Stamp(*entry.Entry)
	// Committed says that all that was applied is durable. It must not block.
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
	leaf      []byte    // of its last entry
	confirmed time.Time // when it was last known to be the whole log
	open      []Brief   // of the durable entries that are in no block of the index
	fault     error     // of the last commit

	sequencer
}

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
		store: c.Store, machine: c.Machine, now: c.Now, log: c.Log, getArchive: c.GetArchive,
		queue: make(chan *op, maxQueue), wake: make(chan struct{}, 1),
		stop: make(chan struct{}), done: make(chan struct{}),
	}
	l.observer = c.Observer
	l.SetSigner(c.Signer)
	if err := l.checkStored(ctx); err != nil {
		return nil, fmt.Errorf("the log does not match the last checkpoint that this server signed (%w): restore the database from a backup, or if the log's key was rotated on another node, copy its keys", err)
	}
	if err := l.follow(ctx); err != nil {
		return nil, err
	}
	l.setDeadline()
	go l.run()
	if c.Store.Shared() {
		go l.poll() //nolint:gosec // it outlasts the call that opens the ledger
	}
	return l, nil
}

// checkStored keeps the server from signing a tree that contradicts one that it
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
	l.keepHead(&signedHead{Head: checkpoint.Head{string(signedNote), l.Signer().Successions}, size: signed.N})
	return nil
}

// Append runs build on the sequencer, and returns once the entries that it added
// are durable. Those are committed even if build returns an error, which is then
// Append's. Any other error means that they may or may not be in the log.
func (l *Ledger) Append(ctx context.Context, build func(*entry.Batch) error) error {
	if l.Unconfirmed() > StaleAfter {
		return errStale // the sequencer is likely stuck, and nobody should wait for it
	}
	return l.await(ctx, build)
}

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
	if o.taken.CompareAndSwap(false, true) {
		return err
	}
	<-o.done
	return o.err
}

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

// AppendLater adds an entry that changes no state and that nothing waits for. It
// outlasts a failed commit, but not a crash.
func (l *Ledger) AppendLater(e *entry.Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.later) >= maxLater {
		l.log.Error("the log is failing, and an entry was dropped", "type", e.Type, "request", e.Request)
		return
	}
	if l.later = append(l.later, e); len(l.later) == 1 {
		select {
		case l.wake <- struct{}{}:
		default:
		}
	}
}

// Sync returns once every entry given to l, and every one that others wrote, is
// durable and applied.
func (l *Ledger) Sync(ctx context.Context) error {
	return l.Append(ctx, nil)
}

// Signer returns that of the log's present key.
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
