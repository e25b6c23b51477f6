package leftover

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
	"github.com/behalf-iam/behalf/internal/isolate/settings"
)

// This file gives the agent a copy of a repository's configuration, and carries its harmless changes back.

// A diversion is the copy that the agent has in place of a file of configuration.
type diversion struct {
	Copy string
	// Given is what the copy started with, which has no secrets.
	Given gitconfig.Entries
}

// divert plans a copy of a file for the agent, unless the file is missing or not plain.
func (s *Snapshot) divert(path string) {
	if parsed := parseFile(path); parsed != nil {
		s.Diverted[path] = diversion{
			Copy:  path + ".behalf-" + randomName(),
			Given: settings.NewJudge().RedactGit(parsed.Entries),
		}
	}
}

// parseFile returns nil for a link, and for a file that git could not read.
func parseFile(path string) *gitconfig.File {
	content, err := paths.ReadFile(path, gitconfig.MaxSize)
	if err != nil || paths.IsLink(path) {
		return nil
	}
	parsed, _ := gitconfig.Parse(content) // after an error, parsed is nil
	return parsed
}

// merge carries the harmless changes of the agent's copy over to the real file, and removes the copy.
func (s *Snapshot) merge(path string, d diversion, r *Report) {
	edited := parseFile(d.Copy)
	real := parseFile(path)
	if edited != nil && len(edited.Entries) > len(d.Given)+maxNewEntries {
		s.restore(d.Copy, nil, r)
		return
	}
	defer s.change(d.Copy, func(root *os.Root, name string) error { //nolint:errcheck // git does not read what is left
		return errors.Join(root.RemoveAll(name), root.RemoveAll(name+".lock"))
	})
	if edited == nil || real == nil {
		return
	}

	var added, dropped gitconfig.Entries
	isKnown := slices.Concat(d.Given, real.Entries).Set()
	for _, e := range edited.Entries {
		switch {
		case isKnown[e]:
		case s.harmless(e, filepath.Dir(path), false):
			added = append(added, e)
		default:
			dropped = append(dropped, e)
		}
	}
	if len(dropped) > 0 {
		r.fail(path, s.saveDropped(path, dropped, r))
	}

	removed := removals(real.Entries, d.Given, edited.Entries, added, dropped)
	if len(added)+len(removed) == 0 {
		return
	}
	r.nameChanges(added, removed)
	if lost := carrySecrets(removed, added); len(lost) > 0 {
		aside := asideName(path)
		r.Kept = append(r.Kept, "the login that "+text.Clip(lost[0].real.Key, 80)+" had is now in "+paths.Tilde(aside))
		r.fail(path, s.rewrite(aside, gitconfig.Format(realEntries(lost))))
	}
	isRemoved := realEntries(removed).Set()
	r.fail(path, s.overwrite(path, real.Edit(func(e gitconfig.Entry) bool { return isRemoved[e] }, added)))
}

// A removal is an entry of the real file that the agent took out of its copy, where it stood without any secret.
type removal struct{ real, given gitconfig.Entry }

func realEntries(removals []removal) (entries gitconfig.Entries) {
	for _, r := range removals {
		entries = append(entries, r.real)
	}
	return entries
}

// removals returns the agent's removals that are to be made in the real file too.
func removals(real, given, edited, added, dropped gitconfig.Entries) (removed []removal) {
	judge := settings.NewJudge()
	wasGiven := given.Set()
	isLeft := edited.Set()
	addedKeys := added.Keys()
	droppedKeys := dropped.Keys()

	for _, e := range real {
		seen := judge.RedactGit(gitconfig.Entries{e})
		if len(seen) != 1 || !wasGiven[seen[0]] || isLeft[seen[0]] || droppedKeys[e.Key] {
			continue
		}
		// Without the entries that give its format, git could not read the repository.
		isFormat := e.Key == "core.repositoryformatversion" || strings.HasPrefix(e.Key, "extensions.")
		if addedKeys[e.Key] || isHarmlessKey(e) && !isFormat {
			removed = append(removed, removal{e, seen[0]})
		}
	}
	return removed
}

// carrySecrets gives a renamed remote the login that was in its URL. It returns the removals whose login has
// no such place.
func carrySecrets(removed []removal, added gitconfig.Entries) (lost []removal) {
	for _, r := range removed {
		if r.real == r.given {
			continue
		}
		i := slices.IndexFunc(added, func(e gitconfig.Entry) bool {
			return e.Pattern() == r.given.Pattern() && e.Value == r.given.Value
		})
		if i >= 0 && r.real.Key == r.given.Key {
			added[i].Value = r.real.Value
		} else {
			lost = append(lost, r)
		}
	}
	return lost
}

// nameChanges reports the changes that decide who commits, and where a push goes.
func (r *Report) nameChanges(added gitconfig.Entries, removed []removal) {
	isNotable := func(e gitconfig.Entry) bool {
		isRemote := slices.Contains(remoteKeys(), e.Pattern())
		isAddress := strings.HasSuffix(e.Key, "url") || strings.ContainsAny(e.Value, "/:")
		return strings.HasPrefix(e.Key, "user.") || isRemote && isAddress
	}
	for _, e := range added {
		if isNotable(e) {
			r.Kept = append(r.Kept, text.Clip(e.Key+" = "+e.Value, 200))
		}
	}

	addedKeys := added.Keys()
	for _, gone := range removed {
		if e := gone.given; isNotable(e) && !addedKeys[e.Key] {
			r.Kept = append(r.Kept, "the removal of "+text.Clip(e.Key+" = "+e.Value, 200))
		}
	}
}

// overwrite changes a file in place. Another run has its copy mounted on this very file, and would see the
// real configuration if the file were replaced.
func (s *Snapshot) overwrite(path string, content []byte) error {
	err := s.change(path, func(root *os.Root, name string) error {
		before, err := root.Lstat(name)
		if err != nil || !before.Mode().IsRegular() {
			return errors.Join(err, os.ErrInvalid)
		}
		f, err := root.OpenFile(name, os.O_RDWR, 0)
		if err != nil {
			return err
		}
		defer f.Close()
		if opened, err := f.Stat(); err != nil || !os.SameFile(before, opened) {
			return errors.Join(err, os.ErrInvalid)
		}

		if _, err := f.Write(content); err != nil {
			return err
		}
		return errors.Join(f.Truncate(int64(len(content))), f.Sync())
	})
	if err != nil {
		return s.rewrite(path, content)
	}
	return nil
}
