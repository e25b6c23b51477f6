// Package isolate runs an agent's command where it can reach nothing but its sidecar.
//
// On Linux the package uses user, mount, network, PID and IPC namespaces, and needs no privilege and no other
// program. This program is started again inside the namespaces, as their first process. That process hands a
// listener on its own loopback out to the sidecar, builds the file system, gives up its privileges and starts
// the command. The first process never holds a key. When the first process or the sidecar dies, so does
// everything inside.
//
// Start at [Plan] in layout.go, which decides what the command may see and write, and then read [Run].
// box_linux.go is the outside of the box, and init_linux.go is its first process. Of the packages below,
// capture brings to the sidecar the connections of clients that ignore the proxy, settings takes the
// secrets out of people's configuration files, and gitconfig reads and edits git's configuration.
package isolate

import (
	"net"
	"os"
	"os/signal"
	"strings"
)

// InitCommand is the first argument with which this program must call [Init].
const InitCommand = "isolate-init"

// DelegationSocket is the name, within a Box's Dir, of the socket over which its command delegates.
const DelegationSocket = "delegate"

const nestSocket = RunDir + "/nest"

// Inside reports whether this process is within a box.
func Inside() bool {
	_, err := os.Stat(nestSocket)
	return err == nil
}

// A Box is a place that is ready to run one command.
type Box interface {
	// Listener accepts the connections that the command makes to its address.
	Listener() net.Listener
	// Delegations accepts the connections that the command makes to DelegationSocket, once it has started.
	Delegations() net.Listener
	// Dial connects to HOST:PORT on the command's loopback, or to its Port if the address is empty.
	Dial(address string) (net.Conn, error)
	// ServeOutbound passes on the command's other connections until the box closes. Connections to HOST:PORT go
	// to captured, and connections to a port of Reach go to reached.
	ServeOutbound(captured, reached func(conn net.Conn, target string))
	// Dir is where the command will find its Files, its socket, and this program in bin.
	Dir() string
	Start(Command) error
	Signal(os.Signal)
	// Next waits for the command to stop or end.
	Next() Event
	// Apart reports whether the command is out of reach of our terminal's signals.
	Apart() bool
	// PID returns the ID of the process whose end means that everything in the box has ended, or 0.
	PID() int
	// Close ends whatever the command left running.
	Close()
}

// A Command is what to run.
type Command struct {
	Path  string
	Args  []string
	Env   []string
	Files map[string][]byte
	// Port is where the command serves, on its loopback, or 0.
	Port int

	// The rest is only for a box that isolates.
	Layout *Layout
	// Reach has the ports of the box's loopback that lead out of the box.
	Reach []uint16
	// Capture has the box answer DNS, and take the connections to any name. Hosts are the policy's.
	Capture bool
	Hosts   []string
}

// An Event is the command's stopping, or else its end.
type Event struct {
	Stopped bool
	Code    int // as a shell reports it
}

// Unavailable is the error of a machine that cannot isolate at all. The error never depends on a path, so
// that no agent can bring it about for its next run.
type Unavailable string

func (u Unavailable) Error() string { return string(u) }

// CatchSignals holds the signals that [Run] is to pass on, until stop is called.
func CatchSignals() (signals <-chan os.Signal, stop func()) {
	c := make(chan os.Signal, 16)
	notify(c)
	return c, func() { signal.Stop(c) }
}

// notify leaves alone a signal that is ignored, as by nohup, so that the command ignores the signal too.
func notify(c chan<- os.Signal) {
	for _, sig := range caught() {
		if !signal.Ignored(sig) {
			signal.Notify(c, sig)
		}
	}
}

// Run starts a command in b, stands in for it towards the terminal and whoever sends
// signals, and returns its exit code. It calls started once the command runs.
func Run(b Box, c Command, signals <-chan os.Signal, started func()) (int, error) {
	t := openTerminal() // first, because a shell takes the terminal as soon as it starts
	defer t.close()
	if err := b.Start(c); err != nil {
		return 0, err
	}
	started()

	events := make(chan Event)
	next := func() { events <- b.Next() }
	go next()
	for {
		select {
		case sig := <-signals:
			if b.Apart() || !t.alsoSent(sig) {
				b.Signal(sig)
			}
		case e := <-events:
			if !e.Stopped {
				return e.Code, nil
			}
			t.stopWithCommand()
			go next()
		}
	}
}

func lookup(env []string, name string) (value string) {
	for _, pair := range env {
		if v, ok := strings.CutPrefix(pair, name+"="); ok {
			value = v
		}
	}
	return value
}

// Probe returns why this machine cannot isolate, or nil.
func Probe() error {
	b, err := New()
	if err == nil {
		b.Close()
	}
	return err
}
