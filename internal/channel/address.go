package channel

import (
	"context"
	"errors"
	"net"
	"strconv"
	"strings"

	"github.com/mdlayher/vsock"
)

// parseVsock reads vsock:CID:PORT.
func parseVsock(address string) (cid, port uint32, ok bool) {
	parts := strings.Split(address, ":")
	if len(parts) != 3 || parts[0] != "vsock" {
		return 0, 0, false
	}
	c, err1 := strconv.ParseUint(parts[1], 10, 32)
	p, err2 := strconv.ParseUint(parts[2], 10, 32)
	return uint32(c), uint32(p), err1 == nil && err2 == nil
}

// CheckAddress reports what is wrong with the address of a server's channel port.
func CheckAddress(address string) error {
	host, _, err := net.SplitHostPort(address)
	if _, _, ok := parseVsock(address); !ok && (err != nil || host == "vsock") {
		return errors.New("an address is HOST:PORT, or vsock:CID:PORT")
	}
	return nil
}

// Dial connects to such an address. vsock is an enclave's only way out.
func Dial(ctx context.Context, address string) (net.Conn, error) {
	cid, port, ok := parseVsock(address)
	if !ok {
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}
	conn, err := vsock.Dial(cid, port, nil) // the kernel gives up after two seconds
	if err != nil {
		return nil, err
	}
	return conn, nil
}

// ListenVsock listens for the machine's enclaves, or for its parent.
func ListenVsock(port uint32) (net.Listener, error) {
	const anyCID = 1<<32 - 1
	l, err := vsock.ListenContextID(anyCID, port, nil)
	if err != nil {
		return nil, err
	}
	return l, nil
}
