package isolate

import (
	"errors"
	"net"
	"net/netip"
	"strconv"
	"syscall"
	"time"
)

// ListenOnLoopback listens on a port of both loopback addresses, or of the IPv4 address if there is no IPv6.
func ListenOnLoopback(port uint16) ([]net.Listener, error) {
	number := strconv.Itoa(int(port))
	four, err := net.Listen("tcp4", net.JoinHostPort("127.0.0.1", number))
	if err != nil {
		return nil, err
	}
	six, err := net.Listen("tcp6", net.JoinHostPort("::1", number))
	switch {
	case errors.Is(err, syscall.EADDRINUSE): // localhost would lead to either server
		four.Close()
		return nil, err
	case err != nil:
		return []net.Listener{four}, nil //nolint:nilerr // the machine has no IPv6
	}
	return []net.Listener{four, six}, nil
}

// DialLoopback connects to a port on whichever loopback address has it.
func DialLoopback(port string) (conn net.Conn, err error) {
	for _, host := range []string{"127.0.0.1", "::1"} {
		if conn, err = net.Dial("tcp", net.JoinHostPort(host, port)); err == nil {
			break
		}
	}
	return conn, err
}

// dialLocal connects to HOST:PORT, where the host stands for this machine. With no address
// it connects to the command's own server on port, which may still be starting.
func dialLocal(address string, port int) (conn net.Conn, err error) {
	if exact, err := netip.ParseAddrPort(address); err == nil && exact.Addr().IsLoopback() {
		return net.Dial("tcp", address)
	}
	if _, number, err := net.SplitHostPort(address); err == nil {
		return DialLoopback(number)
	}

	for deadline := time.Now().Add(5 * time.Second); time.Now().Before(deadline); time.Sleep(25 * time.Millisecond) {
		if conn, err = DialLoopback(strconv.Itoa(port)); err == nil {
			break
		}
	}
	return conn, err
}
