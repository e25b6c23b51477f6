package ledger

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// A Report says what was verified.
type Report struct {
	Origin string `json:"origin"`
	// Size and Root are the checkpoint's. First and Entries say which part of the checkpoint's log was there.
	Size    int64  `json:"size"`
	Root    string `json:"root"`
	First   int64  `json:"first"`
	Entries int64  `json:"entries"`
	Records int64  `json:"records"`
	Erased  int64  `json:"erased"` // records of arguments that are no longer there
}

func newReport(verifierKey string, tree tlog.Tree) *Report {
	return &Report{Origin: checkpoint.OriginOf(verifierKey), Size: tree.N, Entries: tree.N, Root: tree.Hash.String()}
}

// Checks are what [Verify] is to do besides.
type Checks struct {
	// Earlier are checkpoints that the export must extend.
	Earlier []string
	// Replay is given each entry, with its records.
	Replay   func(*entry.Entry) error
	Progress func(done, all int64)
}

// Verify checks that an export holds exactly the entries that its checkpoint
// commits to, with the records that they name. It reads a line at a time.
func Verify(ctx context.Context, export Folder, verifierKey string, c Checks) (*Report, error) {
	head, err := export.Head()
	if err != nil {
		return nil, err
	}
	tree, err := head.Open(verifierKey)
	if err != nil {
		return nil, err
	}
	earlier, err := openEarlier(c.Earlier, head, tree, verifierKey)
	if err != nil {
		return nil, err
	}

	var got edge
	var scratch []byte
	add := func(line []byte) error {
		scratch = got.add(scratch[:0], tlog.RecordHash(line))
		return nil
	}
	report := newReport(verifierKey, tree)
	fault := export.Scan(ctx, 0, End, true, func(s *Stored) error {
		_ = add(s.Body) // add cannot fail
		if c.Progress != nil && got.size%1024 == 0 {
			c.Progress(min(got.size, tree.N), tree.N)
		}
		for _, t := range earlier {
			if t.N == got.size && t != got.tree() {
				return fmt.Errorf("the log's key has signed two histories: "+
					"an earlier checkpoint has other entries among the first %d%s", t.N, orRestored)
			}
		}
		return report.check(s, c.Replay)
	})

	// The server is to blame only for entries that it has signed.
	if fault != nil && ctx.Err() == nil {
		got = edge{}
		if err := export.eachLine(EntriesFile, add); err != nil {
			return nil, err
		}
	}
	if ctx.Err() == nil && got.tree() != tree {
		return nil, diagnose(export, tree, got.size)
	}
	return report, fault
}

const orRestored = " (verifying it alone shows whether an owner acknowledged a restore)"

func openEarlier(
	checkpoints []string, head *checkpoint.Head, tree tlog.Tree, verifierKey string,
) (trees []tlog.Tree, _ error) {
	for _, signedNote := range checkpoints {
		earlier := checkpoint.Head{Checkpoint: signedNote, Successions: head.Successions}
		t, err := earlier.Open(verifierKey)
		if err != nil {
			return nil, fmt.Errorf("of the earlier checkpoint: %w", err)
		}
		if t.N > tree.N {
			return nil, fmt.Errorf("the log had %d entries, and this has %d: "+
				"it was rolled back, or the export is the older of the two%s", t.N, tree.N, orRestored)
		}
		trees = append(trees, t)
	}
	return trees, nil
}

// links is the part of an entry that the tree and the records are checked against.
type links struct {
	Index    int64             `json:"index"`
	Args     string            `json:"args"`
	Held     string            `json:"held"`
	Evidence string            `json:"evidence"`
	Files    map[string]string `json:"files"`
	Bundles  []string          `json:"bundles"`
}

func linksOf(e *entry.Entry) links {
	return links{e.Index, e.Args, e.Held, e.Evidence, e.Files, e.Bundles}
}

func (r *Report) check(s *Stored, replay func(*entry.Entry) error) error {
	if replay == nil {
		var n links
		if codec.UnmarshalLoose(s.Body, &n) != nil {
			n.Index = -1
		}
		return r.checkRecords(s, n)
	}
	e := &entry.Entry{Records: s.Records}
	if err := codec.Unmarshal(s.Body, e); err != nil {
		return fmt.Errorf("entry %d is not one that this release can read, so use a newer behalf: %w", s.Index, err)
	}
	if err := r.checkRecords(s, linksOf(e)); err != nil {
		return err
	}
	return replay(e)
}

func (r *Report) checkRecords(s *Stored, n links) error {
	if n.Index != s.Index {
		return fmt.Errorf("what stands in the place of entry %d is not that entry", s.Index)
	}

	named := append(make([]string, 0, 4), n.Bundles...)
	named = slices.AppendSeq(named, maps.Values(n.Files))
	named = append(named, n.Args, n.Held, n.Evidence)
	for _, record := range s.Records {
		hash := codec.Hash(record.Data)
		if hash != record.Hash || !slices.Contains(named, hash) {
			return fmt.Errorf("a record of entry %d was changed", s.Index)
		}
		named = slices.DeleteFunc(named, func(h string) bool { return h == hash })
		r.Records++
	}
	for _, hash := range named {
		if hash != "" && (hash == n.Args || hash == n.Held) {
			r.Erased++
		} else if hash != "" {
			return fmt.Errorf("a record of entry %d is missing", s.Index)
		}
	}
	return nil
}

// diagnose finds the first wrong entry, if the export's leaves are those that were signed.
func diagnose(export Folder, tree tlog.Tree, count int64) error {
	verdict := errors.New("the entries are not those that the checkpoint commits to")
	if count != tree.N {
		verdict = fmt.Errorf("the checkpoint commits to %d entries, and %s has %d", tree.N, EntriesFile, count)
	}
	f, err := export.Open(LeavesFile)
	if err != nil {
		return verdict
	}
	defer f.Close()

	leaves := bufio.NewReader(f)
	var signed edge
	first := int64(-1) // the first entry that differs from its leaf
	next := func() (leaf tlog.Hash, err error) {
		if _, err = io.ReadFull(leaves, leaf[:]); err == nil {
			signed.add(nil, leaf)
		}
		return leaf, err
	}
	_ = export.eachLine(EntriesFile, func(line []byte) error { // any error ends the search
		leaf, err := next()
		if err == nil && leaf != tlog.RecordHash(line) {
			first = signed.size - 1
			return io.EOF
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
