// Package capture brings to the sidecar the connections of clients that ignore the proxy's variables.
//
// The package runs inside a box, whose only network is a loopback. It answers every name with an address for
// that name alone, listens at the address, and so knows which name each connection is for. It never asks a
// real resolver, because a name can carry data out.
package capture

import (
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// Range returns the addresses that stand for names. The first is the box's own address. The addresses exist
// only inside the box, and look public because some clients refuse a private or a reserved address.
func Range() netip.Prefix { return netip.MustParsePrefix("11.0.0.1/16") }

// maxNames is how many names have listeners at once. The oldest gives way.
const maxNames = 512

// usualPorts are listened on for every name, so that an unknown host gets a denial. A port above 1023 is taken
// only for a host that the policy has there, since the agent could not then serve on that port at all addresses.
func usualPorts() []uint16 { return []uint16{22, 80, 443} }

// A Capturer gives names their addresses, and listens there.
type Capturer struct {
	// Hosts are the policy's, as in db.test:5432 or *.example.com.
	Hosts []string
	// Listen listens at an address of the box.
	Listen func(netip.AddrPort) (net.Listener, error)
	// Forward takes a connection that was made to HOST:PORT.
	Forward func(conn net.Conn, target string)

	mu    sync.Mutex
	names []*captured // oldest first
	last  netip.Addr
}

type captured struct {
	name      string
	address   netip.Addr
	listeners []net.Listener
}

// Addresses returns the hosts that are written as an address. No client will ask for these hosts by name, so
// the box must have each address, and call [Capturer.CaptureAddress] for it.
func (c *Capturer) Addresses() (addresses []netip.Addr) {
	for _, host := range c.Hosts {
		address, err := netip.ParseAddr((&url.URL{Host: host}).Hostname())
		if err == nil && !IsLocal(address.String()) && !slices.Contains(addresses, address) {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

// CaptureAddress listens for a host that is written as an address.
func (c *Capturer) CaptureAddress(address netip.Addr) { c.listen(address.String(), address) }

// Resolve returns the address of a name, which is listened at by then.
func (c *Capturer) Resolve(name string) netip.Addr {
	if IsLocal(name) {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.names, func(n *captured) bool { return n.name == name }); i >= 0 {
		known := c.names[i]
		c.names = append(slices.Delete(c.names, i, i+1), known)
		return known.address
	}

	if len(c.names) == maxNames {
		for _, l := range c.names[0].listeners {
			l.Close()
		}
		c.names = slices.Delete(c.names, 0, 1)
	}
	address := c.nextAddress()
	c.names = append(c.names, &captured{name, address, c.listen(name, address)})
	return address
}

// nextAddress goes round the range, so that a client which remembers an address does not soon reach another name.
func (c *Capturer) nextAddress() netip.Addr {
	for {
		c.last = c.last.Next()
		if !Range().Contains(c.last.Next()) {
			c.last = Range().Addr().Next()
		}
		if !slices.ContainsFunc(c.names, func(n *captured) bool { return n.address == c.last }) {
			return c.last
		}
	}
}

func (c *Capturer) listen(name string, address netip.Addr) (listeners []net.Listener) {
	for _, port := range c.ports(name) {
		l, err := c.Listen(netip.AddrPortFrom(address, port))
		if err != nil {
			continue // the agent's own server has that port at all addresses
		}
		target := net.JoinHostPort(name, strconv.Itoa(int(port)))
		listeners = append(listeners, l)
		go channel.Accept(l, func(conn net.Conn) { c.Forward(conn, target) })
	}
	return listeners
}

func (c *Capturer) ports(name string) []uint16 {
	ports := usualPorts()
	_, parent, _ := strings.Cut(name, ".")
	for _, host := range c.Hosts {
		u := &url.URL{Host: host}
		port, err := strconv.ParseUint(u.Port(), 10, 16)
		matches := u.Hostname() == name || u.Hostname() == "*."+parent
		if err == nil && matches && !slices.Contains(ports, uint16(port)) {
			ports = append(ports, uint16(port))
		}
	}
	return ports
}
