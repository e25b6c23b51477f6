// Package leftover keeps what an agent leaves in its writable folders from running, unseen, outside its box.
//
// git runs programs that its own files name, and git status shows none of those files. So a [Snapshot] is
// taken before the run, and a sweep afterwards takes out of git's files whatever is new and could run.
// Nothing is deleted: what is taken out is set aside, and named. Settings that editors and agents act on by
// themselves are only named, since changing them is often the task.
//
// Mounts keep most of this from ever being written, but they cannot be the guarantee. A mount cannot
// cover a file that does not exist yet, and is lost when the person's own git replaces the file.
package leftover

import (
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
)

// A Scope says where an agent can write, in real paths.
type Scope struct {
	// Roots are the agent's folders. State lists the roots that hold a coding agent's own state.
	Roots, State []string
	// Watch has further settings to name if they change.
	Watch []string
	// Home is the person's, and GitFiles their own configuration of git.
	Home     string
	GitFiles []string
	// Unswept has the places that the agent writes and no sweep visits, such as its caches.
	Unswept []string
}

// A Snapshot is what was there before a run.
type Snapshot struct {
	Scope
	Taken time.Time
	// Partial says that the roots were too large to be read whole.
	Partial bool
	// GitDirs lists each git folder.
	GitDirs []string

	// Configs has the text of each file of git's configuration.
	Configs map[string][]byte
	// Pointers has the target of each .git and commondir that is not itself a folder.
	Pointers map[string]pointer
	// HookDirs has where each folder of hooks really is.
	HookDirs map[string]hookDir
	// Hashes has the hash of each hook and each list of steps. Settings has the hash of each watched file.
	Hashes, Settings map[string]string

	// Diverted has the copy that the agent edits in place of a file of configuration, by that file's path.
	Diverted map[string]diversion
}

// Take returns the snapshot of a scope. Other runs may be writing there, so within the roots of their
// snapshots Take goes by those snapshots, and not by what it finds.
func Take(scope Scope, others []*Snapshot) *Snapshot {
	s := &Snapshot{
		Scope: scope,
		// A file's time comes from a clock that may be a tick behind.
		Taken:    time.Now().Add(-20 * time.Millisecond),
		Diverted: map[string]diversion{},
		Configs:  map[string][]byte{},
		Pointers: map[string]pointer{},
		HookDirs: map[string]hookDir{},
		Hashes:   map[string]string{},
	}

	found := s.scan(maxFoldersBefore, false)
	s.Partial = found.partial
	s.GitDirs = found.gitDirs
	s.Settings = s.hashSettings(found)
	for _, path := range slices.Concat(ownConfigs(found), s.includedConfigs(found)) {
		if text, err := paths.ReadFile(path, gitconfig.MaxSize); err == nil {
			s.Configs[path] = text
		}
	}
	for _, path := range found.pointers {
		s.Pointers[path] = readPointer(path)
	}
	for _, dir := range s.hookDirs(found) {
		s.HookDirs[dir] = readHookDir(dir)
		maps.Copy(s.Hashes, hashHooks(dir))
	}
	for _, path := range stepLists(found) {
		s.Hashes[path] = hashFile(path)
	}

	for _, other := range others {
		adopt(s.Configs, other.Configs, other)
		adopt(s.Pointers, other.Pointers, other)
		adopt(s.Hashes, other.Hashes, other)
		maps.DeleteFunc(s.HookDirs, func(path string, dir hookDir) bool {
			return paths.WithinAny(path, other.Roots) && dir.Real != path && dir.Real != other.HookDirs[path].Real
		})
	}
	return s
}

// adopt replaces what was found within another snapshot's roots by what that snapshot has.
func adopt[V any](own, others map[string]V, other *Snapshot) {
	if !other.Partial {
		maps.DeleteFunc(own, func(path string, _ V) bool { return paths.WithinAny(path, other.Roots) })
	}
	maps.Copy(own, others)
}

// A Report says what a sweep did, in words for the person.
type Report struct {
	// Kept has the settings of git that the agent made, that stay, and that the person should know of.
	Kept []string
	// SetAside has what was taken out of git's files.
	SetAside []string
	// Changed has the settings that other programs act on, and that are not as they were.
	Changed []string
	// Failures has what could not be made safe.
	Failures []string
}

func (r *Report) fail(path string, err error) {
	if err != nil {
		r.Failures = append(r.Failures, paths.Tilde(path)+": "+err.Error())
	}
}

// maxNamed is how many things of one kind a report names one by one.
const maxNamed = 20

// Lines returns the report as sentences.
func (r *Report) Lines() (lines []string) {
	for _, kind := range []struct {
		before, after string
		things        []string
	}{
		{"kept in git's configuration: ", "", r.Kept},
		{"warning: git would have acted on this, so it is set aside: ", "", r.SetAside},
		{
			"warning: ",
			" changed during the run, and other programs act on it by themselves: read it before you start them",
			r.Changed,
		},
		{"warning: do not run git here before you have looked: ", "", r.Failures},
	} {
		for i, thing := range kind.things {
			if i == maxNamed {
				thing = "and " + strconv.Itoa(len(kind.things)-i) + " more"
			}
			if i <= maxNamed {
				lines = append(lines, kind.before+thing+kind.after)
			}
		}
	}
	if len(r.SetAside) > 0 {
		lines = append(lines, "hint: read what is set aside; "+
			"to take it back, give a file its old name, or set a setting again with git config")
	}
	return lines
}

// sweep makes git's files safe once the agent has ended, and adds to a report.
func (s *Snapshot) sweep(r *Report) {
	found := s.scan(maxFoldersAfter, true)
	if found.partial {
		r.Failures = append(r.Failures,
			"some of the writable folders are too large, or too deep, to be searched for repositories")
	}

	for _, path := range found.pointers {
		s.sweepPointer(path, found.gitDirs, r)
	}
	for _, path := range ownConfigs(found) {
		s.sweepConfig(path, r)
	}
	for _, path := range s.includedConfigs(found) {
		s.sweepConfig(path, r)
	}
	for path, d := range s.Diverted {
		s.merge(path, d, r)
	}
	for _, dir := range s.hookDirs(found) {
		s.sweepHooks(dir, r)
	}
	for _, path := range stepLists(found) {
		s.sweepSteps(path, r)
	}
	for _, dir := range found.gitDirs {
		s.sweepIndex(dir, r)
	}

	now := s.hashSettings(found)
	for _, path := range slices.Sorted(maps.Keys(now)) {
		if now[path] != s.Settings[path] && !s.untouched(path) {
			r.Changed = append(r.Changed, paths.Tilde(path))
		}
	}
}

// untouched reports whether a file is from before the run, although a partial snapshot lacks it.
func (s *Snapshot) untouched(path string) bool {
	return s.Partial && paths.Changed(path).Before(s.Taken)
}

func ownConfigs(found *found) (files []string) {
	for _, dir := range found.gitDirs {
		files = append(files, filepath.Join(dir, "config"), filepath.Join(dir, "config.worktree"))
	}
	return files
}
