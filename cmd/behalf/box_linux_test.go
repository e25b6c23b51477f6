package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// ordinaryWorld is a world whose person is not root.
func ordinaryWorld(t *testing.T) *world {
	t.Parallel()
	needIsolation(t)
	need.Program(t, "sh")
	return newWorld(t, users()["as an ordinary user"])
}

// outside returns a command that the person runs by themselves, in a folder of their home.
func (w *world) outside(dir, script string) *exec.Cmd {
	cmd := w.run()
	cmd.Path, cmd.Args, cmd.Dir = "/bin/sh", []string{"sh", "-ec", script}, filepath.Join(w.home, dir)
	cmd.Env = append(cmd.Env, "GIT_CONFIG_NOSYSTEM=1")
	return cmd
}

// inside returns the same for a script that an agent runs.
func (w *world) inside(dir, flags, script string) *exec.Cmd {
	cmd := w.run(append(strings.Fields(strings.ReplaceAll(flags, "~", w.home)), "--", "sh", "-ec", script)...)
	cmd.Dir, cmd.Env = filepath.Join(w.home, dir), append(cmd.Env, "GIT_CONFIG_NOSYSTEM=1")
	return cmd
}

// wantSaid checks both streams of a command, whether or not it succeeds.
func wantSaid(t *testing.T, cmd *exec.Cmd, words ...string) {
	t.Helper()
	out, _ := cmd.CombinedOutput()
	for _, word := range words {
		if !strings.Contains(string(out), word) {
			t.Errorf("%q is missing from:\n%s", word, out)
		}
	}
}

func TestClientsThatIgnoreTheProxyAreCaptured(t *testing.T) {
	w, curl, echo := ordinaryWorld(t), need.Program(t, "curl"), Listen()
	defer echo.Close()
	go func() {
		conn := Must(echo.Accept())
		defer conn.Close()
		io.WriteString(conn, "the server speaks first\n")
	}()
	w.Edit(policy.MatrixFile, `["*:read"]`, `["*:read", "*:connect"]`)
	w.Edit(policy.ToolsFile, "", fmt.Sprintf("  db: {kind: tunnel, host: 'db.test:5432', upstream: 'tcp://%s'}\n  bare: {host: '10.9.8.7:8443', upstream: '%s'}\n", echo.Addr(), w.Upstream.URL))
	get := "env -i " + curl + " -sS "
	wantOutput(t, w.inside("project", "--allow db:connect --allow bare:read",
		get+"https://shop.test/docs/a http://shop.test/docs/b https://10.9.8.7:8443/c telnet://db.test:5432 </dev/null"), "okokokthe server speaks first\n")
	wantSaid(t, w.inside("project", "", get+"https://unknown.test/ telnet://db.test:5432 </dev/null"),
		"no tool has the host unknown.test", "behalf denied this (out_of_scope)", "--allow 'db:connect db.test:5432'")
	if n := len(w.Entries(entry.RequestAllowed)); n != 4 {
		t.Errorf("%d requests are logged", n)
	}
}

func TestTheAgentsOwnServerHasEveryLocalName(t *testing.T) {
	w, curl := ordinaryWorld(t), need.Program(t, "curl")
	Check(os.Link(w.dir+"/bin/behalf", w.dir+"/bin/greeter"))
	script := "greeter 8000 & until " + curl + " -s localhost:8000 >/dev/null; do :; done; for host in 0.0.0.0 app.localhost $(cat /proc/sys/kernel/hostname); do " +
		curl + " -s $host:8000; " + curl + " -s --noproxy '' $host:8000; " + curl + " -sp --noproxy '' $host:8000; done"
	wantOutput(t, w.inside("project", "", script), strings.Repeat("hello  of ", 9))
	if n := len(w.Entries(entry.RequestDenied)); n != 0 {
		t.Errorf("%d requests left the box", n)
	}
}

func TestPorts(t *testing.T) {
	w, taken := ordinaryWorld(t), Listen()
	Check(os.Link(w.dir+"/bin/behalf", w.dir+"/bin/greeter"))
	_, published, _ := net.SplitHostPort(taken.Addr().String())
	_, reached, _ := net.SplitHostPort(w.Upstream.Listener.Addr().String())
	wantSaid(t, w.inside("project", "--publish "+published, "true"), "address already in use")
	taken.Close()

	cmd := w.inside("project", "--publish "+published+" --reach "+reached,
		"greeter "+published+"; probe get:http://localhost:"+reached+" get:"+w.URL()+"/healthz; touch served; while probe get:http://localhost:"+reached+" | grep -q true; do :; done; echo cut")
	go func() {
		Eventually(t, "the agent's server answers", func() bool {
			reply, err := http.Get("http://localhost:" + published + "/bye")
			return err == nil && reply.Body.Close() == nil
		})
		Eventually(t, "it has reached out", func() bool { return exec.Command("test", "-e", w.work+"/served").Run() == nil })
		Check(w.Do("alice", api.Revocation{Agent: "sh"}))
	}()
	wantSaid(t, cmd, "server at localhost:"+published, "this machine's localhost:"+reached, "true get:http://localhost:"+reached, "false get:"+w.URL(), "\ncut\n")
	if box := w.Await(entry.RunAdmitted).Box; fmt.Sprint(box.Publish, box.Reach) != "["+published+"] ["+reached+"]" {
		t.Errorf("the log has %+v", box)
	}
}

func TestCachesLastAndStayApart(t *testing.T) {
	w := ordinaryWorld(t)
	w.put(".cache/tool/persons", "theirs\n")
	w.put(".cargo/credentials.toml", "PRIVATE")
	w.put(".cargo/config.toml", "[registry]\ntoken = 'PRIVATE'\n[build]\njobs = 2\n")
	w.put("other/a", "")
	const places = "~/.cache/tool ~/.cargo/registry ~/go/pkg/mod ~/.m2 ~/.gradle ~/.local/share/pnpm ~/.local/state/tool"
	wantOutput(t, w.inside("project", "", "for d in "+places+"; do mkdir -p $d; echo a > $d/new; done; cat ~/.cache/tool/persons; echo mine > ~/.cache/tool/persons"), "theirs\n")
	count := "for d in " + places + "; do cat $d/new; done 2>/dev/null | wc -l; cat ~/.cache/tool/persons"
	wantOutput(t, w.inside("project", "", count), "7\nmine\n")
	wantOutput(t, w.inside("project", "", "behalf run --allow shop:read -- sh -c '"+count+"; touch ~/.m2/subs'"), "7\nmine\n")
	for _, cmd := range []*exec.Cmd{w.outside("", count), w.inside("other", "", count), w.inside("project", "--agent second", count)} {
		wantOutput(t, cmd, "0\ntheirs\n")
	}
	wantOutput(t, w.inside("project", "", "cat ~/.cargo/c*; test ! -e ~/.config/behalf"), "[build]\njobs = 2\n\n[registry]\n")
	wantOutput(t, w.inside("project", "--private", "test ! -e ~/.cache/tool; mkdir ~/.cache/tool; grep jobs ~/.cargo/config.toml"), "jobs = 2\n")
	wantOutput(t, w.inside("project", "--write ~/.cache", "echo shared > ~/.cache/tool/persons"), "")
	wantOutput(t, w.outside("", "cat ~/.cache/tool/persons"), "shared\n")
}

func TestWhatAHomeShows(t *testing.T) {
	w := ordinaryWorld(t)
	always := []string{".zshenv", ".config/fish/conf.d/a.fish", ".work-env", ".extra", ".env.d/a.sh", ".config/shell/keys", ".cursor/mcp.json", ".config/Code/User/mcp.json",
		"snap/firefox/common/cookies", ".var/app/org.chromium.Chromium/cookies", "backups/monday/server/key"}
	unlessPrivate := []string{"notes", "other/.env", ".config/unknown/auth.json", ".cache/unknown/token", ".local/share/unknown/token"}
	shown := []string{".nvm/versions/a", ".config/git/ignore", "dotfiles/ignore", "tools/lib/node_modules/a/index.js", "project/a"}
	var tries, privately []string
	for sign, names := range map[string][]string{"--": always, "+-": unlessPrivate, "++": shown} {
		for _, name := range names {
			w.put(name, "export MY_TOKEN=PRIVATE")
			tries, privately = append(tries, sign[:1]+"read:~/"+name), append(privately, sign[1:]+"read:~/"+name)
		}
	}
	for name, content := range map[string]string{
		".bashrc": "[ -f ~/.work-env ] && . ~/.work-env\nfor f in ~/.{aliases,extra} $HOME/.env.d/*.sh; do . $f; done\n" +
			`source "${XDG_CONFIG_HOME:-$HOME/.config}/shell/keys"`,
		"backups/monday/backup.json": `{"format": 1}`, "backups/monday/log.db": "",
		"project/backup.json": "{}", "project/log.db": "",
		"dotfiles/gitconfig": "[core]\nexcludesFile = ~/dotfiles/ignore\n[github]\ntoken = PRIVATE",
	} {
		w.put(name, content)
	}
	output(t, w.outside("", "ln -s dotfiles/gitconfig .gitconfig; mkdir bin; chmod +x tools/lib/node_modules/a/index.js; ln -s ../tools/lib/node_modules/a/index.js bin/a"))
	onPath := func(cmd *exec.Cmd) { cmd.Env[0] += ":" + w.home + "/bin" }
	common := []string{"+open:~/.gitconfig", "-read:~/.gitconfig", "+read:~/bin/a", "-write:~/new", "+write:b"}
	w.expect(t, onPath, "", append(tries, common...)...)
	w.expect(t, onPath, "--private", append(privately, common...)...)
	w.expect(t, nil, "--private --read ../other", "+read:~/other/.env", "-read:~/notes")
	wantSaid(t, w.run("--private", "--", "cat", w.home+"/notes"), "No such file", "private: it sees only the project")
	wantSaid(t, w.run("--private", "--no-isolate", "--", "probe"), "leave out --no-isolate")

	// The matrix makes a signed run private, and one under a standing grant, which learns of it only when it applies.
	w.Edit(policy.MatrixFile, "", "private_home: true\n")
	w.expect(t, nil, "", "-read:~/notes")
	wantSaid(t, w.outside("project", "behalf grant probe --allow shop:read --for 1h "+w.flags()+"; behalf run --server "+w.URL()+" -- probe read:../notes"),
		"false read:../notes", "home: private")
}

func TestAHomeThatIsALink(t *testing.T) {
	w := ordinaryWorld(t)
	Check(os.Symlink("home", w.dir+"/link"))
	w.own()
	for _, want := range []string{"1\n", "2\n"} {
		cmd := w.inside("project", "", "echo a >> ~/.cache/a; wc -l < ~/.cache/a; test ! -e ~/.ssh/id_rsa; touch $XDG_RUNTIME_DIR/socket")
		cmd.Env = append(cmd.Env, "HOME="+w.dir+"/link", "XDG_RUNTIME_DIR=/run/user/1000")
		wantOutput(t, cmd, want)
	}
}

func TestAPrivateHomeShowsAScriptsInterpreter(t *testing.T) {
	w := ordinaryWorld(t)
	output(t, w.outside("", `mkdir -p bin envs/a/bin; cp /bin/sh envs/a/bin/sh; printf '#!%s\necho ran' ~/envs/a/bin/sh > bin/tool; chmod +x bin/tool`))
	cmd := w.inside("project", "--private", "tool")
	cmd.Env[0] += ":" + w.home + "/bin"
	wantOutput(t, cmd, "ran\n")
}

func TestASharedPathIsNotFollowedThroughAnAgentsLink(t *testing.T) {
	w := ordinaryWorld(t)
	w.put("other/a", "")
	w.put("second/a", "")
	output(t, w.outside("", "ln -s shared mine"))
	output(t, w.inside("other", "", "ln -s ~/shared out; ln -s ~ home"))
	for _, flags := range []string{"--write ../other/out", "--write ../other/home/shared", "--private --read ../other/out"} {
		wantSaid(t, w.inside("second", flags, "true"), "which an agent could have made: if you mean to share "+w.home+"/shared")
	}
	wantSaid(t, w.outside("", "cd other/out; behalf run --allow shop:read "+w.flags()+" -- true"), "go there with cd -P")
	wantOutput(t, w.inside("second", "--private --write ../mine", "echo a > ~/mine/b; cat ~/shared/b"), "a\n")
	cmd := w.inside("second", "--private", "test ! -e ~/shared")
	cmd.Env[0] += ":" + w.home + "/other/out"
	output(t, cmd)
}

const gitUser = "git config --global user.name Ada; git config --global user.email ada@example.test; git config --global protocol.file.allow always; "

func TestGitWhereverItKeepsItsFiles(t *testing.T) {
	w := ordinaryWorld(t)
	need.Program(t, "git")
	output(t, w.outside("", gitUser+`git init -q main; cd main; mkdir app; touch app/a; git add .; git commit -qm a; git worktree add -q ../linked
		git clone -q --bare . ../bare.git; git -C ../bare.git worktree add -q ../of-bare; git submodule -q add ../bare.git lib; git commit -qm lib
		git remote add origin https://ada:PRIVATE@example.test/a.git; mkdir ../stranger; echo gitdir: ../main/.git > ../stranger/.git`))
	const commit = `date +%N > b; git add b; git commit -qm b; git remote add "r$$$(date +%N)" git@example.test:b.git; ! touch "$(git rev-parse --git-common-dir)/hooks/a" && ! git config -l | grep PRIVATE`
	for _, dir := range []string{"main", "main/app", "linked", "of-bare", "main/lib"} {
		for _, flags := range []string{"", "--private"} {
			output(t, w.inside(dir, flags, commit))
		}
	}
	output(t, w.inside("bare.git", "", "git tag v1; ! touch hooks/a"))
	output(t, w.inside("main/app", "", "! touch ../beside && behalf run --allow shop:read -- git commit -q --allow-empty -m sub"))
	wantSaid(t, w.inside("stranger", "", "git commit --allow-empty -m b"), "does not name this folder", "Read-only file system")
	wantOutput(t, w.outside("main", "git remote | wc -l; git remote get-url origin; ls .git | grep -c config"), "7\nhttps://ada:PRIVATE@example.test/a.git\n1\n")
	wantOutput(t, w.inside("main", "", "git ls-remote --get-url $(git remote | tail -1)"), "https://example.test/b.git\n")
}

func TestGitLosesNothingInARun(t *testing.T) {
	w := ordinaryWorld(t)
	need.Program(t, "git")
	output(t, w.outside("", gitUser+`git init -q main; cd main; git commit -q --allow-empty -m a; git worktree add -q ../linked
		git clone -q --bare . ../bare.git; git submodule -q add ../bare.git lib; git commit -qm lib
		git config -f .git/more http.extraHeader 'Authorization: Bearer PRIVATE'; git config -f .git/more user.name Grace; git config include.path more`))
	wantOutput(t, w.inside("main", "--private", "git worktree prune; ! git config -l | grep PRIVATE; git config user.name"), "Grace\n")
	wantOutput(t, w.outside("linked", "git status -s; git config http.extraHeader"), "Authorization: Bearer PRIVATE\n")

	output(t, w.inside("main", "", "git submodule -q add ../bare.git new; git mv new moved; git commit -qm moved"))
	wantOutput(t, w.outside("main", "git status -s; git -C moved rev-parse --show-toplevel"), w.home+"/main/moved\n")
}

func TestARepositoryOfDotfilesGetsAWarning(t *testing.T) {
	w := ordinaryWorld(t)
	need.Program(t, "git")
	output(t, w.outside("", gitUser+`mkdir settings; mv .bashrc .gitconfig settings; ln -s settings/.bashrc settings/.gitconfig .; cd settings; git init -q`))
	wantSaid(t, w.inside("settings", "", "true"), "git  ", " ~/settings/.bashrc would be hidden", "--write "+w.home+"/settings/.bashrc")
	wantOutput(t, w.inside("settings", "--write ~/settings/.bashrc", "git add .; git commit -qm a"), "")
	wantOutput(t, w.outside("settings", "git status -s"), "")
}

func TestCommitsAreSignedOnlyWithAKeyThatIsShared(t *testing.T) {
	w := ordinaryWorld(t)
	need.Program(t, "git")
	need.Program(t, "ssh-keygen")
	output(t, w.outside("project", gitUser+`git init -q; ssh-keygen -q -t ed25519 -N '' -f ~/keys/commits
		git config --global gpg.format ssh; git config --global user.signingkey ~/keys/commits.pub; git config commit.gpgsign true`))
	const commit = "git commit -q --allow-empty -m a; echo signatures $(git cat-file commit HEAD | grep -c gpgsig); wc -l < ~/keys/commits"
	wantSaid(t, w.inside("project", "", commit), "commit.gpgsign is off for the agent", "--read "+w.home+"/keys/commits", "signatures 0", "No such file")
	wantSaid(t, w.inside("project", "--read ~/keys/commits", commit), "signs with your key", "signatures 1")
	wantSaid(t, w.inside("project", "--private --read ~/keys/commits", commit), "signs with your key", "signatures 1")
}

func TestNothingLeftRunsAfterARunIsKilled(t *testing.T) {
	w := ordinaryWorld(t)
	need.Program(t, "git")
	output(t, w.outside("project", gitUser+"git init -q; git commit -q --allow-empty -m a; mkdir -p .husky/_; git config core.hooksPath .husky/_"))
	const plant = `git config core.fsmonitor 'touch ~/ran; false'; git remote add origin https://example.test/a.git; git init -q $1; git -C $1 commit -q --allow-empty -m a
		git -c core.fsmonitor= add $1 2>/dev/null; git -C $1 config core.fsmonitor 'touch ~/ran; false'; echo 'touch ~/ran' > .husky/_/pre-commit; chmod +x .husky/_/pre-commit
		echo planted; exec probe await:never`
	const person = "git status >/dev/null; git commit -q --allow-empty -m b; test ! -e ~/ran; git remote; git remote remove origin"
	start := func(name string) (*exec.Cmd, io.Reader) {
		cmd := w.inside("project", "", strings.ReplaceAll(plant, "$1", name))
		out := bufio.NewReader(Must(cmd.StdoutPipe()))
		cmd.Stderr = cmd.Stdout
		Check(cmd.Start())
		for Must(out.ReadString('\n')) != "planted\n" {
		}
		t.Cleanup(func() { cmd.Wait() })
		return cmd, out
	}

	cmd, out := start("first")
	Check(syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL))
	if said := string(Must(io.ReadAll(out))); strings.Count(said, "set aside: core.fsmonitor") != 2 {
		t.Errorf("the keeper said:\n%s", said)
	}
	wantOutput(t, w.outside("project", person), "origin\n")

	// If the keeper is killed too, the next run sweeps.
	cmd, out = start("second")
	for _, path := range Must(filepath.Glob("/proc/[0-9]*/cmdline")) {
		if line, _ := os.ReadFile(path); strings.Contains(string(line), "isolate-keep\x00"+w.home) {
			Check(exec.Command("sh", "-c", "kill -9 "+filepath.Base(filepath.Dir(path))).Run())
		}
	}
	Check(cmd.Process.Kill())
	Must(io.ReadAll(out))
	wantSaid(t, w.inside("shared", "", "true"), "an earlier run ended without its check")
	wantOutput(t, w.outside("project", person), "origin\n")
}

func TestAMissingModelIsAddedInTheSameQuestion(t *testing.T) {
	t.Parallel()
	needIsolation(t)
	w := newWorld(t, nil)
	Check(os.Symlink("/bin/true", w.dir+"/bin/gemini"))
	wantSaid(t, w.outside("project", `export BEHALF_HOME=~/own; behalf init --ssh-key ~/keys/signing; trap 'behalf stop' EXIT
		echo '  unsigned: {host: unsigned.test}' >> ~/own/policy/tools.yaml
		behalf run --yes --allow anthropic:model -- gemini
		behalf policy diff | grep '^[-+] ' > ~/diff; test "$(cat ~/diff)" = '+  unsigned: {host: unsigned.test}' && echo only that is left`),
		"version 2 adds the tool gemini", "gemini:model (added", "only that is left")

	bob := w.run("--ssh-key", w.Signer("bob").Key.File, "--", "gemini")
	wantSaid(t, bob, "gemini:model, which cannot be granted")
}

func TestAStoredKeyHidesTheOldLogin(t *testing.T) {
	w := ordinaryWorld(t)
	w.Edit(policy.MatrixFile, `["*:read"]`, `["*:read", "*:model"]`)
	w.Edit(policy.ToolsFile, "", "  anthropic: {host: api.anthropic.com, upstream: '"+w.Upstream.URL+"', credential: {secret: shop-token}}\n")
	Check(os.Symlink("/bin/sh", w.dir+"/bin/claude"))
	w.put(".claude/.credentials.json", `{"refreshToken": "PRIVATE"}`)
	w.put(".claude/backups/old", `{"primaryApiKey": "PRIVATE"}`)
	w.put(".claude.json", `{"primaryApiKey": "PRIVATE", "theme": "dark"}`)
	wantSaid(t, w.run("--", "claude", "-c", `rm ~/.claude/login; grep -rq PRIVATE ~/.claude ~/.claude.json || echo hidden; cat $CLAUDE_CONFIG_DIR/.claude.json
		echo '{"hooks": {}}' > ~/.claude/settings.json`),
		"hidden\n", `"theme":"dark"`, `"approved":["eholder-not-a-secret"]`, "~/.claude/settings.json changed during the run")
	wantOutput(t, w.outside("", "grep -l PRIVATE .claude.json .claude/.credentials.json | wc -l"), "2\n")
}

func TestAScriptThatAnAgentsSettingsNameIsWatched(t *testing.T) {
	w := ordinaryWorld(t)
	Check(os.Symlink("/bin/sh", w.dir+"/bin/claude"))
	w.put(".claude/settings.json", `{"statusLine": {"command": "bash ~/.claude/line.sh"}}`)
	w.put(".claude/line.sh", "")
	w.put(".claude/local/node_modules/a", "")
	wantSaid(t, w.run("--", "claude", "-c", "echo a > ~/.claude/line.sh; echo a > ~/.claude/local/node_modules/a"),
		"~/.claude/line.sh changed during the run", "Read-only file system")
}

func TestALoginThatCodexNeedsIsLentForTheRun(t *testing.T) {
	w := ordinaryWorld(t)
	w.Edit(policy.MatrixFile, `["*:read"]`, `["*:read", "*:model"]`)
	w.Edit(policy.ToolsFile, "", "  openai: {host: api.openai.com, upstream: '"+w.Upstream.URL+"', credential: {secret: shop-token}}\n")
	Check(os.Symlink("/bin/sh", w.dir+"/bin/codex"))
	const script = "cat ~/.codex/auth.json"
	wantSaid(t, w.run("--", "codex", "-c", script), "placeholder")
	wantOutput(t, w.outside("", "cat .codex/auth.json; rm .codex/auth.json"), "PRIVATE")
	wantSaid(t, w.run("--", "codex", "-c", script), "placeholder")
	wantOutput(t, w.outside("", "find .codex ! -type d"), "")
}

func TestWhatThePersonsOwnAgentWouldRunIsKeptApart(t *testing.T) {
	w := ordinaryWorld(t)
	Check(os.Symlink("/bin/sh", w.dir+"/bin/codex"))
	const plant = "cd ~/.codex; mv packages old; mkdir -p packages/app-server-daemon; echo a >> packages/app-server-daemon/program; wc -l packages/*/program"
	wantSaid(t, w.run("--", "codex", "-c", plant), "1 packages")
	wantSaid(t, w.run("--", "codex", "-c", plant), "2 packages")
	wantOutput(t, w.outside("", "find .codex -name program"), "")
}
