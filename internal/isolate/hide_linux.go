package isolate

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// This file changes single paths within a file system that is otherwise complete.

// guard makes read-only what is protected. It also makes a mount point, which cannot be renamed, of each
// writable folder above what is protected or hidden. Otherwise such a folder could be moved aside, and the
// next run would find its content unguarded.
func (m *mounter) guard() {
	var pinned []string
	diverted := slices.Collect(maps.Keys(m.Divert))
	replaced := slices.Collect(maps.Keys(m.Replace))
	guarded := slices.Concat(m.Protect, m.Throwaway, m.Hide, m.layerPaths(), diverted, replaced)
	renamable := func(dir string) bool { return paths.WithinAny(filepath.Dir(dir), m.Write) }
	for _, path := range guarded {
		for dir := filepath.Dir(path); paths.Exists(path) && renamable(dir); dir = filepath.Dir(dir) {
			pinned = append(pinned, dir)
		}
	}

	for _, path := range paths.Sorted(slices.Concat(pinned, m.Protect)) {
		// The copy brings along any writable mount within, and only its top is frozen.
		m.attach(m.clone(path, 0), path)
		if slices.Contains(m.Protect, path) && m.err == nil {
			m.check("freezing", path, readOnly(path, 0))
		}
	}

	for _, dir := range m.Throwaway {
		original, err := os.OpenRoot(dir)
		m.check("reading", dir, err)
		if err == nil {
			m.empty(dir, "755", false)
			m.check("copying", dir, os.CopyFS(dir, original.FS()))
			original.Close()
		}
	}

	for path, target := range m.Divert {
		link := m.standIn()
		m.check("linking", path, os.Symlink(target, link))
		const cloneLink = unix.OPEN_TREE_CLONE | unix.OPEN_TREE_CLOEXEC | unix.AT_SYMLINK_NOFOLLOW
		fd, err := unix.OpenTree(unix.AT_FDCWD, link, cloneLink)
		m.check("copying", link, err)

		// A sandbox within the box, such as Codex's, would set by path whichever of these attributes are missing, and
		// that fails for a link.
		const inert = unix.MOUNT_ATTR_RDONLY | unix.MOUNT_ATTR_NOSUID | unix.MOUNT_ATTR_NODEV
		m.check("freezing", link, unix.MountSetattr(fd, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: inert}))
		m.attach(tree{fd: fd}, path)
	}
}

// standIn returns a new path for something that is mounted elsewhere. The file at that path is never removed,
// because a sub-agent's box cannot mount on a file that has no name.
func (m *mounter) standIn() string {
	m.standIns++
	return fmt.Sprint(RunDir, "/.stand-in-", m.standIns)
}

// hide takes away what the layout hides. A mount on top of a file is lost if someone outside replaces the
// file, and cannot be put on a file that is yet to be made. Both happen in the home and in /etc, so there the
// folder is rebuilt without the file.
func (m *mounter) hide() {
	for _, path := range paths.Sorted(slices.AppendSeq(slices.Clone(m.Hide), maps.Keys(m.Replace))) {
		dir := filepath.Dir(path)
		if dir != "/" && (paths.Within(dir, m.Home) || dir == "/etc") && isReadOnly(dir) {
			m.rebuild(dir)
		}
	}

	for _, path := range m.Hide {
		info, err := os.Lstat(path)
		switch {
		case err != nil || info.Mode()&os.ModeSymlink != 0:
		case info.IsDir():
			m.empty(path, "500", true)
		default:
			m.cover(path, nil, 0)
		}
	}
}

func isReadOnly(dir string) bool {
	var stat unix.Statfs_t
	return unix.Statfs(dir, &stat) == nil && stat.Flags&unix.ST_RDONLY != 0
}

// cover mounts a file with some content on path.
func (m *mounter) cover(path string, content []byte, mode os.FileMode) {
	standIn := m.standIn()
	m.check("writing", standIn, os.WriteFile(standIn, content, mode))
	m.attach(m.clone(standIn, unix.MOUNT_ATTR_RDONLY), path)
}

// maxRebuilt is the most files and folders that a folder may have to be rebuilt.
const maxRebuilt = 1000

// rebuild replaces a read-only folder by a folder in memory, with a mount for each entry that is not hidden,
// replaced or listed in without. It reports whether it could.
func (m *mounter) rebuild(dir string, without ...string) bool {
	info, err1 := os.Stat(dir)
	entries, err2 := os.ReadDir(dir)
	mounts := slices.DeleteFunc(slices.Clone(entries), func(e os.DirEntry) bool { return e.Type()&os.ModeSymlink != 0 })
	if err1 != nil || err2 != nil || m.err != nil || len(mounts) > maxRebuilt || dir == "/" {
		return false
	}

	trees, links := map[string]tree{}, map[string]string{}
	for _, e := range entries {
		path := filepath.Join(dir, e.Name())
		_, replaced := m.Replace[path]
		switch {
		case replaced, slices.Contains(m.Hide, path), slices.Contains(without, path):
		case e.Type()&os.ModeSymlink != 0:
			if target, err := os.Readlink(path); err == nil { // what has just gone is left out
				links[path] = target
			}
		case e.IsDir() || e.Type().IsRegular() || slices.Contains(m.Write, path):
			if t, err := cloneTree(path, 0); err == nil { // and so is what cannot be copied
				trees[path] = t
			}
		}
	}

	m.empty(dir, fmt.Sprintf("%o", info.Mode().Perm()|0o700), true)
	for path, t := range trees {
		m.attach(t, path)
	}
	for path, target := range links {
		m.check("linking", path, os.Symlink(target, path))
	}
	return m.err == nil
}

// makeRoom reports whether path exists, or can now be made without touching a real folder.
func (m *mounter) makeRoom(path string) bool {
	existing := path
	for !paths.Exists(existing) {
		existing = filepath.Dir(existing)
	}

	switch {
	case existing == path:
		return true
	case paths.IsLink(existing) || !paths.IsDir(existing):
		return false
	case isReadOnly(existing):
		return m.rebuild(existing)
	}
	return !paths.WithinAny(existing, m.Write) || m.isOwn(existing)
}

// isOwn reports whether a writable folder is within a folder that was made in memory, with no shared folder
// between the two.
func (m *mounter) isOwn(dir string) bool {
	for ; dir != "/" && !slices.Contains(m.Write, dir); dir = filepath.Dir(dir) {
		if _, own := m.own[dir]; own {
			return true
		}
	}
	return false
}

func (m *mounter) relink() {
	for _, link := range m.Links {
		if !paths.Exists(link.Path) && !paths.WithinAny(link.Path, m.Hide) && m.makeRoom(link.Path) {
			madeDir := os.MkdirAll(filepath.Dir(link.Path), 0o700)
			linked := os.Symlink(link.Target, link.Path)
			m.check("linking", link.Path, errors.Join(madeDir, linked))
		}
	}
}

// replace mounts the content of each replaced file, but leaves out a file that would have to be made in a
// shared folder.
func (m *mounter) replace() {
	// Room is made for all the files first, since a folder that is rebuilt loses what is replaced in it.
	placed := slices.DeleteFunc(slices.Sorted(maps.Keys(m.Replace)), func(path string) bool {
		return paths.IsDir(path) || !m.makeRoom(path)
	})
	for _, path := range placed {
		m.cover(path, m.Replace[path], 0o444)
	}
}
