package isolate

import (
	"cmp"
	"encoding/gob"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"slices"
	"strconv"
	"syscall"

	"github.com/hashicorp/yamux"
	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// The sidecar sends the first process a Command and then signals, with gob, which unlike JSON carries any
// bytes. The first process answers with reports.
type report struct {
	Err         string
	Unavailable bool
	Event
}

// namespaces is a Box that isolates.
type namespaces struct {
	first   *os.Process // nil within another box, whose own first process starts this box's
	apart   bool
	stdio   []*os.File // nil for this process's standard files
	control *net.UnixConn
	send    *gob.Encoder
	receive *gob.Decoder

	listener, delegations net.Listener
	streams               *yamux.Session
}

// New returns a Box that isolates. The error is an [Unavailable] unless a later attempt may work. If stdio is
// given, the command has those standard files in place of this process's, and has no terminal.
func New(stdio ...*os.File) (Box, error) {
	if auditArch() == 0 {
		return nil, Unavailable("there is no system call filter for this processor")
	}
	b := &namespaces{stdio: stdio}
	start := b.startFirst
	if Inside() {
		start = b.askForFirst
	}
	if err := start(); err != nil {
		return nil, err
	}

	b.send = gob.NewEncoder(b.control)
	b.receive = gob.NewDecoder(b.control)
	if err := b.takeSockets(); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// socketPair returns two connected sockets: one to use, and one to give away.
func socketPair() (*net.UnixConn, *os.File, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	near, far := os.NewFile(uintptr(fds[0]), "near"), os.NewFile(uintptr(fds[1]), "far")
	defer near.Close()
	conn, err := net.FileConn(near)
	if err != nil {
		return nil, nil, errors.Join(err, far.Close())
	}
	unixConn, _ := conn.(*net.UnixConn)
	return unixConn, far, nil
}

// spawnFirst starts this program as the first process of new namespaces. control is the number under which
// that process finds its socket to the sidecar.
func spawnFirst(control int, files []*os.File, sys *syscall.SysProcAttr, args ...string) (*os.Process, error) {
	argv := append([]string{"behalf", InitCommand, strconv.Itoa(control)}, args...)
	env := []string{"GORACE=" + os.Getenv("GORACE")}
	return os.StartProcess("/proc/self/exe", argv, &os.ProcAttr{Env: env, Files: files, Sys: sys})
}

func (b *namespaces) startFirst() error {
	control, far, err := socketPair()
	if err != nil {
		return err
	}
	defer far.Close()

	// Several boxes may be starting at once, so this box's socket must not be left for all of them to inherit.
	number := len(b.stdio)
	files := append(slices.Clone(b.stdio), far)
	if b.stdio == nil {
		// The socket is inherited under its own number, so as to displace no file that the command should get.
		if _, err := unix.FcntlInt(far.Fd(), unix.F_SETFD, 0); err != nil {
			return errors.Join(err, control.Close())
		}
		number = int(far.Fd())
		files = standard(nil)
	}

	for _, sys := range attempts() {
		sys.Setsid = b.stdio != nil
		if b.first, err = spawnFirst(number, files, sys); err == nil {
			b.control = control
			return nil
		}
	}

	control.Close()
	// ENOSPC is how a limit of no namespaces shows. Under any other limit, ENOSPC means that the namespaces are
	// used up, which an agent could have brought about.
	limit, _ := os.ReadFile("/proc/sys/user/max_user_namespaces")
	forbidden := errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES)
	unsupported := errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS)
	if forbidden || unsupported || string(limit) == "0\n" {
		return Unavailable("this kernel or container does not allow user namespaces")
	}
	return fmt.Errorf("making namespaces: %w", err)
}

// kinds are the namespaces of every box.
const kinds = unix.CLONE_NEWNS | unix.CLONE_NEWNET | unix.CLONE_NEWPID | unix.CLONE_NEWIPC

// attempts returns the ways to make the namespaces, best first.
func attempts() []*syscall.SysProcAttr {
	// The command has the same user and group inside.
	mapping := func(uid, gid, size int) *syscall.SysProcAttr {
		return &syscall.SysProcAttr{
			Cloneflags: kinds | unix.CLONE_NEWUSER,
			AmbientCaps: []uintptr{
				unix.CAP_SYS_ADMIN, unix.CAP_NET_ADMIN, unix.CAP_NET_BIND_SERVICE, unix.CAP_SETPCAP,
				// An overlay acts with the privileges of whoever mounted it, and needs these two for its own files.
				unix.CAP_DAC_OVERRIDE, unix.CAP_FOWNER,
			},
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

// sendFiles sends one byte, with files.
func sendFiles(socket uintptr, files ...*os.File) error {
	var fds []int
	var rights []byte
	for _, f := range files {
		// Fd would make the file blocking, also for whoever shares it.
		raw, err := f.SyscallConn()
		if err != nil || raw.Control(func(fd uintptr) { fds = append(fds, int(fd)) }) != nil {
			return errors.New("a file is closed")
		}
		rights = unix.UnixRights(fds...)
	}
	return unix.Sendmsg(int(socket), []byte{0}, rights, nil, 0)
}

// receiveFiles returns the files that sendFiles sent, if there are count of them. Otherwise it returns none.
func receiveFiles(conn *net.UnixConn, count int) (files []*os.File) {
	rights := make([]byte, unix.CmsgSpace(count*4))
	_, n, _, _, _ := conn.ReadMsgUnix(make([]byte, 1), rights) // after an error n is 0
	messages, _ := unix.ParseSocketControlMessage(rights[:max(n, 0)])
	for _, m := range messages {
		fds, _ := unix.ParseUnixRights(&m) // any other message has none
		for _, fd := range fds {
			files = append(files, os.NewFile(uintptr(fd), "received"))
		}
	}

	if len(files) != count {
		closeAll(files)
		return nil
	}
	return files
}

func closeAll(files []*os.File) {
	for _, f := range files {
		f.Close()
	}
}

// receiveSockets reads what the first process has prepared, and then its report.
func (b *namespaces) receiveSockets(count int) ([]*os.File, error) {
	files := receiveFiles(b.control, count)
	if _, err := b.report(); err != nil || files == nil {
		closeAll(files)
		return nil, cmp.Or(err, errors.New("the isolating process sent no sockets"))
	}
	return files, nil
}

func (b *namespaces) takeSockets() error {
	files, err := b.receiveSockets(2)
	if err != nil {
		return err
	}
	defer closeAll(files)

	if b.listener, err = net.FileListener(files[0]); err != nil {
		return err
	}

	conn, err := net.FileConn(files[1])
	if err == nil {
		b.streams, err = channel.Client(conn)
	}
	return err
}

func (b *namespaces) report() (Event, error) {
	var r report
	err := b.receive.Decode(&r)
	switch {
	case err != nil:
		return Event{}, fmt.Errorf("the isolating process ended early: %w", err)
	case r.Unavailable:
		return Event{}, Unavailable(r.Err)
	case r.Err != "":
		return Event{}, errors.New(r.Err)
	}
	return r.Event, nil
}

func (b *namespaces) Listener() net.Listener    { return b.listener }
func (b *namespaces) Delegations() net.Listener { return b.delegations }
func (b *namespaces) Apart() bool               { return b.apart }
func (b *namespaces) Dir() string               { return RunDir }

func (b *namespaces) PID() int {
	if b.first == nil {
		return 0
	}
	return b.first.Pid
}

func (b *namespaces) Dial(address string) (net.Conn, error) {
	return channel.Open(b.streams, channel.Inbound, address)
}

func (b *namespaces) ServeOutbound(captured, reached func(net.Conn, string)) {
	channel.Accept(netutil.LimitListener(streams{b.streams}, 2*channel.MaxStreams), func(stream net.Conn) {
		kind, target, _ := channel.ReadStart(stream)
		switch kind {
		case channel.Connect:
			captured(stream, target)
		case channel.Inbound:
			reached(stream, target)
		default:
			stream.Close()
		}
	})
}

func (b *namespaces) Start(c Command) error {
	if err := b.send.Encode(c); err != nil {
		return err
	}

	files, err := b.receiveSockets(1)
	if err == nil {
		defer closeAll(files)
		b.delegations, err = net.FileListener(files[0])
	}
	return err
}

func (b *namespaces) Signal(sig os.Signal) { _ = b.send.Encode(sig) } // the first process may just have ended

func (b *namespaces) Next() Event {
	e, err := b.report()
	if err != nil { // the first process was killed, and the command with it
		return Event{Code: 128 + int(unix.SIGKILL)}
	}
	return e
}

func (b *namespaces) Close() {
	for _, l := range []net.Listener{b.listener, b.delegations} {
		if l != nil {
			l.Close()
		}
	}
	if b.streams != nil {
		b.streams.Close()
	}

	b.control.Close() // the first process ends when this socket closes
	if b.first != nil {
		_ = b.first.Kill() // it may have ended
		_, _ = b.first.Wait()
	}
}
