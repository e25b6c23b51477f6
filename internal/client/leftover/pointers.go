package leftover

import (
	"path/filepath"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/client/repo"
)

// A pointer is a .git or a commondir that sends git to another folder for its configuration and hooks.
type pointer struct {
	Target string
	// Text is empty for a link.
	Text []byte
}

func readPointer(path string) pointer {
	p := pointer{Target: repo.Target(path)}
	if filepath.Base(path) == "commondir" {
		p.Target = repo.CommonDir(filepath.Dir(path))
	}
	if !paths.IsLink(path) {
		p.Text, _ = paths.ReadFile(path, 16<<10) // git takes no larger file
	}
	return p
}

// sweepPointer lets a new pointer stay if it is what git worktree or git submodule would make, and leads to a
// folder that is swept.
func (s *Snapshot) sweepPointer(path string, swept []string, r *Report) {
	before, known := s.Pointers[path]
	now := readPointer(path)
	if !paths.Exists(path) || known && now.Target == before.Target || s.untouched(path) {
		return
	}

	usual := slices.Contains(swept, now.Target) &&
		(filepath.Base(path) != "commondir" || repo.IsLinked(filepath.Dir(path)))
	if usual && (!known || !paths.Exists(before.Target)) {
		return
	}

	s.report(path, r)
	if before.Text != nil {
		r.fail(path, s.rewrite(path, before.Text))
	}
}
