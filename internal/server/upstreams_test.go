package server_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
)

func basic(pair string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(pair)) }

func TestCredentialForms(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Upstream.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		_, password, _ := r.BasicAuth()
		fmt.Fprint(w, r.RequestURI, r.Header, password)
	})
	a, current := k.Run("bot", "shop:read"), "{secret: shop-token}"
	forms := []struct{ credential, uri, header, want string }{
		{"{secret: shop-token, header: X-Key}", "/echo?key=mine&a=1", "X-Key", Token},
		{"{secret: shop-token, header: Authorization, prefix: 'Token '}", "/echo?key=mine&a=1", "Authorization", "Token " + Token},
		{"{secret: shop-token, user: git}", "/echo?key=mine&a=1", "Authorization", basic("git:" + Token)},
		{"{secret: shop-token, form: basic}", "/echo?key=mine&a=1", "Authorization", basic(Token + ":")},
		{"{secret: shop-token, query: KEY}", "/echo?a=1&KEY=" + url.QueryEscape(Token), "Authorization", ""},
		{"{form: none}", "/echo?key=mine&a=1", "Authorization", ""},
		{"{form: own}", "/echo?key=mine&a=1", "Authorization", basic("user:PLACEHOLDER")},
	}
	for _, c := range forms {
		k.Edit(policy.ToolsFile, current, c.credential)
		if current = c.credential; strings.Contains(current, "X-Key") || strings.Contains(current, "query") {
			a.Get("/echo").Want(problem.Unavailable, "enter it again") // the tool may show what it finds there
		}
		Check(k.SetSecret("alice", "shop-token", Token))
		r := a.Get("/echo?key=mine&a=1", "Authorization: "+basic("user:PLACEHOLDER"), "X-Key: mine").WantOK()
		if seen := k.Upstream.Last(); seen.URI != c.uri || strings.Join(seen.Header[c.header], "|") != c.want {
			t.Errorf("with %s the tool got %v", c.credential, seen)
		}
		if strings.Contains(r.Text, "Zq81") || strings.Contains(c.credential, "secret") && c.want != "" && strings.Contains(r.Text, c.want) {
			t.Errorf("with %s the agent got %s", c.credential, r.Text)
		}
	}
	for i, e := range k.Entries(entry.RequestAllowed) {
		if e.OwnCredential != (forms[i].credential == "{form: own}") {
			t.Errorf("request %d is recorded as %+v", i, e)
		}
	}
}

func TestBothHalvesOfABasicSecret(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Upstream.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		user, password, _ := r.BasicAuth()
		fmt.Fprint(w, user, " ", password)
	})
	k.Edit(policy.ToolsFile, "{secret: shop-token}", "{secret: shop-token, form: basic}")
	a := k.Run("bot", "shop:read")
	for secret, want := range map[string]string{"apikey:X": "****** X", "ada@example.com:hunter2": "ada@example.com *******", "ada:hunter2": "ada *******"} {
		Check(k.SetSecret("alice", "shop-token", secret))
		if got := a.Get("/echo").Text; got != want {
			t.Errorf("with %s the agent got %s", secret, got)
		}
	}
}

func TestARouteWithoutACredentialIsScrubbedToo(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Upstream.HandleFunc("/public", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Set-Cookie", "a=b")
		fmt.Fprint(w, r.Header.Get("Authorization"), Token)
	})
	k.Edit(policy.ToolsFile, "routes:", "routes:\n      - {match: GET /public, credential: {form: none}}")
	if r := k.Run("bot", "shop:read").Get("/public").WantOK(); r.Text != strings.Repeat("*", len(Token)) || r.Header["Set-Cookie"] != nil {
		t.Errorf("got %q, %v", r.Text, r.Header)
	}
}

func TestOAuthClientCredentials(t *testing.T) {
	t.Parallel()
	k, issuer := New(t), NewUpstream(t)
	var issued atomic.Int64
	issuer.HandleFunc("POST /token", func(w http.ResponseWriter, r *http.Request) {
		id, secret, _ := r.BasicAuth()
		if secret, _ = url.QueryUnescape(secret); id != "behalf" || secret != Token || r.PostFormValue("grant_type") != "client_credentials" || r.PostFormValue("scope") != "a b" {
			http.Error(w, "wrong secret "+secret+r.PostFormValue("client_secret"), http.StatusUnauthorized)
			return
		}
		w.Header().Set("Content-Type", jsonType)
		fmt.Fprintf(w, `{"access_token": "access-token-%d", "token_type": "Bearer", "expires_in": 1}`, issued.Add(1))
	})
	k.Upstream.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Header.Get("Authorization"), " access-token-1")
	})
	k.Edit(policy.ToolsFile, "{secret: shop-token}", "{secret: shop-token, token_url: '"+issuer.URL+"/token', client_id: behalf, scopes: [a, b]}")
	a := k.Run("bot", "shop:read")
	a.Get("/echo").Want(problem.Unavailable, "enter it again") // the token endpoint is a new destination
	Check(k.SetSecret("alice", "shop-token", Token))

	Eventually(t, "the token is renewed", func() bool {
		if got := a.Get("/echo").WantOK().Text; got != "Bearer ************** **************" {
			t.Fatalf("the agent got %q", got)
		}
		return k.Upstream.Last().Header.Get("Authorization") == "Bearer access-token-2"
	})
	Check(k.SetSecret("alice", "shop-token", "a-wrong-secret"))
	if r := a.Get("/echo").Want(problem.UpstreamFailed, "status 401"); strings.Contains(r.Text, "a-wrong-secret") {
		t.Errorf("the agent got %s", r.Text)
	}
}

func TestPrivateCAsAndClientCertificates(t *testing.T) {
	t.Parallel()
	k, ca, tool := New(t), NewCA(), UnstartedUpstream(t)
	tool.EnableHTTP2 = true
	tool.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Certificate("127.0.0.1")}, ClientAuth: tls.VerifyClientCertIfGiven, ClientCAs: x509.NewCertPool()}
	tool.TLS.ClientCAs.AppendCertsFromPEM([]byte(ca.PEM))
	tool.HandleFunc("/who", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Proto, len(r.TLS.PeerCertificates)) })
	tool.StartTLS()
	k.Edit(policy.ToolsFile, "", "  inner:\n    host: inner.test\n    upstream: "+tool.URL+"\n")
	a := k.Run("bot", "inner:read")
	a.Get("https://inner.test/who").Want(problem.UpstreamFailed, "a private CA goes under ca")

	trust := func(ca *CA) string { return fmt.Sprintf("    ca: %q\n", ca.PEM) }
	k.Edit(policy.ToolsFile, "", trust(ca))
	if got := a.Get("https://inner.test/who").WantOK().Text; got != "HTTP/2.00" {
		t.Errorf("got %q", got)
	}
	k.Edit(policy.ToolsFile, "", "    credential: {secret: inner-cert, form: mtls}\n")
	Check(k.SetSecret("alice", "inner-cert", "not a certificate"))
	a.Get("https://inner.test/who").Want(problem.Unavailable, "in PEM")
	Check(k.SetSecret("alice", "inner-cert", ca.Issue("client")))
	if got := a.Get("https://inner.test/who").WantOK().Text; got != "HTTP/2.01" {
		t.Errorf("got %q", got)
	}
	// Whoever chooses the CA can pose as the tool.
	k.Edit(policy.ToolsFile, trust(ca), trust(NewCA()))
	a.Get("https://inner.test/who").Want(problem.Unavailable, "enter it again")
}

// A fakeNetwork resolves from a table and records what would have been dialled.
// Every connection that it makes goes to one listener of the test's.
type fakeNetwork struct {
	mu      sync.Mutex
	names   map[string][]string
	dialled []string
	to      string
}

func (n *fakeNetwork) install(c *server.Config) {
	c.Network.Resolve = func(_ context.Context, host string) (addrs []netip.Addr, _ error) {
		n.mu.Lock()
		defer n.mu.Unlock()
		for _, a := range n.names[host] {
			addrs = append(addrs, netip.MustParseAddr(a))
		}
		return addrs, nil
	}
	c.Network.Dial = func(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
		n.mu.Lock()
		defer n.mu.Unlock()
		if n.dialled = append(n.dialled, address.String()); n.to == "" {
			return nil, errors.New("this network goes nowhere")
		}
		return net.Dial("tcp", n.to)
	}
}

// try returns what is dialled when host resolves to addrs and a calls it.
func (n *fakeNetwork) try(a *Agent, target, host string, addrs ...string) string {
	n.mu.Lock()
	n.names, n.dialled = map[string][]string{host: addrs}, nil
	n.mu.Unlock()
	a.Get(target)
	n.mu.Lock()
	defer n.mu.Unlock()
	return strings.Join(n.dialled, " ")
}

func TestAddressesAreJudgedAsTheyAreDialled(t *testing.T) {
	t.Parallel()
	n := new(fakeNetwork)
	k := New(t, n.install)
	k.Edit(policy.MatrixFile, `["*:read"]`, `["*:read", "*:connect"]`)
	k.Edit(policy.ToolsFile, "", `  open:
    host: "*.open.example"
    also:
      - {host: named.test, upstream: "https://inner.example"}
      - {host: literal.test, upstream: "http://169.254.7.7"}
      - {host: 10.0.0.9}
  pipe: {kind: tunnel, host: pipe.example}
`)
	a := k.Run("bot", "open:read", "pipe:connect")
	local := strings.Fields("127.0.0.1 127.9.9.9 0.0.0.0 0.1.2.3 169.254.169.254 100.100.100.200 224.0.0.1 :: ::1 ::ffff:127.0.0.1 fe80::1 fe80::1%eth0 fd00:ec2::254 64:ff9b::7f00:1 2002:a9fe:a9fe::")
	private := strings.Fields("10.1.2.3 172.16.0.1 192.168.1.1 100.64.0.1 fd12::1 ::ffff:10.0.0.1 64:ff9b::a00:1")
	for i, addr := range append(local, private...) {
		if got := n.try(a, "https://a.open.example/", "a.open.example", addr) + n.try(a, "https://pipe.example/", "pipe.example", addr); got != "" {
			t.Errorf("a tool's own name led to %s", got)
		}
		if got := n.try(a, "https://named.test/", "inner.example", addr); (got == "") != (i < len(local)) {
			t.Errorf("a name in upstream that resolves to %s led to %q", addr, got)
		}
	}
	for want, got := range map[string]string{
		"203.0.113.7:443 [2001:db8::7]:443": n.try(a, "https://b.open.example/", "b.open.example", "127.0.0.1", "203.0.113.7", "10.0.0.1", "2001:db8::7"),
		"169.254.7.7:80":                    n.try(a, "https://literal.test/", ""),
		"":                                  n.try(a, "https://10.0.0.9/", ""),
	} {
		if got != want {
			t.Errorf("dialled %q, want %q", got, want)
		}
	}
	a.Get("https://10.0.0.9/").Want(problem.UpstreamFailed, "was not dialled")
}

func TestWildcardHosts(t *testing.T) {
	t.Parallel()
	ca, tool := NewCA(), UnstartedUpstream(t)
	tool.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Certificate("*.acme.example")}}
	tool.StartTLS()
	n := &fakeNetwork{to: tool.Listener.Addr().String(), names: map[string][]string{"eu.acme.example": {"203.0.113.7"}}}
	k := New(t, n.install)
	k.Edit(policy.ToolsFile, "", fmt.Sprintf("  acme: {host: '*.acme.example', ca: %q, credential: {secret: acme}}\n  admin: {host: admin.acme.example}\n", ca.PEM))
	Check(k.SetSecret("alice", "acme", "acme-secret"))
	a := k.Run("bot", "acme:read")
	if a.Get("https://EU.acme.example/a").WantOK(); tool.Last().Host != "eu.acme.example" || k.Await(entry.RequestAllowed).Host != "eu.acme.example" {
		t.Errorf("the tool got %v", tool.Last())
	}
	a.Get("https://admin.acme.example/").Want(problem.OutOfScope, "admin:read")
	for _, host := range []string{"acme.example", "a.b.acme.example", "evilacme.example", "eu.acme.example:8443"} {
		a.Get("https://"+host).Want(problem.UnknownTool, host)
	}
}

func TestAnOutboundProxy(t *testing.T) {
	t.Parallel()
	ca, tool := NewCA(), UnstartedUpstream(t)
	tool.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Certificate("far.example")}}
	tool.StartTLS()
	proxy := Must(url.Parse(NewOutboundProxy(t, map[string]string{"far.example:443": tool.Listener.Addr().String()})))
	k := New(t, func(c *server.Config) { c.Network.Proxy = func(*url.URL) (*url.URL, error) { return proxy, nil } })
	k.Edit(policy.ToolsFile, "", fmt.Sprintf("  far: {host: far.example, ca: %q, also: [{host: blocked.example}, {host: 10.0.0.9}]}\n", ca.PEM))
	a := k.Run("bot", "far:read")
	if a.Get("https://far.example/a").WantOK(); tool.Last().Header["Proxy-Authorization"] != nil {
		t.Errorf("the tool got %v", tool.Last())
	}
	a.Get("https://blocked.example/").Want(problem.UpstreamFailed, "outbound proxy answered with status 403")
	a.Get("https://10.0.0.9/").Want(problem.UpstreamFailed, "was not dialled")
}
