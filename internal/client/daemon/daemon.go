// Package daemon starts and stops a home's server as a process in the background.
package daemon

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/home"
)

// AnyPort is the address of a free port on loopback.
const AnyPort = "127.0.0.1:0"

// Ensure starts the home's server unless it is running. It returns the ID of the process
// that it started, or 0 if the server is another's.
func Ensure(ctx context.Context, h home.Home) (pid int, err error) {
	if h.Listening() != nil {
		return 0, nil
	}
	// The same port keeps the console's tabs and bookmarks working.
	if last, ok := strings.CutPrefix(h.LastAddress().URL, "http://"); ok {
		if pid, err := start(ctx, h, last); err == nil {
			return pid, nil
		}
	}
	return start(ctx, h, AnyPort)
}

func start(ctx context.Context, h home.Home, address string) (pid int, err error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	logPath := h.Server("server.log")
	output, err := os.OpenFile(logPath, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return 0, err
	}
	defer output.Close()
	cmd := exec.Command(self, "serve", "--http", address, "--channel", AnyPort)
	cmd.Env = append(os.Environ(), "BEHALF_HOME="+string(h))
	cmd.Dir = string(h)
	cmd.Stdout, cmd.Stderr = output, output
	detach(cmd)
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	exited := make(chan error, 1)
	go func() { exited <- cmd.Wait() }()
	// If the process exits, that may be because another run's server won the race.
	WaitFor(ctx, func() bool { return h.Listening() != nil || len(exited) > 0 })
	listening := h.Listening()
	switch {
	case listening == nil:
		return 0, problem.Local("the server did not start",
			"its output is in "+logPath+"; or run behalf serve to see it")
	case listening.PID != cmd.Process.Pid:
		return 0, nil
	}
	return listening.PID, nil
}

// Stop ends the home's server, and waits until the server has given up the home.
// It reports whether a server was running.
func Stop(ctx context.Context, h home.Home) (wasRunning bool, err error) {
	address := h.Listening()
	if address == nil {
		return false, nil
	}
	process, err := os.FindProcess(address.PID)
	if err == nil {
		err = terminate(process)
	}
	if err != nil {
		return true, fmt.Errorf("stopping process %d: %w", address.PID, err)
	}
	stopped := func() bool {
		if now := h.Listening(); now != nil {
			return now.PID != address.PID
		}
		lock, _ := h.TryLock(false) // an error is as good as "not yet"
		return lock != nil && lock.Unlock() == nil
	}
	if !WaitFor(ctx, stopped) {
		return true, fmt.Errorf("process %d has not stopped after a minute", address.PID)
	}
	return true, nil
}

// WaitFor polls for the server's process to do something, for up to a minute.
func WaitFor(ctx context.Context, done func() bool) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for !done() {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(10 * time.Millisecond):
		}
	}
	return true
}
