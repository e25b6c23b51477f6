//go:build unix

package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// command returns behalf as a process of its own, with no terminal, as alice.
func command(k *Kit, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(k.T.Context(), "behalf", append([]string{"--ssh-key", k.Signer("alice").Key.File}, args...)...)
	cmd.Env, cmd.Dir = append(os.Environ(), "BEHALF_HOME="+string(k.Config.Home), "SSH_AUTH_SOCK="), k.T.TempDir()
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return cmd
}

// adopt lets the command line use a kit's home.
func adopt(k *Kit) {
	config := Must(k.Config.Home.Config())
	config.Founded = true
	Check(k.Config.Home.SaveConfig(config))
}

func TestEveryForwardedRequestSurvivesKill9(t *testing.T) {
	t.Parallel()
	k := New(t)
	adopt(k)
	k.Stop()
	serve := func() *exec.Cmd {
		cmd := command(k, "serve", "--http", "127.0.0.1:0", "--channel", "127.0.0.1:0")
		Check(cmd.Start())
		t.Cleanup(func() { cmd.Wait() })
		Eventually(t, "the server listens", func() bool { return k.Config.Home.Listening() != nil })
		return cmd
	}
	server := serve()
	a := k.Run("bot", "shop:read")
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var wg sync.WaitGroup
	for worker := range 16 {
		wg.Go(func() {
			for i := 0; ctx.Err() == nil; i++ {
				a.Get(fmt.Sprintf("/docs/%d-%d", worker, i))
			}
		})
	}
	for round := range 4 {
		before := len(k.Upstream.Seen())
		Eventually(t, "requests flow", func() bool { return len(k.Upstream.Seen()) > before+150 })
		if round < 3 {
			Check(server.Process.Kill())
			server.Wait()
			server = serve()
		}
	}
	stop()
	wg.Wait()

	recorded := map[string]bool{}
	for _, e := range k.Entries(entry.RequestAllowed) { // which verifies the log
		recorded[e.Resource] = true
	}
	for _, r := range k.Upstream.Seen() {
		if !recorded[r.URI] {
			t.Errorf("the tool got %s, which has no entry", r.URI)
		}
	}
}

func TestWithoutATerminalNothingIsSigned(t *testing.T) {
	t.Parallel()
	k := New(t)
	adopt(k)
	cmd := command(k, "run", "--allow", "shop:read", "--", "fetch")
	cmd.Stdin = strings.NewReader("y\n") // which is the agent's, not the person's
	if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != 1 || !strings.Contains(string(out), "pass --yes") || len(k.Entries(entry.GrantIssued)) > 0 {
		t.Errorf("got %v: %s", cmd.ProcessState, out)
	}
}

func TestSignalsAndTheEndOfASidecar(t *testing.T) {
	t.Parallel()
	for signal, want := range map[syscall.Signal]string{syscall.SIGTERM: entry.GrantEnded, syscall.SIGKILL: entry.RunLapsed} {
		k := New(t)
		adopt(k)
		cmd := command(k, "run", "--yes", "--allow", "shop:read", "--", "fetch", "http://shop.test/a", "@done")
		Check(cmd.Start())
		k.Await(entry.RequestFinished)
		Check(cmd.Process.Signal(signal))
		if cmd.Wait(); signal == syscall.SIGTERM && cmd.ProcessState.ExitCode() != 128+int(signal) {
			t.Errorf("got %v", cmd.ProcessState)
		}
		k.Await(want)
		syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
	}
}

func TestFirstRunsAtOnce(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	behalf := func(args ...string) string {
		cmd := exec.Command("behalf", args...)
		cmd.Env = append(os.Environ(), "BEHALF_HOME="+filepath.Join(dir, "home"), "HOME="+dir, "SSH_AUTH_SOCK=")
		out, _ := cmd.CombinedOutput()
		return string(out)
	}
	defer behalf("stop")
	var wg sync.WaitGroup
	outputs := make([]string, 3)
	for i := range outputs {
		wg.Go(func() { outputs[i] = behalf("run", "--yes", "--allow", "api:read", "--", "fetch") })
	}
	wg.Wait()
	all := strings.Join(outputs, "")
	if strings.Count(all, "making a home") != 1 || strings.Count(all, "started a local server") != 1 || strings.Count(all, `no tool "api"`) != 3 {
		t.Error(all)
	}
}
