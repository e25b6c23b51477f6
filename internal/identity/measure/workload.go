package measure

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Command is the name under which a run's executable is measured.
const Command = "command"

// The most that one path may hold.
const (
	maxFiles = 20_000
	maxBytes = 2 << 30
)

// A Workload maps the name of each thing that is measured to its path.
type Workload map[string]string

// Measure hashes each path. One that cannot be read is left out, and named in the error.
func (w Workload) Measure() (hashes map[string]string, err error) {
	hashes = map[string]string{}
	for name, path := range w {
		if hash, failure := Path(path); failure != nil {
			err = errors.Join(err, fmt.Errorf("measuring %s: %w", name, failure))
		} else {
			hashes[name] = hash
		}
	}
	return hashes, err
}

// Path returns the SHA-256 of a file. For a folder, it is that of a list of all that is
// below it, by name, each with its kind and its own hash.
func Path(path string) (string, error) {
	root, err := filepath.EvalSymlinks(path)
	if err != nil {
		return "", err
	}
	budget := int64(maxBytes)
	if info, err := os.Stat(root); err != nil || !info.IsDir() {
		return hashFile(root, &budget)
	}
	list, count := sha256.New(), 0
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if count++; err != nil || count > maxFiles {
			return errors.Join(err, fmt.Errorf("%s cannot be read whole, or holds over %d files", root, maxFiles))
		}
		kind, content := "file", ""
		// A link to a file counts as that file, which is what the workload would read.
		switch info, _ := os.Stat(path); {
		case entry.IsDir():
			return nil
		case info != nil && info.Mode().IsRegular():
			content, err = hashFile(path, &budget)
		case entry.Type()&fs.ModeSymlink != 0:
			kind = "link"
			content, err = os.Readlink(path)
		default:
			kind = "other"
		}
		name, _ := filepath.Rel(root, path) // it is below root
		fmt.Fprintf(list, "%s %q %q\n", kind, content, filepath.ToSlash(name))
		return err
	})
	return hex.EncodeToString(list.Sum(nil)), err
}

func hashFile(path string, budget *int64) (string, error) {
	// The agent may have put a pipe there, which would never open.
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return "", err
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is neither a file nor a folder", path)
	}
	h := sha256.New()
	n, err := io.Copy(h, io.LimitReader(f, *budget+1))
	if *budget -= n; *budget < 0 {
		return "", fmt.Errorf("with %s there is over %d GiB to measure", path, maxBytes>>30)
	}
	return hex.EncodeToString(h.Sum(nil)), err
}
