package toolcode

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// The most that one path of code may hold.
const (
	maxFiles = 200_000
	maxBytes = 2 << 30
)

// A copier hashes a file or a folder, and copies what it hashes.
type copier struct {
	// to is where the copy goes, or is empty for none.
	to string
	// apart has the paths within that are no part of the code. A folder among them is left empty.
	apart []string

	list  io.Writer
	files int
	bytes int64
	// outward has the targets of the links that lead out of the file or folder.
	outward []string
}

// hash returns the SHA-256 of a list of all that is at a path, each with its name, its kind and its own hash.
func (c *copier) hash(path string) (string, error) {
	// An agent may be changing the files, and no link that the agent puts there can lead out of this root.
	root, err := os.OpenRoot(filepath.Dir(path))
	if err != nil {
		return "", err
	}
	defer root.Close()

	top := filepath.Base(path)
	if paths.IsDir(path) {
		if root, err = root.OpenRoot(top); err != nil {
			return "", err
		}
		defer root.Close()
		top = "."
	}

	sum := sha256.New()
	c.list = sum
	err = fs.WalkDir(root.FS(), top, func(name string, e fs.DirEntry, err error) error {
		c.files++
		if err != nil || c.files > maxFiles {
			return errors.Join(err, fmt.Errorf("%s cannot be read whole, or holds over %d files", path, maxFiles))
		}
		within := name
		if top != "." {
			within = "."
		}
		return c.visit(root, name, within, filepath.Join(path, within), path, e)
	})
	return hex.EncodeToString(sum.Sum(nil)), err
}

// visit hashes and copies one entry. The entry's path is name in root, within in the copy, and at on the
// machine.
func (c *copier) visit(root *os.Root, name, within, at, top string, e fs.DirEntry) (err error) {
	to := filepath.Join(c.to, within)
	// Python writes __pycache__ whenever the person runs the tool, and would run what an agent put there.
	isApart := at != top && (slices.Contains(c.apart, at) || e.Name() == ".git" || e.Name() == "__pycache__")
	switch {
	case isApart && e.IsDir():
		return cmp.Or(c.mkdir(to), fs.SkipDir)
	case isApart:
		return nil
	case e.IsDir():
		return c.mkdir(to)
	case e.Type()&fs.ModeSymlink != 0:
		target, err := root.Readlink(name)
		fmt.Fprintf(c.list, "link %q %q\n", within, target)
		if real := paths.Resolve(at); !paths.Within(real, top) {
			c.outward = append(c.outward, real)
		}
		if err == nil && c.to != "" {
			err = os.Symlink(target, to)
		}
		return err
	case e.Type().IsRegular():
		return c.copyFile(root, name, within, to)
	}
	return nil
}

func (c *copier) mkdir(dir string) error {
	if c.to == "" {
		return nil
	}
	return os.Mkdir(dir, 0o700)
}

func (c *copier) copyFile(root *os.Root, name, within, to string) error {
	from, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer from.Close()
	info, err := from.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return fmt.Errorf("%s changed while it was read", name)
	}

	sum := sha256.New()
	mode := 0o600 | info.Mode()&0o100
	out := io.Writer(sum)
	if c.to != "" {
		file, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
		if err != nil {
			return err
		}
		defer file.Close()
		out = io.MultiWriter(sum, file)
	}

	n, err := io.Copy(out, io.LimitReader(from, maxBytes-c.bytes+1))
	c.bytes += n
	if c.bytes > maxBytes {
		return fmt.Errorf("with %s there is over %d GiB of code: give the tool a folder of its own", name, maxBytes>>30)
	}
	fmt.Fprintf(c.list, "file %q %o %x\n", within, mode, sum.Sum(nil))
	return err
}
