package home

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/gofrs/flock"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// This file remembers places outside the home that matter to isolation.

// Caches returns the folder of what agents' toolchains have downloaded and built.
func (h Home) Caches() string { return h.Path("caches") }

// Runs returns the folder of what is needed to sweep after each run that has not ended.
func (h Home) Runs() string { return h.Path("runs") }

const (
	exposedFile  = "exposed.json"
	backupsFile  = "backups.json"
	archivesFile = "archives.json"
)

// Exposed returns the folders that agents have been able to write, each with when that began.
func (h Home) Exposed() (map[string]time.Time, error) { return h.readPlaces(exposedFile) }

// NoteExposed adds to those.
func (h Home) NoteExposed(folders []string) error { return h.notePlaces(exposedFile, folders) }

// NoteBackup remembers a backup's folder, so that it is hidden from agents.
func (h Home) NoteBackup(dir string) error { return h.notePlaces(backupsFile, []string{dir}) }

// NoteArchives does so for archives. It skips those that are in a bucket.
func (h Home) NoteArchives(locations []string) error {
	return h.notePlaces(archivesFile, slices.DeleteFunc(slices.Clone(locations), func(l string) bool { return !filepath.IsAbs(l) }))
}

// Copies returns the backups and archives that were noted. A folder that holds only archives stands for them.
func (h Home) Copies() []string {
	backups, _ := h.readPlaces(backupsFile) // a backup is also found by what it holds
	archives, _ := h.readPlaces(archivesFile)
	copies, byFolder := slices.Collect(maps.Keys(backups)), map[string][]string{}
	for file := range archives {
		byFolder[filepath.Dir(file)] = append(byFolder[filepath.Dir(file)], file)
	}
	for folder, files := range byFolder {
		entries, _ := os.ReadDir(folder) // or there is nothing to hide
		if !slices.ContainsFunc(entries, func(e os.DirEntry) bool { return archives[filepath.Join(folder, e.Name())].IsZero() }) && len(entries) > 0 {
			files = []string{folder}
		}
		copies = append(copies, files...)
	}
	return slices.DeleteFunc(copies, func(path string) bool { return !paths.Exists(path) })
}

func (h Home) readPlaces(file string) (map[string]time.Time, error) {
	places := map[string]time.Time{}
	if err := ReadJSON(h.Path(file), &places); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	return places, nil
}

// forgetAfter is how long a place is remembered although it is not there. Its disk may be unplugged.
const forgetAfter = 30 * 24 * time.Hour

func (h Home) notePlaces(file string, more []string) error {
	more = paths.ResolveAll(more)
	known, err := h.readPlaces(file)
	if err != nil || !slices.ContainsFunc(more, func(path string) bool { return known[path].IsZero() }) {
		return err
	}
	lock := flock.New(h.Path(file + ".lock"))
	if err := errors.Join(os.MkdirAll(string(h), 0o700), lock.Lock()); err != nil {
		return err
	}
	defer lock.Unlock() //nolint:errcheck // exiting would release it too
	if known, err = h.readPlaces(file); err != nil {
		return err
	}
	// A file's time comes from a clock that may be a tick behind.
	now := time.Now().Add(-20 * time.Millisecond)
	maps.DeleteFunc(known, func(path string, since time.Time) bool { return now.Sub(since) > forgetAfter && !paths.Exists(path) })
	for _, path := range more {
		if known[path].IsZero() && utf8.ValidString(path) { // JSON holds no other name
			known[path] = now
		}
	}
	return WriteJSON(h.Path(file), known)
}
