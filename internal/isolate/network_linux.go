package isolate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"

	"github.com/hashicorp/yamux"
	"golang.org/x/sys/unix"

	"github.com/behalf-iam/behalf/internal/isolate/capture"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// This file is the first process's side of a box's network. Each connection into or out of the box, except a
// connection to the proxy, is a stream of one session with the sidecar.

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

// addAddress gives the loopback an address. For IPv4, all of its prefix is then local.
func addAddress(prefix netip.Prefix) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	defer unix.Close(fd)

	const loopbackIndex = 1
	address := prefix.Addr().AsSlice()
	family := uint8(unix.AF_INET6)
	if prefix.Addr().Is4() {
		family = unix.AF_INET
	}
	attribute := unix.RtAttr{Len: uint16(unix.SizeofRtAttr + len(address)), Type: unix.IFA_LOCAL}
	request, err := binary.Append(nil, binary.NativeEndian, struct {
		unix.NlMsghdr
		unix.IfAddrmsg
		unix.RtAttr
	}{
		unix.NlMsghdr{
			Len:   unix.SizeofNlMsghdr + unix.SizeofIfAddrmsg + uint32(attribute.Len),
			Type:  unix.RTM_NEWADDR,
			Flags: unix.NLM_F_REQUEST | unix.NLM_F_ACK | unix.NLM_F_CREATE | unix.NLM_F_REPLACE,
		},
		unix.IfAddrmsg{Family: family, Prefixlen: uint8(prefix.Bits()), Flags: unix.IFA_F_NODAD, Index: loopbackIndex},
		attribute,
	})

	if err == nil {
		_, err = unix.Write(fd, append(request, address...))
	}
	answer := make([]byte, 1024)
	if err == nil {
		_, err = unix.Read(fd, answer)
	}
	code := int32(binary.NativeEndian.Uint32(answer[unix.SizeofNlMsghdr:]))
	if err == nil && code != 0 {
		return unix.Errno(-code)
	}
	return err
}

// serveNetwork starts what the command's Reach and Capture ask for, and answers the sidecar's streams.
func serveNetwork(session *yamux.Session, c *Command) error {
	forward := func(kind channel.Kind, conn net.Conn, target string) {
		defer conn.Close()
		if stream, err := channel.Open(session, kind, target); err == nil {
			channel.Join(conn, stream)
		}
	}

	for _, port := range c.Reach {
		listeners, err := ListenOnLoopback(port)
		if err != nil {
			return fmt.Errorf("--reach %d: %w", port, err)
		}
		for _, l := range listeners {
			go channel.Accept(l, func(conn net.Conn) { forward(channel.Inbound, conn, strconv.Itoa(int(port))) })
		}
	}

	go channel.Accept(streams{session}, func(stream net.Conn) { serveInbound(stream, c.Port) })
	if !c.Capture {
		return nil
	}
	return startCapture(&capture.Capturer{
		Hosts:   c.Hosts,
		Listen:  func(at netip.AddrPort) (net.Listener, error) { return net.Listen("tcp", at.String()) },
		Forward: func(conn net.Conn, target string) { forward(channel.Connect, conn, target) },
	})
}

func startCapture(capturer *capture.Capturer) error {
	if err := addAddress(capture.Range()); err != nil {
		return fmt.Errorf("isolating: adding an address: %w", err)
	}
	// With only an IPv4 address, the C library would stop giving ::1 for localhost. The kernel may have no IPv6.
	_ = addAddress(netip.MustParsePrefix("fd00::1/128"))
	for _, address := range capturer.Addresses() {
		if addAddress(netip.PrefixFrom(address, address.BitLen())) == nil {
			capturer.CaptureAddress(address)
		}
	}

	dns, err := net.ListenPacket("udp4", "127.0.0.1:53")
	if err == nil {
		go capturer.ServeDNS(dns)
	}
	return err
}

// serveInbound connects a stream of the sidecar's to the address that it names, or else to the command's port.
func serveInbound(stream net.Conn, port int) {
	defer stream.Close()
	_, address, err := channel.ReadStart(stream)
	if err != nil {
		return
	}
	if server, err := dialLocal(address, port); err == nil {
		channel.Join(server, stream)
	}
}

// streams is a session as a listener. When the session ends, Accept fails as it does for a closed listener.
type streams struct{ *yamux.Session }

func (s streams) Accept() (net.Conn, error) {
	stream, err := s.Session.Accept()
	if err != nil {
		return nil, errors.Join(err, net.ErrClosed)
	}
	return stream, nil
}
