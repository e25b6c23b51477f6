// Package repo has git work inside a box as it does outside: it finds the repository of a working
// folder wherever git keeps it, and gives the settings with which remotes and signing work there.
package repo

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
)

// A Repository is where git keeps the history of a working folder. Its paths are real.
type Repository struct {
	// WorkTree is empty for a bare repository.
	WorkTree string
	// GitDir has the work tree's own index and HEAD, and CommonDir the objects, refs and configuration.
	// They differ only for a linked work tree.
	GitDir, CommonDir string
	// Confirmed says that the git folder is the work tree's own, or names the work tree in turn. Anyone
	// who can write a folder can point its .git at another repository.
	Confirmed bool
}

// Find returns the repository of a real folder, or nil. It stops at the first folder above for which stop is true.
func Find(dir string, stop func(dir string) bool) *Repository {
	for ; !stop(dir) && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if r := At(dir); r != nil {
			return r
		}
		isBare := paths.Exists(filepath.Join(dir, "HEAD")) &&
			paths.IsDir(filepath.Join(dir, "objects")) &&
			paths.IsDir(filepath.Join(dir, "refs"))
		if isBare {
			return &Repository{GitDir: dir, CommonDir: dir, Confirmed: true}
		}
	}
	return nil
}

// At returns the repository whose work tree is dir, or nil.
func At(dir string) *Repository {
	dotGit := filepath.Join(dir, ".git")
	r := &Repository{WorkTree: dir, GitDir: Target(dotGit)}
	if !paths.IsDir(r.GitDir) {
		return nil
	}

	r.CommonDir = CommonDir(r.GitDir)
	switch {
	case r.CommonDir != r.GitDir:
		r.Confirmed = IsLinked(r.GitDir) && readPath(filepath.Join(r.GitDir, "gitdir"), "") == dotGit
	case r.GitDir != dotGit: // a submodule
		worktree := gitconfig.Load("", filepath.Join(r.GitDir, "config")).Entries.Last("core.worktree").Value
		r.Confirmed = worktree != "" && paths.Resolve(gitconfig.Path(worktree, "", r.GitDir)) == dir
	default:
		r.Confirmed = true
	}
	return r
}

// Target returns the git folder that a .git stands for. The .git may be that folder, a link, or a file that
// names the folder.
func Target(dotGit string) string {
	if paths.IsDir(dotGit) {
		return paths.Resolve(dotGit)
	}
	return readPath(dotGit, "gitdir: ")
}

// CommonDir returns the folder from which git takes a git folder's configuration and hooks.
func CommonDir(gitDir string) string {
	if common := readPath(filepath.Join(gitDir, "commondir"), ""); common != "" {
		return common
	}
	return gitDir
}

// IsLinked reports whether a git folder is where its common folder keeps the git folders of linked work trees.
func IsLinked(gitDir string) bool {
	return filepath.Dir(gitDir) == filepath.Join(CommonDir(gitDir), "worktrees")
}

// maxSiblings bounds the linked work trees that are looked at.
const maxSiblings = 1000

// Siblings returns the .git of each linked work tree of the repository.
func (r *Repository) Siblings() (dotGits []string) {
	entries, _ := os.ReadDir(filepath.Join(r.CommonDir, "worktrees")) // most have none
	for _, e := range entries[:min(len(entries), maxSiblings)] {
		// An agent can write this file, so it counts only if that .git leads back.
		dotGit := readPath(filepath.Join(r.CommonDir, "worktrees", e.Name(), "gitdir"), "")
		other := At(filepath.Dir(dotGit))
		leadsBack := other != nil && other.CommonDir == r.CommonDir
		if filepath.Base(dotGit) == ".git" && !paths.IsDir(dotGit) && leadsBack {
			dotGits = append(dotGits, dotGit)
		}
	}
	return dotGits
}

// readPath returns the real path that a small file names after a prefix, or "".
func readPath(file, prefix string) string {
	content, err := paths.ReadFile(file, 16<<10)
	path, ok := strings.CutPrefix(strings.TrimRight(string(content), "\r\n"), prefix)
	if err != nil || !ok || path == "" {
		return ""
	}
	if !filepath.IsAbs(path) {
		path = filepath.Dir(file) + "/" + path // not cleaned, since .. after a link leads elsewhere
	}
	real, _ := filepath.EvalSymlinks(path) // real is empty if the path leads nowhere
	return real
}

// ConfigFiles returns the repository's own files of configuration, in the order in which git reads them. A
// nil Repository has none.
func (r *Repository) ConfigFiles() []string {
	if r == nil {
		return nil
	}
	return []string{filepath.Join(r.CommonDir, "config"), filepath.Join(r.GitDir, "config.worktree")}
}
