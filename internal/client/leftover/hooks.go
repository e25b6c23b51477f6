package leftover

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/client/repo"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
)

// A hookDir is where a folder of hooks really is.
type hookDir struct {
	Real string
	// Frozen is the folder's inode if the folder is read-only in the box. A change in that very folder is then
	// the person's own.
	Frozen uint64
}

func readHookDir(dir string) hookDir { return hookDir{Real: paths.Resolve(dir)} }

// hookNames are the hooks that githooks(5) lists.
func hookNames() []string {
	return strings.Fields(`
		applypatch-msg pre-applypatch post-applypatch pre-commit pre-merge-commit prepare-commit-msg commit-msg
		post-commit pre-rebase post-checkout post-merge pre-push pre-receive update proc-receive post-receive
		post-update reference-transaction push-to-checkout pre-auto-gc post-rewrite sendemail-validate
		fsmonitor-watchman post-index-change p4-changelist p4-prepare-changelist p4-post-changelist p4-pre-submit`)
}

// isHusky reports whether husky generates a folder. Each hook there runs the script of the same name in the
// folder above.
func isHusky(dir string) bool { return filepath.Base(dir) == "_" }

// hookDirs returns each folder from which git may run hooks, if the agent could write there or on the way.
func (s *Snapshot) hookDirs(found *found) (dirs []string) {
	for _, r := range repositories(found) {
		dirs = append(dirs, s.hookDirsOf(r)...)
	}
	return paths.Sorted(dirs)
}

func (s *Snapshot) hookDirsOf(r *repo.Repository) []string {
	dirs := []string{filepath.Join(r.CommonDir, "hooks")}
	config := s.load(r).Entries
	workTree := r.WorkTree
	// The run may be in a subfolder, and its work tree not among the roots.
	if workTree == "" && filepath.Base(r.GitDir) == ".git" {
		workTree = filepath.Dir(r.GitDir)
	}
	for _, e := range config {
		if e.Key != "core.hookspath" || e.Value == "" {
			continue
		}
		dir := gitconfig.Path(e.Value, s.Home, cmp.Or(workTree, r.GitDir))
		dirs = append(dirs, dir)
		if isHusky(dir) {
			dirs = append(dirs, filepath.Dir(dir))
		}
	}
	return slices.DeleteFunc(dirs, func(dir string) bool {
		return !paths.WithinAny(dir, s.Roots) && !paths.WithinAny(paths.Resolve(dir), s.Roots)
	})
}

// maxHookFiles bounds what is hashed in one folder of hooks.
const maxHookFiles = 1000

// hashHooks returns the hash of each hook in a folder, by its path. A hook may read files that lie beside it,
// so in a folder that is only for hooks every file counts.
func hashHooks(dir string) map[string]string {
	hashes := map[string]string{}
	for _, name := range hookNames() {
		if path := filepath.Join(dir, name); paths.Exists(path) {
			hashes[path] = hashFile(path)
		}
	}
	if len(hashes) == 0 || filepath.Base(dir) != "hooks" && !isHusky(dir) {
		return hashes
	}

	_ = fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error { // it returns no error
		if len(hashes) >= maxHookFiles {
			return fs.SkipAll
		}
		if err == nil && !e.IsDir() && !strings.HasSuffix(name, ".sample") && !strings.Contains(name, asideMark) {
			hashes[filepath.Join(dir, name)] = hashFile(filepath.Join(dir, name))
		}
		return nil
	})
	return hashes
}

// maxHashed is the largest file whose content is read. An agent could otherwise hold up the sweep with vast
// files.
const maxHashed = 1 << 20

// hashFile covers a file's content, whether it can be run, and where it really is if it is a link.
func hashFile(path string) string {
	h := sha256.New()
	if paths.IsLink(path) {
		fmt.Fprintln(h, paths.Resolve(path))
	}
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
		fmt.Fprintln(h, info.Mode()&0o100, info.Size())
		if content, err := paths.ReadFile(path, min(info.Size(), maxHashed)); err == nil {
			h.Write(content)
		} else {
			fmt.Fprintln(h, stamp(paths.Resolve(path)))
		}
	}
	return hex.EncodeToString(h.Sum(nil))
}

// stamp returns a text that differs after any change to a file.
func stamp(path string) string { return fmt.Sprint(inode(path), " ", paths.Changed(path).UnixNano()) }

func (s *Snapshot) sweepHooks(dir string, r *Report) {
	before := s.HookDirs[dir]
	now := readHookDir(dir)
	if now.Real != cmp.Or(before.Real, dir) && !paths.WithinAny(now.Real, s.Roots) {
		// The folder now leads out of the roots, perhaps to where the agent has written unseen.
		links := paths.Links(dir)
		isNew := func(l paths.Link) bool { return paths.WithinAny(l.Path, s.Roots) && !s.untouched(l.Path) }
		if i := slices.IndexFunc(links, isNew); i >= 0 {
			s.report(links[i].Path, r)
		}
		return
	}

	frozen := before.Frozen != 0 && before.Frozen == inode(now.Real)
	hashes := hashHooks(dir)
	for _, path := range slices.Sorted(maps.Keys(hashes)) {
		if hashes[path] == s.Hashes[path] || frozen && !paths.IsLink(path) {
			continue
		}
		if s.untouched(path) || s.isCopy(path, hashes[path]) {
			continue
		}
		if real := resolveDir(path); paths.WithinAny(real, s.Roots) {
			s.report(real, r)
		}
	}
}

// isCopy reports whether a hook has the name and the hash of a hook that the person had, as in a new work tree.
func (s *Snapshot) isCopy(path, hash string) bool {
	for other, known := range s.Hashes {
		if known == hash && filepath.Base(other) == filepath.Base(path) {
			return true
		}
	}
	return false
}

// report sets a file aside, and says so.
func (s *Snapshot) report(path string, r *Report) {
	aside, err := s.setAside(path)
	r.fail(path, err)
	if err == nil {
		r.SetAside = append(r.SetAside, fmt.Sprintf("%s (now %s)", paths.Tilde(path), filepath.Base(aside)))
	}
}

// stepLists returns the files from which git goes on with a rebase or a cherry-pick.
func stepLists(found *found) (files []string) {
	names := []string{"rebase-merge/git-rebase-todo", "rebase-merge/strategy", "sequencer/todo", "sequencer/opts"}
	for _, dir := range found.gitDirs {
		for _, name := range names {
			if path := filepath.Join(dir, name); paths.Exists(path) {
				files = append(files, path)
			}
		}
	}
	return files
}

// sweepSteps sets aside a list with a step that runs a command, or with a strategy that is a path.
func (s *Snapshot) sweepSteps(path string, r *Report) {
	if hashFile(path) == s.Hashes[path] || s.untouched(path) {
		return
	}

	runs := regexp.MustCompile(`(?m)^\s*(exec|x)\s`)
	if !strings.HasSuffix(path, "todo") {
		runs = regexp.MustCompile(`/`)
	}
	if links := paths.Links(path); len(links) > 0 {
		s.report(links[0].Path, r)
	} else if content, err := paths.ReadFile(path, gitconfig.MaxSize); err != nil || runs.Match(content) {
		s.report(path, r)
	}
}
