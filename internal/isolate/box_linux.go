package isolate

import (
	"encoding/gob"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// runDir is where the command finds its files.
const runDir = "/run/behalf"

// The sidecar sends the first process a layout, a Command, and then signals, with
// gob, which unlike JSON carries any bytes. It is answered by reports.
type report struct {
	Err         string
	Unavailable bool
	Event
}

// namespaces is a Box that isolates.
type namespaces struct {
	first    *os.Process
	control  *net.UnixConn
	send     *gob.Encoder
	receive  *gob.Decoder
	listener net.Listener
}

// New returns a Box that isolates, or an [Unavailable] error, or another if c is at fault.
func New(c Config) (Box, error) {
	if auditArch() == 0 {
		return nil, Unavailable("there is no system call filter for this processor")
	}
	l, err := plan(c)
	if err != nil {
		return nil, err
	}
	b, err := startFirst()
	if err != nil {
		return nil, err
	}
	if err = b.send.Encode(l); err == nil {
		err = b.takeListener()
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func startFirst() (*namespaces, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	near := os.NewFile(uintptr(fds[0]), "control")
	defer near.Close()
	defer unix.Close(fds[1])
	// It is inherited under its own number, so as to displace none that the command should get.
	if _, err := unix.FcntlInt(uintptr(fds[1]), unix.F_SETFD, 0); err != nil {
		return nil, err
	}
	conn, err := net.FileConn(near)
	if err != nil {
		return nil, err
	}
	control, _ := conn.(*net.UnixConn)
	b := &namespaces{control: control, send: gob.NewEncoder(conn), receive: gob.NewDecoder(conn)}
	for _, sys := range attempts() {
		b.first, err = os.StartProcess("/proc/self/exe", []string{"behalf", InitCommand, strconv.Itoa(fds[1])},
			&os.ProcAttr{Env: []string{"GORACE=" + os.Getenv("GORACE")}, Files: []*os.File{os.Stdin, os.Stdout, os.Stderr}, Sys: sys})
		if err == nil {
			return b, nil
		}
	}
	conn.Close()
	// ENOSPC is how a limit of no namespaces shows. Under any other limit it means
	// that they are used up, which an agent could have seen to.
	limit, _ := os.ReadFile("/proc/sys/user/max_user_namespaces")
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) || string(limit) == "0\n" {
		return nil, Unavailable("this kernel or container does not allow user namespaces")
	}
	return nil, fmt.Errorf("making namespaces: %w", err)
}

// attempts returns the ways to make the namespaces, best first.
func attempts() []*syscall.SysProcAttr {
	const kinds = unix.CLONE_NEWNS | unix.CLONE_NEWNET | unix.CLONE_NEWPID | unix.CLONE_NEWIPC
	// The command has the same user and group inside.
	mapping := func(uid, gid, size int) *syscall.SysProcAttr {
		return &syscall.SysProcAttr{
			Cloneflags: kinds | unix.CLONE_NEWUSER, AmbientCaps: []uintptr{unix.CAP_SYS_ADMIN, unix.CAP_NET_ADMIN, unix.CAP_SETPCAP},
			UidMappings: []syscall.SysProcIDMap{{ContainerID: uid, HostID: uid, Size: size}},
			GidMappings: []syscall.SysProcIDMap{{ContainerID: gid, HostID: gid, Size: size}},
		}
	}
	own := mapping(os.Geteuid(), os.Getegid(), 1)
	if os.Geteuid() != 0 {
		return []*syscall.SysProcAttr{own}
	}
	// Root can show every file's true owner, and can do without a user namespace.
	return []*syscall.SysProcAttr{mapping(0, 0, math.MaxInt32), own, {Cloneflags: kinds}}
}

// takeListener reads the one byte with which the listener comes, and then the report.
func (b *namespaces) takeListener() error {
	rights := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := b.control.ReadMsgUnix(make([]byte, 1), rights)
	if err != nil {
		return fmt.Errorf("the isolating process ended early: %w", err)
	}
	if _, err := b.report(); err != nil {
		return err
	}
	messages, err := unix.ParseSocketControlMessage(rights[:n])
	if err != nil || len(messages) != 1 {
		return errors.New("the isolating process sent no listener")
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err != nil {
		return err
	}
	f := os.NewFile(uintptr(fds[0]), "listener")
	defer f.Close()
	b.listener, err = net.FileListener(f)
	return err
}

func (b *namespaces) report() (Event, error) {
	var r report
	switch err := b.receive.Decode(&r); {
	case err != nil:
		return Event{}, fmt.Errorf("the isolating process ended early: %w", err)
	case r.Unavailable:
		return Event{}, Unavailable(r.Err)
	case r.Err != "":
		return Event{}, errors.New(r.Err)
	}
	return r.Event, nil
}

func (b *namespaces) Listener() net.Listener { return b.listener }
func (b *namespaces) Dir() string            { return runDir }

func (b *namespaces) Start(c Command) error {
	err := b.send.Encode(c)
	if err == nil {
		_, err = b.report()
	}
	return err
}

func (b *namespaces) Signal(sig os.Signal) { _ = b.send.Encode(sig) } // it may just have ended

func (b *namespaces) Next() Event {
	e, err := b.report()
	if err != nil { // the first process was killed, and the command with it
		return Event{Code: 128 + int(unix.SIGKILL)}
	}
	return e
}

// Close ends whatever the command left running.
func (b *namespaces) Close() {
	if b.listener != nil {
		b.listener.Close()
	}
	b.control.Close()
	_ = b.first.Kill() // it may have ended
	_, _ = b.first.Wait()
}
