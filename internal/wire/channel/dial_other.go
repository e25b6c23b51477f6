//go:build !linux

package channel

import "syscall"

// limitRetransmission does nothing here. With data in flight, a dead node is found when the next control call times out.
func limitRetransmission(_, _ string, _ syscall.RawConn) error { return nil }
