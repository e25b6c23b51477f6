package leftover

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/client/repo"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
)

// Mounts are what a box does to keep git's files from being written at all.
type Mounts struct {
	// Protect is read-only.
	Protect []string
	// Throwaway has folders whose changes end with the box.
	Throwaway []string
	// Divert maps the path of a file of configuration to the name of the copy beside it, to which git is sent.
	Divert map[string]string
}

// maxMounted is how many git folders get mounts, nearest first. The rest are only swept.
const maxMounted = 64

// isDisposable reports whether a path is in a folder that builds fill with clones and delete again. A mount
// would keep a build from deleting the folder.
func (s *Snapshot) isDisposable(path string) bool {
	if paths.WithinAny(path, s.State) {
		return true
	}
	if slices.Contains(s.Roots, path) {
		return false
	}

	buildDirs := []string{"node_modules", "build", "target", "deps", "_deps", "venv", "tmp"}
	for dir := filepath.Dir(path); !slices.Contains(s.Roots, dir) && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		name := filepath.Base(dir)
		if name != ".git" && strings.HasPrefix(name, ".") || slices.Contains(buildDirs, name) {
			return true
		}
	}
	return false
}

// mounted returns the git folders that get mounts.
func (s *Snapshot) mounted() []string {
	dirs := slices.DeleteFunc(slices.Clone(s.GitDirs), func(dir string) bool {
		// A linked work tree must be removable, and test data may hold a bare repository.
		elsewhere := filepath.Base(dir) != ".git" && !strings.Contains(dir, "/modules/") &&
			!slices.Contains(s.Roots, dir)
		return s.isDisposable(dir) || elsewhere || repo.CommonDir(dir) != dir
	})
	return dirs[:min(len(dirs), maxMounted)]
}

// planMounts also makes any folder of hooks that is missing, so that the agent cannot make it.
func (s *Snapshot) planMounts() (m Mounts) {
	var repositories []*repo.Repository
	for _, dir := range s.mounted() {
		repositories = append(repositories, &repo.Repository{GitDir: dir, CommonDir: dir})
	}
	for _, root := range s.Roots {
		if r := repo.At(root); r != nil && r.GitDir != filepath.Join(root, ".git") {
			repositories = append(repositories, r)
			m.Protect = append(m.Protect, filepath.Join(root, ".git"), filepath.Join(r.GitDir, "commondir"))
		}
	}

	for _, r := range repositories {
		for _, path := range r.ConfigFiles() {
			if _, done := s.Diverted[path]; !done && paths.WithinAny(path, s.Roots) {
				s.divert(path)
			}
		}
		m.Protect = append(m.Protect, paths.ResolveAll(s.load(r).Included)...)
		for _, dir := range s.hookDirsOf(r) {
			s.planHooks(dir, &m)
		}
	}

	m.Protect = slices.DeleteFunc(paths.Sorted(m.Protect), func(path string) bool {
		isReal := paths.Exists(path) && paths.Resolve(path) == path
		return !isReal || !paths.WithinAny(path, s.Roots) || slices.Contains(s.Roots, path)
	})
	m.Throwaway = paths.Sorted(m.Throwaway)
	m.Divert = map[string]string{}
	for path, d := range s.Diverted {
		m.Divert[path] = filepath.Base(d.Copy)
	}
	return m
}

func (s *Snapshot) planHooks(dir string, m *Mounts) {
	real := paths.Resolve(dir)
	if !paths.WithinAny(real, s.Roots) || slices.Contains(s.Roots, real) {
		return
	}
	if s.change(real, func(root *os.Root, name string) error { return root.MkdirAll(name, 0o755) }) != nil {
		return // the sweep checks the folder
	}

	for path := range hashHooks(dir) {
		if paths.IsLink(path) {
			m.Protect = append(m.Protect, paths.Resolve(path))
		}
	}
	if isHusky(real) && isSmall(real) { // npm install writes the folder anew, and fails if it cannot
		m.Throwaway = append(m.Throwaway, real)
	} else {
		m.Protect = append(m.Protect, real)
	}
	s.HookDirs[dir] = hookDir{Real: real, Frozen: inode(real)}
}

// isSmall reports whether a folder holds only a few small, plain files.
func isSmall(dir string) bool {
	entries, err := os.ReadDir(dir)
	return err == nil && len(entries) <= 100 && !slices.ContainsFunc(entries, func(e os.DirEntry) bool {
		info, err := e.Info()
		return err != nil || !info.Mode().IsRegular() || info.Size() > 1<<20
	})
}

// writeCopies makes the files that git is diverted to.
func (s *Snapshot) writeCopies(m *Mounts) {
	for path, d := range s.Diverted {
		err := s.change(d.Copy, func(root *os.Root, name string) error {
			return root.WriteFile(name, gitconfig.Format(d.Given), 0o600)
		})
		if err != nil { // the agent cannot write that folder either
			delete(m.Divert, path)
		}
	}
}
