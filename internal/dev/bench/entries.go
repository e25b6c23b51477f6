package main

import (
	"bufio"
	"encoding/json"
	"iter"
	"os"
	"path/filepath"
	"time"

	"github.com/behalf-iam/behalf/internal/log/ledger"
)

// A listedEntry is what the benchmark reads of one in an exported log.
type listedEntry struct {
	Type, Agent, Node string
	Time              time.Time
	size              int // of its line
}

func entries(export string) iter.Seq[listedEntry] {
	return func(yield func(listedEntry) bool) {
		f := must(os.Open(filepath.Join(export, ledger.EntriesFile)))
		defer f.Close()
		lines := bufio.NewScanner(f)
		for lines.Buffer(nil, 16<<20); lines.Scan(); {
			e := listedEntry{size: len(lines.Bytes()) + 1}
			if check(json.Unmarshal(lines.Bytes(), &e)); !yield(e) {
				return
			}
		}
		check(lines.Err())
	}
}
