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

// An entry is what the benchmark reads of one in an exported log.
type entry struct {
	Type, Agent, Node string
	Time              time.Time
	size              int // of its line
}

func entries(export string) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		f := must(os.Open(filepath.Join(export, ledger.EntriesFile)))
		defer f.Close()
		lines := bufio.NewScanner(f)
		for lines.Buffer(nil, 16<<20); lines.Scan(); {
			e := entry{size: len(lines.Bytes()) + 1}
			if check(json.Unmarshal(lines.Bytes(), &e)); !yield(e) {
				return
			}
		}
		check(lines.Err())
	}
}
