//go:build unix

package cli

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// detached lets a process outlive its terminal.
func detached() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setsid: true} }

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
