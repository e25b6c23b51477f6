package launch

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"slices"
	"strconv"
	"sync"

	"golang.org/x/net/netutil"

	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// ports carries the connections of --publish and --reach. The server sees none of
// them, so they are cut here when the sidecar learns that the run is refused.
type ports struct {
	listeners []net.Listener

	mu      sync.Mutex
	refused bool
	open    map[net.Conn]bool
}

// listen takes the machine's side of each published port, so that a port which is in use
// is known before anything is signed.
func (p *ports) listen(published []uint16) error {
	for _, port := range published {
		listeners, err := isolate.ListenOnLoopback(port)
		if errors.Is(err, fs.ErrPermission) {
			return fmt.Errorf("--publish %d: only root may have so low a port: have the agent use one from 1024", port)
		} else if err != nil {
			return fmt.Errorf("--publish %d: %w: stop what has that port, or have the agent use another", port, err)
		}
		p.listeners = append(p.listeners, listeners...)
	}
	return nil
}

// publish carries the connections to each published port into the box.
func (p *ports) publish(box isolate.Box) {
	for _, l := range p.listeners {
		_, port, _ := net.SplitHostPort(l.Addr().String()) // it is a TCP address
		go channel.Accept(netutil.LimitListener(l, channel.MaxStreams), func(conn net.Conn) {
			p.join(conn, func() (net.Conn, error) { return box.Dial(net.JoinHostPort("localhost", port)) })
		})
	}
}

// reach returns what connects the box to the machine's ports.
func (p *ports) reach(allowed []uint16, say func(format string, a ...any)) func(net.Conn, string) {
	var told sync.Map // the person hears of each port once
	return func(stream net.Conn, port string) {
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || !slices.Contains(allowed, uint16(n)) {
			stream.Close()
			return
		}
		p.join(stream, func() (net.Conn, error) {
			conn, err := isolate.DialLoopback(port)
			if err != nil {
				if _, again := told.LoadOrStore(port, true); !again {
					say("the agent has tried --reach %s, and nothing on this machine listens there", port)
				}
			}
			return conn, err
		})
	}
}

func (p *ports) join(conn net.Conn, dial func() (net.Conn, error)) {
	defer conn.Close()
	if !p.track(conn, true) {
		return
	}
	defer p.track(conn, false)
	if far, err := dial(); err == nil {
		channel.Join(conn, far)
	}
}

// track notes that a connection has opened or closed, and reports whether the run may have connections.
func (p *ports) track(conn net.Conn, open bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.open == nil {
		p.open = map[net.Conn]bool{}
	}
	if open && !p.refused {
		p.open[conn] = true
	} else {
		delete(p.open, conn)
	}
	return !p.refused
}

// admit says whether the run is admitted. If the run is not, its connections are cut.
func (p *ports) admit(admitted bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.refused = !admitted
	if admitted {
		return
	}
	for conn := range p.open {
		channel.Closable{Conn: conn}.Close()
	}
}

func (p *ports) close() {
	for _, l := range p.listeners {
		l.Close()
	}
	p.admit(false)
}
