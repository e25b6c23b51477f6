package ledger

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/codec"
	"github.com/behalf-iam/behalf/internal/store"
)

// A Report says what was verified.
type Report struct {
	Origin  string `json:"origin"`
	Entries int64  `json:"entries"`
	Root    string `json:"root"`
	Records int64  `json:"records"`
	Erased  int64  `json:"erased"` // records of arguments that are no longer there
}

// Verify checks that an export holds exactly the entries that its checkpoint
// commits to, with the records that they name. It reads a line at a time.
func Verify(export fs.FS, verifierKey string) (*Report, error) {
	verifier, err := NewVerifier(verifierKey)
	if err != nil {
		return nil, err
	}
	var successions []string
	// Whatever is missing or wrong there shows as a checkpoint that does not verify.
	_ = eachLine(export, SuccessionsFile, func(line []byte) error {
		if successions = append(successions, ""); len(line) > 4<<10 || len(successions) > 4096 {
			return io.EOF
		}
		return codec.Unmarshal(line, &successions[len(successions)-1])
	})
	checkpoint, err := readCheckpoint(export)
	if err != nil {
		return nil, err
	}
	tree, err := OpenCheckpoint(checkpoint, verifier, successions...)
	if err != nil {
		return nil, err
	}
	var got edge
	var scratch []byte
	if err := eachLine(export, EntriesFile, func(line []byte) error {
		scratch = got.add(scratch[:0], tlog.RecordHash(line))
		return nil
	}); err != nil {
		return nil, err
	}
	if got.tree() != tree {
		return nil, diagnose(export, tree, got.size)
	}
	report := &Report{Origin: verifier.Name(), Entries: tree.N, Root: tree.Hash.String()}
	return report, verifyRecords(export, report)
}

func readCheckpoint(export fs.FS) ([]byte, error) {
	f, err := export.Open(CheckpointFile)
	if err != nil {
		return nil, fmt.Errorf("this is not a folder that behalf log export wrote: %w", err)
	}
	defer f.Close()
	b, err := io.ReadAll(io.LimitReader(f, 64<<10))
	// Git and some editors turn line ends into CRLF, which changes no content.
	return []byte(strings.ReplaceAll(string(b), "\r\n", "\n")), err
}

func eachLine(export fs.FS, name string, f func([]byte) error) error {
	file, err := export.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	lines := scanLines(file)
	for lines.Scan() {
		if err := f(lines.Bytes()); err != nil {
			return err
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("reading %s: %w", name, err)
	}
	return nil
}

// diagnose finds the first wrong entry, if the export's leaves are the signed ones.
func diagnose(export fs.FS, tree tlog.Tree, count int64) error {
	verdict := errors.New("the entries are not those that the checkpoint commits to")
	if count != tree.N {
		verdict = fmt.Errorf("the checkpoint commits to %d entries, and %s has %d", tree.N, EntriesFile, count)
	}
	f, err := export.Open(LeavesFile)
	if err != nil {
		return verdict
	}
	defer f.Close()
	leaves, signed, first := bufio.NewReader(f), edge{}, int64(-1)
	next := func() (leaf tlog.Hash, err error) {
		if _, err = io.ReadFull(leaves, leaf[:]); err == nil {
			signed.add(nil, leaf)
		}
		return leaf, err
	}
	_ = eachLine(export, EntriesFile, func(line []byte) error { // any error ends the search
		leaf, err := next()
		if err == nil && leaf != tlog.RecordHash(line) {
			first, err = signed.size-1, io.EOF
		}
		return err
	})
	for err == nil {
		_, err = next()
	}
	if first < 0 || signed.tree() != tree {
		return verdict
	}
	return fmt.Errorf("entry %d was changed, dropped or moved", first)
}

// verifyRecords walks the entries and the records, which are in the same order.
func verifyRecords(export fs.FS, report *Report) error {
	f, err := export.Open(RecordsFile)
	if err != nil {
		return err
	}
	defer f.Close()
	records := recordReader{lines: scanLines(f)}
	records.advance()
	index := int64(0)
	err = eachLine(export, EntriesFile, func(line []byte) error {
		var e struct {
			Index    int64             `json:"index"`
			Args     string            `json:"args"`
			Held     string            `json:"held"`
			Evidence string            `json:"evidence"`
			Files    map[string]string `json:"files"`
		}
		if err := codec.UnmarshalLoose(line, &e); err != nil || e.Index != index {
			return fmt.Errorf("line %d of %s is signed, but is not entry %d", index+1, EntriesFile, index)
		}
		index++
		named := append(slices.Collect(maps.Values(e.Files)), e.Args, e.Held, e.Evidence)
		for ; records.next != nil && records.next.Entry == e.Index; records.advance() {
			hash := codec.Hash(records.next.Data)
			if hash != records.next.Hash || !slices.Contains(named, hash) {
				return fmt.Errorf("a record of entry %d was changed", e.Index)
			}
			named = slices.DeleteFunc(named, func(h string) bool { return h == hash })
			report.Records++
		}
		for _, hash := range named {
			if hash != "" && (hash == e.Args || hash == e.Held) {
				report.Erased++
			} else if hash != "" && records.err == nil {
				return fmt.Errorf("a record of entry %d is missing from %s", e.Index, RecordsFile)
			}
		}
		return records.err
	})
	if err == nil && records.next != nil {
		return fmt.Errorf("%s holds a record that no entry names", RecordsFile)
	}
	return err
}

type recordReader struct {
	lines *bufio.Scanner
	next  *store.Record // nil at the end
	err   error
}

func (r *recordReader) advance() {
	r.next = nil
	if !r.lines.Scan() {
		r.err = r.lines.Err()
	} else if record := new(store.Record); codec.Unmarshal(r.lines.Bytes(), record) == nil {
		r.next = record
	} else {
		r.err = fmt.Errorf("%s has a line that is not a record", RecordsFile)
	}
}
