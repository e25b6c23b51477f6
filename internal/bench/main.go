// Command bench measures a built behalf beside a plain reverse proxy, with every
// party in a process of its own. docs/performance.md describes the method.
//
//	bench PATH-TO-BEHALF [SECTION]...
//
// With no section it runs them all.
package main

import (
	"bufio"
	"cmp"
	"embed"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/home"
	"github.com/behalf-iam/behalf/internal/signoff"
)

//go:embed policy/*.yaml
var policyFiles embed.FS

const (
	owner     = "owner"
	loadAgent = "load"
)

// A failure ends the benchmark: a figure from a run that went wrong would be false.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func main() {
	switch args := os.Args[1:]; {
	case len(args) == 1 && args[0] == "upstream":
		upstream()
	case len(args) == 2 && args[0] == "proxy":
		plainProxy(args[1])
	case len(args) == 1 && args[0] == "client":
		client()
	case len(args) == 2 && args[0] == "family":
		family(args[1])
	case len(args) == 0:
		usage()
	default:
		measure(must(filepath.Abs(args[0])), args[1:])
	}
}

// A section is a part of the benchmark. Each gets a home and a server of its own,
// so that its figures are the same whichever others have run.
type section struct {
	name string
	run  func(*bench)
}

func sections() []section {
	return []section{
		{"throughput", (*bench).throughput},
		{"verify", (*bench).verification},
		{"revoke", (*bench).revocation},
		{"console", (*bench).console},
	}
}

func usage() {
	var names []string
	for _, s := range sections() {
		names = append(names, s.name)
	}
	fmt.Fprintf(os.Stderr, "usage: bench PATH-TO-BEHALF [%s]...\n", strings.Join(names, "|"))
	os.Exit(2)
}

// measure runs the named sections, or all if there are no names.
func measure(behalf string, names []string) {
	all := sections()
	var chosen []section
	for _, name := range names {
		i := slices.IndexFunc(all, func(s section) bool { return s.name == name })
		if i < 0 {
			usage()
		}
		chosen = append(chosen, all[i])
	}
	if len(chosen) == 0 {
		chosen = all
	}
	fmt.Printf("%s/%s, %d cores, %s; one disk sync takes %v\n", runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), runtime.Version(), diskSync())
	for _, s := range chosen {
		s.measure(behalf)
	}
}

func (s section) measure(behalf string) {
	b := &bench{behalf: behalf, self: must(os.Executable()), dir: must(os.MkdirTemp("", "behalf-bench-"))}
	defer b.close()
	fmt.Printf("\n== %s\n", s.name)
	b.setUp()
	s.run(b)
	fmt.Print("\nthe log of all that: ", b.do("", "log", "verify", b.export(), "--key", b.logKey()))
}

type bench struct {
	behalf, self, dir string
	started           []*exec.Cmd

	tool   string // its address
	server *process
}

func (b *bench) home() home.Home { return home.Home(filepath.Join(b.dir, "home")) }

// key returns the file of a person's SSH key.
func (b *bench) key(person string) string { return filepath.Join(b.dir, person+".key") }

func (b *bench) logKey() string { return strings.TrimSpace(b.do("", "log", "key")) }

// export exports the log, and returns the folder.
func (b *bench) export() string {
	dir := filepath.Join(b.dir, "export")
	b.do("", "log", "export", dir)
	return dir
}

func (b *bench) close() {
	for _, cmd := range slices.Backward(b.started) {
		_ = cmd.Process.Kill() // it may have ended
		_ = cmd.Wait()
	}
	os.RemoveAll(b.dir)
}

func (b *bench) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = filepath.Join(b.dir, "work")
	check(os.MkdirAll(cmd.Dir, 0o700))
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + os.Getenv("HOME"), "BEHALF_HOME=" + string(b.home())}
	return cmd
}

func (b *bench) do(stdin string, args ...string) string {
	cmd := b.command(b.behalf, args...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.CombinedOutput()
	if err != nil {
		panic(fmt.Sprintf("%v: %v\n%s", args, err, out))
	}
	return string(out)
}

// output is do for a command whose standard output is to be read, without its notices.
func (b *bench) output(args ...string) string {
	var said strings.Builder
	cmd := b.command(b.behalf, args...)
	cmd.Stderr = &said
	out, err := cmd.Output()
	if err != nil {
		panic(fmt.Sprintf("%v: %v\n%s", args, err, &said))
	}
	return strings.TrimSpace(string(out))
}

// A process is one that the benchmark talks to by lines.
type process struct {
	pid int
	in  io.Writer
	out *bufio.Reader
}

func (b *bench) start(program string, args ...string) *process {
	cmd := b.command(program, args...)
	if program == b.self {
		cmd.Stderr = os.Stderr
	}
	p := &process{in: must(cmd.StdinPipe()), out: bufio.NewReader(must(cmd.StdoutPipe()))}
	check(cmd.Start())
	p.pid, b.started = cmd.Process.Pid, append(b.started, cmd)
	return p
}

func (p *process) line() string { return strings.TrimSpace(must(p.out.ReadString('\n'))) }

func (p *process) order(o order) (r result) {
	check(json.NewEncoder(p.in).Encode(o))
	check(json.Unmarshal([]byte(p.line()), &r))
	return r
}

// setUp starts the tool, and a server whose policy has it and no detectors.
func (b *bench) setUp() {
	b.tool = b.start(b.self, "upstream").line()
	h, key := b.home(), b.key(owner)
	must(signoff.GenerateKey(key))
	b.do("", "init", "--name", owner, "--ssh-key", key)
	for _, f := range must(policyFiles.ReadDir("policy")) {
		content := strings.ReplaceAll(string(must(policyFiles.ReadFile("policy/"+f.Name()))), "UPSTREAM", b.tool)
		check(os.WriteFile(filepath.Join(h.Draft(), f.Name()), []byte(content), 0o600))
	}
	b.watch(false)
	b.do(token, "secret", "set", "api-token")
	b.server = b.start(b.behalf, "serve", "--http", "127.0.0.1:0", "--channel", "127.0.0.1:0")
	for deadline := time.Now().Add(time.Minute); h.Listening() == nil; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			panic("the server did not start")
		}
	}
}

// startLoad starts the owner's agent that makes load, and waits until it has made a call.
func (b *bench) startLoad() *process {
	agent := b.start(b.behalf, "run", "--yes", "--agent", loadAgent, "--allow", "api:read /docs/**", "--allow", "api:write /docs/**", "--", b.self, "client")
	agent.order(order{TLS: true, Connections: 1, For: time.Millisecond})
	return agent
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

// memory returns a figure of a process in megabytes, or 0 where there is no /proc.
func memory(p *process, name string) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.pid))
	if m := regexp.MustCompile(name + `:\s*(\d+) kB`).FindSubmatch(status); m != nil {
		return must(strconv.ParseFloat(string(m[1]), 64)) * 1024 / 1e6
	}
	return 0
}

func diskSync() time.Duration {
	f := must(os.CreateTemp("", "behalf-bench-"))
	defer os.Remove(f.Name())
	defer f.Close()
	var times []time.Duration
	for range 201 {
		start := time.Now()
		must(f.Write(make([]byte, 4096)))
		check(f.Sync())
		times = append(times, time.Since(start))
	}
	return median(times).Round(time.Microsecond)
}
