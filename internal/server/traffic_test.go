package server_test

import (
	"bufio"
	"bytes"
	"compress/flate"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// eachVersion runs a test with an agent that speaks HTTP/1.1, and one that speaks HTTP/2.
func eachVersion(t *testing.T, k *Kit, test func(*Agent)) {
	for _, major := range []int{1, 2} {
		a := k.Run("bot", "shop:read", "shop:write")
		a.Transport.ForceAttemptHTTP2 = major == 2
		if got := a.Get("/docs/a").WantOK().ProtoMajor; got != major {
			t.Fatalf("got HTTP/%d, want %d", got, major)
		}
		test(a)
	}
}

func TestEventsAreNotHeldBack(t *testing.T) {
	t.Parallel()
	k, next := New(t), make(chan string)
	k.Upstream.HandleFunc("/events", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		for event := ""; event != "end"; event = <-next {
			fmt.Fprint(w, event)
			http.NewResponseController(w).Flush()
		}
	})
	eachVersion(t, k, func(a *Agent) {
		// Each event must arrive before the next is even sent.
		resp := Must(a.Transport.RoundTrip(NewRequest("GET", "/events", nil)))
		defer resp.Body.Close()
		for _, event := range []string{"data: hi\n\n", "data: " + Token + "\n\n", "data: tok\n\n"} {
			next <- event
			got := make([]byte, len(event))
			if Must(io.ReadFull(resp.Body, got)); string(got) != strings.Replace(event, Token, strings.Repeat("*", len(Token)), 1) {
				t.Errorf("got %q", got)
			}
		}
		next <- "end"
	})
}

func TestLargeDownloads(t *testing.T) {
	t.Parallel()
	const size = 150 << 20
	content := func(n int64) io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), n) }
	k := New(t)
	k.Upstream.HandleFunc("/whole", func(w http.ResponseWriter, r *http.Request) { io.Copy(w, content(size)) })
	k.Upstream.HandleFunc("/half", func(w http.ResponseWriter, r *http.Request) {
		io.Copy(w, content(1<<20))
		panic(http.ErrAbortHandler)
	})
	resp := Must(k.Run("bot", "shop:read").Transport.RoundTrip(NewRequest("GET", "/whole", nil)))
	got, want := sha256.New(), sha256.New()
	Must(io.Copy(got, resp.Body))
	Must(io.Copy(want, content(size)))
	if e := k.Await(entry.RequestFinished); !bytes.Equal(got.Sum(nil), want.Sum(nil)) || e.Reply != fmt.Sprintf("%x", want.Sum(nil)) || e.Received != size {
		t.Errorf("got %x, recorded as %+v", got.Sum(nil), e)
	}
	eachVersion(t, k, func(a *Agent) {
		r := a.Get("/half")
		finished := k.Entries(entry.RequestFinished)
		if e := finished[len(finished)-1]; r.Err == nil || e.Outcome != entry.Failed || e.Reply != "" {
			t.Errorf("half a download gave %v, and is recorded as %+v", r.Err, e)
		}
	})
}

func TestAToolMayAnswerWhileTheBodyIsComing(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Upstream.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		c := http.NewResponseController(w)
		c.EnableFullDuplex()
		for lines := bufio.NewScanner(r.Body); lines.Scan(); c.Flush() {
			fmt.Fprintln(w, lines.Text())
		}
	})
	eachVersion(t, k, func(a *Agent) {
		body, send := io.Pipe()
		go fmt.Fprintln(send, "one")
		resp := Must(a.Transport.RoundTrip(NewRequest("PUT", "/echo", body)))
		defer resp.Body.Close()
		lines := bufio.NewReader(resp.Body)
		first := Must(lines.ReadString('\n'))
		fmt.Fprintln(send, "two")
		send.Close()
		if all := first + string(Must(io.ReadAll(lines))); all != "one\ntwo\n" {
			t.Errorf("got %q", all)
		}
	})
}

func TestWebSockets(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Upstream.HandleFunc("/socket", func(w http.ResponseWriter, r *http.Request) {
		http.SetCookie(w, &http.Cookie{Name: "session", Value: "derived"})
		conn := Must(websocket.Accept(w, r, &websocket.AcceptOptions{CompressionMode: websocket.CompressionContextTakeover, Subprotocols: []string{"chat"}}))
		defer conn.CloseNow()
		conn.SetReadLimit(-1)
		// Each write is a frame.
		message := Must(conn.Writer(r.Context(), websocket.MessageText))
		for _, c := range r.Header.Get("Authorization") {
			fmt.Fprintf(message, "%c", c)
		}
		message.Close()
		for {
			kind, data, err := conn.Read(r.Context())
			if err != nil || conn.Write(r.Context(), kind, data) != nil {
				return
			}
		}
	})
	a := k.Run("bot", "shop:read")
	dial := func() *websocket.Conn {
		conn, resp, err := websocket.Dial(t.Context(), "wss://shop.test/socket", &websocket.DialOptions{
			HTTPClient: &http.Client{Transport: a.Transport}, CompressionMode: websocket.CompressionContextTakeover, Subprotocols: []string{"chat"},
		})
		if Check(err); resp.Header["Set-Cookie"] != nil || conn.Subprotocol() != "chat" {
			t.Errorf("the upgrade came with %v", resp.Header)
		}
		conn.SetReadLimit(-1)
		if _, first, err := conn.Read(t.Context()); string(first) != "Bearer "+strings.Repeat("*", len(Token)) {
			t.Fatalf("got %q, %v", first, err)
		}
		return conn
	}
	conn := dial()
	for _, message := range []string{"", "ends like the secret starts: " + Token[:5], strings.Repeat("long ", 100_000)} {
		Check(conn.Write(t.Context(), websocket.MessageBinary, []byte(message)))
		if kind, got, err := conn.Read(t.Context()); string(got) != message || kind != websocket.MessageBinary {
			t.Errorf("%d bytes came back as %d, %v", len(message), len(got), err)
		}
	}
	Check(conn.Ping(conn.CloseRead(t.Context())))
	conn.Close(websocket.StatusNormalClosure, "")
	if e := k.Await(entry.RequestFinished); e.Outcome != entry.Completed || e.Status != 101 || e.Sent < 500_000 || e.Received < 500_000 {
		t.Errorf("it is recorded as %+v", e)
	}

	conn = dial()
	Check(k.Do("alice", api.Revocation{Agent: "bot"}))
	if _, _, err := conn.Read(t.Context()); err == nil {
		t.Error("the socket outlived the revocation")
	}
	Eventually(t, "the cut is recorded", func() bool { e := k.Entries(entry.RequestFinished); return len(e) == 2 && e[1].Outcome == entry.Cut })
}

func TestNoOtherUpgradeIsPassedOn(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Run("bot", "shop:read").Raw("GET /docs/a", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA").WantOK()
	if h := k.Upstream.Last().Header; h["Upgrade"] != nil || h["Connection"] != nil {
		t.Errorf("the tool got %v", h)
	}
}

func TestRedirectsAreJudgedAfresh(t *testing.T) {
	t.Parallel()
	k := New(t)
	for path, to := range map[string]string{"/to-blog": "https://blog.test/b", "/to-staff": "/staff/1", "/to-self": k.Upstream.URL + "/docs/b"} {
		k.Upstream.Handle(path, http.RedirectHandler(to, http.StatusTemporaryRedirect))
	}
	a := k.Run("bot", "shop:read", "blog:read")
	if r := a.Get("/to-blog"); r.StatusCode != http.StatusTemporaryRedirect || len(k.Upstream.Seen()) != 1 {
		t.Errorf("got %d after %d requests", r.StatusCode, len(k.Upstream.Seen()))
	}
	follow := func(path string) int {
		resp := Must((&http.Client{Transport: a.Transport}).Get("https://shop.test" + path))
		resp.Body.Close()
		return resp.StatusCode
	}
	if follow("/to-blog") != 200 || k.Upstream.Last().URI != "/blog/b" || k.Upstream.Last().Header["Authorization"] != nil {
		t.Errorf("the second tool got %v", k.Upstream.Last())
	}
	if follow("/to-staff") != 403 || follow("/to-self") != 200 {
		t.Error("a redirect was not judged as a request of its own")
	}
}

func TestEncodingsCookiesAndRanges(t *testing.T) {
	t.Parallel()
	k := New(t)
	reply := func(w http.ResponseWriter, r *http.Request) {
		http.SetCookie(w, &http.Cookie{Name: "session", Value: "derived"})
		w.Header().Set("Content-Encoding", r.URL.Query().Get("encoding"))
		z := Must(flate.NewWriter(w, 1))
		fmt.Fprint(z, Token)
		z.Close()
	}
	k.Upstream.HandleFunc("/reply", reply)
	k.Upstream.HandleFunc("/blog/reply", reply)
	a := k.Run("bot", "shop:read", "blog:read")
	for _, encoding := range []string{"br", "zstd", "gzip,gzip"} {
		a.Get("/reply?encoding="+encoding, "Accept-Encoding: br, gzip").Want(problem.UpstreamFailed, "cannot be read")
	}
	if got := k.Upstream.Last().Header.Get("Accept-Encoding"); got != "gzip" {
		t.Errorf("the tool was offered %q", got)
	}
	// Without a secret there is nothing to look for, and nothing is touched.
	if r := a.Get("https://blog.test/reply?encoding=br", "Accept-Encoding: br"); r.Header.Get("Content-Encoding") != "br" || r.Header["Set-Cookie"] == nil {
		t.Errorf("got %v", r.Header)
	}
	if r := a.Get("/reply", "Range: bytes=0-9,10-19").WantOK(); r.Header["Set-Cookie"] != nil || k.Upstream.Last().Header["Range"] != nil {
		t.Errorf("got %v for %v", r.Header, k.Upstream.Last().Header)
	}
	k.Edit(policy.ToolsFile, "    routes:\n", "    routes:\n      - {match: GET /reply, cookies: true}\n")
	if r := a.Get("/reply", "Cookie: a=b").WantOK(); r.Header["Set-Cookie"] == nil || k.Upstream.Last().Header.Get("Cookie") != "a=b" {
		t.Errorf("got %v for %v", r.Header, k.Upstream.Last().Header)
	}
}

func TestEncodedSlashes(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.ToolsFile, "    routes:\n", "    routes:\n      - {match: GET /a/b, action: launch}\n      - {match: GET /*, encoded_slashes: true}\n")
	a := k.Run("bot", "shop:read /@acme%2f*", "shop:read /docs/**", "shop:read /a*")
	if a.Raw("GET /@acme%2fwidget").WantOK(); k.Upstream.Last().URI != "/@acme%2fwidget" {
		t.Errorf("it was sent as %s", k.Upstream.Last().URI)
	}
	a.Raw("GET /docs/@acme%2fwidget").Want(problem.BadRequest, "encoded_slashes: true")
	a.Raw("GET /@acme%2f..%2fkeys").Want(problem.BadRequest, "dots")
	a.Raw("GET /a%2Fb").Want(problem.BadRequest, "nearly")
	a.Raw("GET /docs%2fa").Want(problem.OutOfScope, "/docs%2Fa")
}

func TestTargetTLSNameAndHostMustAgree(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("bot", "shop:read", "blog:read")
	req := NewRequest("GET", "https://blog.test/a", nil)
	req.Host = "shop.test"
	a.Do(req).Want(problem.BadRequest, "connection was made to blog.test:443")
	if tls.Client(a.Tunnel("blog.test:443"), &tls.Config{ServerName: "shop.test", InsecureSkipVerify: true}).Handshake() == nil {
		t.Error("the sidecar answered to another name than the tunnel's")
	}
}

func TestTunnels(t *testing.T) {
	t.Parallel()
	k, pinned := New(t), UnstartedUpstream(t)
	pinned.StartTLS()
	speaker := Listen()
	defer speaker.Close()
	go func() { // a tool that speaks first, and answers only once it has heard all
		conn := Must(speaker.Accept())
		fmt.Fprint(conn, "hello ")
		conn.Write(Must(io.ReadAll(conn)))
		conn.Close()
	}()
	k.Edit(policy.MatrixFile, `["*:read"]`, `["*:read", "*:connect"]`)
	k.Edit(policy.ToolsFile, "", fmt.Sprintf("  bank: {kind: tunnel, host: example.com, upstream: 'tcp://%s'}\n"+
		"  shell: {kind: tunnel, host: 'shell.test:22', upstream: 'tcp://%s'}\n", pinned.Listener.Addr(), speaker.Addr()))
	a := k.Run("bot", "bank:connect", "shell:connect")

	shell := a.Tunnel("shell.test:22").(*net.TCPConn)
	Must(io.ReadFull(shell, make([]byte, 6)))
	fmt.Fprint(shell, "world")
	if shell.CloseWrite(); string(Must(io.ReadAll(shell))) != "world" {
		t.Error("the answer to a half-closed tunnel was lost")
	}
	if e := k.Await(entry.RequestFinished); e.Tool != "shell" || e.Action != "connect" || e.Sent != 5 || e.Received != 11 || e.Outcome != entry.Completed {
		t.Errorf("it is recorded as %+v", e)
	}

	// The agent trusts the tool's own certificate and no other.
	a.Transport.TLSClientConfig = pinned.Client().Transport.(*http.Transport).TLSClientConfig
	if a.Get("https://example.com/a", "Authorization: mine").WantOK(); pinned.Last().Header.Get("Authorization") != "mine" {
		t.Errorf("the tool got %v", pinned.Last())
	}
	for _, warning := range []string{"", "\x15\x03\x01\x00\x02\x01\x5a"} {
		conn := a.Tunnel("example.com:443")
		if fmt.Fprint(conn, warning); tls.Client(conn, &tls.Config{ServerName: "fronted.example.com", InsecureSkipVerify: true}).Handshake() == nil {
			t.Errorf("after %q the tunnel carried a handshake for another name", warning)
		}
	}
	a.Get("http://example.com/a").Want(problem.BadRequest, "CONNECT")

	stream := a.Stream("https://example.com/stream")
	Check(k.Do("alice", api.Revocation{Agent: "bot"}))
	<-stream
	var refusal string
	a.Transport.OnProxyConnectResponse = func(_ context.Context, _ *url.URL, _ *http.Request, resp *http.Response) error {
		refusal = string(Must(io.ReadAll(resp.Body)))
		return nil
	}
	if a.Transport.CloseIdleConnections(); a.Get("https://example.com/a").Err == nil || !strings.Contains(refusal, `"inadmissible"`) {
		t.Errorf("the CONNECT got %q", refusal)
	}
}

func TestAClassCanRequireIsolation(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.MatrixFile, "What is looked at.", "What is looked at.\n    require_isolation: true")
	a := k.Run("bot", "shop:read")
	a.Get("/docs/a").Want(problem.Assurance, "not isolated")
	if got := claims(k, a.Admission().Receipt).Attributes["isolated"]; got != "false" || *k.Await(entry.RunAdmitted).Isolated {
		t.Errorf("the receipt says %q", got)
	}
}
