package isolate

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A mounter changes the mounts of this namespace. Its first error sticks.
type mounter struct {
	err     error
	covered int
}

func (m *mounter) check(what, path string, err error) {
	if m.err == nil && err != nil {
		m.err = fmt.Errorf("isolating: %s %s: %w", what, path, err)
	}
}

func readOnly(path string, flags uint) error {
	return unix.MountSetattr(unix.AT_FDCWD, path, flags, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
}

// A tree is a copy of the mounts at a path, attached nowhere.
type tree struct {
	fd  int
	dir bool
}

func (m *mounter) clone(path string, attributes uint64) tree {
	fd, err := unix.OpenTree(unix.AT_FDCWD, path, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
	var stat unix.Stat_t
	if err == nil {
		err = unix.Fstat(fd, &stat)
	}
	if err == nil && attributes != 0 {
		err = unix.MountSetattr(fd, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE, &unix.MountAttr{Attr_set: attributes})
	}
	m.check("copying", path, err)
	return tree{fd, stat.Mode&unix.S_IFMT == unix.S_IFDIR}
}

// attach puts t at path, which is made if it is in one of our own empty folders.
func (m *mounter) attach(t tree, path string) {
	if m.err != nil {
		return
	}
	defer unix.Close(t.fd)
	if _, err := os.Lstat(path); err != nil && t.dir {
		m.check("making", path, os.MkdirAll(path, 0o700))
	} else if err != nil {
		m.check("making", path, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, nil, 0o600)))
	}
	m.check("mounting", path, unix.MoveMount(t.fd, "", unix.AT_FDCWD, path, unix.MOVE_MOUNT_F_EMPTY_PATH))
}

func (m *mounter) empty(path, mode string) {
	if m.err == nil {
		m.check("emptying", path, unix.Mount("tmpfs", path, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, "mode="+mode))
	}
}

func buildFileSystem(l *layout) error {
	if err := errors.Join(unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""),
		unix.MountSetattr(unix.AT_FDCWD, "/", unix.AT_RECURSIVE, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_NOSUID})); errors.Is(err, unix.ENOSYS) {
		return Unavailable("it needs Linux 5.12 or later")
	} else if err != nil {
		return Unavailable("this system's security policy does not allow mounts in a user namespace")
	}

	// What is to be writable or visible is copied first, while it still is.
	m, trees := new(mounter), map[string]tree{}
	for _, path := range l.Show {
		if _, done := trees[path]; !done && !withinAny(path, l.Write) {
			trees[path] = m.clone(path, unix.MOUNT_ATTR_RDONLY)
		}
	}
	for _, path := range append(l.Write, "/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty") {
		if _, err := os.Stat(path); err == nil {
			trees[path] = m.clone(path, 0)
		}
	}
	if tty, err := os.Readlink("/proc/self/fd/0"); err == nil && strings.HasPrefix(tty, "/dev/pts/") {
		if _, err := os.Stat(tty); err == nil {
			trees["/dev/console"] = m.clone(tty, 0) // so that the terminal has a name
		}
	}
	self, err := os.Executable()
	if _, nested := os.Stat(nestSocket); nested == nil {
		self, err = RunDir+"/bin/behalf", nil // its own path may be hidden here
	}
	m.check("finding", "this program", err)
	trees[RunDir+"/bin/behalf"] = m.clone(self, unix.MOUNT_ATTR_RDONLY)
	m.check("freezing", "/", unix.MountSetattr(unix.AT_FDCWD, "/", unix.AT_RECURSIVE, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY | unix.MOUNT_ATTR_NODEV}))
	if m.err != nil {
		return m.err
	}
	reopenInput()
	if unix.Mount("proc", "/proc", "proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "") != nil {
		return Unavailable("this container does not allow a /proc of the agent's own")
	}
	m.freezeProc()
	m.replaceScratch()
	for _, dir := range l.Empty {
		m.check("making", dir, os.MkdirAll(dir, 0o700))
		m.empty(dir, "755")
	}

	for _, path := range slices.Sorted(maps.Keys(trees)) { // each folder before what is in it
		// A link in a folder that has been shown already leads to the right place.
		if info, err := os.Lstat(path); err != nil || info.Mode()&os.ModeSymlink == 0 {
			m.attach(trees[path], path)
		}
	}
	m.guard(l)
	m.hide(l)
	m.check("freezing", "/dev", readOnly("/dev", 0))
	m.check("entering", l.Dir, os.Chdir(l.Dir))
	return m.err
}

// reopenInput moves a file on standard input to the frozen mounts. /dev/stdin would
// otherwise open it again where it is writable.
func reopenInput() {
	before, err1 := os.Stdin.Stat()
	path, err2 := os.Readlink("/proc/self/fd/0")
	flags, err3 := unix.FcntlInt(0, unix.F_GETFL, 0)
	offset, err4 := os.Stdin.Seek(0, io.SeekCurrent)
	if errors.Join(err1, err2, err3, err4) != nil || flags&unix.O_ACCMODE != unix.O_RDONLY || !before.Mode().IsRegular() && !before.IsDir() {
		return
	}
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return // it has been removed, as a here-document is, or we could not write it either
	}
	defer f.Close()
	after, err1 := f.Stat()
	if _, err2 := f.Seek(offset, io.SeekStart); err1 == nil && err2 == nil && os.SameFile(before, after) {
		_ = unix.Dup3(int(f.Fd()), 0, 0) // both are open
	}
}

// freezeProc takes from root the kernel's settings, which it owns.
func (m *mounter) freezeProc() {
	if os.Geteuid() != 0 {
		return
	}
	entries, err := os.ReadDir("/proc")
	m.check("listing", "/proc", err)
	for _, e := range entries {
		info, err := e.Info()
		if _, notProcess := strconv.Atoi(e.Name()); notProcess != nil && err == nil && (info.IsDir() || info.Mode().IsRegular() && info.Mode()&0o200 != 0) {
			m.attach(m.clone("/proc/"+e.Name(), unix.MOUNT_ATTR_RDONLY), "/proc/"+e.Name())
		}
	}
}

func (m *mounter) replaceScratch() {
	for _, dir := range scratch() {
		if info, err := os.Lstat(dir); err == nil && info.IsDir() {
			// In a sticky folder, the kernel refuses to "create" another user's /dev/null.
			m.empty(dir, map[bool]string{true: "1777", false: "755"}[strings.HasSuffix(dir, "/tmp")])
		}
	}
	for _, dir := range []string{"/dev/pts", "/dev/shm", RunDir} {
		m.check("making", dir, os.MkdirAll(dir, 0o700))
	}
	m.empty("/dev/shm", "1777")
	m.check("mounting", "/dev/pts", unix.Mount("devpts", "/dev/pts", "devpts", unix.MS_NOSUID|unix.MS_NOEXEC, "newinstance,ptmxmode=0666,mode=0620"))
	for name, target := range map[string]string{
		"ptmx": "pts/ptmx", "fd": "/proc/self/fd", "stdin": "/proc/self/fd/0", "stdout": "/proc/self/fd/1", "stderr": "/proc/self/fd/2",
	} {
		m.check("linking", name, os.Symlink(target, "/dev/"+name))
	}
}

// guard makes read-only what is protected. It also makes a mount point, which
// cannot be renamed, of each writable folder above what is protected or hidden:
// otherwise that could be moved aside, and be found unguarded by the next run.
func (m *mounter) guard(l *layout) {
	attributes := map[string]uint64{}
	for _, path := range slices.Concat(l.Protect, l.Hide) {
		if _, err := os.Lstat(path); err != nil {
			continue
		}
		for dir := filepath.Dir(path); withinAny(filepath.Dir(dir), l.Write); dir = filepath.Dir(dir) {
			attributes[dir] = 0
		}
	}
	for _, path := range l.Protect {
		attributes[path] = unix.MOUNT_ATTR_RDONLY
	}
	for _, path := range slices.Sorted(maps.Keys(attributes)) {
		// The copy brings along any writable mount within, and only its top is frozen.
		if m.attach(m.clone(path, 0), path); attributes[path] != 0 && m.err == nil {
			m.check("freezing", path, readOnly(path, 0))
		}
	}
}

// maxRebuilt is the most entries that a folder may have to be rebuilt.
const maxRebuilt = 1000

// hide takes away what the layout hides. A mount on top of a file is lost if
// someone outside replaces the file, and cannot be put on one that is yet to be
// made. So in the home, where that happens, the folder is rebuilt without it.
func (m *mounter) hide(l *layout) {
	byDir := map[string][]string{}
	for _, path := range slices.Concat(l.Hide, slices.Collect(maps.Keys(l.Redact))) {
		byDir[filepath.Dir(path)] = append(byDir[filepath.Dir(path)], path)
	}
	for _, dir := range slices.Sorted(maps.Keys(byDir)) {
		var stat unix.Statfs_t
		if dir != "/" && within(dir, l.Home) && unix.Statfs(dir, &stat) == nil && stat.Flags&unix.ST_RDONLY != 0 {
			if entries, err := os.ReadDir(dir); err == nil && len(entries) <= maxRebuilt {
				m.rebuild(l, dir, entries)
				continue
			}
		}
		for _, path := range byDir[dir] {
			m.cover(l, path)
		}
	}
}

func (m *mounter) rebuild(l *layout, dir string, entries []os.DirEntry) {
	trees, links := map[string]tree{}, map[string]string{}
	var redacted []string
	for _, e := range entries {
		switch path := filepath.Join(dir, e.Name()); {
		case slices.Contains(l.Hide, path):
		case e.Type()&os.ModeSymlink != 0:
			links[path], _ = os.Readlink(path) // if it has just gone, it is left out
		case l.isRedacted(path):
			redacted = append(redacted, path)
		case e.IsDir() || e.Type().IsRegular() || slices.Contains(l.Write, path):
			// What has just gone, or cannot be copied, is left out too.
			one := new(mounter)
			if t := one.clone(path, 0); one.err == nil {
				trees[path] = t
			}
		}
	}
	m.empty(dir, "700")
	if m.err != nil {
		return
	}
	for path, t := range trees {
		m.attach(t, path)
	}
	for path, target := range links {
		if target != "" {
			m.check("linking", path, os.Symlink(target, path))
		}
	}
	for _, path := range redacted {
		m.check("writing", path, os.WriteFile(path, l.Redact[path], 0o600))
	}
	m.check("freezing", dir, readOnly(dir, 0))
}

func (l *layout) isRedacted(path string) bool {
	_, ok := l.Redact[path]
	return ok
}

// cover mounts something harmless on path, if it can be seen at all.
func (m *mounter) cover(l *layout, path string) {
	info, err := os.Lstat(path)
	if err != nil || m.err != nil || info.Mode()&os.ModeSymlink != 0 {
		return
	}
	if info.IsDir() {
		m.empty(path, "500")
		m.check("freezing", path, readOnly(path, 0))
		return
	}
	// The stand-in is kept, because a sub-agent's box cannot mount on a file that has no name.
	m.covered++
	standIn, mode := fmt.Sprint(RunDir, "/.stand-in-", m.covered), os.FileMode(0)
	if l.isRedacted(path) {
		mode = 0o400
	}
	m.check("writing", standIn, os.WriteFile(standIn, l.Redact[path], mode))
	m.attach(m.clone(standIn, unix.MOUNT_ATTR_RDONLY), path)
}
