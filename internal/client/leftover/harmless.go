package leftover

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/client/repo"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
)

// This file lists the settings of git that an agent may leave. Any other setting could name a program, now or
// in a later git.

// plainKeys are harmless whatever their value.
func plainKeys() []string {
	return strings.Fields(`
		core.repositoryformatversion core.filemode core.logallrefupdates core.ignorecase core.precomposeunicode
		core.symlinks core.autocrlf core.eol core.safecrlf core.quotepath core.longpaths core.whitespace
		core.untrackedcache core.commitgraph core.abbrev core.sparsecheckout core.sparsecheckoutcone index.sparse
		index.version index.threads feature.manyfiles extensions.objectformat extensions.worktreeconfig
		extensions.refstorage extensions.relativeworktrees user.name user.email init.defaultbranch gc.auto
		maintenance.auto rerere.enabled rerere.autoupdate pull.rebase pull.ff push.default push.autosetupremote
		push.followtags fetch.prune merge.ff merge.conflictstyle rebase.autostash rebase.autosquash
		rebase.updaterefs diff.algorithm diff.renames log.date status.short status.branch branch.autosetupmerge
		branch.autosetuprebase branch.sort tag.sort branch.*.merge branch.*.rebase branch.*.description
		branch.*.vscode-merge-base branch.*.gh-merge-base branch.*.github-pr-owner-number
		branch.*.github-pr-base-branch remote.*.fetch remote.*.tagopt remote.*.prune remote.*.promisor
		remote.*.partialclonefilter remote.*.gh-resolved remote.*.glab-resolved submodule.active
		submodule.*.active submodule.*.branch lfs.repositoryformatversion lfs.*.access lfs.*.locksverify`)
}

// remoteKeys have a remote's name or its URL for their value.
func remoteKeys() []string {
	return strings.Fields(`
		remote.*.url remote.*.pushurl remote.pushdefault branch.*.remote branch.*.pushremote submodule.*.url
		extensions.partialclone`)
}

func isHarmlessKey(e gitconfig.Entry) bool {
	section, _, _ := e.Split()
	if section == "color" || section == "advice" {
		return true
	}
	return slices.Contains(plainKeys(), e.Pattern()) || slices.Contains(remoteKeys(), e.Pattern())
}

// harmless reports whether an entry may stay in the configuration of a git folder, which may be new.
func (s *Snapshot) harmless(e gitconfig.Entry, gitDir string, isNew bool) bool {
	switch {
	case e.Key == "core.fsmonitor": // the value is a program unless it is a boolean
		return e.Value == "false"
	case e.Key == "core.bare":
		return isNew
	case e.Key == "core.worktree": // a submodule needs this setting, and a checkout writes where it points
		real, err := filepath.EvalSymlinks(gitconfig.Path(e.Value, s.Home, gitDir))
		isMoved := repo.Target(filepath.Join(real, ".git")) == gitDir && filepath.Base(gitDir) != ".git" // as by git mv
		return (isNew || isMoved) && err == nil && paths.WithinAny(real, s.Roots)
	case e.Pattern() == "remote.*.mirror": // a push to a mirror deletes
		return isNew
	case slices.Contains(remoteKeys(), e.Pattern()):
		return s.isPlainRemote(e.Value, gitDir)
	}
	return isHarmlessKey(e)
}

// isPlainRemote refuses a remote helper, such as ext::, which is a program. It also refuses a
// repository on this machine that no sweep visits, since a push runs that repository's hooks.
func (s *Snapshot) isPlainRemote(remote, gitDir string) bool {
	overNetwork := regexp.MustCompile(`^(https?|ssh|git)://\w[^\s]*$|^(\w[\w.+-]*@)?\w[\w.-]*:/?[\w~.][^\s]*$`)
	if overNetwork.MatchString(remote) {
		return true
	}

	path := strings.TrimPrefix(remote, "file://")
	if path == "" || strings.ContainsAny(path, ":%\n") || strings.ContainsAny(path[:1], "-~") {
		return false
	}
	for _, from := range []string{gitDir, filepath.Dir(gitDir)} {
		whole := gitconfig.Path(path, "", from)
		if paths.WithinAny(whole, []string{"/proc", "/dev"}) || paths.WithinAny(paths.Resolve(whole), s.Unswept) {
			return false
		}
	}
	return true
}
