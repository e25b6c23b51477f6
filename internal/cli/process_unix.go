//go:build unix

package cli

import (
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// detach lets a process outlive its terminal, and closes in it the descriptors
// that we inherited: a pipe that it kept open would hang whoever reads from it.
func detach(cmd *exec.Cmd) {
	cmd.SysProcAttr, cmd.ExtraFiles = &syscall.SysProcAttr{Setsid: true}, make([]*os.File, 253)
}

func terminate(p *os.Process) error { return p.Signal(syscall.SIGTERM) }

// passedSignals are those that a wrapped command should get in our place.
func passedSignals() []os.Signal {
	return []os.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2}
}

// fromKeyboard reports whether the terminal has sent sig to the command as well,
// which would take a second one for impatience.
func fromKeyboard(sig os.Signal) bool {
	if sig != syscall.SIGINT && sig != syscall.SIGQUIT {
		return false
	}
	foreground := false
	_ = withTerminal(func(tty *os.File) error { // without one, it was not the keyboard
		group, err := unix.IoctlGetInt(int(tty.Fd()), unix.TIOCGPGRP)
		own, _ := unix.Getpgid(0)
		foreground = err == nil && group == own
		return nil
	})
	return foreground
}
