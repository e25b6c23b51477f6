// Package cache gives toolchains somewhere to write in a home that is read-only.
//
// Each usual cache folder is a layer: the agent finds it at the usual path, and what the agent writes
// there goes to a store for that agent and project. The person's own tools never read a
// store, so an agent cannot poison their builds.
package cache

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/isolate"
)

// unusedLife is how long a store is kept after its last run.
const unusedLife = 30 * 24 * time.Hour

// A Store holds the caches of one agent in one project. One run uses it at a time.
type Store struct {
	dir  string
	lock *flock.Flock
}

// Open takes a store in the folder stores. While another run has the first store, Open takes a second.
func Open(stores, agent, project string) (*Store, error) {
	if err := os.MkdirAll(stores, 0o700); err != nil {
		return nil, err
	}
	prune(stores)

	for n := 0; ; n++ {
		s := &Store{dir: filepath.Join(stores, fmt.Sprintf("%s-%s-%d", agent, codec.Hash([]byte(project))[:12], n))}
		s.lock = flock.New(s.dir + ".lock")
		taken, err := s.lock.TryLock()
		if err != nil {
			return nil, err
		}
		if taken {
			return s, os.Chtimes(s.lock.Path(), time.Now(), time.Now())
		}
	}
}

// Close lets another run take the store.
func (s *Store) Close() { _ = s.lock.Unlock() } // exiting would release the lock too

func prune(stores string) {
	entries, _ := os.ReadDir(stores) // Open reports a folder that cannot be used
	for _, e := range entries {
		name, isLock := strings.CutSuffix(e.Name(), ".lock")
		info, err := e.Info()
		if !isLock || err != nil || time.Since(info.ModTime()) < unusedLife {
			continue
		}
		lock := flock.New(filepath.Join(stores, e.Name()))
		if free, _ := lock.TryLock(); free {
			if paths.RemoveAll(filepath.Join(stores, name)) == nil {
				_ = os.Remove(lock.Path()) // the next run tries again
			}
			_ = lock.Unlock()
		}
	}
}

// Layer returns the layer for one folder.
func (s *Store) Layer(path string, opaque bool) isolate.Layer {
	name := strings.TrimLeft(filepath.Base(path), ".") + "-" + codec.Hash([]byte(path))[:8]
	return isolate.Layer{Path: path, Store: filepath.Join(s.dir, name), Opaque: opaque}
}

// Layers returns a layer for each folder in which toolchains keep what they download and build.
func (s *Store) Layers(getenv func(string) string) (layers []isolate.Layer) {
	home := getenv("HOME")
	if !paths.IsDir(home) {
		return nil
	}

	// at returns a folder where a variable has it, or else where it usually is.
	at := func(variable, usual string) string {
		if first := append(filepath.SplitList(getenv(variable)), "")[0]; filepath.IsAbs(first) {
			return filepath.Clean(first)
		}
		return filepath.Join(home, usual)
	}
	gopath := at("GOPATH", "go")
	for _, path := range []string{
		at("XDG_CACHE_HOME", ".cache"),
		at("XDG_DATA_HOME", ".local/share"),
		at("npm_config_cache", ".npm"),
		at("", ".yarn/berry"),
		at("", ".bun/install/cache"),
		at("PNPM_HOME", ".local/share"),
		at("PIP_CACHE_DIR", ".cache"),
		at("UV_CACHE_DIR", ".cache"),
		at("CARGO_HOME", ".cargo"),
		filepath.Join(gopath, "pkg"),
		filepath.Join(gopath, "bin"),
		at("GOMODCACHE", ".cache"),
		at("GOCACHE", ".cache"),
		at("", ".m2"),
		at("GRADLE_USER_HOME", ".gradle"),
		at("", ".ivy2"),
		at("", ".nuget/packages"),
	} {
		layers = append(layers, s.Layer(path, false))
	}
	// Programs keep their histories there, which no toolchain needs.
	return append(layers, s.Layer(at("XDG_STATE_HOME", ".local/state"), true))
}

// Settings returns the variables that the layout's caches need, and adds to the layout's files.
func Settings(l *isolate.Layout, getenv func(string) string) map[string]string {
	home := getenv("HOME")
	// A layer and the project are separate mounts, so no file can be linked between them.
	set := map[string]string{"TMPDIR": "/tmp", "UV_LINK_MODE": cmp.Or(getenv("UV_LINK_MODE"), "copy")}
	for variable, usual := range map[string]string{
		"XDG_CACHE_HOME":   ".cache",
		"GOCACHE":          ".cache/go-build",
		"npm_config_cache": ".npm",
		"PIP_CACHE_DIR":    ".cache/pip",
		"UV_CACHE_DIR":     ".cache/uv",
	} {
		if getenv(variable) == "" && getenv("XDG_CACHE_HOME") == "" && !l.CanWrite(filepath.Join(home, usual)) {
			set[variable] = "/tmp/" + usual // as for a service, which has no home
		}
	}

	// pnpm would otherwise look for a place from which it can link, and put its store in the project.
	data := cmp.Or(getenv("XDG_DATA_HOME"), filepath.Join(home, ".local", "share"))
	store := filepath.Join(cmp.Or(getenv("PNPM_HOME"), filepath.Join(data, "pnpm")), "store")
	if l.CanWrite(store) {
		config := cmp.Or(getenv("XDG_CONFIG_HOME"), filepath.Join(home, ".config"))
		rc := paths.Resolve(filepath.Join(config, "pnpm", "rc"))
		l.Replace[rc] = fmt.Appendf(l.Content(rc), "\nstore-dir=%s\n", store)
		set["pnpm_config_store_dir"] = store // since version 11
	}
	return set
}
