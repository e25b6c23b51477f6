package ledger

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/codec"
	"github.com/behalf-iam/behalf/internal/store"
)

// The files of an export.
const (
	CheckpointFile = "checkpoint"
	EntriesFile    = "entries.jsonl"
	RecordsFile    = "records.jsonl"
	// LeavesFile holds each entry's hash. It proves nothing that the others do
	// not, but lets a failed verification say which entry is wrong.
	LeavesFile = "leaves"
	// SuccessionsFile holds the notes by which each key of the log named the next.
	SuccessionsFile = "successions.jsonl"
)

const (
	page = 1000
	// maxLine bounds a line of an export: the longest is a policy file in base64.
	maxLine = 4 << 20
)

// A part is one line of the stream in which an export travels. The checkpoint
// comes last.
type part struct {
	Entry       jsontext.Value `json:"entry,omitzero"`
	Leaf        []byte         `json:"leaf,omitzero"`
	Record      *store.Record  `json:"record,omitzero"`
	Successions []string       `json:"successions,omitempty"`
	Checkpoint  string         `json:"checkpoint,omitzero"`
}

// Export writes the whole log to w, for [SaveExport].
func (l *Ledger) Export(ctx context.Context, w io.Writer) error {
	if err := l.Sync(ctx); err != nil {
		return err
	}
	checkpoint, size, err := l.Checkpoint(ctx)
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(w, 64<<10)
	for from := int64(0); from < size; from += page {
		rows, err := l.store.Committed().Range(ctx, from, min(from+page, size))
		if err != nil {
			return err
		}
		for _, row := range rows {
			// Not through the encoder, which would be free to respell the entry.
			leaf, _ := codec.Marshal(row.Hashes[:min(len(row.Hashes), tlog.HashSize)])
			fmt.Fprintf(out, `{"entry":%s,"leaf":%s}`+"\n", row.Body, leaf)
		}
		write := func(r store.Record) error { return writeLine(out, part{Record: &r}) }
		if err := errors.Join(l.store.Committed().EachRecord(ctx, from, min(from+page, size), write), out.Flush()); err != nil {
			return err
		}
	}
	return errors.Join(writeLine(out, part{Checkpoint: string(checkpoint), Successions: l.Signer().Successions}), out.Flush())
}

func writeLine(w io.Writer, v any) error {
	b, err := codec.Marshal(v)
	if err == nil {
		_, err = w.Write(append(b, '\n'))
	}
	return err
}

// SaveExport writes the stream of [Ledger.Export] into dir, and returns the
// number of entries. An earlier export there is replaced only by a whole one.
func SaveExport(r io.Reader, dir string) (int64, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return 0, err
	}
	names := []string{EntriesFile, RecordsFile, LeavesFile, SuccessionsFile, CheckpointFile}
	var files []*os.File
	var out []*bufio.Writer
	for _, name := range names {
		f, err := os.CreateTemp(dir, "."+name+".*")
		if err != nil {
			return 0, err
		}
		defer os.Remove(f.Name())
		defer f.Close()
		files, out = append(files, f), append(out, bufio.NewWriterSize(f, 64<<10))
	}
	count, err := splitExport(r, out[0], out[1], out[2], out[3], out[4])
	for i, f := range files {
		err = errors.Join(err, out[i].Flush(), f.Sync(), f.Close())
	}
	for i := 0; err == nil && i < len(files); i++ {
		err = os.Rename(files[i].Name(), filepath.Join(dir, names[i]))
	}
	return count, err
}

// splitExport leaves write errors to the caller's Flush.
func splitExport(r io.Reader, entries, records, leaves, successions, checkpoint *bufio.Writer) (count int64, err error) {
	lines := scanLines(r)
	for lines.Scan() {
		var p part
		if err := codec.UnmarshalLoose(lines.Bytes(), &p); err != nil {
			break
		}
		switch {
		case p.Entry != nil:
			_, _ = entries.Write(append(p.Entry, '\n'))
			_, _ = leaves.Write(p.Leaf)
			count++
		case p.Record != nil:
			_ = writeLine(records, p.Record)
		case p.Checkpoint != "":
			for _, s := range p.Successions {
				_ = writeLine(successions, s)
			}
			_, _ = checkpoint.WriteString(p.Checkpoint)
			return count, nil
		}
	}
	return 0, errors.Join(errors.New("the export broke off before its checkpoint: try again"), lines.Err())
}

func scanLines(r io.Reader) *bufio.Scanner {
	s := bufio.NewScanner(r)
	s.Buffer(make([]byte, 64<<10), maxLine)
	return s
}

// Each calls yield with the durable entries from index from on, in order, both
// decoded and as they are stored, until it returns false.
func (l *Ledger) Each(ctx context.Context, from int64, yield func(e *Entry, stored []byte) bool) error {
	for size := l.Size(); from < size; from += page {
		rows, err := l.store.Committed().Range(ctx, from, min(from+page, size))
		if err != nil {
			return err
		}
		for _, row := range rows {
			var e Entry
			if err := codec.UnmarshalLoose(row.Body, &e); err != nil {
				return fmt.Errorf("reading entry %d: %w", row.Index, err)
			}
			if !yield(&e, row.Body) {
				return nil
			}
		}
	}
	return nil
}

// StartOfLast returns the index from which n entries match, or 0 if fewer do.
func (l *Ledger) StartOfLast(ctx context.Context, n int, match func(*Entry) bool) (int64, error) {
	for to := l.Size(); to > 0; to -= page {
		rows, err := l.store.Committed().Range(ctx, max(to-page, 0), to)
		if err != nil {
			return 0, err
		}
		for _, row := range slices.Backward(rows) {
			var e Entry
			if codec.UnmarshalLoose(row.Body, &e) == nil && match(&e) {
				if n--; n <= 0 {
					return row.Index, nil
				}
			}
		}
	}
	return 0, nil
}
