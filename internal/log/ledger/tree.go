package ledger

import (
	"context"
	"fmt"
	"math/bits"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/log/store"
)

// An edge is the right-hand edge of an RFC 6962 tree: the root of one complete
// subtree for each bit set in the tree's size. The edge is all that growing the tree takes.
type edge struct {
	size  int64
	roots [63]tlog.Hash // by level
}

// add appends a leaf. It returns the hashes to store with the leaf: the leaf's own hash, then
// the hashes of the subtrees that the leaf completes.
func (e *edge) add(stored []byte, hash tlog.Hash) []byte {
	stored = append(stored, hash[:]...)
	level := 0
	for ; e.size>>level&1 == 1; level++ {
		hash = tlog.NodeHash(e.roots[level], hash)
		stored = append(stored, hash[:]...)
	}
	e.roots[level] = hash
	e.size++
	return stored
}

// ReadHashes serves tlog.TreeHash, which asks only for hashes on the edge.
func (e *edge) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(indexes))
	for i, index := range indexes {
		level, _ := tlog.SplitStoredHashIndex(index)
		hashes[i] = e.roots[level]
	}
	return hashes, nil
}

func (e *edge) tree() tlog.Tree {
	root, _ := tlog.TreeHash(e.size, e) // ReadHashes cannot fail
	return tlog.Tree{N: e.size, Hash: root}
}

// loadEdge reads the edge of the tree of the first size entries.
func loadEdge(ctx context.Context, r store.Reader, size int64) (edge, error) {
	e := edge{size: size}
	var lasts []int64
	for end := size; end > 0; end &= end - 1 {
		lasts = append(lasts, end-1)
	}
	stored, err := r.Hashes(ctx, lasts...)
	if err != nil {
		return e, err
	}
	for end := size; end > 0; end &= end - 1 {
		level := bits.TrailingZeros64(uint64(end))
		hashes := stored[end-1]
		if len(hashes) != (level+1)*tlog.HashSize {
			return e, fmt.Errorf("the hashes of entry %d are damaged", end-1)
		}
		e.roots[level] = tlog.Hash(hashes[level*tlog.HashSize:])
	}
	return e, nil
}
