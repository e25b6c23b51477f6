// Package drafts compares a home's unsigned policy with what is signed, and keeps it up to date.
package drafts

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/policy"
)

// A Change is that of one file.
type Change struct {
	File string `json:"file"`
	Diff string `json:"diff"`
}

// Changes returns the files that differ.
func Changes(active, draft policy.Files) []Change {
	changed := []Change{}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(active)), maps.Keys(draft))))) {
		before, had := active[name]
		after, has := draft[name]
		if had == has && string(before) == string(after) {
			continue
		}
		// A draft that does not decode shows as removed here, and check says why.
		oldText, _ := text.Decode(before)
		newText, _ := text.Decode(after)
		d := string(diff.Diff("active/"+name, []byte(oldText), "draft/"+name, []byte(newText)))
		if _, d, _ = strings.Cut(d, "\n"); d == "" {
			d = name + ": only its encoding or line ends changed\n"
		}
		changed = append(changed, Change{name, d})
	}
	return changed
}

// ErrBehind says that a draft has changes of its own to a file that a new version has changed.
var ErrBehind = errors.New("the home's draft has changes of its own, and lacks this version's")

const behindFile = "draft-is-behind"

// IsBehind reports whether signing a home's draft would undo what was signed from elsewhere.
func IsBehind(h home.Home) bool {
	_, err := os.Stat(h.Path(behindFile))
	return err == nil
}

// Follow brings a home's draft up to a version that was signed from elsewhere. It keeps the draft's own changes.
func Follow(h home.Home, before, signed policy.Files) error {
	draft, err := policy.ReadDir(h.Draft())
	if err != nil {
		return nil //nolint:nilerr // a home need not have one
	}
	if len(Changes(draft, signed)) == 0 {
		_ = os.Remove(h.Path(behindFile)) // it is seldom there
		return nil
	}
	changed := Changes(before, signed)
	if slices.ContainsFunc(changed, func(c Change) bool {
		return !bytes.Equal(draft[c.File], before[c.File]) && !bytes.Equal(draft[c.File], signed[c.File])
	}) {
		return cmp.Or(durable.Write(h.Path(behindFile), nil), ErrBehind)
	}
	for _, c := range changed {
		if path := filepath.Join(h.Draft(), c.File); signed[c.File] != nil {
			err = cmp.Or(err, durable.Write(path, signed[c.File]))
		} else if draft[c.File] != nil {
			err = cmp.Or(err, os.Remove(path))
		}
	}
	return err
}
