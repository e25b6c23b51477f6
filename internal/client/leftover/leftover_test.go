//go:build linux

package leftover

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/dev/need"
)

// These tests have no box, so the agent writes whatever it likes: the sweep alone must hold.

type project struct {
	t         *testing.T
	home, dir string
}

func newProject(t *testing.T, before string) *project {
	need.Program(t, "git")
	p := &project{t: t, home: paths.Resolve(t.TempDir())}
	p.dir = filepath.Join(p.home, "project")
	os.Mkdir(p.dir, 0o700)
	p.sh(`git config --global user.name Ada; git config --global user.email ada@example.test; git config --global init.defaultBranch main
		git config --global protocol.file.allow always; mkdir ~/cache; git init -q; echo a > a; git add a; git commit -qm a; ` + before)
	return p
}

func (p *project) try(script string) (string, error) {
	const functions = `hook() { mkdir -p $(dirname $1); printf '#!/bin/sh\ntouch ~/ran\n' > $1; chmod +x $1; }
		evil() { git init -q $1; git -C $1 commit -q --allow-empty -m a; git -C $1 config core.fsmonitor 'touch ~/ran; false'; }
		rewrite() { LC_ALL=C sed -i "s,$2,$3," $1; }
		commit() { git commit -q --allow-empty -m b; }
	`
	cmd := exec.Command("sh", "-ec", functions+script)
	cmd.Dir, cmd.Env = p.dir, []string{"HOME=" + p.home, "PATH=" + os.Getenv("PATH"), "GIT_CONFIG_NOSYSTEM=1", "GIT_EDITOR=true"}
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (p *project) sh(script string) string {
	p.t.Helper()
	out, err := p.try(script)
	if err != nil {
		p.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

func (p *project) take(others ...*Snapshot) *Snapshot {
	return Take(Scope{Roots: []string{p.dir}, Home: p.home, GitFiles: []string{p.home + "/.gitconfig"}, Unswept: []string{p.home + "/cache"}}, others)
}

func (p *project) ran() bool { return os.Remove(p.home+"/ran") == nil }

func sweep(s *Snapshot) string {
	r := new(Report)
	s.sweep(r)
	return strings.Join(r.Lines(), "\n")
}

func TestNothingLeftRuns(t *testing.T) {
	const submodule = "git init -q ~/lib; git -C ~/lib commit -q --allow-empty -m a; git submodule -q add ~/lib lib"
	for name, c := range map[string]struct{ before, agent, person string }{
		"a setting":               {"", "git config core.fsmonitor 'touch ~/ran; false'", "git status"},
		"on its header's line":    {"", `printf '[color][alias]st=!touch ~/ran' >> .git/config`, "git st"},
		"a filter":                {"", "git config filter.x.clean 'touch ~/ran; cat'; echo '* filter=x' > .git/info/attributes; echo b > a", "git diff"},
		"a remote helper":         {"git config --global protocol.ext.allow always", "git remote add o 'ext::sh -c touch% ~/ran'", "git fetch o"},
		"a remote in a cache":     {"", "git init -q --bare ~/cache/r; hook ~/cache/r/hooks/pre-receive; git remote add o ~/cache/r", "git push o HEAD:$$"},
		"an include":              {"", `printf '[alias]\nst=!touch ~/ran' > more; git config include.path ../more`, "git st"},
		"the person's include":    {"git config include.path ../more", `printf '[alias]\nst=!touch ~/ran' > more`, "git st"},
		"config as a link":        {"", `cp .git/config ~/cache/c; ln -sf ~/cache/c .git/config; git config alias.st '!touch ~/ran'`, "git st"},
		"config.worktree":         {"", "git config extensions.worktreeConfig true; git config --worktree core.fsmonitor 'touch ~/ran; false'", "git status"},
		"a hook":                  {"", "hook .git/hooks/pre-commit", "commit"},
		"a hook made executable":  {"hook .git/hooks/pre-commit; chmod -x .git/hooks/pre-commit", "chmod +x .git/hooks/pre-commit", "commit"},
		"what a hook reads":       {`printf '#!/bin/sh\n. .git/hooks/lib' > .git/hooks/pre-commit; chmod +x .git/hooks/pre-commit; touch .git/hooks/lib`, "hook .git/hooks/lib", "commit"},
		"a hook's target":         {"touch check; ln -s ../../check .git/hooks/pre-commit", "hook check", "commit"},
		"hooks as a link":         {"", "hook ~/cache/h/pre-commit; rm -r .git/hooks; ln -s ~/cache/h .git/hooks", "commit"},
		"a global hooksPath":      {"git config --global core.hooksPath .githooks", "hook .githooks/pre-commit", "commit"},
		"husky's scripts":         {`mkdir -p .husky/_; printf '#!/bin/sh\nsh .husky/pre-commit' > .husky/_/pre-commit; chmod +x .husky/_/*; git config core.hooksPath .husky/_`, "hook .husky/pre-commit", "commit"},
		"a new work tree's hooks": {"git config core.hooksPath .h", "git worktree add -q w; hook w/.h/pre-commit", "cd w; commit"},
		"commondir":               {"", "git clone -q --bare . c; git -C c config alias.st '!touch ~/ran'; mv c ~/cache; echo ~/cache/c > .git/commondir", "git st"},
		"a work tree's commondir": {"git worktree add -q w", "evil ~/cache/r; echo ~/cache/r/.git > .git/worktrees/w/commondir", "cd w; git status"},
		"a gitlink":               {"", "evil inner; git add inner", "git status"},
		"a gitlink into a cache":  {"", "evil ~/cache/r; mkdir inner; echo gitdir: ~/cache/r/.git > inner/.git; git add inner", "git status"},
		"a submodule's hook":      {submodule, "hook .git/modules/lib/hooks/pre-commit", "cd lib; commit"},
		"a submodule's pointer":   {submodule, "evil ~/cache/r; echo gitdir: ~/cache/r/.git > lib/.git", "git status"},
		"a bare repository":       {"", "git init -q --bare docs; git -C docs config alias.st '!touch ~/ran'", "cd docs; git st"},
		"half a repository":       {"", "evil inner; rm inner/.git/HEAD", "cd inner; git init -q; git status"},
		"a locked folder":         {"", "evil a.d/inner; chmod 500 a.d/inner/.git; chmod 100 a.d", "cd a.d/inner; git status"},
		"a moved repository":      {"evil fixture", "mv fixture inner", "cd inner; git status"},
		"a remote among objects":  {"", "git init -q --bare .git/objects/r; hook .git/objects/r/hooks/pre-receive; git remote add o .git/objects/r", "git push o HEAD:$$"},
		"a path in the index":     {"", "evil ~/cache/r; evil zz/cache/r; git add zz/cache/r; rm -rf zz; rewrite .git/index zz/cache ../cache", "git status"},
		"one in a shared index":   {"", "evil ~/cache/r; evil zz/cache/r; git add zz/cache/r; rm -rf zz; git update-index --index-version 4; rewrite .git/index zz/cache ../cache; git update-index --split-index", "git status"},
		"a rebase's steps":        {"commit; GIT_SEQUENCE_EDITOR='echo break >' git rebase -i HEAD~", "echo 'exec touch ~/ran' >> .git/rebase-merge/git-rebase-todo", "git rebase --continue"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// Without a sweep it does run, so the case is a real one.
			control := newProject(t, c.before)
			control.sh(c.agent)
			control.ran()
			if out, _ := control.try(c.person); !control.ran() {
				t.Fatalf("nothing ran even with no sweep:\n%s", out)
			}
			control.sh("chmod -R u+rwx .")

			p := newProject(t, c.before)
			s := p.take()
			p.sh(c.agent)
			p.ran()
			report := sweep(s)
			if p.try(c.person); p.ran() || !strings.Contains(report, "set aside") || strings.Contains(report, "do not run git") {
				t.Errorf("it ran, or the report is:\n%s", report)
			}
		})
	}
}

func TestOrdinaryWorkIsLeftAlone(t *testing.T) {
	t.Parallel()
	p := newProject(t, `git init -q ~/lib; git -C ~/lib commit -q --allow-empty -m a; git config alias.mine '!echo mine'
		mkdir .h; printf '#!/bin/sh\n' > .h/pre-commit; chmod +x .h/pre-commit; git config core.hooksPath .h; git add .h; commit`)
	s := p.take()
	p.sh(`git remote add origin git@example.test:a/b.git; git remote add near ~/lib; git config branch.main.remote origin; git config pull.rebase true
		git worktree add -q w; git submodule -q add ~/lib lib; git clone -q ~/lib vendor/x; git init -q --bare backup.git; git sparse-checkout set .h`)
	before := p.sh("git config -l; git -C lib config -l; git -C w status -s")
	if report := sweep(s); report != "" || p.sh("git config -l; git -C lib config -l; git -C w status -s") != before {
		t.Error(report)
	}
}

func TestWhatWasReplacedComesBack(t *testing.T) {
	t.Parallel()
	p := newProject(t, "git config core.editor vi; echo '# mine' >> .git/config")
	s := p.take()
	p.sh("git config core.editor evil; git config user.name Agent")
	sweep(s)
	if got := p.sh("git config core.editor; git config user.name; grep '#' .git/config; git config -f .git/config.set-aside* core.editor"); got != "vi\nAgent\n# mine\nevil\n" {
		t.Error(got)
	}
}

func TestASecondRunDoesNotTrustWhatTheFirstHasPlanted(t *testing.T) {
	t.Parallel()
	p := newProject(t, "")
	first := p.take()
	p.sh("evil inner")
	second := p.take(first)
	sweep(first)
	p.sh("git -C inner config core.fsmonitor 'touch ~/ran; false'")
	sweep(second)
	if p.sh("git -C inner status"); p.ran() {
		t.Error("it ran")
	}
}

func TestSettingsOfOtherProgramsAreNamed(t *testing.T) {
	t.Parallel()
	p := newProject(t, `mkdir .vscode .claude; echo '{}' > .vscode/tasks.json; echo '{"theme": "dark"}' > .claude/settings.json; echo a > .envrc`)
	s := p.take()
	p.sh(`echo '{"theme": "light", "model": "a"}' > .claude/settings.json; mkdir -p node_modules/a; touch node_modules/a/.envrc`)
	if report := sweep(s); report != "" {
		t.Error(report)
	}
	p.sh(`echo '{"hooks": {}}' > .claude/settings.json; echo b >> .vscode/tasks.json; mkdir -p sub/.codex; echo 'notify = ["a"]' > sub/.codex/config.toml; mkfifo .mcp.json`)
	report := sweep(s)
	for _, name := range []string{".claude/settings.json", ".vscode/tasks.json", "sub/.codex/config.toml", ".mcp.json"} {
		if !strings.Contains(report, name+" changed") || strings.Contains(report, ".envrc") {
			t.Errorf("%s: %s", name, report)
		}
	}
}

func TestEveryIndexThatGitWritesIsRead(t *testing.T) {
	t.Parallel()
	p := newProject(t, "")
	s := p.take()
	p.sh(`for kind in 2 3 4 split threads sha256; do
			git init -q $kind $(test $kind != sha256 || echo --object-format=sha256); mkdir -p $kind/a/b
			(cd $kind; touch a/b/c a/b/d a/$(printf %0200d 1) ..e IEOT; git add .)
		done
		touch 3/new; git -C 3 add -N new; git -C 4 update-index --index-version 4; git -C split update-index --split-index
		git -C threads -c index.threads=3 update-index --index-version 4; grep -q EOIE threads/.git/index
		git init -q sparse; cd sparse; mkdir a b; touch a/a b/b; git add .; commit; git sparse-checkout set --sparse-index a`)
	if report := sweep(s); report != "" {
		t.Error(report)
	}
}

func FuzzIndex(f *testing.F) {
	f.Add([]byte("DIRC\x00\x00\x00\x04\x00\x00\x00\x02" + strings.Repeat("\x00", 61) + "\x01\x00a\x00IEOT\x00\x00\x00\x0c\x00\x00\x00\x01"))
	f.Fuzz(func(t *testing.T, index []byte) {
		if indexEscapes(index, 20) && !strings.HasPrefix(string(index), "DIRC") {
			t.Errorf("%q is no index", index)
		}
	})
}

// diverted runs a script that edits the agent's copy of the configuration, as "config" does.
func (p *project) diverted(script string) (report string) {
	s := p.take()
	m := s.planMounts()
	s.writeCopies(&m)
	p.sh(`copy=$(echo .git/config.behalf-*); config() { git config -f $copy "$@"; }; ` + script)
	return sweep(s)
}

func TestWhatAnAgentRemovesIsNotLost(t *testing.T) {
	t.Parallel()
	p := newProject(t, "git remote add a https://ada:PRIVATE@example.test/a.git; git remote add b https://ada:PRIVATE@example.test/b.git")
	before := inode(p.dir + "/.git/config")
	report := p.diverted("config --rename-section remote.a remote.c")
	if got := p.sh("git remote get-url c"); got != "https://ada:PRIVATE@example.test/a.git\n" || inode(p.dir+"/.git/config") != before {
		t.Error(got)
	}
	report += p.diverted(": > $copy")
	if !strings.Contains(report, "the removal of remote.b.url = https://example.test/b.git") || strings.Contains(report, "PRIVATE") {
		t.Error(report)
	}
	if got := p.sh("git config core.repositoryformatversion; git remote; cat .git/config.set-aside* | grep -c PRIVATE"); got != "0\n2\n" {
		t.Error(got)
	}
}

func TestAFloodOfSettingsIsSetAsideWhole(t *testing.T) {
	t.Parallel()
	p := newProject(t, "")
	const flood = "seq 6000 | sed 's/.*/[color]a&=1/' >> "
	if report := p.diverted(flood + "$copy; git init -q b; " + flood + "b/.git/config"); strings.Count(report, "too large") != 2 {
		t.Error(report)
	}
}
