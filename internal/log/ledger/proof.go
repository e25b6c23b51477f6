package ledger

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// checkpointEvery bounds how often those who only ask can have the log's key sign.
const checkpointEvery = time.Second

// maxSigningWait is far less than a sidecar waits for its challenge. The signing goes on after the wait,
// in case the key service is only slow.
const maxSigningWait = 2 * time.Second

// signedHead is the last checkpoint that was signed and kept.
type signedHead struct {
	checkpoint.Head
	size int64
	made time.Time // on this machine's own clock
}

// Checkpoint signs and keeps a checkpoint of the durable entries. Signing is
// apart from committing, so that no request waits for the log's key.
func (l *Ledger) Checkpoint(ctx context.Context) (checkpoint.Head, int64, error) {
	l.signing.Lock()
	defer l.signing.Unlock()
	return l.sign(ctx)
}

func (l *Ledger) sign(ctx context.Context) (checkpoint.Head, int64, error) {
	l.urged.Store(false)
	l.mu.Lock()
	tree := l.durable.tree()
	l.mu.Unlock()
	signer := l.Signer()
	signedNote, err := signer.Checkpoint(tree)
	if err == nil {
		err = l.store.SaveCheckpoint(ctx, tree.N, signedNote)
	}
	if err != nil {
		if l.observer != nil && ctx.Err() == nil {
			l.observer.CheckpointFailed()
		}
		return checkpoint.Head{}, 0, err
	}

	h := &signedHead{
		Head: checkpoint.Head{Checkpoint: string(signedNote), Successions: signer.Successions},
		size: tree.N,
		made: time.Now(),
	}
	l.keepHead(h)
	return h.Head, h.size, nil
}

// keepHead makes h the last checkpoint, but never goes back to a smaller tree.
func (l *Ledger) keepHead(h *signedHead) {
	for {
		old := l.head.Load()
		if old != nil && old.size > h.size {
			return
		}
		if l.head.CompareAndSwap(old, h) {
			return
		}
	}
}

// Urge has the next [Ledger.Recent] cover all that is durable now.
func (l *Ledger) Urge() { l.urged.Store(true) }

// Recent returns a checkpoint for a witness that has seen a checkpoint of some size, perhaps from another node.
// The result is about a second old at most, unless the log's key or the disk is failing. Such a failure must
// not stop an admission.
func (l *Ledger) Recent(ctx context.Context, seen int64) (checkpoint.Head, int64, error) {
	h := l.head.Load()
	if l.store.Shared() && (h == nil || h.size < seen) {
		// Each checkpoint is kept before it is handed out. Without the last checkpoint that any node kept,
		// this node would seem to have rolled back.
		if err := l.checkStored(ctx); err != nil {
			return checkpoint.Head{}, 0, err
		}
		h = l.head.Load()
	}
	if h == nil {
		return l.Checkpoint(ctx)
	}

	due := h.size < l.Size() && (l.urged.Load() || time.Since(h.made) > checkpointEvery)
	if due && l.signing.TryLock() {
		done := make(chan struct{})
		go func(last *signedHead) {
			defer close(done)
			defer l.signing.Unlock()
			if _, _, err := l.sign(context.WithoutCancel(ctx)); err != nil {
				l.keepHead(&signedHead{Head: last.Head, size: last.size, made: time.Now()})
			}
		}(h)
		select {
		case <-done:
		case <-time.After(maxSigningWait):
		}
		h = l.head.Load()
	}
	return h.Head, h.size, nil
}

// A hashCache has hashes of the tree that were asked for lately. Each admission needs a proof, and
// the proofs of the same minute share most of their hashes.
type hashCache struct {
	mu     sync.Mutex
	hashes map[int64]tlog.Hash
}

const maxCachedHashes = 1 << 15

// reader serves tlog from the hashes that are stored with each entry.
func (c *hashCache) reader(ctx context.Context, r store.Reader) tlog.HashReaderFunc {
	return func(indexes []int64) ([]tlog.Hash, error) {
		hashes := make([]tlog.Hash, len(indexes))
		missing := map[int]int64{} // for each place in indexes, the entry with which that hash is stored
		c.mu.Lock()
		for i, index := range indexes {
			hash, known := c.hashes[index]
			hashes[i] = hash
			if !known {
				level, n := tlog.SplitStoredHashIndex(index)
				missing[i] = (n+1)<<level - 1
			}
		}
		c.mu.Unlock()
		if len(missing) == 0 {
			return hashes, nil
		}

		stored, err := r.Hashes(ctx, slices.Collect(maps.Values(missing))...)
		if err != nil {
			return nil, err
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.hashes == nil || len(c.hashes) > maxCachedHashes {
			c.hashes = map[int64]tlog.Hash{}
		}
		for i, last := range missing {
			level, _ := tlog.SplitStoredHashIndex(indexes[i])
			if len(stored[last]) < (level+1)*tlog.HashSize {
				return nil, fmt.Errorf("the hashes of entry %d are damaged", last)
			}
			hashes[i] = tlog.Hash(stored[last][level*tlog.HashSize:])
			c.hashes[indexes[i]] = hashes[i]
		}
		return hashes, nil
	}
}

// TreeAt returns the tree of the first size entries.
func (l *Ledger) TreeAt(ctx context.Context, size int64) (tlog.Tree, error) {
	e, err := loadEdge(ctx, l.store.Committed(), max(size, 0))
	return e.tree(), err
}

// Consistency proves that the first size entries extend the first old entries. The proof is empty if they cannot.
func (l *Ledger) Consistency(ctx context.Context, old, size int64) (tlog.TreeProof, error) {
	if old <= 0 || old >= size {
		return nil, nil
	}
	return tlog.ProveTree(size, old, l.hashes.reader(ctx, l.store.Committed()))
}

// A Proof shows that an entry is in a log, by RFC 6962's audit path.
type Proof struct {
	Index   int64            `json:"index"`
	Entry   string           `json:"entry"` // the leaf, byte for byte
	Records []entry.Record   `json:"records,omitempty"`
	Path    tlog.RecordProof `json:"path"`
	checkpoint.Head
}

// Prove returns the proof of an entry.
func (l *Ledger) Prove(ctx context.Context, index int64) (*Proof, error) {
	head, size, err := l.Checkpoint(ctx)
	if err != nil {
		return nil, err
	}
	if index < 0 || index >= size {
		return nil, NoEntry(index)
	}
	p := &Proof{Index: index, Head: head}
	if p.Path, err = tlog.ProveRecord(size, index, l.hashes.reader(ctx, l.store.Committed())); err != nil {
		return nil, err
	}
	return p, l.Scan(ctx, index, index+1, true, func(s *Stored) error {
		p.Entry = string(s.Body)
		p.Records = s.Records
		return nil
	})
}

// Verify checks the proof, and returns its entry.
func (p *Proof) Verify(verifierKey string) (*entry.Entry, *Report, error) {
	tree, err := p.Open(verifierKey)
	if err != nil {
		return nil, nil, err
	}
	s := &Stored{Index: p.Index, Body: []byte(p.Entry), Records: p.Records}
	inRange := p.Index >= 0 && p.Index < tree.N
	if !inRange || tlog.CheckRecord(p.Path, tree.N, tree.Hash, p.Index, tlog.RecordHash(s.Body)) != nil {
		return nil, nil, fmt.Errorf("this is not entry %d of the log that the checkpoint commits to", p.Index)
	}

	report := newReport(verifierKey, tree)
	report.First = p.Index
	report.Entries = 1
	e, err := s.Decode()
	if err == nil {
		err = report.checkRecords(s, linksOf(e))
	}
	return e, report, err
}
