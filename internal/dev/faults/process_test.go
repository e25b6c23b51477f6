//go:build linux || darwin

package faults

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
)

// A process is a child that is sent and prints JSON, a value a line. Each ends
// when its input does, so that none outlives a test that is killed.
type process struct {
	cmd   *exec.Cmd
	input *os.File
	ended chan struct{}
}

// command has none of the user's variables, so that it finds no key, proxy or cloud of theirs.
func (w *world) command(home string, args ...string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.SysProcAttr = w.dir, &syscall.SysProcAttr{Setpgid: true}
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + w.dir, "TMPDIR=" + w.dir, "BEHALF_HOME=" + home, "VAULT_ADDR=" + os.Getenv("VAULT_ADDR"),
		"AWS_EC2_METADATA_DISABLED=true", "GORACE=atexit_sleep_ms=0"}
	return cmd
}

// start calls hear with each value that the process prints.
func start[T any](w *world, name string, cmd *exec.Cmd, hear func(T)) *process {
	// With pipes of its own, Wait would wait for the agent of a sidecar that was killed.
	theirInput, input, _ := os.Pipe()
	output, theirOutput, _ := os.Pipe()
	remarks, theirRemarks, _ := os.Pipe()
	cmd.Stdin, cmd.Stdout, cmd.Stderr = theirInput, theirOutput, theirRemarks
	Check(cmd.Start())
	for _, f := range []*os.File{theirInput, theirOutput, theirRemarks} {
		f.Close()
	}
	p := &process{cmd: cmd, input: input, ended: make(chan struct{})}
	var reading sync.WaitGroup
	reading.Go(func() {
		defer output.Close()
		for values := json.NewDecoder(output); ; {
			var v T
			if values.Decode(&v) != nil {
				return
			}
			hear(v)
		}
	})
	reading.Go(func() {
		defer remarks.Close()
		for lines := bufio.NewScanner(remarks); lines.Scan(); {
			w.journal.note("%s: %s", name, lines.Text())
			if strings.Contains(lines.Text(), "DATA RACE") || strings.Contains(lines.Text(), "panic") {
				w.t.Errorf("%s: %s", name, lines.Text())
			}
		}
	})
	w.running.Go(func() {
		cmd.Wait()
		input.Close()
		reading.Wait()
		w.journal.note("%s has ended: %v", name, cmd.ProcessState)
		close(p.ended)
	})
	w.t.Cleanup(func() { p.signal(syscall.SIGKILL) })
	return p
}

// send and signal ignore errors, which only mean that the process has ended.
func (p *process) send(v any)              { json.NewEncoder(p.input).Encode(v) }
func (p *process) signal(s syscall.Signal) { p.cmd.Process.Signal(s) }

func (p *process) hasEnded() bool { return isClosed(p.ended) }

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// A journal has what the harness did and its processes said, to be shown after a failure.
type journal struct {
	mu    sync.Mutex
	lines []string
}

func (j *journal) note(format string, a ...any) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.lines = append(j.lines, time.Now().Format("15:04:05.000 ")+fmt.Sprintf(format, a...))
}

func (j *journal) last(n int) string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return strings.Join(j.lines[max(len(j.lines)-n, 0):], "\n")
}
