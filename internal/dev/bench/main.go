// Command bench measures a built behalf beside a plain reverse proxy, with every
// party in a process of its own. docs/dev/measurements.md describes the method.
//
//	bench [-scale FRACTION] PATH-TO-BEHALF [SECTION]...
//
// With no section it runs them all. A scale below 1 shortens the rounds and shrinks the
// log and the fleets, to try the benchmark itself; its figures then mean little.
package main

import (
	"bufio"
	"cmp"
	"embed"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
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

// parallel calls do for each number below n. A failure comes back to the caller's
// goroutine, since in any other it would skip what ends the benchmark's processes.
func parallel(workers, n int, do func(i int)) {
	var next atomic.Int64
	var wg sync.WaitGroup
	failures := make(chan any, workers)
	for range workers {
		wg.Go(func() {
			defer func() {
				if failure := recover(); failure != nil {
					failures <- failure
				}
			}()
			for i := int(next.Add(1)) - 1; i < n && len(failures) == 0; i = int(next.Add(1)) - 1 {
				do(i)
			}
		})
	}
	if wg.Wait(); len(failures) > 0 {
		panic(<-failures)
	}
}

func main() {
	scale := flag.Float64("scale", 1, "")
	flag.Usage = usage
	flag.Parse()
	switch args := flag.Args(); {
	case len(args) == 1 && args[0] == "upstream":
		upstream()
	case len(args) == 2 && args[0] == "proxy":
		plainProxy(args[1])
	case len(args) == 1 && args[0] == "client":
		client()
	case len(args) == 2 && args[0] == "family":
		family(args[1])
	case len(args) == 3 && args[0] == "fleet":
		serveFleet(home.Home(args[1]), args[2])
	case len(args) == 0 || !(*scale >= 0.01):
		usage()
	default:
		measure(must(filepath.Abs(args[0])), *scale, args[1:])
	}
}

// A section is a part of the benchmark. Each gets a home and a server of its own,
// so that its figures are the same whichever others have run.
type section struct {
	name     string
	run      func(*bench)
	postgres bool // its log is there, and not in SQLite
}

func sections() []section {
	return []section{
		{name: "throughput", run: (*bench).throughput},
		{name: "postgres", run: (*bench).throughputOnPostgres, postgres: true},
		{name: "log", run: (*bench).growth},
		{name: "revoke", run: (*bench).revocation},
		{name: "agents", run: (*bench).agents},
		{name: "cluster", run: (*bench).cluster, postgres: true},
	}
}

func usage() {
	var names []string
	for _, s := range sections() {
		names = append(names, s.name)
	}
	fmt.Fprintf(os.Stderr, "usage: bench [-scale FRACTION] PATH-TO-BEHALF [%s]...\n", strings.Join(names, "|"))
	os.Exit(2)
}

// measure runs the named sections, or all if there are no names.
func measure(behalf string, scale float64, names []string) {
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
	if scale != 1 {
		fmt.Printf("at %v of the usual size\n", scale)
	}
	for _, s := range chosen {
		s.measure(behalf, scale)
	}
}

func (s section) measure(behalf string, scale float64) {
	b := &bench{behalf: behalf, scale: scale, parties: map[int]string{}, self: must(os.Executable()), dir: must(os.MkdirTemp("", "behalf-bench-"))}
	defer b.close()
	fmt.Printf("\n== %s\n", s.name)
	if s.postgres && !b.startPostgres() {
		fmt.Println("not measured: there is no PostgreSQL to start (scripts/install-test-tools installs it)")
		return
	}
	b.setUp()
	s.run(b)
	fmt.Print("\nthe log of all that: ", b.do("", "log", "verify", b.export(), "--key", b.logKey()))
}

type bench struct {
	behalf, self, dir string
	scale             float64
	cleanUps          []func()
	// parties names the processes whose time is counted, by their IDs.
	parties map[int]string

	tool     string // its address
	database string // its URL, unless it is the home's own
	server   *node
}

// scaled returns a size or a time at the benchmark's scale.
func scaled[T ~int | ~int64](b *bench, full T) T { return T(float64(full) * b.scale) }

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
	for _, cleanUp := range slices.Backward(b.cleanUps) {
		cleanUp()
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
	pid     int
	in      io.Writer
	out     *bufio.Reader
	notices string // the file of its standard error
	// kill ends it without warning, and waits until it is gone.
	kill func()
}

func (b *bench) start(program string, args ...string) *process {
	cmd, notices := b.command(program, args...), must(os.CreateTemp(b.dir, "stderr-"))
	defer notices.Close()
	cmd.Stderr = notices
	p := &process{notices: notices.Name(), in: must(cmd.StdinPipe()), out: bufio.NewReader(must(cmd.StdoutPipe()))}
	check(cmd.Start())
	p.pid, p.kill = cmd.Process.Pid, sync.OnceFunc(func() {
		_ = cmd.Process.Kill() // it may have ended
		_ = cmd.Wait()
	})
	b.cleanUps = append(b.cleanUps, p.kill)
	return p
}

func (p *process) said() string { return string(must(os.ReadFile(p.notices))) }

func (p *process) line() string {
	line, err := p.out.ReadString('\n')
	if err != nil {
		panic(fmt.Sprintf("process %d has ended: %v\n%.4000s", p.pid, err, p.said()))
	}
	return strings.TrimSpace(line)
}

func (p *process) ask(question, answer any) {
	check(json.NewEncoder(p.in).Encode(question))
	check(json.Unmarshal([]byte(p.line()), answer))
}

func (p *process) order(o order) (r result) {
	p.ask(o, &r)
	return r
}

// setUp starts the tool, and a server whose policy has it and no detectors.
func (b *bench) setUp() {
	b.tool = b.count(toolParty, b.start(b.self, "upstream")).line()
	h, key := b.home(), b.key(owner)
	must(signoff.GenerateKey(key))
	b.do("", "init", "--name", owner, "--ssh-key", key)
	if b.database != "" {
		b.do("", "db", "move", b.database)
	}
	for _, f := range must(policyFiles.ReadDir("policy")) {
		content := strings.ReplaceAll(string(must(policyFiles.ReadFile("policy/"+f.Name()))), "UPSTREAM", b.tool)
		check(os.WriteFile(filepath.Join(h.Draft(), f.Name()), []byte(content), 0o600))
	}
	b.watch(false)
	b.do(token, "secret", "set", "api-token")
	b.server = b.startNode(anyPort, anyPort)
}

// startLoad starts the owner's agent that makes load, and waits until it has made a call.
func (b *bench) startLoad() *process {
	agent := b.start(b.behalf, "run", "--yes", "--agent", loadAgent, "--allow", "api:read /docs/**", "--allow", "api:write /docs/**", "--", b.self, "client")
	agent.order(order{TLS: true, Connections: 1, For: time.Millisecond})
	return b.count(sidecarParty, agent)
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

// percentile returns the value that p in a hundred of the sorted ones are below.
func percentile[T any](sorted []T, p int) T { return sorted[len(sorted)*p/100] }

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
