package capture

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// newCapturer returns one whose listeners are in memory.
func newCapturer(hosts ...string) (*Capturer, map[netip.AddrPort]*channel.Listener, chan string) {
	listeners, targets := map[netip.AddrPort]*channel.Listener{}, make(chan string, 1)
	return &Capturer{
		Hosts: hosts,
		Listen: func(at netip.AddrPort) (net.Listener, error) {
			listeners[at] = channel.NewListener()
			return listeners[at], nil
		},
		Forward: func(_ net.Conn, target string) { targets <- target },
	}, listeners, targets
}

func TestAConnectionIsKnownByItsAddress(t *testing.T) {
	c, listeners, targets := newCapturer("db.test:5432", "*.example.com:8443", "10.1.2.3:6379")
	c.CaptureAddress(c.Addresses()[0])
	for target, captured := range map[string]bool{
		"db.test:5432": true, "db.test:443": true, "a.example.com:8443": true, "unknown.test:80": true, "10.1.2.3:6379": true, "unknown.test:5432": false,
	} {
		name, port, _ := net.SplitHostPort(target)
		address, err := netip.ParseAddr(name)
		if err != nil {
			address = c.Resolve(name)
		}
		l := listeners[netip.MustParseAddrPort(address.String()+":"+port)]
		if (l != nil) != captured {
			t.Fatalf("%s has the listener %v", target, l)
		} else if captured {
			conn, _ := net.Pipe()
			if l.Give(conn); <-targets != target {
				t.Errorf("%s was taken for another", target)
			}
		}
	}
}

func TestNamesAreBounded(t *testing.T) {
	c, listeners, _ := newCapturer()
	first, busy := c.Resolve("first.test"), c.Resolve("busy.test")
	for i := range maxNames {
		if address := c.Resolve(fmt.Sprint("n", i)); !Range().Contains(address) || address.IsPrivate() || c.Resolve("busy.test") != busy {
			t.Fatalf("got %v", address)
		}
	}
	if _, err := listeners[netip.AddrPortFrom(first, 443)].Accept(); err == nil || len(c.names) != maxNames {
		t.Error("the oldest name is still listened for")
	}
}

func TestARealResolverTakesTheAnswers(t *testing.T) {
	c, _, _ := newCapturer()
	server, err := net.ListenPacket("udp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	go c.ServeDNS(server)
	resolver := &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("udp4", server.LocalAddr().String())
	}}
	for name, want := range map[string]netip.Addr{"API.Example.test.": c.Resolve("api.example.test"), "app.localhost.": netip.MustParseAddr("127.0.0.1")} {
		if got, err := resolver.LookupNetIP(t.Context(), "ip", name); err != nil || len(got) != 1 || got[0].Unmap() != want {
			t.Errorf("%s is %v (%v), want %v", name, got, err, want)
		}
	}
}

func TestAliasesLeaveOutTools(t *testing.T) {
	hosts := []byte("127.0.0.1 localhost dev.test shop.test test # a\n10.0.0.1 other\n::1 ip6-localhost\n")
	if got := Aliases("Laptop", hosts, []string{"shop.test:8080"}); !slices.Equal(got, []string{"laptop", "dev.test", "ip6-localhost"}) {
		t.Errorf("got %q", got)
	}
}

func FuzzAnswer(f *testing.F) {
	f.Add([]byte("\x00\x01\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\x03a\r\n\x04test\x00\x00\x01\x00\x01"))
	f.Fuzz(func(t *testing.T, query []byte) {
		c, _, _ := newCapturer()
		if c.answer(query); len(c.names) > 0 && !isHostName(c.names[0].name) {
			t.Errorf("it listens for %q", c.names[0].name)
		}
	})
}
