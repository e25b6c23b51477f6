// Package durable writes private files so that a crash leaves either the
// old content or the new, never a part.
package durable

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime"
)

// Write replaces the file at path, making its folder if need be.
func Write(path string, data []byte) error { return place(path, bytes.NewReader(data), os.Rename) }

// Create is Write, but fails with [os.ErrExist] if the file is there. Of several
// processes that race to create one file, exactly one succeeds.
func Create(path string, data []byte) error { return place(path, bytes.NewReader(data), os.Link) }

// Copy is Write with the content of another file, of any size.
func Copy(from, to string) error {
	f, err := os.Open(from)
	if err != nil {
		return err
	}
	defer f.Close()
	return place(to, f, os.Rename)
}

func place(path string, data io.Reader, move func(from, to string) error) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = io.Copy(f, data)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := move(f.Name(), path); err != nil {
		return err
	}
	return SyncFolder(dir)
}

// SyncFolder makes the names in a folder durable.
func SyncFolder(dir string) error {
	if runtime.GOOS == "windows" {
		return nil // it cannot sync a folder
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
