package leftover

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/repo"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
)

// maxNewEntries is the most that a run may add to one file. Judging more would let an agent hold up the sweep.
const maxNewEntries = 5000

func randomName() string { return strings.ToLower(rand.Text()[:8]) }

// load returns all the configuration of a repository.
func (s *Snapshot) load(r *repo.Repository) *gitconfig.Loaded {
	return gitconfig.Load(s.Home, slices.Concat(s.GitFiles, r.ConfigFiles())...)
}

// repositories returns a repository for each work tree and for each git folder.
func repositories(found *found) (all []*repo.Repository) {
	for _, dir := range found.workTrees {
		if r := repo.At(dir); r != nil {
			all = append(all, r)
		}
	}
	for _, dir := range found.gitDirs {
		all = append(all, &repo.Repository{GitDir: dir, CommonDir: repo.CommonDir(dir)})
	}
	return all
}

// includedConfigs returns the files that some configuration includes, and that the agent could write.
func (s *Snapshot) includedConfigs(found *found) (files []string) {
	for _, r := range append(repositories(found), nil) {
		for _, path := range s.load(r).Included {
			path = resolveDir(path)
			if paths.WithinAny(path, s.Roots) {
				files = append(files, path)
			}
		}
	}
	return paths.Sorted(files)
}

// resolveDir returns a path with every link followed but the last.
func resolveDir(path string) string {
	return filepath.Join(paths.Resolve(filepath.Dir(path)), filepath.Base(path))
}

// sweepConfig takes out of a file each entry that is new and not harmless, and puts back what that entry replaced.
func (s *Snapshot) sweepConfig(path string, r *Report) {
	before, known := s.Configs[path]
	now, err := paths.ReadFile(path, gitconfig.MaxSize)
	unchanged := err == nil && known && bytes.Equal(now, before)
	if !paths.Exists(path) || unchanged || !known && s.untouched(path) {
		return
	}

	var parsed *gitconfig.File
	if err == nil {
		parsed, err = gitconfig.Parse(now)
	}
	var old gitconfig.Entries
	if earlier, err := gitconfig.Parse(before); err == nil {
		old = earlier.Entries
	}
	// A link may lead to where the agent can write again.
	if err != nil || paths.IsLink(path) || len(parsed.Entries) > len(old)+maxNewEntries {
		s.restore(path, before, r)
		return
	}

	isOld := old.Set()
	dropped := slices.DeleteFunc(slices.Clone(parsed.Entries), func(e gitconfig.Entry) bool {
		return isOld[e] || s.harmless(e, filepath.Dir(path), !known)
	})
	if len(dropped) == 0 {
		return
	}

	isThere := parsed.Entries.Set()
	isDropped := dropped.Set()
	droppedKeys := dropped.Keys()
	replaced := slices.DeleteFunc(old, func(e gitconfig.Entry) bool { return isThere[e] || !droppedKeys[e.Key] })
	err = s.rewrite(path, parsed.Edit(func(e gitconfig.Entry) bool { return isDropped[e] }, replaced))
	r.fail(path, errors.Join(err, s.saveDropped(path, dropped, r)))
}

// restore sets aside a file that cannot be judged entry by entry, and puts back what was there.
func (s *Snapshot) restore(path string, before []byte, r *Report) {
	aside, err := s.setAside(path)
	if err == nil {
		what := fmt.Sprintf("%s, which is a link, too large or unreadable (now %s)",
			paths.Tilde(path), filepath.Base(aside))
		r.SetAside = append(r.SetAside, what)
	}
	if err == nil && before != nil {
		err = s.rewrite(path, before)
	}
	r.fail(path, err)
}

// saveDropped keeps entries beside their file, for a person who wants them after all.
func (s *Snapshot) saveDropped(path string, dropped gitconfig.Entries, r *Report) error {
	var keys []string
	for _, e := range dropped {
		keys = append(keys, text.Clip(e.Key, 80))
	}
	aside := asideName(path)
	named := text.Clip(strings.Join(slices.Compact(keys), ", "), 400)
	r.SetAside = append(r.SetAside, fmt.Sprintf("%s (now in %s)", named, paths.Tilde(aside)))
	return s.rewrite(aside, gitconfig.Format(dropped))
}

// rewrite replaces a file in one step. It does not wait for git's lock, which the agent could have left.
func (s *Snapshot) rewrite(path string, content []byte) error {
	mode := fs.FileMode(0o600)
	if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
		mode |= info.Mode().Perm()
	}
	return s.change(path, func(root *os.Root, name string) error {
		next := name + ".behalf-" + randomName()
		f, err := root.OpenFile(next, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
		if err != nil {
			return err
		}

		_, err = f.Write(content)
		err = errors.Join(err, f.Sync(), f.Close())
		if err == nil {
			err = root.Rename(next, name)
		}
		if err != nil {
			_ = root.Remove(next) // the earlier error matters more
		}
		return err
	})
}
