package channel

import (
	"net"
	"testing"

	"golang.org/x/sys/unix"
)

func TestADeadNodeIsFoundInTwentySeconds(t *testing.T) {
	conn, err := tcpDialer().Dial("tcp", node(t, func(net.Conn) {}))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	raw, _ := conn.(*net.TCPConn).SyscallConn()
	raw.Control(func(fd uintptr) {
		get := func(option int) int {
			v, _ := unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, option)
			return v
		}
		idle, sending := get(unix.TCP_KEEPIDLE)+get(unix.TCP_KEEPCNT)*get(unix.TCP_KEEPINTVL), get(unix.TCP_USER_TIMEOUT)
		if idle != 20 || sending != 20_000 {
			t.Errorf("it takes %d s when idle, and %d ms when sending", idle, sending)
		}
	})
}
