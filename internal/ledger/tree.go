package ledger

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"math/bits"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/store"
)

// An edge is the right-hand edge of an RFC 6962 tree: the root of one complete
// subtree for each bit set in its size. It is all that growing the tree takes.
type edge struct {
	size  int64
	roots [63]tlog.Hash // by level
}

// add appends a leaf. It returns the hashes to store with it: its own, then those
// of the subtrees that it completes.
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
	for end := size; end > 0; end &= end - 1 {
		level := bits.TrailingZeros64(uint64(end))
		rows, err := r.Range(ctx, end-1, end)
		if err != nil {
			return e, err
		}
		if len(rows[0].Hashes) != (level+1)*tlog.HashSize {
			return e, fmt.Errorf("the hashes of entry %d are damaged", end-1)
		}
		e.roots[level] = tlog.Hash(rows[0].Hashes[level*tlog.HashSize:])
	}
	return e, nil
}

// A Signer signs a log's checkpoints, in the C2SP format.
type Signer struct {
	note.Verifier
	key         crypto.Signer
	verifierKey string
}

// NewSigner returns the signer of the log named origin.
func NewSigner(origin string, key crypto.Signer) (*Signer, error) {
	public, ok := key.Public().(ed25519.PublicKey)
	if !ok {
		return nil, errors.New("the log's key must be an Ed25519 key")
	}
	verifierKey, err := note.NewEd25519VerifierKey(origin, public)
	if err != nil {
		return nil, err
	}
	verifier, err := note.NewVerifier(verifierKey)
	return &Signer{verifier, key, verifierKey}, err
}

// VerifierKey returns what an auditor needs to check the log.
func (s *Signer) VerifierKey() string { return s.verifierKey }

// Sign implements [note.Signer].
func (s *Signer) Sign(message []byte) ([]byte, error) {
	return s.key.Sign(rand.Reader, message, crypto.Hash(0))
}

func (s *Signer) checkpoint(tree tlog.Tree) ([]byte, error) {
	return note.Sign(&note.Note{Text: fmt.Sprintf("%s\n%d\n%s\n", s.Name(), tree.N, tree.Hash)}, s)
}

// OpenCheckpoint verifies a checkpoint and returns the tree that it commits to.
func OpenCheckpoint(checkpoint []byte, verifier note.Verifier) (tlog.Tree, error) {
	n, err := note.Open(checkpoint, note.VerifierList(verifier))
	if err != nil {
		return tlog.Tree{}, errors.New("the checkpoint was not signed by this key, or has been changed")
	}
	if lines := strings.Split(n.Text, "\n"); len(lines) >= 4 && lines[0] == verifier.Name() {
		size, err := strconv.ParseInt(lines[1], 10, 64)
		root, _ := base64.StdEncoding.Strict().DecodeString(lines[2])
		if err == nil && size >= 0 && len(root) == tlog.HashSize {
			return tlog.Tree{N: size, Hash: tlog.Hash(root)}, nil
		}
	}
	return tlog.Tree{}, errors.New("the signed note is not a checkpoint of this log")
}
