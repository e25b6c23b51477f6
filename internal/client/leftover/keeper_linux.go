package leftover

import (
	"errors"
	"io"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

// A keeper is the process that sweeps if the sidecar is killed. It has a session
// of its own, so that it outlives a signal to the sidecar's whole group.
type keeper struct {
	process *os.Process
	// alive is a pipe that nothing is written to. The pipe closes when the sidecar dies.
	alive *os.File
}

// boxFile is the number under which the keeper has the box's first process.
const boxFile = 3

func startKeeper(journal string, box int) (*keeper, error) {
	pidfd, err := unix.PidfdOpen(box, 0)
	if err != nil {
		return nil, err
	}
	first := os.NewFile(uintptr(pidfd), "box")
	defer first.Close()

	input, alive, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer input.Close()

	// The keeper has this process's output, so that whoever reads the output to its end waits for the sweep.
	process, err := os.StartProcess("/proc/self/exe", []string{"behalf", KeeperCommand, journal}, &os.ProcAttr{
		Dir:   "/",
		Env:   []string{"HOME=" + os.Getenv("HOME"), "GORACE=" + os.Getenv("GORACE")},
		Files: []*os.File{input, os.Stdout, os.Stderr, boxFile: first},
		Sys:   &syscall.SysProcAttr{Setsid: true},
	})
	if err != nil {
		return nil, errors.Join(err, alive.Close())
	}
	return &keeper{process, alive}, nil
}

func (k *keeper) stop() {
	_ = k.process.Kill() // someone may have killed the keeper
	_, _ = k.process.Wait()
	k.alive.Close()
}

// Keep is the whole life of the keeper, and returns what the keeper has done.
func Keep(args []string) *Report {
	r := new(Report)
	if len(args) != 1 {
		return r
	}

	signal.Ignore(unix.SIGHUP, unix.SIGINT, unix.SIGTERM, unix.SIGPIPE)
	_, _ = io.Copy(io.Discard, os.Stdin)
	_ = unix.PidfdSendSignal(boxFile, unix.SIGKILL, nil, 0) // the first process may have ended by itself

	// The first process of a namespace ends only when all the others have.
	for err := error(unix.EINTR); errors.Is(err, unix.EINTR); {
		_, err = unix.Poll([]unix.PollFd{{Fd: boxFile, Events: unix.POLLIN}}, -1)
	}

	lock := lockOf(args[0])
	r.fail(args[0], lock.Lock())
	sweepJournal(args[0], lock, r)
	return r
}

func inode(path string) uint64 {
	var stat unix.Stat_t
	if unix.Lstat(path, &stat) != nil {
		return 0
	}
	return stat.Ino
}
