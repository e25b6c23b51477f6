package ledger

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// The files of an export.
const (
	CheckpointFile = "checkpoint"
	EntriesFile    = "entries.jsonl"
	RecordsFile    = "records.jsonl"
	// LeavesFile holds each entry's hash. It proves nothing that the other files do
	// not, but lets a failed verification say which entry is wrong.
	LeavesFile = "leaves"
	// SuccessionsFile holds the notes by which each key of the log named the next.
	SuccessionsFile = "successions.jsonl"
)

const (
	// maxLine bounds a line of an export: the longest is a policy file in base64.
	maxLine = 4 << 20
	// maxRecords is more than any entry has.
	maxRecords = 128
)

// A part is one line of the stream in which an export travels. Records come before
// their entry, and the checkpoint comes last.
type part struct {
	Entry       jsontext.Value `json:"entry,omitzero"`
	Leaf        []byte         `json:"leaf,omitzero"`
	Record      *entry.Record  `json:"record,omitzero"`
	Successions []string       `json:"successions,omitempty"`
	Checkpoint  string         `json:"checkpoint,omitzero"`
}

// Export writes the whole log to w, for [SaveExport].
func (l *Ledger) Export(ctx context.Context, w io.Writer) error {
	if err := l.Sync(ctx); err != nil {
		return err
	}
	head, size, err := l.Checkpoint(ctx)
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(w, 64<<10)
	if err := l.Scan(ctx, 0, size, true, func(s *Stored) error { return s.write(out) }); err != nil {
		return err
	}
	return errors.Join(writeLine(out, part{Checkpoint: head.Checkpoint, Successions: head.Successions}), out.Flush())
}

func (s *Stored) write(w io.Writer) error {
	for _, r := range s.Records {
		if err := writeLine(w, part{Record: &r}); err != nil {
			return err
		}
	}
	// The entry does not go through the encoder, which would be free to respell it.
	_, err := fmt.Fprintf(w, `{"entry":%s,"leaf":"%s"}`+"\n", s.Body, base64.StdEncoding.EncodeToString(s.leaf))
	return err
}

func writeLine(w io.Writer, v any) error {
	b, err := codec.Marshal(v)
	if err == nil {
		_, err = w.Write(append(b, '\n'))
	}
	return err
}

// SaveExport writes the stream of [Ledger.Export] into dir, and returns the
// number of entries. An earlier export there is replaced only by a whole export that continues it.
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
		files = append(files, f)
		out = append(out, bufio.NewWriterSize(f, 64<<10))
	}

	count, err := splitExport(r, out[0], out[1], out[2], out[3], out[4])
	for i, f := range files {
		err = errors.Join(err, out[i].Flush(), f.Sync(), f.Close())
	}
	if err == nil && !continues(files[2].Name(), filepath.Join(dir, LeavesFile)) {
		return 0, fmt.Errorf("%s holds an export that this log does not continue, and is left as it was: "+
			"name another folder, and keep both", dir)
	}
	for i := 0; err == nil && i < len(files); i++ {
		err = os.Rename(files[i].Name(), filepath.Join(dir, names[i]))
	}
	return count, err
}

// continues reports whether a file starts with all of an earlier file, if that exists.
func continues(path, earlier string) bool {
	info, err := os.Stat(earlier)
	if err != nil {
		return errors.Is(err, os.ErrNotExist)
	}
	hash := func(path string) (sum []byte) {
		if f, err := os.Open(path); err == nil {
			defer f.Close()
			h := sha256.New()
			if _, err := io.CopyN(h, f, info.Size()); err == nil {
				sum = h.Sum(nil)
			}
		}
		return sum
	}
	want := hash(earlier)
	return want != nil && bytes.Equal(hash(path), want)
}

// splitExport leaves write errors to the caller's Flush.
func splitExport(
	r io.Reader, entries, records, leaves, successions, signedNote *bufio.Writer,
) (count int64, err error) {
	lines := ScanLines(r)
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
			_, _ = signedNote.WriteString(p.Checkpoint)
			return count, nil
		}
	}
	return 0, errors.Join(errors.New("the export broke off before its checkpoint: try again"), lines.Err())
}

// ScanLines returns a scanner with room for any entry or record.
func ScanLines(r io.Reader) *bufio.Scanner {
	s := bufio.NewScanner(r)
	s.Buffer(make([]byte, 64<<10), maxLine)
	return s
}

// A Folder is an export.
type Folder struct{ fs.FS }

// Head returns the export's checkpoint, without verifying it.
func (f Folder) Head() (*checkpoint.Head, error) {
	file, err := f.Open(CheckpointFile)
	if err != nil {
		return nil, fmt.Errorf("this is not a folder that behalf log export wrote: %w", err)
	}
	defer file.Close()
	b, err := io.ReadAll(io.LimitReader(file, 64<<10))
	// Git and some editors turn line ends into CRLF, which changes no content.
	h := &checkpoint.Head{Checkpoint: strings.ReplaceAll(string(b), "\r\n", "\n")}
	// Whatever is missing or wrong there shows as a checkpoint that does not verify.
	_ = f.eachLine(SuccessionsFile, func(line []byte) error {
		h.Successions = append(h.Successions, "")
		if len(line) > 4<<10 || len(h.Successions) > 4096 {
			return ErrEnough
		}
		return codec.Unmarshal(line, &h.Successions[len(h.Successions)-1])
	})
	return h, err
}

func (f Folder) eachLine(name string, yield func([]byte) error) error {
	file, err := f.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	lines := ScanLines(file)
	for lines.Scan() {
		if err := yield(lines.Bytes()); err != nil {
			return err
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("reading %s: %w", name, err)
	}
	return nil
}

// Size returns the number of the export's entries.
func (f Folder) Size() (n int64, err error) {
	err = f.eachLine(EntriesFile, func([]byte) error {
		n++
		return nil
	})
	return n, err
}

// Scan implements [Source]. It verifies nothing.
func (f Folder) Scan(ctx context.Context, from, to int64, withRecords bool, yield func(*Stored) error) error {
	var records recordReader
	if withRecords {
		file, err := f.Open(RecordsFile)
		if err != nil {
			return err
		}
		defer file.Close()
		records.lines = ScanLines(file)
		records.advance()
	}

	s := &Stored{Index: -1}
	passed := errors.New("the range has been read")
	err := f.eachLine(EntriesFile, func(line []byte) error {
		s.Index++
		if s.Index >= to {
			return passed
		}
		s.Body = line
		s.Records = nil
		// The records are in the order of their entries.
		for records.next != nil && records.next.Entry == s.Index && len(s.Records) < maxRecords {
			s.Records = append(s.Records, *records.next)
			records.advance()
		}
		if err := cmp.Or(records.err, ctx.Err()); err != nil || s.Index < from {
			return err
		}
		return yield(s)
	})
	switch {
	case errors.Is(err, passed):
		return nil
	case err == nil && records.next != nil:
		return fmt.Errorf("%s holds a record that no entry names", RecordsFile)
	}
	return err
}

type recordReader struct {
	lines *bufio.Scanner
	next  *entry.Record // nil at the end
	err   error
}

func (r *recordReader) advance() {
	r.next = nil
	if !r.lines.Scan() {
		r.err = r.lines.Err()
		return
	}
	record := new(entry.Record)
	if codec.Unmarshal(r.lines.Bytes(), record) != nil {
		r.err = fmt.Errorf("%s has a line that is not a record", RecordsFile)
		return
	}
	r.next = record
}
