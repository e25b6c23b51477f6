// Command bench measures a built behalf beside a plain reverse proxy, with every
// party in a process of its own. docs/performance.md describes the method.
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
	rounds    = 5
	roundTime = 3 * time.Second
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
	case len(args) == 1:
		b := &bench{behalf: must(filepath.Abs(args[0])), self: must(os.Executable()), dir: must(os.MkdirTemp("", "behalf-bench-"))}
		b.run()
	default:
		fmt.Fprintln(os.Stderr, "usage: bench PATH-TO-BEHALF")
		os.Exit(2)
	}
}

type bench struct {
	behalf, self, dir string
	started           []*exec.Cmd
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
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + os.Getenv("HOME"), "BEHALF_HOME=" + filepath.Join(b.dir, "home")}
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

// setUp returns the server, with a policy whose tool is at the given address.
func (b *bench) setUp(upstream string) *process {
	h, key := home.Home(filepath.Join(b.dir, "home")), filepath.Join(b.dir, "key")
	must(signoff.GenerateKey(key))
	b.do("", "init", "--ssh-key", key)
	for _, f := range must(policyFiles.ReadDir("policy")) {
		content := strings.ReplaceAll(string(must(policyFiles.ReadFile("policy/"+f.Name()))), "UPSTREAM", upstream)
		check(os.WriteFile(filepath.Join(h.Draft(), f.Name()), []byte(content), 0o600))
	}
	b.watch(false)
	b.do(token, "secret", "set", "api-token")
	server := b.start(b.behalf, "serve", "--http", "127.0.0.1:0", "--channel", "127.0.0.1:0")
	for deadline := time.Now().Add(time.Minute); h.Listening() == nil; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			panic("the server did not start")
		}
	}
	return server
}

func (b *bench) run() {
	defer b.close()
	tool := b.start(b.self, "upstream").line()
	plain := b.start(b.self, "proxy", tool).line()
	server := b.setUp(tool)
	direct := b.start(b.self, "client")
	agent := b.start(b.behalf, "run", "--yes", "--allow", "api:read /docs/**", "--allow", "api:write /docs/**", "--", b.self, "client")
	agent.order(order{TLS: true, Connections: 1, For: time.Millisecond})
	fmt.Printf("%s/%s, %d cores, %s; one disk sync takes %v\n\n", runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), runtime.Version(), b.diskSync())

	// Memory comes first, while the high-water marks are still those of the start.
	b.bulk(agent, server)
	b.watch(true) // they would have held what follows an upload of that size
	b.startUp()
	b.verify(agent, 100_000)
	b.compare([]path{
		{"plain reverse proxy, HTTP", direct, order{Plain: plain}},
		{"behalf, HTTP", agent, order{}},
		{"behalf, HTTPS", agent, order{TLS: true}},
	})
	b.detectors(agent)
	fmt.Println()
	b.verify(agent, 1_000_000)

	b.watch(false) // and a thousand sub-agents at once
	cuts := b.revokeFamilies()

	export := filepath.Join(b.dir, "export")
	b.do("", "log", "export", export)
	reportRevocations(export, cuts)
	fmt.Print("\nthe log of all that: ", b.do("", "log", "verify", export, "--key", strings.TrimSpace(b.do("", "log", "key"))))
}

type path struct {
	name   string
	client *process
	order  order
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

// compare takes the paths in turn within each round, so that a busy moment of the
// machine falls on all alike.
func (b *bench) compare(paths []path) {
	rates, ratios := make([][]float64, len(paths)), make([][]float64, len(paths))
	for round := range rounds + 1 {
		for i, p := range paths {
			p.order.Connections, p.order.For = 64, roundTime
			if rate := p.client.order(p.order).PerSecond; round > 0 { // the first warms up
				rates[i] = append(rates[i], rate)
				ratios[i] = append(ratios[i], rate/rates[0][round-1])
			}
		}
	}
	fmt.Printf("\n%-26s %26s %20s %20s\n", "", "requests/s, 64 connections", "of plain (range)", "p50, p99 at one")
	for i, p := range paths {
		p.order.Connections, p.order.For = 1, roundTime
		one := p.client.order(p.order)
		fmt.Printf("%-26s %26.0f %8.2f (%.2f-%.2f) %10v, %8v\n", p.name, median(rates[i]), median(ratios[i]), slices.Min(ratios[i]), slices.Max(ratios[i]),
			one.P50.Round(time.Microsecond), one.P99.Round(time.Microsecond))
	}
}

// memory returns a figure of a process in megabytes, or 0 where there is no /proc.
func memory(p *process, name string) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.pid))
	if m := regexp.MustCompile(name + `:\s*(\d+) kB`).FindSubmatch(status); m != nil {
		return must(strconv.ParseFloat(string(m[1]), 64)) * 1024 / 1e6
	}
	return 0
}

func (b *bench) bulk(agent, server *process) {
	sidecar, gateway := memory(agent, "VmRSS"), memory(server, "VmRSS")
	down, up := agent.order(order{TLS: true, Bulk: "GET"}), agent.order(order{TLS: true, Bulk: "PUT"})
	fmt.Printf("1 GiB down at %.0f MB/s, and up at %.0f MB/s\n", down.PerSecond/1e6, up.PerSecond/1e6)
	if sidecar > 0 {
		fmt.Printf("peak memory grew by %.1f MB in the sidecar, and %.1f MB in the server\n", memory(agent, "VmHWM")-sidecar, memory(server, "VmHWM")-gateway)
	}
}

func (b *bench) startUp() {
	var times []time.Duration
	var out string
	for range 21 {
		start := time.Now()
		out = b.do("", "run", "--yes", "--allow", "api:read", "--", "true")
		times = append(times, time.Since(start))
	}
	fmt.Printf("run -- true takes %v, and at most %v (isolated: %v)\n",
		median(times).Round(time.Millisecond), slices.Max(times).Round(time.Millisecond), !strings.Contains(out, "not isolated"))
}

func (b *bench) diskSync() time.Duration {
	f := must(os.Create(filepath.Join(b.dir, "sync")))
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
