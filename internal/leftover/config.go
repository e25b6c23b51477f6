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

	"github.com/behalf-iam/behalf/internal/gitconfig"
	"github.com/behalf-iam/behalf/internal/paths"
	"github.com/behalf-iam/behalf/internal/repo"
	"github.com/behalf-iam/behalf/internal/settings"
	"github.com/behalf-iam/behalf/internal/text"
)

// A diversion is the copy of a file of configuration that the agent has in its place.
type diversion struct {
	Copy string
	// Given is what the copy started with, which has no secrets.
	Given gitconfig.Entries
}

func randomName() string { return strings.ToLower(rand.Text()[:8]) }

// load returns all the configuration of a repository.
func (s *Snapshot) load(r *repo.Repository) *gitconfig.Loaded {
	return gitconfig.Load(s.Home, slices.Concat(s.GitFiles, r.ConfigFiles())...)
}

// repositories returns one for each work tree and for each git folder.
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
			if path = filepath.Join(paths.Resolve(filepath.Dir(path)), filepath.Base(path)); paths.WithinAny(path, s.Roots) {
				files = append(files, path)
			}
		}
	}
	return paths.Sorted(files)
}

// sweepConfig takes out of a file each entry that is new and not harmless, and puts back what that entry replaced.
func (s *Snapshot) sweepConfig(path string, r *Report) {
	before, known := s.Configs[path]
	now, err := paths.ReadFile(path, gitconfig.MaxSize)
	_, notLink := os.Readlink(path)
	if !paths.Exists(path) || err == nil && known && bytes.Equal(now, before) || !known && s.untouched(path) {
		return
	}
	var parsed *gitconfig.File
	if err == nil {
		parsed, err = gitconfig.Parse(now)
	}
	if err != nil || notLink == nil { // a link may lead to where the agent can write again
		s.restore(path, before, r)
		return
	}
	var old, dropped gitconfig.Entries
	if earlier, err := gitconfig.Parse(before); err == nil {
		old = earlier.Entries
	}
	for _, e := range parsed.Entries {
		if !slices.Contains(old, e) && !s.harmless(e, filepath.Dir(path), !known) {
			dropped = append(dropped, e)
		}
	}
	if len(dropped) == 0 {
		return
	}
	replaced := slices.DeleteFunc(old, func(e gitconfig.Entry) bool {
		return slices.Contains(parsed.Entries, e) || dropped.Last(e.Key).Key == ""
	})
	err = s.rewrite(path, parsed.Edit(func(e gitconfig.Entry) bool { return slices.Contains(dropped, e) }, replaced))
	r.fail(path, errors.Join(err, s.saveDropped(path, dropped, r)))
}

// restore sets aside a file that cannot be judged entry by entry, and puts back what was there.
func (s *Snapshot) restore(path string, before []byte, r *Report) {
	aside, err := s.setAside(path)
	if err == nil {
		r.SetAside = append(r.SetAside, fmt.Sprintf("%s, which is a link or cannot be read (now %s)", paths.Tilde(path), filepath.Base(aside)))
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
	r.SetAside = append(r.SetAside, fmt.Sprintf("%s (now in %s)", text.Clip(strings.Join(slices.Compact(keys), ", "), 400), paths.Tilde(aside)))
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
		if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
			err = root.Rename(next, name)
		}
		if err != nil {
			_ = root.Remove(next) // the first error is the one to tell
		}
		return err
	})
}

// divert plans a copy of a file for the agent, unless the file is missing or not plain.
func (s *Snapshot) divert(path string) {
	content, err := paths.ReadFile(path, gitconfig.MaxSize)
	if _, notLink := os.Readlink(path); err != nil || notLink == nil {
		return
	}
	if parsed, err := gitconfig.Parse(content); err == nil {
		s.Diverted[path] = diversion{path + ".behalf-" + randomName(), settings.NewJudge().RedactGit(parsed.Entries)}
	}
}

// merge carries the harmless changes of the agent's copy over to the real file, and removes the copy.
func (s *Snapshot) merge(path string, d diversion, r *Report) {
	defer s.change(d.Copy, func(root *os.Root, name string) error { //nolint:errcheck // git does not read what is left
		return errors.Join(root.RemoveAll(name), root.RemoveAll(name+".lock"))
	})
	edited, real := parseFile(d.Copy), parseFile(path)
	if _, notLink := os.Readlink(d.Copy); edited == nil || real == nil || notLink == nil {
		return
	}
	var added, dropped gitconfig.Entries
	for _, e := range edited.Entries {
		switch {
		case slices.Contains(d.Given, e) || slices.Contains(real.Entries, e):
		case s.harmless(e, filepath.Dir(path), false):
			added = append(added, e)
		default:
			dropped = append(dropped, e)
		}
	}
	// The copy had an entry without its secret. If the agent has changed that, the real one goes too.
	judge := settings.NewJudge()
	removed := func(e gitconfig.Entry) bool {
		given := judge.RedactGit(gitconfig.Entries{e})
		return len(given) == 1 && slices.Contains(d.Given, given[0]) && !slices.Contains(edited.Entries, given[0]) &&
			isHarmlessKey(e) && dropped.Last(e.Key).Key == ""
	}
	if len(added) > 0 || slices.ContainsFunc(real.Entries, removed) {
		r.fail(path, s.rewrite(path, real.Edit(removed, added)))
	}
	for _, e := range added {
		if section, _, name := e.Split(); section == "user" || strings.HasSuffix(name, "url") {
			r.Kept = append(r.Kept, text.Clip(e.Key+" = "+e.Value, 200))
		}
	}
	if len(dropped) > 0 {
		r.fail(path, s.saveDropped(path, dropped, r))
	}
}

func parseFile(path string) *gitconfig.File {
	content, err := paths.ReadFile(path, gitconfig.MaxSize)
	if err != nil {
		return nil
	}
	parsed, _ := gitconfig.Parse(content) // it is nil if git could not read it either
	return parsed
}
