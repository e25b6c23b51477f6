package gateway

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
)

const (
	dialTimeout = 15 * time.Second
	// headStart is how long an address has before the next is tried beside it.
	headStart = 250 * time.Millisecond
)

// A Network is the way to tools. If Resolve or Dial is nil, the system's resolver or dialer is used.
type Network struct {
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	Dial    func(ctx context.Context, address netip.AddrPort) (net.Conn, error)
	// Proxy, if set, returns the company's outbound proxy for a URL, or nil.
	Proxy func(*url.URL) (*url.URL, error)
}

func (n Network) orSystem() Network {
	if n.Resolve == nil {
		n.Resolve = func(ctx context.Context, host string) ([]netip.Addr, error) {
			return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		}
	}
	if n.Dial == nil {
		n.Dial = func(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", address.String())
		}
	}
	return n
}

// A reach is how far into the server's own surroundings an address lies.
type reach int

const (
	public  reach = iota
	private       // the company's network
	local         // this machine, its link, and its cloud's metadata service
)

func reachOf(addr netip.Addr) reach {
	addr = addr.Unmap().WithZone("")
	in := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(p string) bool { return netip.MustParsePrefix(p).Contains(addr) })
	}
	b := addr.As16()
	switch {
	case !addr.IsGlobalUnicast(),
		in("0.0.0.0/8", "::/96", "192.0.0.0/24"),
		in("100.100.100.200/32", "168.63.129.16/32", "fd00:ec2::/32", "fd20:ce::254/128"): // clouds' own services
		return local
	case in("64:ff9b::/96"): // NAT64
		return reachOf(netip.AddrFrom4([4]byte(b[12:])))
	case in("2002::/16"): // 6to4
		return reachOf(netip.AddrFrom4([4]byte(b[2:6])))
	case addr.IsPrivate(), in("100.64.0.0/10", "240.0.0.0/4", "fec0::/10", "64:ff9b:1::/48"):
		return private
	}
	return public
}

// allowedBy returns how far a connection may reach. named is the URL with which the policy names the
// destination, or nil if the policy names none. A name in the URL may lead into the company's network.
// But whoever runs that name's DNS must not be able to point it at this machine, so to reach this
// machine the URL must hold the address itself.
func allowedBy(named *url.URL) reach {
	if named == nil {
		return public
	}
	if _, err := netip.ParseAddr(named.Hostname()); err == nil || named.Hostname() == "localhost" {
		return local
	}
	return private
}

func outOfReach(host string) *problem.Problem {
	return problem.New(problem.UpstreamFailed,
		"%s is at a loopback, private or link-local address, which the policy does not name, so it was not dialled",
		host).
		Try("if that is right, an owner can set the tool's upstream in %s: to a name for a private address, or to the address itself",
			policy.ToolsFile)
}

// Transport returns a transport that reaches a URL which the policy names.
func (n Network) Transport(named *url.URL) *http.Transport { return n.orSystem().transport(nil, named) }

// TransportUnder is like [Network.Transport], but trusts a CA that the policy gives.
func (n Network) TransportUnder(named *url.URL, ca policy.CA) *http.Transport {
	return n.orSystem().transport(ca.Roots, named)
}

// connect returns a connection to HOST:PORT. See allowedBy for the meaning of named.
func (n Network) connect(ctx context.Context, address string, named *url.URL) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	allowed := allowedBy(named)
	if n.Proxy == nil {
		return n.dial(ctx, address, allowed)
	}

	target := &url.URL{Scheme: "https", Host: address}
	if named != nil && named.Scheme == "http" {
		target.Scheme = "http"
	}
	proxy, err := n.Proxy(target)
	if err != nil || proxy != nil && proxy.Scheme != "http" && proxy.Scheme != "https" {
		// The URL is not repeated, because it may hold a password.
		return nil, problem.New(problem.UpstreamFailed, "the server's outbound proxy is not an http or https URL").
			Try("correct HTTPS_PROXY where the server runs")
	}
	if proxy == nil {
		return n.dial(ctx, address, allowed)
	}
	// The proxy resolves the name, so all that can be judged here is an address.
	if addr, err := netip.ParseAddr(target.Hostname()); err == nil && reachOf(addr) > allowed {
		return nil, outOfReach(target.Hostname())
	}
	return n.dialThrough(ctx, proxy, address)
}

// dial resolves the host once, and dials the very addresses that it has judged.
func (n Network) dial(ctx context.Context, address string, allowed reach) (net.Conn, error) {
	host, portText, err := net.SplitHostPort(address)
	port, _ := strconv.ParseUint(portText, 10, 16) // the policy has checked it
	var addrs []netip.Addr
	if addr, notLiteral := netip.ParseAddr(host); notLiteral == nil {
		addrs = []netip.Addr{addr}
	} else if err == nil {
		addrs, err = n.Resolve(ctx, host)
	}
	if err != nil {
		return nil, err
	}

	addrs = slices.DeleteFunc(slices.Clone(addrs), func(a netip.Addr) bool { return reachOf(a) > allowed })
	if len(addrs) == 0 {
		return nil, outOfReach(host)
	}
	return n.race(ctx, addrs, uint16(port))
}

// race returns the first connection that opens, so that a broken IPv6 route costs
// a moment and not a timeout.
func (n Network) race(ctx context.Context, addrs []netip.Addr, port uint16) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	conns := make(chan net.Conn)
	failures := make(chan error, len(addrs))
	for started, failed := 0, 0; ; {
		var next <-chan time.Time
		if started < len(addrs) {
			go func(addr netip.Addr) {
				conn, err := n.Dial(ctx, netip.AddrPortFrom(addr.Unmap(), port))
				if err != nil {
					failures <- err
					return
				}
				select {
				case conns <- conn:
				case <-ctx.Done():
					conn.Close()
					failures <- ctx.Err()
				}
			}(addrs[started])
			started++
			next = time.After(headStart)
		}
		select {
		case conn := <-conns:
			return conn, nil
		case err := <-failures:
			failed++
			if failed == len(addrs) {
				return nil, err
			}
		case <-next:
		}
	}
}

// dialThrough has an outbound proxy open a tunnel to address.
func (n Network) dialThrough(ctx context.Context, proxy *url.URL, address string) (net.Conn, error) {
	conn, err := n.dial(ctx, hostPort(proxy), local)
	if err != nil {
		return nil, err
	}
	if proxy.Scheme == "https" {
		conn = tls.Client(conn, &tls.Config{ServerName: proxy.Hostname(), MinVersion: tls.VersionTLS12})
	}

	req := &http.Request{
		Method: http.MethodConnect,
		URL:    &url.URL{Opaque: address},
		Host:   address,
		Header: http.Header{},
	}
	if proxy.User != nil {
		password, _ := proxy.User.Password()
		login := base64.StdEncoding.EncodeToString([]byte(proxy.User.Username() + ":" + password))
		req.Header.Set("Proxy-Authorization", "Basic "+login)
	}

	stop := context.AfterFunc(ctx, func() { conn.Close() })
	status := "did not answer"
	if req.Write(conn) == nil {
		// Reading a byte at a time leaves in the connection what the tool says first.
		head := bufio.NewReader(oneByte{io.LimitReader(conn, 64<<10)})
		reply, err := http.ReadResponse(head, req) //nolint:bodyclose // the body is the tunnel
		if err == nil && reply.StatusCode/100 == 2 && stop() {
			return conn, nil
		} else if err == nil {
			status = "answered with status " + strconv.Itoa(reply.StatusCode)
		}
	}
	conn.Close()
	return nil, problem.New(problem.UpstreamFailed,
		"the server's outbound proxy %s when asked for %s", status, strings.TrimSuffix(address, ":443")).
		Try("check HTTPS_PROXY and NO_PROXY where the server runs")
}

type oneByte struct{ io.Reader }

func (r oneByte) Read(p []byte) (int, error) { return r.Reader.Read(p[:min(len(p), 1)]) }

func hostPort(u *url.URL) string {
	port := "443"
	if u.Scheme == "http" {
		port = "80"
	}
	return net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port))
}
