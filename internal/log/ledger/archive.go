package ledger

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// An archive file is lines of JSON under gzip: a header, then each entry as in the
// stream of an export. The file verifies by itself.

// archiveSize is the size of lines at which a file is closed. A reader holds a whole file in memory.
const archiveSize = 16 << 20

type archiveHeader struct {
	Format int   `json:"behalf_archive"`
	From   int64 `json:"from"`
	To     int64 `json:"to"`
	// Edge has the root of each complete subtree before From, smallest first.
	Edge []tlog.Hash `json:"edge"`
	// Proof shows that the checkpoint's tree extends the tree that ends at To.
	Proof tlog.TreeProof `json:"proof"`
	checkpoint.Head
}

// An Archiver moves old entries out of a database, whose server may be running.
type Archiver struct {
	Store *store.Store
	// Signer says what the log's keys are, and signs nothing.
	Signer *checkpoint.Signer
	Put    func(ctx context.Context, name string, content []byte) (location string, err error)
	Get    func(ctx context.Context, location string) ([]byte, error)
}

// Next archives one file of the entries from before a time, or returns nil if there are none. It
// removes nothing that it has not read back and verified.
func (a *Archiver) Next(ctx context.Context, before time.Time) (*store.Archive, error) {
	// Purging also finishes an earlier attempt.
	if err := a.Store.Purge(ctx); err != nil {
		return nil, err
	}
	header, content, err := a.pack(ctx, before)
	if err != nil || content == nil {
		return nil, err
	}
	if _, err := VerifyArchive(bytes.NewReader(content), a.Signer.FirstKey()); err != nil {
		return nil, fmt.Errorf("the database is damaged, so nothing more is archived: %w", err)
	}
	file := &store.Archive{From: header.From, To: header.To, Hash: codec.Hash(content)}
	name := fmt.Sprintf("%012d-%012d-%s.jsonl.gz", file.From, file.To-1, text.Short(file.Hash))
	if file.Location, err = a.Put(ctx, name, content); err != nil {
		return nil, err
	}
	if _, err := fetch(ctx, a.Get, file); err != nil {
		return nil, err
	}
	return file, a.Store.AddArchive(ctx, file)
}

// pack returns the next file, or no content if there is nothing to archive.
func (a *Archiver) pack(ctx context.Context, before time.Time) (_ *archiveHeader, content []byte, err error) {
	signedNote, err := a.Store.Checkpoint(ctx)
	if err != nil || signedNote == nil {
		return nil, nil, err
	}
	r := a.Store.Committed()
	h := &archiveHeader{
		Format: 1,
		Head:   checkpoint.Head{Checkpoint: string(signedNote), Successions: a.Signer.Successions},
	}
	tree, err := h.Open(a.Signer.FirstKey())
	if err != nil {
		return nil, nil, err
	}
	if h.From, err = r.Archived(ctx); err != nil {
		return nil, nil, err
	}

	var lines bytes.Buffer
	var read []Stored
	for h.To = h.From; h.To < tree.N && lines.Len() < archiveSize; h.To++ {
		if len(read) == 0 {
			if read, err = readPage(ctx, r, h.To, tree.N, true); err != nil {
				return nil, nil, err
			}
		}
		e, err := read[0].Decode()
		if err != nil {
			return nil, nil, err
		}
		if !e.Time.Before(before) {
			break
		}
		_ = read[0].write(&lines) // a write to a buffer cannot fail
		read = read[1:]
	}
	if h.To == h.From {
		return nil, nil, nil
	}

	left, err := loadEdge(ctx, r, h.From)
	if err != nil {
		return nil, nil, err
	}
	for level := range left.roots {
		if h.From>>level&1 == 1 {
			h.Edge = append(h.Edge, left.roots[level])
		}
	}
	if h.Proof, err = tlog.ProveTree(tree.N, h.To, new(hashCache).reader(ctx, r)); err != nil {
		return nil, nil, err
	}

	var packed bytes.Buffer
	z := gzip.NewWriter(&packed)
	err = writeLine(z, h)
	_, _ = lines.WriteTo(z) // Close reports any error
	err = errors.Join(err, z.Close())
	return h, packed.Bytes(), err
}

func fetch(ctx context.Context, get func(context.Context, string) ([]byte, error), a *store.Archive) ([]byte, error) {
	content, err := get(ctx, a.Location)
	if err == nil && codec.Hash(content) != a.Hash {
		err = errors.New("it is not the file that was written")
	}
	if err != nil {
		return nil, problem.New(problem.Unavailable,
			"entries %d to %d are archived at %s, which cannot be read: %v", a.From, a.To-1, a.Location, err).
			Try("put that file back, or let the server read it")
	}
	return content, nil
}

func (l *Ledger) scanArchive(ctx context.Context, a *store.Archive, from, to int64, yield func(*Stored) error) error {
	content, err := fetch(ctx, l.getArchive, a)
	if err != nil {
		return err
	}
	_, lines, err := openArchive(bytes.NewReader(content))
	if err != nil {
		return err
	}
	passed := errors.New("the range has been read")
	err = scanParts(lines, a.From, func(s *Stored) error {
		switch {
		case s.Index >= to:
			return passed
		case s.Index < from:
			return nil
		}
		return yield(s)
	})
	if errors.Is(err, passed) {
		return nil
	}
	return err
}

func openArchive(r io.Reader) (*archiveHeader, *bufio.Scanner, error) {
	z, err := gzip.NewReader(r)
	if err != nil {
		return nil, nil, errors.New("it is not an archive file")
	}
	lines := ScanLines(z)
	h := new(archiveHeader)
	decoded := lines.Scan() && codec.Unmarshal(lines.Bytes(), h) == nil
	if !decoded || h.Format != 1 || h.From < 0 || len(h.Edge) != bits.OnesCount64(uint64(h.From)) {
		return nil, nil, errors.New("it is not an archive file that this release can read")
	}
	return h, lines, nil
}

// scanParts reads what [Stored.write] wrote.
func scanParts(lines *bufio.Scanner, index int64, yield func(*Stored) error) error {
	var records []entry.Record
	for lines.Scan() {
		var p part
		err := codec.Unmarshal(lines.Bytes(), &p)
		switch {
		case err == nil && p.Record != nil && p.Record.Entry == index && len(records) < maxRecords:
			records = append(records, *p.Record)
		case err != nil || p.Entry == nil:
			return fmt.Errorf("the file is damaged at entry %d", index)
		default:
			if err := yield(&Stored{Index: index, Body: p.Entry, Records: records, leaf: p.Leaf}); err != nil {
				return err
			}
			index++
			records = nil
		}
	}
	return lines.Err()
}

// VerifyArchive checks that a file holds a range of the entries that its checkpoint commits to.
func VerifyArchive(r io.Reader, verifierKey string) (*Report, error) {
	h, lines, err := openArchive(r)
	if err != nil {
		return nil, err
	}
	tree, err := h.Open(verifierKey)
	if err != nil {
		return nil, err
	}

	report := newReport(verifierKey, tree)
	got := edge{size: h.From}
	for level := range got.roots {
		if h.From>>level&1 == 1 {
			got.roots[level] = h.Edge[0]
			h.Edge = h.Edge[1:]
		}
	}
	err = scanParts(lines, h.From, func(s *Stored) error {
		if s.Index >= min(h.To, tree.N) {
			return errors.New("the file has more entries than it says")
		}
		got.add(nil, tlog.RecordHash(s.Body))
		return report.check(s, nil)
	})
	if err != nil {
		return nil, err
	}

	if got.size != h.To || tlog.CheckTree(h.Proof, tree.N, tree.Hash, h.To, got.tree().Hash) != nil {
		return nil, fmt.Errorf("these are not entries %d to %d of the log that the checkpoint commits to",
			h.From, h.To-1)
	}
	report.First = h.From
	report.Entries = h.To - h.From
	return report, nil
}
