//go:build unix

package isolate

import (
	"errors"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

// The command stays in this process's session and process group. So the terminal's keys and size reach the
// command directly, and a shell sees the two processes as one job.

func caught() []os.Signal {
	return []os.Signal{unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGHUP, unix.SIGUSR1, unix.SIGUSR2,
		unix.SIGTSTP, unix.SIGTTIN, unix.SIGTTOU, unix.SIGCONT, unix.SIGWINCH}
}

// terminal is our controlling terminal. Its file is nil if there is none.
type terminal struct {
	file  *os.File
	group int
	held  bool // we were in the foreground at the start
}

func openTerminal() *terminal {
	t := new(terminal)
	t.file, _ = os.OpenFile("/dev/tty", os.O_RDWR, 0)
	t.group, _ = unix.Getpgid(0) // it cannot fail for ourselves
	t.held = t.foreground() == t.group
	return t
}

func (t *terminal) foreground() int {
	if t.file == nil {
		return -1
	}
	group, _ := unix.IoctlGetInt(int(t.file.Fd()), unix.TIOCGPGRP) // after a hang-up there is none
	return group
}

// alsoSent reports whether the terminal has sent sig to the command as well. The command would take a second
// Ctrl-C for impatience.
func (t *terminal) alsoSent(sig os.Signal) bool {
	switch sig {
	case unix.SIGINT, unix.SIGQUIT, unix.SIGTSTP:
		return t.foreground() == t.group
	case unix.SIGTTIN, unix.SIGTTOU, unix.SIGWINCH:
		return true
	}
	return false
}

// stopWithCommand gives the shell its prompt back when the command is suspended.
func (t *terminal) stopWithCommand() {
	if t.file != nil {
		_ = unix.Kill(os.Getpid(), unix.SIGSTOP) // we may always signal ourselves
	}
}

// close takes the terminal back if the command was a shell. From inside its namespace, that shell could not
// name this process's group to return the terminal.
func (t *terminal) close() {
	if t.file == nil {
		return
	}
	defer t.file.Close()

	now := t.foreground()
	lost := t.held && now != t.group
	if lost && isGone(now) {
		signal.Ignore(unix.SIGTTOU)
		_ = unix.IoctlSetPointerInt(int(t.file.Fd()), unix.TIOCSPGRP, t.group) // there is nothing else to try
	}
}

// isGone reports whether a process group has no process left.
func isGone(group int) bool { return group <= 0 || errors.Is(unix.Kill(-group, 0), unix.ESRCH) }

func next(p *os.Process) Event {
	_, e := wait(p.Pid)
	return e
}

// wait waits for a child, or any if pid is -1, to stop or end.
func wait(pid int) (int, Event) {
	var status syscall.WaitStatus
	child, err := syscall.Wait4(pid, &status, syscall.WUNTRACED, nil)
	switch {
	case errors.Is(err, syscall.EINTR):
		return wait(pid)
	case err != nil:
		return -1, Event{Code: 1}
	case status.Signaled():
		return child, Event{Code: 128 + int(status.Signal())}
	}
	return child, Event{Stopped: status.Stopped(), Code: status.ExitStatus()}
}

func newSession(wanted bool) *syscall.SysProcAttr { return &syscall.SysProcAttr{Setsid: wanted} }

func killSession(leader int) { _ = unix.Kill(-leader, unix.SIGKILL) } // the session may be empty
