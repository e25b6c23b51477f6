package server_test

import (
	"context"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

func webSocketOf(k *Kit) string { return channel.Ways(k.URL(), "") }

func dialing(d *channel.Dialer) func(*run.Config) { return func(c *run.Config) { c.Dial = d.Dial } }

func readerGrant(k *Kit, agent string) string {
	return Must(k.Grant("alice", agent, "", time.Hour, "shop:read", "shop:write"))
}

// This test sets the environment, so it runs alone.
func TestAChannelOverTLSAndThroughAProxy(t *testing.T) {
	k, ca, roots := New(t), NewCA(), x509.NewCertPool()
	id := readerGrant(k, "bot")
	roots.AppendCertsFromPEM([]byte(ca.PEM))
	k.Stop()
	k.Certificate = new(ca.Certificate("127.0.0.1", "behalf.test"))
	k.Start()
	defer k.Stop()
	proxy := NewOutboundProxy(t, map[string]string{"behalf.test:443": strings.TrimPrefix(k.URL(), "https://")})
	for name, value := range map[string]string{"HTTPS_PROXY": proxy, "https_proxy": proxy, "NO_PROXY": "", "no_proxy": ""} {
		t.Setenv(name, value)
	}

	for _, address := range []string{webSocketOf(k), "wss://behalf.test/v1/channel"} {
		a := Must(k.StartRun("bot", id, dialing(&channel.Dialer{Address: address, Roots: roots})))
		a.Sub("helper", "shop:read").Get("/docs/a").WantOK()
		large := strings.Repeat("0123456789", 200_000)
		if a.Post("/docs/a", "text/plain", large).WantOK(); k.Upstream.Last().Body != large {
			t.Errorf("%s changed a body", address)
		}
		Must(a.End(t.Context()))
		if _, err := (&channel.Dialer{Address: address, Roots: x509.NewCertPool()}).Dial(t.Context()); err == nil || !strings.Contains(err.Error(), "certificate") {
			t.Errorf("%s, with an unknown CA: got %v", address, err)
		}
	}
}

func TestAWebSocketIsNotForPagesOrText(t *testing.T) {
	t.Parallel()
	k := New(t)
	for _, origin := range []string{"https://elsewhere.test", k.URL(), "null"} {
		_, reply, err := websocket.Dial(t.Context(), webSocketOf(k), &websocket.DialOptions{HTTPHeader: http.Header{"Origin": {origin}}})
		if err == nil || reply.StatusCode != http.StatusForbidden {
			t.Errorf("%s: got %v", origin, err)
		}
	}
	ws, _, err := websocket.Dial(t.Context(), webSocketOf(k), nil)
	Check(err)
	defer ws.CloseNow()
	_, _, err = ws.Read(t.Context())
	Check(err)
	Check(ws.Write(t.Context(), websocket.MessageText, []byte("hello")))
	if _, _, err := ws.Read(t.Context()); websocket.CloseStatus(err) != websocket.StatusUnsupportedData {
		t.Errorf("got %v", err)
	}
}

func TestAWebSocketDrains(t *testing.T) {
	t.Parallel()
	k := New(t)
	arrived, finish := make(chan struct{}), make(chan struct{})
	k.Upstream.HandleFunc("/slow", func(w http.ResponseWriter, _ *http.Request) {
		close(arrived)
		<-finish
		fmt.Fprint(w, "done")
	})
	address := webSocketOf(k)
	a := Must(k.StartRun("bot", readerGrant(k, "bot"), dialing(&channel.Dialer{Address: address})))
	opening := Must(channel.Dial(t.Context(), address))
	defer opening.Close()
	reply := make(chan Reply)
	go func() { reply <- a.Get("/slow") }()
	<-arrived
	go func() {
		io.Copy(io.Discard, opening) // a handshake ends when the server is told to stop
		close(finish)
	}()
	k.Stop()
	if r := (<-reply).WantOK(); r.Text != "done" {
		t.Errorf("got %q", r.Text)
	}
}

func TestASidecarFailsOverAlongAList(t *testing.T) {
	t.Parallel()
	k := New(t)
	cutOff := Listen()
	defer cutOff.Close()
	go channel.Accept(cutOff, closeConn)
	wire := NewWire(t, k.Channel())
	list := strings.Join([]string{cutOff.Addr().String(), wire.Address, webSocketOf(k)}, ",")

	ticket := Must(invite(k, "alice", "worker", time.Hour))
	ticket.Channel = list
	Must(run.Join(context.Background(), home.Home(t.TempDir()), KeyServices(), ticket, keys.File))

	a := Must(k.StartRun("bot", readerGrant(k, "bot"), func(c *run.Config) { c.Dial = run.DialTo(list) }))
	a.Get("/docs/a").WantOK()
	wire.Lead(cutOff.Addr().String())
	wire.Reset()
	Eventually(t, "the run is back, over the WebSocket", func() bool { return a.Get("/docs/a").OK() })
}
