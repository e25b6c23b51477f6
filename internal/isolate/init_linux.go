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

	"github.com/behalf-iam/behalf/internal/channel"
)

// Init is the life of the first process in the namespaces. It returns its exit code.
func Init(args []string) int {
	if len(args) != 1 || os.Getpid() != 1 {
		return 2
	}
	fd, err := strconv.Atoi(args[0])
	if err != nil {
		return 2
	}
	// Privileges are given up thread by thread, and the command inherits this one's.
	runtime.LockOSThread()
	unix.CloseOnExec(fd)
	// The terminal's signals come here too, and are the command's business.
	notify(make(chan os.Signal, 1))
	control := os.NewFile(uintptr(fd), "control")
	receive, send := gob.NewDecoder(control), gob.NewEncoder(control)
	tell := func(err error) bool {
		var r report
		if err != nil {
			_, r.Unavailable = errors.AsType[Unavailable](err)
			r.Err = err.Error()
		}
		return send.Encode(r) == nil && err == nil
	}

	var l layout
	if receive.Decode(&l) != nil {
		return 1
	}
	inside, err := prepare(&l)
	if sendFiles(uintptr(fd), inside.outward...) != nil || !tell(err) {
		return 1
	}
	closeAll(inside.outward)

	var c Command
	if receive.Decode(&c) != nil {
		return 1
	}
	process, err := launch(&c)
	if !tell(err) {
		return 1
	}
	go serveNests(inside.nests)
	go serveInbound(inside.inbound, c.Port)
	go func() {
		for sig := unix.Signal(0); receive.Decode(&sig) == nil; {
			_ = unix.Kill(process.Pid, sig) // it may just have ended
		}
		os.Exit(1) // the sidecar is gone, and the kernel now kills all that is inside
	}()
	for { // orphans come to the first process, which must reap them
		if pid, e := wait(-1); pid == process.Pid || pid < 0 {
			if send.Encode(report{Event: e}) != nil || !e.Stopped {
				return 0
			}
		}
	}
}

// boxSockets are the ways into and out of a box.
type boxSockets struct {
	// outward are for the sidecar: the proxy's listener, that for delegation, and
	// its end of inbound.
	outward []*os.File
	inbound net.Conn
	nests   *net.UnixListener
}

// prepare builds the command's world.
func prepare(l *layout) (s boxSockets, err error) {
	if err := buildFileSystem(l); err != nil {
		return s, err
	}
	if err := raiseLoopback(); err != nil {
		return s, Unavailable("the loopback interface cannot be raised: " + err.Error())
	}
	// Other threads keep their privileges, so the command must not be able to trace us.
	if err := errors.Join(unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0), unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), filterSystemCalls()); err != nil {
		return s, Unavailable("system calls cannot be filtered: " + err.Error())
	}
	proxy, err1 := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	delegations, err2 := net.ListenUnix("unix", &net.UnixAddr{Name: RunDir + "/" + DelegationSocket})
	nests, err3 := net.ListenUnix("unix", &net.UnixAddr{Name: nestSocket})
	inbound, far, err4 := socketPair()
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return s, err
	}
	delegations.SetUnlinkOnClose(false)
	defer proxy.Close()
	defer delegations.Close()
	proxyFile, err1 := proxy.File()
	delegationsFile, err2 := delegations.File()
	if err := errors.Join(err1, err2); err != nil {
		return s, err
	}
	return boxSockets{[]*os.File{proxyFile, delegationsFile, far}, inbound, nests}, nil
}

// serveInbound connects each stream that the sidecar opens to the command's port.
func serveInbound(conn net.Conn, port int) {
	session, err := channel.Server(conn)
	for err == nil {
		var stream net.Conn
		if stream, err = session.Accept(); err == nil {
			go func() {
				defer stream.Close()
				if server, err := dialPort(port); err == nil {
					channel.Pipe(server, stream)
				}
			}()
		}
	}
}

func raiseLoopback() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	lo, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	lo.SetUint16(unix.IFF_UP | unix.IFF_LOOPBACK | unix.IFF_RUNNING)
	return unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, lo)
}

func launch(c *Command) (*os.Process, error) {
	if err := c.writeFiles(RunDir); err != nil {
		return nil, err
	}
	if err := readOnly("/run", 0); err != nil {
		return nil, err
	}
	if err := dropCapabilities(); err != nil {
		return nil, fmt.Errorf("giving up privileges: %w", err)
	}
	return c.start(nil)
}

// dropCapabilities empties every set, so that not even root gains one by exec.
func dropCapabilities() error {
	for capability := uintptr(0); ; capability++ {
		if err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0); errors.Is(err, unix.EINVAL) {
			break // past the last
		} else if err != nil {
			return err
		}
	}
	var none [2]unix.CapUserData
	return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
}
