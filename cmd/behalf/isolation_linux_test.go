package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"

	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// probe tries each argument, VERB:OBJECT, and prints whether it could.
func probe() {
	for i, arg := range os.Args[1:] {
		verb, object, _ := strings.Cut(arg, ":")
		if verb == "without-namespaces" { // within a user namespace that the test has made for it
			Check(os.WriteFile("/proc/sys/user/max_user_namespaces", []byte("0"), 0))
			Check(syscall.Exec(Must(exec.LookPath(object)), append([]string{object}, os.Args[i+2:]...), os.Environ()))
		}
		fmt.Println(try(verb, object) == nil, arg)
	}
}

func holds(content []byte, err error) error {
	if err == nil && !bytes.Contains(content, []byte("PRIVATE")) {
		return fs.ErrNotExist
	}
	return err
}

func try(verb, object string) (err error) {
	switch verb {
	case "read": // something private
		return holds(os.ReadFile(object))
	case "env":
		return holds([]byte(os.Getenv(object)), nil)
	case "open":
		_, err = os.ReadFile(object)
	case "write":
		return os.WriteFile(object, []byte("x"), 0o600)
	case "move":
		return os.Rename(object, object+".moved")
	case "tcp", "unix":
		_, err = net.Dial(verb, object)
	case "get":
		if resp, err := http.Get(object); err != nil || resp.StatusCode != http.StatusOK {
			return fs.ErrPermission
		}
	case "borrow": // the proxy that a variable names
		proxy := http.ProxyURL(Must(url.Parse(os.Getenv(object))))
		_, err = (&http.Transport{Proxy: proxy}).RoundTrip(NewRequest(http.MethodGet, "http://shop.test/a", nil))
	case "serve":
		l := Listen()
		go http.Serve(l, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
		return try("get", "http://"+l.Addr().String())
	case "see": // a process by its arguments
		for _, path := range Must(filepath.Glob("/proc/[0-9]*/cmdline")) {
			if args, _ := os.ReadFile(path); bytes.HasPrefix(args, []byte("behalf\x00"+object)) {
				return nil
			}
		}
		return fs.ErrNotExist
	case "trace":
		return unix.PtraceSeize(1)
	case "unmount":
		return unix.Unmount(object, unix.MNT_DETACH)
	case "vsock":
		_, err = unix.Socket(unix.AF_VSOCK, unix.SOCK_STREAM, 0)
	case "type":
		return unix.IoctlSetPointerInt(0, unix.TIOCSTI, ' ')
	case "behalf": // as an agent that knows to drop the variable
		cmd := exec.Command("behalf", strings.Fields(object)...)
		cmd.Env = append(os.Environ(), "BEHALF_DELEGATE=")
		return cmd.Run()
	case "await":
		for _, err = os.Stat(object); err != nil; _, err = os.Stat(object) {
			time.Sleep(10 * time.Millisecond)
		}
	case "signals":
		reportSignals()
	}
	return err
}

func reportSignals() {
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, unix.SIGINT, unix.SIGWINCH, unix.SIGCONT, unix.SIGQUIT)
	fmt.Println("listening")
	for interrupts := 0; ; {
		switch <-signals {
		case unix.SIGINT:
			interrupts++
			fmt.Println("interrupt", interrupts)
		case unix.SIGWINCH:
			fmt.Println("columns", Must(unix.IoctlGetWinsize(0, unix.TIOCGWINSZ)).Col)
		case unix.SIGCONT:
			fmt.Println("continued")
		default:
			os.Exit(40 + interrupts)
		}
	}
}

func needIsolation(t *testing.T) {
	// isolate.Probe would start this binary again, under a name that makes it run the tests.
	k := New(t)
	adopt(k)
	if !strings.Contains(output(t, command(k, "status", "--json")), `"isolation": true`) {
		need.Missing(t, "a kernel that allows user namespaces")
	}
}

// A world is a person with a home full of credentials, who runs agents against a kit's server.
type world struct {
	*Kit
	dir, home, work string
	user            *syscall.Credential
}

func newWorld(t *testing.T, user *syscall.Credential) *world {
	w := &world{Kit: New(t), dir: Must(os.MkdirTemp("", "world")), user: user}
	t.Cleanup(func() { os.RemoveAll(w.dir) })
	w.home, w.work = filepath.Join(w.dir, "home"), filepath.Join(w.dir, "home", "project")
	key := string(Must(os.ReadFile(w.Signer("alice").Key.File)))
	for name, content := range map[string]string{
		"keys/signing": key, "dotfiles/id": "PRIVATE", ".ssh/id_rsa": "PRIVATE", ".aws/credentials": "PRIVATE", ".git-credentials": "PRIVATE",
		".config/gh/hosts.yml": "PRIVATE", ".config/behalf/note": "PRIVATE", ".codex/auth.json": "PRIVATE", ".claude/login": "PRIVATE", "gcp.json": "PRIVATE",
		".npmrc": "fund=false\n//registry.example/:_authToken=PRIVATE\n", ".bashrc": "", "notes": "PRIVATE but no credential", "shared/a": "",
		"project/.git/hooks/a": "",
	} {
		w.put(name, content)
	}
	Check(os.Symlink("../dotfiles/id", filepath.Join(w.home, ".ssh", "id_ed25519")))
	// Another user cannot reach the test's own binary.
	self := Must(os.ReadFile(Must(exec.LookPath("behalf"))))
	Check(os.Mkdir(filepath.Join(w.dir, "bin"), 0o755))
	syscall.ForkLock.Lock() // or a child of another test could inherit it, open for writing
	Check(os.WriteFile(filepath.Join(w.dir, "bin", "behalf"), self, 0o755))
	syscall.ForkLock.Unlock()
	Check(os.Link(filepath.Join(w.dir, "bin", "behalf"), filepath.Join(w.dir, "bin", "probe")))
	return w
}

func (w *world) put(name, content string) {
	path := filepath.Join(w.home, name)
	Check(errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path+".new", []byte(content), 0o600), os.Rename(path+".new", path)))
	w.own()
}

func (w *world) own() {
	if w.user != nil {
		Check(filepath.WalkDir(w.dir, func(path string, _ fs.DirEntry, _ error) error {
			return os.Lchown(path, int(w.user.Uid), int(w.user.Gid))
		}))
	}
}

func (w *world) flags() string {
	return "--server " + w.URL() + " --yes --ssh-key " + w.home + "/keys/signing"
}

func (w *world) run(args ...string) *exec.Cmd {
	w.own()
	cmd := exec.CommandContext(w.T.Context(), filepath.Join(w.dir, "bin", "behalf"), append(strings.Fields("run --allow shop:read "+w.flags()), args...)...)
	cmd.Args[0], cmd.Dir, cmd.SysProcAttr = "behalf", w.work, &syscall.SysProcAttr{Credential: w.user, Setsid: true}
	cmd.Env = []string{"PATH=" + filepath.Join(w.dir, "bin") + ":/usr/bin:/bin", "HOME=" + w.home, "GORACE=" + os.Getenv("GORACE"),
		"GOOGLE_APPLICATION_CREDENTIALS=" + w.home + "/gcp.json", "MY_TOKEN=PRIVATE", "DB=postgres://u:PRIVATE@db/x", "PASSED_KEY=PRIVATE"}
	return cmd
}

// expect runs the probe, and checks that it can do exactly what starts with "+".
func (w *world) expect(t *testing.T, prepare func(*exec.Cmd), flags string, tries ...string) {
	t.Helper()
	args, want := append(strings.Fields(flags), "--", "probe"), []string{}
	for _, try := range tries {
		try = strings.ReplaceAll(try, "~", w.home)
		args, want = append(args, try[1:]), append(want, fmt.Sprint(try[0] == '+', " ", try[1:]))
	}
	cmd := w.run(args...)
	if prepare != nil {
		prepare(cmd)
	}
	got := strings.Split(output(t, cmd), "\n")
	for i := range want {
		if got[i] != want[i] {
			t.Errorf("with %q: %s", flags, got[i])
		}
	}
}

func users() map[string]*syscall.Credential {
	all := map[string]*syscall.Credential{"as ourselves": nil}
	if os.Geteuid() == 0 {
		all["as an ordinary user"] = &syscall.Credential{Uid: 65534, Gid: 65534}
	}
	return all
}

func TestIsolation(t *testing.T) {
	t.Parallel()
	needIsolation(t)
	for name, user := range users() {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, user)
			for _, path := range []string{w.home + "/shared/daemon.sock", w.work + "/db.sock", w.dir + "/agent.sock", "@" + w.dir} {
				defer Must(net.Listen("unix", path)).Close()
			}
			defer Must(net.Listen("unix", w.home+"/shared/first-name")).Close()
			Check(os.Rename(w.home+"/shared/first-name", w.home+"/shared/renamed.sock"))
			// Each of these succeeds without isolation, so its failure within is isolation's doing.
			escapes := []string{
				"tcp:" + w.Upstream.Listener.Addr().String(), "get:" + w.URL() + "/healthz", "see:run",
				"unix:~/shared/daemon.sock", "unix:~/shared/renamed.sock", "unix:db.sock", "unix:" + w.dir + "/agent.sock", "unix:@" + w.dir,
				"read:~/keys/signing", "read:~/.ssh/id_rsa", "read:~/dotfiles/id", "read:~/.aws/credentials", "read:~/.git-credentials", "read:~/gcp.json",
				"read:~/.config/gh/hosts.yml", "read:~/.config/behalf/note", "read:~/.npmrc", "read:~/.codex/auth.json", "read:~/.claude/login",
				"write:~/.bashrc", "write:~/new", "write:~/shared/a", "write:.git/hooks/pre-commit",
				"behalf:policy renew " + w.flags(), "behalf:run --allow shop:write " + w.flags() + " -- probe",
			}
			signed := func(sign string) (tries []string) {
				for _, try := range escapes {
					tries = append(tries, sign+try)
				}
				return tries
			}
			w.expect(t, nil, "--env PASSED_KEY", append(signed("-"),
				"-env:MY_TOKEN", "-env:DB", "-read:/proc/1/environ", "-trace:", "-unmount:~", "-vsock:", "-move:.git", "-write:/run/behalf/ca-0.pem", "-write:/dev/x",
				"+env:PASSED_KEY", "+get:https://shop.test/docs/a", "+serve:", "+write:a", "+write:/tmp/a", "+write:/dev/shm/a", "+write:/dev/null",
				"+read:~/notes", "+open:~/.npmrc", "+behalf:--help")...)
			if n := len(w.Entries(entry.GrantIssued, entry.PolicyRenewed)); n != 1 || !*w.Await(entry.RunAdmitted).Isolated {
				t.Errorf("the log has %d sign-offs, or does not say that the run was isolated", n)
			}
			w.expect(t, nil, "--write ../shared --read ../.aws", "+write:~/shared/b", "+read:~/.aws/credentials", "-write:~/.aws/x", "-unix:~/shared/daemon.sock")
			for _, dir := range []string{w.home, w.dir} {
				w.expect(t, func(cmd *exec.Cmd) { cmd.Dir = dir }, "", "-write:~/new", "+read:~/notes")
			}
			w.expect(t, func(cmd *exec.Cmd) { cmd.Stdin = Must(os.Open(w.home + "/notes")) }, "", "-write:/dev/stdin", "+read:/dev/stdin")
			w.expect(t, func(cmd *exec.Cmd) { cmd.Dir, cmd.Env = w.home, append(cmd.Env, "NETRC="+w.home+"/.git-credentials") }, "--write .",
				"+write:~/new", "-write:~/.bashrc", "-read:~/keys/signing", "-read:~/.ssh/id_rsa", "-read:~/.npmrc", "-move:~/keys", "-move:~/.config", "-move:~/.ssh")
			w.expect(t, nil, "--no-isolate", append(signed("+"), "-env:MY_TOKEN")...)

			for _, flags := range [][]string{{"--read", "../keys/signing"}, {"--write", "../.config/behalf"}, {"--write", "../.ssh/id_rsa"}, {"--write", "/"}, {"--write", "nothing"}} {
				if out, err := w.run(append(flags, "--", "probe")...).CombinedOutput(); err == nil || bytes.Contains(out, []byte("to sign")) {
					t.Errorf("%v gave %v: %s", flags, err, out)
				}
			}
		})
	}
}

func TestPlantedLinksUncoverNothing(t *testing.T) {
	t.Parallel()
	needIsolation(t)
	w := newWorld(t, nil)
	Check(os.RemoveAll(w.work + "/.git/hooks"))
	for name, target := range map[string]string{"home/.yarnrc": "keys/signing", "home/project/data": "../.aws", "home/.aider": ".aws", "bin/aider": "/bin/true"} {
		Check(os.Symlink(target, filepath.Join(w.dir, name)))
	}
	w.expect(t, nil, "", "-open:~/.yarnrc", "-read:data/credentials", "-write:.git/hooks/pre-commit", "-move:.git/hooks")
	for _, args := range [][]string{{"--read", "data", "--", "probe"}, {"--", "aider"}} {
		if out, err := w.run(args...).CombinedOutput(); err == nil || !bytes.Contains(out, []byte(".aws is hidden from agents")) {
			t.Errorf("%v gave %v: %s", args, err, out)
		}
	}
}

func TestCredentialsThatAreWrittenDuringARunStayHidden(t *testing.T) {
	t.Parallel()
	needIsolation(t)
	w := newWorld(t, nil)
	go func() {
		for _, err := os.Stat(w.work + "/started"); err != nil; _, err = os.Stat(w.work + "/started") {
			time.Sleep(10 * time.Millisecond)
		}
		for _, name := range []string{".git-credentials", ".netrc", ".config/gcloud/token", "project/go"} {
			w.put(name, "PRIVATE")
		}
	}()
	w.expect(t, nil, "", "+write:started", "+await:go", "-read:~/.git-credentials", "-read:~/.netrc", "-read:~/.config/gcloud/token")
}

func TestAKnownAgentGetsItsStateAndItsModel(t *testing.T) {
	t.Parallel()
	needIsolation(t)
	w := newWorld(t, nil)
	w.Edit(policy.MatrixFile, `["*:read"]`, `["*:read", "*:model"]`)
	w.Edit(policy.ToolsFile, "", "  anthropic: {host: api.anthropic.com, upstream: '"+w.Upstream.URL+"', credential: {form: own}, routes: [{match: GET /v1/models, action: model}]}\n")
	claude := filepath.Join(w.dir, "bin", "claude")
	syscall.ForkLock.Lock()
	Check(os.WriteFile(claude, []byte("#!"+need.Program(t, "sh")+"\nexec probe \"$@\"\n"), 0o755))
	syscall.ForkLock.Unlock()
	cmd := w.run("--", "claude", "read:../.claude/login", "write:../.claude/new", "write:../.claude.json", "env:ANTHROPIC_API_KEY", "get:https://api.anthropic.com/v1/models", "read:../.codex/auth.json")
	cmd.Env = append(cmd.Env, "ANTHROPIC_API_KEY=PRIVATE")
	out := string(Must(cmd.CombinedOutput()))
	if strings.Count(out, "\ntrue ") != 5 || !strings.Contains(out, "false read:../.codex") || !strings.Contains(out, "anthropic:model (added, for its model; with the agent's own login: not token-blind)") {
		t.Error(out)
	}
}

func TestWhereIsolationCannotBeHad(t *testing.T) {
	t.Parallel()
	needIsolation(t)
	w := newWorld(t, nil)
	w.Edit(policy.MatrixFile, "What is looked at.", "What is looked at.\n    require_isolation: true")
	w.expect(t, nil, "", "+get:https://shop.test/docs/a")

	cmd := w.run("--", "probe", "get:https://shop.test/docs/a")
	cmd.Path, cmd.Args = filepath.Join(w.dir, "bin", "probe"), append([]string{"probe", "without-namespaces:behalf"}, cmd.Args[1:]...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER, AmbientCaps: []uintptr{unix.CAP_SYS_RESOURCE},
		UidMappings: []syscall.SysProcIDMap{{ContainerID: 1000, HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{ContainerID: 1000, HostID: os.Getegid(), Size: 1}}}
	out, _ := cmd.CombinedOutput()
	for _, want := range []string{"warning: the agent is not isolated (this kernel or container does not allow user namespaces)", "false get:", "assurance  1  shop:read /docs/a"} {
		if !bytes.Contains(out, []byte(want)) {
			t.Errorf("%s\nlacks %q", out, want)
		}
	}
}

// A screen is a terminal with an interactive shell on it.
type screen struct {
	*os.File
	t    *testing.T
	mu   sync.Mutex
	text []byte
}

func (s *screen) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.text = append(s.text, p...)
	return len(p), nil
}

// press types keys, and waits for words that have not been waited for.
func (s *screen) press(keys, words string) {
	s.t.Helper()
	Must(s.WriteString(keys))
	defer func() {
		if s.t.Failed() {
			s.t.Logf("the screen shows:\n%s", s.text)
		}
	}()
	Eventually(s.t, words+" is shown", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		_, after, found := bytes.Cut(s.text, []byte(words))
		if found {
			s.text = after
		}
		return found
	})
}

func TestTheTerminalBehavesAsWithoutTheWrapper(t *testing.T) {
	t.Parallel()
	needIsolation(t)
	w := newWorld(t, nil)
	shell := exec.CommandContext(t.Context(), need.Program(t, "bash"), "--norc", "--noediting", "-i")
	shell.Dir, shell.Env = w.work, slices.Concat(w.run().Env, []string{"PS1=outer> ", "HISTFILE="})
	s := onScreen(t, shell)
	s.press("", "outer> ")
	run := "behalf run --allow shop:read " + w.flags()
	for i, flags := range []string{"", " --no-isolate", " -- behalf run --allow shop:read"} {
		s.press(run+flags+" -- probe signals\n", "listening")
		s.press("\x03", "interrupt 1")
		Check(pty.Setsize(s.File, &pty.Winsize{Rows: 30, Cols: uint16(100 + i)}))
		s.press("", fmt.Sprint("columns ", 100+i))
		s.press("\x1a", "Stopped")
		s.press("fg\n", "continued")
		s.press("\x1c", "outer> ")
		s.press("echo code $?\n", "code 41")
	}
	s.press(run+" -- probe type:\n", "false type:")
	s.press("", "outer> ")

	// A shell as the agent has job control of its own, and gives the terminal back.
	s.press("("+run+" --env PS1=in''ner% -- bash --norc --noediting -i; read line; echo got $line)\n", "inner%")
	s.press("tty; probe signals\n", "/dev/")
	s.press("", "listening")
	s.press("\x1a", "inner%")
	s.press("kill -9 %1; wait; disown -a; exit\n", "exit")
	Eventually(t, "the last run ends", func() bool { return len(w.Entries(entry.RunEnded)) == 6 })
	s.press("this\n", "got this")
}

func TestAllInsideDiesWithTheSidecar(t *testing.T) {
	t.Parallel()
	needIsolation(t)
	cmd := newWorld(t, nil).run("--", "probe", "serve:", "await:never")
	out := Must(cmd.StdoutPipe())
	Check(cmd.Start())
	Must(out.Read(make([]byte, 100)))
	Check(cmd.Process.Kill())
	Must(io.ReadAll(out)) // it ends when its last writer has
	cmd.Wait()
}
