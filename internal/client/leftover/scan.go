package leftover

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

const (
	// maxFoldersBefore keeps a vast tree from holding up the start of a run.
	maxFoldersBefore = 200_000
	maxFoldersAfter  = 2_000_000
)

// found is what a walk of the roots finds.
type found struct {
	gitDirs   []string
	workTrees []string
	// pointers are the files that send git to another folder.
	pointers []string
	settings []string
	partial  bool
}

// scan walks the roots, nearest folders first, and follows no link. With unlock it opens a folder that the
// agent has made unreadable, since git can still enter such a folder.
func (s *Snapshot) scan(limit int, unlock bool) *found {
	f := new(found)
	var queue []string
	for _, root := range paths.Sorted(s.Roots) {
		if paths.IsDir(root) && !paths.WithinAny(root, queue) {
			queue = append(queue, root)
		}
	}

	for n := 0; len(queue) > 0; n++ {
		if n == limit {
			f.partial = true
			break
		}
		dir := queue[0]
		entries, err := readDir(dir)
		locked := errors.Is(err, fs.ErrPermission) && !paths.Changed(dir).Before(s.Taken)
		if locked && unlock {
			if s.change(dir, func(root *os.Root, name string) error { return root.Chmod(name, 0o700) }) == nil {
				entries, err = readDir(dir)
			}
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
			f.partial = true
		}
		queue = append(queue[1:], s.visit(f, dir, entries)...)
	}
	return f
}

// readDir does not sort, and fails for a folder that can be listed and not entered.
func readDir(dir string) ([]os.DirEntry, error) {
	f, err := os.Open(dir + string(filepath.Separator) + ".")
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.ReadDir(-1)
}

// visit notes what a folder holds, and returns the folders in it that are to be visited.
func (s *Snapshot) visit(f *found, dir string, entries []os.DirEntry) (folders []string) {
	// Some file systems ignore case.
	has := func(name string) bool {
		return slices.ContainsFunc(entries, func(e os.DirEntry) bool { return strings.EqualFold(e.Name(), name) })
	}

	// git init completes a .git that lacks something, and keeps its configuration.
	named := strings.EqualFold(filepath.Base(dir), ".git")
	isGitDir := named || has("HEAD") && (has("commondir") || has("objects") && has("refs"))
	if isGitDir {
		f.gitDirs = append(f.gitDirs, dir)
		if has("commondir") {
			f.pointers = append(f.pointers, filepath.Join(dir, "commondir"))
		}
	}

	watched := !strings.Contains(dir, "/node_modules/") && !strings.Contains(dir+"/", "/.git/") &&
		!paths.WithinAny(dir, s.State)
	for _, e := range entries {
		name := e.Name()
		if strings.EqualFold(name, ".git") {
			f.workTrees = append(f.workTrees, dir)
			if !e.IsDir() {
				f.pointers = append(f.pointers, filepath.Join(dir, name))
			}
		}
		if watched {
			f.settings = append(f.settings, settingsAt(dir, name)...)
		}
		// Even the folder of objects is visited, since a remote can name a repository in there.
		if e.IsDir() && !slices.Contains(s.Unswept, filepath.Join(dir, name)) {
			folders = append(folders, filepath.Join(dir, name))
		}
	}
	return folders
}

// change calls do with the root that holds a path. The agent of another run may be putting links on the way,
// and no such link can then lead out of that root.
func (s *Snapshot) change(path string, do func(root *os.Root, name string) error) error {
	for _, dir := range paths.Sorted(s.Roots) {
		name, err := filepath.Rel(dir, path)
		if err != nil || !paths.Within(path, dir) {
			continue
		}
		if name == "." { // a root cannot be opened while it is locked
			_ = os.Chmod(dir, 0o700) //nolint:gosec // it is a folder; what follows reports a failure
		}
		root, err := os.OpenRoot(dir)
		if err != nil {
			return err
		}
		defer root.Close()

		err = do(root, name)
		// The agent may have locked the folder.
		if errors.Is(err, fs.ErrPermission) && root.Chmod(filepath.Dir(name), 0o700) == nil {
			err = do(root, name)
		}
		return err
	}
	return errors.New("it is outside the folders of the run")
}

// setAside gives a file a name that git does not know, and returns the new path.
func (s *Snapshot) setAside(path string) (aside string, err error) {
	aside = asideName(path)
	return aside, s.change(path, func(root *os.Root, name string) error {
		return root.Rename(name, filepath.Join(filepath.Dir(name), filepath.Base(aside)))
	})
}

// asideMark is in the name of all that is set aside.
const asideMark = ".set-aside-by-behalf-"

func asideName(path string) string { return path + asideMark + randomName() }
