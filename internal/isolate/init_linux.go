package isolate

import (
	"encoding/gob"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// nestedArgument tells a first process that it is within another box. The agent of the outer box chooses the
// layout, and so could remove any sign of the nesting from the file system.
const nestedArgument = "nested"

// Init is the whole life of the first process in the namespaces, and returns that process's exit code.
func Init(args []string) int {
	if len(args) == 0 || os.Getpid() != 1 {
		return 2
	}
	fd, err := strconv.Atoi(args[0])
	if err != nil {
		return 2
	}

	// Privileges are given up thread by thread, and the command inherits this thread's.
	runtime.LockOSThread()
	unix.CloseOnExec(fd)
	// The terminal's signals come here too, and are the command's business.
	notify(make(chan os.Signal, 1))

	control := os.NewFile(uintptr(fd), "control")
	receive := gob.NewDecoder(control)
	send := gob.NewEncoder(control)
	// tell hands the sidecar some sockets and a report, and returns whether to go on.
	tell := func(sockets []*os.File, err error) bool {
		defer closeAll(sockets)
		var r report
		if err != nil {
			_, r.Unavailable = errors.AsType[Unavailable](err)
			r.Err = err.Error()
		}
		return sendFiles(uintptr(fd), sockets...) == nil && send.Encode(r) == nil && err == nil
	}

	first := &firstProcess{nested: len(args) > 1 && args[1] == nestedArgument}
	var c Command
	if !tell(first.prepare()) {
		return 1
	}
	if receive.Decode(&c) != nil {
		return 1
	}
	if !tell(first.launch(&c)) {
		return 1
	}

	go func() {
		for sig := unix.Signal(0); receive.Decode(&sig) == nil; {
			_ = unix.Kill(first.command.Pid, sig) // the command may just have ended
		}
		os.Exit(1) // the sidecar is gone, and the kernel now kills all that is inside
	}()

	for { // orphans come to the first process, which must reap them
		pid, e := wait(-1)
		if pid != first.command.Pid && pid >= 0 {
			continue
		}
		if send.Encode(report{Event: e}) != nil || !e.Stopped {
			return 0
		}
	}
}

type firstProcess struct {
	nested bool
	// streams is the first process's end of the session with the sidecar.
	streams net.Conn
	command *os.Process
}

// prepare does all that shows whether this machine can isolate. It returns the
// proxy's listener, and the sidecar's end of the streams.
func (f *firstProcess) prepare() (outward []*os.File, err error) {
	if err := takeMounts(); err != nil {
		return nil, err
	}
	if err := raiseLoopback(); err != nil {
		return nil, Unavailable("the loopback interface cannot be raised: " + err.Error())
	}

	// Other threads keep their privileges, so the command must not be able to trace this process.
	untraceable := unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)
	noNewPrivileges := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
	filtered := filterSystemCalls()
	if err := errors.Join(untraceable, noNewPrivileges, filtered); err != nil {
		return nil, Unavailable("system calls cannot be filtered: " + err.Error())
	}

	proxy, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	defer proxy.Close()
	proxyFile, err1 := proxy.File()
	streams, far, err2 := socketPair()
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	f.streams = streams
	return []*os.File{proxyFile, far}, nil
}

// launch builds the command's file system and network, and starts the command. It returns the listener for
// delegation.
func (f *firstProcess) launch(c *Command) (outward []*os.File, err error) {
	if c.Layout == nil {
		return nil, errors.New("isolating: the command has no layout")
	}
	freeze, err := buildFileSystem(c.Layout, f.nested)
	if err != nil {
		return nil, err
	}

	delegations, err1 := net.ListenUnix("unix", &net.UnixAddr{Name: RunDir + "/" + DelegationSocket})
	nests, err2 := net.ListenUnix("unix", &net.UnixAddr{Name: nestSocket})
	session, err3 := channel.Server(f.streams)
	written := c.writeFiles(RunDir)
	frozen := freeze()
	if err := errors.Join(err1, err2, err3, written, frozen); err != nil {
		return nil, err
	}

	delegations.SetUnlinkOnClose(false)
	defer delegations.Close()
	delegationsFile, err := delegations.File()
	if err != nil {
		return nil, err
	}

	// The network is set up on another thread, since what it starts must keep the privilege to listen on any port.
	served := make(chan error)
	go func() { served <- serveNetwork(session, c) }()
	if err := <-served; err != nil {
		return nil, err
	}

	if err := dropCapabilities(); err != nil {
		return nil, fmt.Errorf("giving up privileges: %w", err)
	}
	if f.command, err = c.start(nil); err != nil {
		return nil, err
	}
	go serveNests(nests)
	return []*os.File{delegationsFile}, nil
}

// dropCapabilities empties every set of capabilities, so that not even root gains a capability by exec.
func dropCapabilities() error {
	for capability := uintptr(0); ; capability++ {
		err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0)
		if errors.Is(err, unix.EINVAL) {
			break // past the last capability
		}
		if err != nil {
			return err
		}
	}

	var none [2]unix.CapUserData
	return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
}
