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

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// A mounter builds the file system of this namespace from a layout. Its first error sticks.
type mounter struct {
	*Layout
	err error
	// own has the folders that were made in memory, and whether each is frozen in the end.
	own      map[string]bool
	standIns int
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

// openReal opens a path that has no link in it. An agent of another run may have put a link there since the
// layout was planned.
func openReal(path string) (int, error) {
	return unix.Openat2(unix.AT_FDCWD, path, &unix.OpenHow{
		Flags:   unix.O_PATH | unix.O_CLOEXEC | unix.O_NOFOLLOW,
		Resolve: unix.RESOLVE_NO_SYMLINKS,
	})
}

func cloneTree(path string, attributes uint64) (tree, error) {
	at, err := openReal(path)
	if err != nil {
		return tree{}, err
	}
	defer unix.Close(at)

	var stat unix.Stat_t
	if err := unix.Fstat(at, &stat); err != nil {
		return tree{}, err
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFLNK {
		return tree{}, unix.ELOOP
	}

	fd, err := unix.OpenTree(at, "", unix.AT_EMPTY_PATH|unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
	if err == nil && attributes != 0 {
		err = unix.MountSetattr(fd, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE, &unix.MountAttr{Attr_set: attributes})
	}
	return tree{fd, stat.Mode&unix.S_IFMT == unix.S_IFDIR}, err
}

func (m *mounter) clone(path string, attributes uint64) tree {
	t, err := cloneTree(path, attributes)
	m.check("copying", path, err)
	return t
}

// attach puts t at path, which is made if it is missing.
func (m *mounter) attach(t tree, path string) {
	if m.err != nil {
		return
	}
	defer unix.Close(t.fd)
	if !paths.Exists(path) && t.dir {
		m.check("making", path, os.MkdirAll(path, 0o700))
	} else if !paths.Exists(path) {
		m.check("making", path, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, nil, 0o600)))
	}
	m.check("mounting", path, unix.MoveMount(t.fd, "", unix.AT_FDCWD, path, unix.MOVE_MOUNT_F_EMPTY_PATH))
}

// empty puts a folder in memory at path.
func (m *mounter) empty(path, mode string, freeze bool) {
	if m.err == nil {
		m.check("making", path, os.MkdirAll(path, 0o700))
		m.check("emptying", path, unix.Mount("tmpfs", path, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, "mode="+mode))
		m.own[path] = freeze
	}
}

// mountProc gives the namespace a /proc of its own.
func mountProc() error {
	return unix.Mount("proc", "/proc", "proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "")
}

// takeMounts parts this namespace's mounts from the machine's, and so finds out whether mounting is allowed.
func takeMounts() error {
	private := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
	noSetuid := restrictAll(unix.MOUNT_ATTR_NOSUID)
	err := errors.Join(private, noSetuid)
	if errors.Is(err, unix.ENOSYS) {
		return Unavailable("it needs Linux 5.12 or later")
	}
	if err != nil {
		return Unavailable("this system's security policy does not allow mounts in a user namespace")
	}
	if mountProc() != nil {
		return Unavailable("this container does not allow a /proc of the agent's own")
	}
	return nil
}

// restrictAll sets attributes on every mount of this namespace.
func restrictAll(attributes uint64) error {
	return unix.MountSetattr(unix.AT_FDCWD, "/", unix.AT_RECURSIVE, &unix.MountAttr{Attr_set: attributes})
}

// buildFileSystem leaves RunDir writable, and returns a function that freezes RunDir and the rest.
func buildFileSystem(l *Layout, nested bool) (freeze func() error, err error) {
	if nested && len(l.Layers)+len(l.Throwaway) > 0 { // both would read past what keeps the parent from a file
		return nil, errors.New("isolating: a box within another takes no layers and no copies")
	}

	m := &mounter{Layout: l, own: map[string]bool{}}
	// What is to be writable or visible is copied first, before it is frozen or covered.
	trees := m.collect(nested)
	m.collectLayers(trees)
	m.check("freezing", "/", restrictAll(unix.MOUNT_ATTR_RDONLY|unix.MOUNT_ATTR_NODEV))
	if m.err != nil {
		return nil, m.err
	}

	reopenInput()
	m.check("mounting", "/proc", mountProc())
	m.freezeProc()
	m.replaceScratch()
	m.attachAll(trees)
	m.guard()
	m.hide()
	m.relink()
	m.replace()
	m.check("entering", l.Dir, os.Chdir(l.Dir))
	return m.freeze, m.err
}

// collect returns what is shared, by where it goes.
func (m *mounter) collect(nested bool) map[string]tree {
	trees := map[string]tree{}
	for _, path := range m.Show {
		if !paths.WithinAny(path, m.Write) {
			trees[path] = m.clone(path, unix.MOUNT_ATTR_RDONLY)
		}
	}
	for path, source := range m.Frozen {
		trees[path] = m.clone(source, unix.MOUNT_ATTR_RDONLY)
	}
	devices := []string{"/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty"}
	for _, path := range slices.Concat(m.Write, devices) {
		if paths.Exists(path) {
			trees[path] = m.clone(path, 0)
		}
	}

	tty, err := os.Readlink("/proc/self/fd/0")
	if err == nil && strings.HasPrefix(tty, "/dev/pts/") && paths.Exists(tty) {
		trees["/dev/console"] = m.clone(tty, 0) // so that the terminal has a name
	}

	self, err := os.Executable()
	if nested {
		self, err = RunDir+"/bin/behalf", nil // this program's own path may be hidden here
	}
	m.check("finding", "this program", err)
	trees[RunDir+"/bin/behalf"] = m.clone(self, unix.MOUNT_ATTR_RDONLY)
	return trees
}

// attachAll attaches each folder before what is in it.
func (m *mounter) attachAll(trees map[string]tree) {
	for _, path := range paths.Sorted(slices.AppendSeq(slices.Concat(m.Empty, m.Pinned), maps.Keys(trees))) {
		if t, shared := trees[path]; shared {
			m.place(t, path)
		} else if slices.Contains(m.Empty, path) {
			m.empty(path, "755", m.FreezeEmpty)
		}
		if !slices.Contains(m.Pinned, path) || !isReadOnly(path) {
			continue
		}
		if !m.rebuild(path, slices.Collect(maps.Keys(m.Frozen))...) {
			m.check("pinning", path, fmt.Errorf("it cannot be listed, or has over %d entries", maxRebuilt))
		}
	}
}

func (m *mounter) place(t tree, path string) {
	switch {
	case paths.IsLink(path) && m.Frozen[path] != "":
		m.check("mounting", path, unix.ELOOP)
	case paths.IsLink(path): // an agent has put the link in its own layer
		unix.Close(t.fd)
	case m.makeRoom(path):
		m.attach(t, path)
	case !slices.Contains(m.layerPaths(), path): // a run can do without a cache
		m.check("making", path, unix.EROFS)
	}
}

func (m *mounter) freeze() error {
	for dir, frozen := range m.own {
		if frozen && paths.Exists(dir) {
			m.check("freezing", dir, readOnly(dir, 0))
		}
	}
	return m.err
}

// reopenInput moves a file on standard input to the frozen mounts. Opening /dev/stdin would otherwise open
// the file again on a mount where it is writable.
func reopenInput() {
	before, err1 := os.Stdin.Stat()
	path, err2 := os.Readlink("/proc/self/fd/0")
	flags, err3 := unix.FcntlInt(0, unix.F_GETFL, 0)
	offset, err4 := os.Stdin.Seek(0, io.SeekCurrent)
	if errors.Join(err1, err2, err3, err4) != nil {
		return
	}
	if flags&unix.O_ACCMODE != unix.O_RDONLY || !before.Mode().IsRegular() && !before.IsDir() {
		return
	}

	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return // the file has been removed, as a here-document is, or the command could not write it either
	}
	defer f.Close()

	after, err1 := f.Stat()
	_, err2 = f.Seek(offset, io.SeekStart)
	if err1 == nil && err2 == nil && os.SameFile(before, after) {
		_ = unix.Dup3(int(f.Fd()), 0, 0) // both are open
	}
}

// freezeProc keeps root from changing the kernel's settings, which root owns.
func (m *mounter) freezeProc() {
	if os.Geteuid() != 0 {
		return
	}
	entries, err := os.ReadDir("/proc")
	m.check("listing", "/proc", err)
	for _, e := range entries {
		info, err := e.Info()
		_, notProcess := strconv.Atoi(e.Name())
		if err != nil || notProcess == nil {
			continue
		}
		if info.IsDir() || info.Mode().IsRegular() && info.Mode()&0o200 != 0 {
			m.attach(m.clone("/proc/"+e.Name(), unix.MOUNT_ATTR_RDONLY), "/proc/"+e.Name())
		}
	}
}

func (m *mounter) replaceScratch() {
	for _, dir := range scratch() {
		if info, err := os.Lstat(dir); err != nil || !info.IsDir() {
			continue
		}
		if strings.HasSuffix(dir, "/tmp") {
			m.empty(dir, "1777", false)
		} else {
			// In a sticky folder, the kernel refuses to "create" another user's /dev/null.
			m.empty(dir, "755", true)
		}
	}

	for _, dir := range []string{"/dev/pts", "/dev/shm", RunDir} {
		m.check("making", dir, os.MkdirAll(dir, 0o700))
	}
	m.empty("/dev/shm", "1777", false)
	if m.Runtime != "" {
		m.empty(m.Runtime, "700", false)
	}

	const ptsOptions = "newinstance,ptmxmode=0666,mode=0620"
	err := unix.Mount("devpts", "/dev/pts", "devpts", unix.MS_NOSUID|unix.MS_NOEXEC, ptsOptions)
	m.check("mounting", "/dev/pts", err)

	for name, target := range map[string]string{
		"ptmx":   "pts/ptmx",
		"fd":     "/proc/self/fd",
		"stdin":  "/proc/self/fd/0",
		"stdout": "/proc/self/fd/1",
		"stderr": "/proc/self/fd/2",
	} {
		m.check("linking", name, os.Symlink(target, "/dev/"+name))
	}
}
