//go:build unix

package daemon

import (
	"os"
	"os/exec"
	"syscall"
)

// detach lets a process outlive its terminal, and closes in that process the descriptors
// that this process inherited: a pipe that stayed open would hang whoever reads from the pipe.
func detach(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.ExtraFiles = make([]*os.File, 253)
}

func terminate(p *os.Process) error { return p.Signal(syscall.SIGTERM) }
