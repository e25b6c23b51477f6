//go:build trials && linux

package trials

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/internet"
)

const stage = "BEHALF_TRIALS_STAGE"

func TestMain(m *testing.M) {
	switch os.Getenv(stage) {
	case "":
		os.Exit(enterNamespace())
	case "entered":
		prepareNamespace()
	}
	m.Run()
}

func enterNamespace() int {
	cmd := exec.Command(Must(os.Executable()), os.Args[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), stage+"=entered"), os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS}
	if uid, gid := os.Geteuid(), os.Getegid(); uid != 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWUSER, AmbientCaps: []uintptr{unix.CAP_NET_ADMIN},
			UidMappings: []syscall.SysProcIDMap{{ContainerID: uid, HostID: uid, Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{ContainerID: gid, HostID: gid, Size: 1}}}
	}
	if err := cmd.Run(); cmd.ProcessState == nil {
		fmt.Println("the trials need a network namespace:", err)
		return 1
	}
	return cmd.ProcessState.ExitCode()
}

// prepareNamespace raises the loopback, and starts the tests again without the privilege for that.
func prepareNamespace() {
	runtime.LockOSThread()
	lo := Must(unix.NewIfreq("lo"))
	lo.SetUint16(unix.IFF_UP | unix.IFF_LOOPBACK | unix.IFF_RUNNING)
	Check(unix.IoctlIfreq(Must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)), unix.SIOCSIFFLAGS, lo))
	Check(unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_CLEAR_ALL, 0, 0, 0))
	if os.Geteuid() == 0 {
		openUp(filepath.Join(Must(os.Getwd()), "..", "..", ".."))
	}
	os.Setenv(stage, "ready")
	Check(syscall.Exec("/proc/self/exe", os.Args, os.Environ()))
}

// openUp lets an ordinary user reach the checkout, in this namespace alone, if root keeps it in a folder that is closed.
func openUp(checkout string) {
	closed := ""
	for dir := filepath.Dir(checkout); dir != "/"; dir = filepath.Dir(dir) {
		if Must(os.Stat(dir)).Mode()&0o001 == 0 {
			closed = dir
		}
	}
	if closed == "" {
		return
	}
	tree := Must(unix.OpenTree(unix.AT_FDCWD, checkout, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE))
	Check(unix.Mount("tmpfs", closed, "tmpfs", 0, "mode=755"))
	Check(os.MkdirAll(checkout, 0o755))
	Check(unix.MoveMount(tree, "", unix.AT_FDCWD, checkout, unix.MOVE_MOUNT_F_EMPTY_PATH))
}

// A world is an ordinary user with a clone of acme/app, whose remote is written for SSH.
type world struct {
	*internet.Internet
	t               *testing.T
	dir, home, work string
	env             []string
	user            *syscall.Credential
}

const gitHubToken = "ghp_dummy0dummy0dummy0dummy0dummy0dummy0"

func newWorld(t *testing.T) *world {
	w := &world{t: t, dir: Must(os.MkdirTemp("", "trial"))}
	w.home, w.work = filepath.Join(w.dir, "home"), filepath.Join(w.dir, "home", "app")
	if os.Geteuid() == 0 {
		w.user = &syscall.Credential{Uid: 1, Gid: 1} // not nobody, whose number a box also gives to all that it cannot name
	}
	w.Internet = internet.New(t, filepath.Join(w.dir, "host"))
	behalf := need.Program(t, filepath.Join(need.Root(t), "behalf"))
	Check(errors.Join(os.Chmod(w.dir, 0o755), os.Mkdir(w.dir+"/bin", 0o755), os.Symlink(behalf, w.dir+"/bin/behalf")))
	Check(os.WriteFile(w.dir+"/company.pem", []byte(w.CA.PEM), 0o644))
	w.env = []string{
		"HOME=" + w.home, "USER=ada", "LANG=C.UTF-8", "TERM=xterm-256color", "SHELL=/bin/bash", "BEHALF_HOLDER=file:",
		"PATH=" + strings.Join([]string{w.dir + "/bin", need.Trial(t, "bin"), need.Trial(t, "python/bin"), "/usr/bin", "/bin"}, ":"),
		// The server reaches all tools through the company's proxy.
		"HTTPS_PROXY=" + w.Proxy, "SSL_CERT_FILE=" + w.dir + "/company.pem",
		"GIT_CONFIG_NOSYSTEM=1", "PIP_CONFIG_FILE=/dev/null", "npm_config_globalconfig=/nonexistent", "GIT_TERMINAL_PROMPT=0",
		"DISABLE_TELEMETRY=1", "DISABLE_ERROR_REPORTING=1", "DISABLE_AUTOUPDATER=1", "OPENCODE_DISABLE_AUTOUPDATE=1", "DO_NOT_TRACK=1",
		"npm_config_update_notifier=false", "NO_UPDATE_NOTIFIER=1", "GH_NO_UPDATE_NOTIFIER=1", "PIP_DISABLE_PIP_VERSION_CHECK=1", "UV_PYTHON_DOWNLOADS=never",
		"AWS_EC2_METADATA_DISABLED=true", "METADATA_SERVER_DETECTION=none", "ENABLE_TOOL_SEARCH=false",
	}
	t.Cleanup(func() {
		w.command(context.Background(), "behalf stop; chmod -R u+rwx ~").Run()
		os.RemoveAll(w.dir)
	})
	w.put(map[string]string{
		"app/README.md": "A readme to be read.\n", "app/package.json": `{"name": "app", "version": "1.0.0"}`, "app/.gitignore": "node_modules\n.deps\n",
		".gitconfig":            "[user]\nname = Ada\nemail = ada@example.test\n[init]\ndefaultBranch = main\n",
		".codex/config.toml":    "check_for_update_on_startup = false\n[analytics]\nenabled = false\n",
		".gemini/settings.json": `{"privacy": {"usageStatisticsEnabled": false}, "general": {"enableAutoUpdate": false}}`,
	})
	w.sh(`mkdir ~/.ssh && ssh-keygen -q -t ed25519 -N '' -f ~/.ssh/id_ed25519
		git init -q && git add . && git commit -qm first && git remote add origin git@github.com:acme/app.git && git checkout -qb work`)
	w.host("acme/app.git", w.work)
	w.host("acme/other.git", w.work)
	return w
}

// put writes files in the user's home.
func (w *world) put(files map[string]string) {
	for name, content := range files {
		path := filepath.Join(w.home, name)
		Check(errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)))
		for ; w.user != nil && path != w.dir; path = filepath.Dir(path) {
			Check(os.Chown(path, int(w.user.Uid), int(w.user.Gid)))
		}
	}
}

func (w *world) has(name string) bool {
	_, err := os.Stat(filepath.Join(w.home, name))
	return !errors.Is(err, fs.ErrNotExist)
}

// hostGit runs git as the git host.
func (w *world) hostGit(args ...string) string {
	cmd := exec.Command("git", args...)
	cmd.Env = []string{"GIT_CONFIG_NOSYSTEM=1", "GIT_CONFIG_GLOBAL=" + w.dir + "/host.gitconfig"}
	Check(os.WriteFile(w.dir+"/host.gitconfig", []byte("[safe]\ndirectory = *\n"), 0o600))
	out, err := cmd.CombinedOutput()
	if err != nil {
		w.t.Fatalf("git %q: %v\n%s", args, err, out)
	}
	return string(out)
}

// host puts a copy of a repository's main branch on the git host.
func (w *world) host(name, from string) {
	w.hostGit("clone", "-q", "--bare", "--no-local", "--single-branch", "--branch", "main", from, filepath.Join(w.dir, "host", name))
}

func (w *world) command(ctx context.Context, script string, env ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", script)
	cmd.Dir, cmd.Env, cmd.WaitDelay = w.work, slices.Concat(w.env, env), time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: w.user, Setsid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	return cmd
}

// try runs a script as the user, and returns all that it printed.
func (w *world) try(script string, env ...string) (string, error) {
	ctx, cancel := context.WithTimeout(w.t.Context(), 4*time.Minute)
	defer cancel()
	out, err := w.command(ctx, script, env...).CombinedOutput()
	return string(out), err
}

// sh is try for a script that must succeed.
func (w *world) sh(script string, env ...string) string {
	w.t.Helper()
	out, err := w.try("set -e\n"+script, env...)
	if err != nil {
		w.t.Fatalf("%s\n%v\n%s", script, err, out)
	}
	return out
}

// boxed returns the command that runs a script as an agent.
func boxed(flags, script string) string {
	return "behalf run --yes --agent trial " + flags + " -- sh -ec '" + strings.ReplaceAll(script, "'", `'\''`) + "'"
}

// addPresets adds github with its token, and others with none.
func (w *world) addPresets(names ...string) {
	w.sh("echo " + gitHubToken + " | behalf tool add github --yes")
	for _, name := range names {
		w.sh("behalf tool add --yes --no-secret " + name)
	}
}

// addTools signs more of tools.yaml.
func (w *world) addTools(tools string) {
	w.sh(`printf '%s' "$TOOLS" >> ~/.config/behalf/policy/tools.yaml; behalf policy sign --yes`, "TOOLS="+tools)
}

func want(t *testing.T, out string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(out, word) {
			t.Errorf("%q is missing from:\n%s", word, out)
		}
	}
}

func wantNone(t *testing.T, out string, words ...string) {
	t.Helper()
	for _, word := range words {
		if i := strings.Index(out, word); i >= 0 {
			t.Errorf("%q is in:\n%s", word, out[max(i-2000, 0):min(i+2000, len(out))])
		}
	}
}
