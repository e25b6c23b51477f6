package ledger

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// This file checks a log in a database that no ledger has open.

// storedPage keeps each query short, however long the log is.
const storedPage = 4096

// VerifyStored computes the tree from every entry that r has, and holds the stored hashes, the records, the head
// and the last checkpoint to that tree. Of an entry that is only in an archive, it takes the stored hash.
func VerifyStored(ctx context.Context, r store.Reader, signer *checkpoint.Signer) (tlog.Tree, error) {
	head, err := r.Head(ctx)
	if err != nil {
		return tlog.Tree{}, err
	}
	archived, err := r.Archived(ctx)
	if err != nil {
		return tlog.Tree{}, err
	}

	var e edge
	var hashes []byte
	for e.size < head.Size {
		from, to := e.size, min(e.size+storedPage, head.Size)
		err := r.EachLeaf(ctx, from, to, func(row store.Row) error {
			leaf := tlog.RecordHash(row.Body)
			if row.Body == nil && row.Index < archived {
				copy(leaf[:], row.Hashes)
			}
			if row.Index != e.size {
				return fmt.Errorf("entry %d is missing", e.size)
			}
			hashes = e.add(hashes[:0], leaf)
			if !bytes.Equal(hashes, row.Hashes) {
				return fmt.Errorf("entry %d is damaged", row.Index)
			}
			return nil
		})
		if err != nil || e.size != to {
			return tlog.Tree{}, cmp.Or(err, fmt.Errorf("entry %d is missing", e.size))
		}

		err = r.EachRecord(ctx, from, to, func(record entry.Record) error {
			if codec.Hash(record.Data) != record.Hash {
				return fmt.Errorf("a record of entry %d is damaged", record.Entry)
			}
			return nil
		})
		if err != nil {
			return tlog.Tree{}, err
		}
	}
	if head.Size == 0 || !bytes.Equal(hashes[:tlog.HashSize], head.Leaf) {
		return tlog.Tree{}, errors.New("the log is empty, or its head is not its last entry")
	}
	return e.tree(), matchCheckpoint(ctx, r, signer)
}

func matchCheckpoint(ctx context.Context, r store.Reader, signer *checkpoint.Signer) error {
	signedNote, err := r.KeptCheckpoint(ctx)
	if err != nil || signedNote == nil {
		return cmp.Or(err, errors.New("the log has no checkpoint"))
	}
	first, err := checkpoint.NewVerifier(signer.FirstKey())
	if err != nil {
		return err
	}
	signed, err := checkpoint.Open(signedNote, first, signer.Successions...)
	if err != nil {
		return err
	}
	if ok, err := Extends(ctx, r, signed); !ok {
		return cmp.Or(err, errors.New("the entries are not those that the last checkpoint signed"))
	}
	return nil
}

// Extends reports whether the log that r reads begins with a tree.
func Extends(ctx context.Context, r store.Reader, tree tlog.Tree) (bool, error) {
	head, err := r.Head(ctx)
	if err != nil || head.Size < tree.N {
		return false, err
	}
	e, err := loadEdge(ctx, r, tree.N)
	return err == nil && e.tree() == tree, err
}
