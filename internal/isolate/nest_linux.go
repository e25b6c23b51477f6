package isolate

import (
	"errors"
	"fmt"
	"net"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// A sub-agent needs a box within its parent's box, which the parent has no privilege to make: root could not
// even map itself into another user namespace. So the parent asks its box's first process to start the next
// first process. The new process begins with a copy of the parent's mounts and can only hide or freeze more
// of them, whatever layout it is sent.

// The answers on nestSocket.
const (
	nestedBeside = iota // in the asker's process group
	nestedApart
	notNested
)

func (b *namespaces) askForFirst() (err error) {
	if b.control, err = net.DialUnix("unix", nil, &net.UnixAddr{Name: nestSocket}); err != nil {
		return fmt.Errorf("asking for a box within this one: %w", err)
	}

	answer := []byte{notNested}
	if raw, err := b.control.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { err = sendFiles(fd, standard(b.stdio)...) }) // the socket is open
		if err == nil {
			_, _ = b.control.Read(answer) // if nothing is read, the answer stays notNested
		}
	}

	b.apart = answer[0] == nestedApart
	if answer[0] == notNested {
		refusal := errors.New("no more namespaces can be made within this run: let some sub-agents finish")
		return errors.Join(refusal, b.control.Close())
	}
	return nil
}

func serveNests(l net.Listener) {
	channel.Accept(l, func(conn net.Conn) {
		defer conn.Close()
		asker, _ := conn.(*net.UnixConn)
		_, _ = conn.Write([]byte{nest(asker)}) // the asker may be gone
	})
}

// nest starts a first process with the asker's standard files, to be controlled over conn.
func nest(conn *net.UnixConn) byte {
	files := receiveFiles(conn, 3)
	control, err := conn.File()
	if files == nil || err != nil {
		closeAll(files)
		return notNested
	}
	files = append(files, control)
	defer closeAll(files)
	asker, err := unix.GetsockoptUcred(int(control.Fd()), unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return notNested
	}

	// A process group that was made outside has no number in here, and is this process's group already. A group
	// in another session cannot be joined.
	group, _ := unix.Getpgid(int(asker.Pid))
	ways := []*syscall.SysProcAttr{
		nestedBeside: {Setpgid: group > 0, Pgid: max(group, 0)},
		nestedApart:  {Setsid: true},
	}
	for answer, sys := range ways {
		sys.Cloneflags = kinds
		if first, err := spawnFirst(len(files)-1, files, sys, nestedArgument); err == nil {
			_ = first.Release() // Init's loop reaps the process
			return byte(answer)
		}
	}
	return notNested
}
