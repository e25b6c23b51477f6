package channel

import (
	"context"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
)

func TestCheckAddress(t *testing.T) {
	for address, good := range map[string]bool{
		"a.test:7471": true, "[::1]:7471": true, "vsock:3:7471": true, "wss://a.test/v1/channel": true, "wss://a.test:8443/behalf/v1/channel": true,
		"ws://localhost:7470/v1/channel": true, "ws://[::1]/v1/channel": true, "a.test:1, wss://b.test/v1/channel": true,
		"": false, "a.test": false, "vsock:3": false, "a.test:1,": false, "ws://a.test/v1/channel": false, "WS://a.test/v1/channel": false,
		"wss://a.test": false, "https://a.test/v1/channel": false, "wss://me:pass@a.test/v1/channel": false, "wss:///v1/channel": false,
		"wss://a.test/v1/channel?x": false, "localhost:1,ws://a.test/v1/channel": false,
	} {
		if err := CheckAddress(address); (err == nil) != good {
			t.Errorf("%q: got %v", address, err)
		}
	}
}

func TestWays(t *testing.T) {
	for _, c := range [][3]string{
		{"https://a.test", "a.test:7471", "a.test:7471,wss://a.test/v1/channel"},
		{"https://a.test", "127.0.0.1:7471", "wss://a.test/v1/channel"},
		{"http://localhost:7470", "127.0.0.1:7471", "127.0.0.1:7471,ws://localhost:7470/v1/channel"},
	} {
		if got := Ways(c[0], c[1]); got != c[2] {
			t.Errorf("got %s, want %s", got, c[2])
		}
	}
}

// node returns an address at which serve takes each connection, which is then closed.
func node(t *testing.T, serve func(net.Conn)) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	go Accept(l, func(conn net.Conn) {
		defer conn.Close()
		serve(conn)
	})
	return l.Addr().String()
}

func TestADialerMovesOnAndRemembers(t *testing.T) {
	var cutOff atomic.Bool
	abandoned := make(chan struct{}, 8)
	mute := node(t, func(net.Conn) {})
	silent := node(t, func(conn net.Conn) {
		io.Copy(io.Discard, conn)
		abandoned <- struct{}{}
	})
	good := node(t, func(conn net.Conn) {
		if !cutOff.Load() {
			io.WriteString(conn, "hello")
		}
	})
	d := &Dialer{Address: mute + "," + silent + "," + good}
	conn, err := d.Dial(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if got, _ := io.ReadAll(conn); string(got) != "hello" || d.worked.Load() != 2 {
		t.Errorf("read %q, and the next try starts at %d", got, d.worked.Load())
	}
	<-abandoned

	cutOff.Store(true)
	if _, err := Dial(t.Context(), mute+","+good); err == nil || !strings.Contains(err.Error(), mute+" hung up") || !strings.Contains(err.Error(), good+" hung up") {
		t.Errorf("got %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := Dial(ctx, node(t, func(conn net.Conn) {
		cancel()
		io.Copy(io.Discard, conn)
	})); err == nil {
		t.Error("a node that said nothing was taken")
	}
}
