// Package paths compares, resolves and reads paths that an agent may have prepared.
package paths

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// Within reports whether a path is dir, or below it.
func Within(path, dir string) bool {
	const separator = string(filepath.Separator)
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, separator)+separator)
}

// WithinAny reports whether a path is Within one of dirs.
func WithinAny(path string, dirs []string) bool {
	return slices.ContainsFunc(dirs, func(dir string) bool { return Within(path, dir) })
}

// Resolve makes a path absolute and follows its links, as far as it exists.
func Resolve(path string) string {
	path, _ = filepath.Abs(path) // Abs fails only without a working folder, which a run reports
	if real, err := filepath.EvalSymlinks(path); err == nil || path == filepath.Dir(path) {
		return cmp.Or(real, path)
	}
	return filepath.Join(Resolve(filepath.Dir(path)), filepath.Base(path))
}

// ResolveAll is Resolve for each of some paths.
func ResolveAll(paths []string) (real []string) {
	for _, path := range paths {
		real = append(real, Resolve(path))
	}
	return real
}

// A Link is a symbolic link.
type Link struct{ Path, Target string }

// maxLinks is as many as Linux follows.
const maxLinks = 40

// Links returns the links through which a path leads, in order.
func Links(path string) (links []Link) {
	path, _ = filepath.Abs(path) // as in Resolve
	at := "/"
	rest := strings.Split(path, "/")
	for len(rest) > 0 && len(links) < maxLinks {
		next := filepath.Join(at, rest[0])
		rest = rest[1:]
		target, err := os.Readlink(next)
		if err != nil {
			at = next
			continue
		}
		links = append(links, Link{next, target})
		rest = append(strings.Split(target, "/"), rest...)
		if filepath.IsAbs(target) {
			at = "/"
		}
	}
	return links
}

// Exists reports whether anything is at a path, even a link that leads nowhere.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// IsLink reports whether a path is itself a link.
func IsLink(path string) bool {
	_, err := os.Readlink(path)
	return err == nil
}

// IsDir reports whether a path leads to a folder.
func IsDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// Open opens a plain file. It never waits, as opening a pipe would.
func Open(path string) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		f.Close()
		return nil, fmt.Errorf("%s is not a plain file", path)
	}
	return f, nil
}

// ReadFile reads a plain file of at most limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	f, err := Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()

	content, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err == nil && int64(len(content)) > limit {
		return nil, fmt.Errorf("%s has over %d bytes", path, limit)
	}
	return content, err
}

// Shebang returns the words of a script's first line, or nil.
func Shebang(path string) []string {
	f, err := Open(path)
	if err != nil {
		return nil
	}
	defer f.Close()

	start := make([]byte, 256)
	n, _ := f.Read(start) // an empty file has no first line
	line, _, _ := strings.Cut(string(start[:n]), "\n")
	if rest, ok := strings.CutPrefix(line, "#!"); ok {
		return strings.Fields(rest)
	}
	return nil
}

// Sorted returns paths in order, each once. A folder comes before what is in it.
func Sorted(paths []string) []string { return slices.Compact(slices.Sorted(slices.Values(paths))) }

// Tilde writes a path in the person's home as a shell would take it.
func Tilde(path string) string {
	home, err := os.UserHomeDir()
	home = Resolve(home)
	if err == nil && home != "/" && Within(path, home) {
		return "~" + strings.TrimPrefix(path, home)
	}
	return path
}

// RemoveAll is [os.RemoveAll] for a tree with folders that cannot be written, as Go's module cache has.
func RemoveAll(path string) error {
	root, err := os.OpenRoot(path)
	if err != nil {
		return os.RemoveAll(path)
	}
	defer root.Close()

	_ = filepath.WalkDir(path, func(dir string, entry os.DirEntry, err error) error { // RemoveAll reports what is left
		if name, _ := filepath.Rel(path, dir); err == nil && entry.IsDir() {
			_ = root.Chmod(name, 0o700)
		}
		return nil
	})
	return os.RemoveAll(path)
}
