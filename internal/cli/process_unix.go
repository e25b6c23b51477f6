//go:build unix

package cli

import (
	"os"
	"os/exec"
	"syscall"
)

// detach lets a process outlive its terminal, and closes in it the descriptors
// that we inherited: a pipe that it kept open would hang whoever reads from it.
func detach(cmd *exec.Cmd) {
	cmd.SysProcAttr, cmd.ExtraFiles = &syscall.SysProcAttr{Setsid: true}, make([]*os.File, 253)
}

func terminate(p *os.Process) error { return p.Signal(syscall.SIGTERM) }
