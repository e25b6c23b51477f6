package channel

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// limitRetransmission covers what a keep-alive does not: no probe is sent while data waits to be acknowledged.
func limitRetransmission(_, _ string, conn syscall.RawConn) error {
	return conn.Control(func(fd uintptr) {
		// Some sandboxes lack the option. The next control call then times out instead.
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadAfter.Milliseconds()))
	})
}
