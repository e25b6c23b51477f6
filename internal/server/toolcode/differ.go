package toolcode

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// maxNamed is how many changed files are named one by one.
const maxNamed = 40

// Differences names the files in which two measurements of a tool's code differ, as far as the store has both copies.
func (s *Store) Differences(before, after map[string]string) (files []string) {
	for path, hash := range after {
		if before[path] == hash {
			continue
		}
		if before[path] == "" || !paths.Exists(s.copyOf(before[path])) {
			files = append(files, path)
			continue
		}
		old := contents(s.copyOf(before[path]))
		now := contents(s.copyOf(hash))
		for _, name := range paths.Sorted(slices.AppendSeq(slices.Collect(maps.Keys(old)), maps.Keys(now))) {
			if old[name] != now[name] {
				files = append(files, filepath.Join(path, name))
			}
		}
	}

	slices.Sort(files)
	if len(files) > maxNamed {
		return append(files[:maxNamed], fmt.Sprintf("and %d more", len(files)-maxNamed))
	}
	return files
}

// contents returns a hash of each file and link of a copy, by its name there.
func contents(top string) map[string]string {
	hashes := map[string]string{}
	_ = filepath.WalkDir(top, func(path string, e fs.DirEntry, err error) error { // what cannot be read differs
		if err != nil || e.IsDir() {
			return err
		}
		name, _ := filepath.Rel(top, path) // path is within top
		if target, err := os.Readlink(path); err == nil {
			hashes[name] = "link " + target
		} else if f, err := paths.Open(path); err == nil {
			defer f.Close()
			sum := sha256.New()
			_, _ = io.Copy(sum, f)
			hashes[name] = string(sum.Sum(nil))
		}
		return nil
	})
	return hashes
}
