package policy

import (
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"

	"github.com/behalf-iam/behalf/internal/scope"
	"github.com/behalf-iam/behalf/internal/text"
)

// The kinds of tool.
const (
	HTTP = "http"
	MCP  = "mcp"
)

// Tools are all that agents can reach.
type Tools struct {
	All    []*Tool
	byName map[string]*Tool
	byHost map[string]*Tool
}

// A Tool is something that agents call.
type Tool struct {
	Name string
	Kind string
	// Host is the name that agents call, with a port unless it is 443 or 80.
	Host string
	// Upstream is where calls go if that is not https://Host.
	Upstream   *url.URL
	Credential Credential
	Routes     []Route

	// Destination names the place to which the secret is sent. It includes the
	// path, because one host may serve many tenants.
	Destination string
}

// A Credential says how the gateway authenticates to a tool.
type Credential struct {
	Secret string // empty: it does not
	Header string // empty: as a bearer token
}

// A Route gives some requests an action of their own.
type Route struct {
	Method string // or "*"
	Path   scope.Pattern
	Folded scope.Pattern // Path, for matching what Fold returns
	Action string

	node node
}

// Named returns the tool with that name, or nil.
func (ts *Tools) Named(name string) *Tool { return ts.byName[name] }

// ForHost returns the tool at a host as CanonicalHost writes it, or nil.
func (ts *Tools) ForHost(host string) *Tool { return ts.byHost[host] }

// Names lists the tools.
func (ts *Tools) Names() (names []string) {
	for _, t := range ts.All {
		names = append(names, t.Name)
	}
	return names
}

// Target returns where calls to t go.
func (t *Tool) Target() *url.URL {
	if t.Upstream != nil {
		return t.Upstream
	}
	return &url.URL{Scheme: "https", Host: t.Host}
}

// Destinations returns where each secret is sent, by its name.
func (ts *Tools) Destinations() map[string][]string {
	all := map[string][]string{}
	for _, t := range ts.All {
		if name := t.Credential.Secret; name != "" && !slices.Contains(all[name], t.Destination) {
			all[name] = append(all[name], t.Destination)
			slices.Sort(all[name])
		}
	}
	return all
}

// CanonicalHost gives HOST or HOST:PORT one spelling: lower case, without a final
// dot, and without the ports 443 and 80. It reports false for anything else.
func CanonicalHost(s string) (string, bool) {
	host, port := s, ""
	if i := strings.LastIndexByte(s, ':'); i > strings.LastIndexByte(s, ']') {
		host, port = s[:i], s[i+1:]
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || port[0] == '0' {
			return "", false
		}
	}
	if inner, ok := strings.CutPrefix(host, "["); ok {
		inner, ok = strings.CutSuffix(inner, "]")
		addr, err := netip.ParseAddr(inner)
		if !ok || err != nil || !addr.Is6() || addr.Zone() != "" {
			return "", false
		}
		host = "[" + addr.String() + "]"
	} else if host = strings.TrimSuffix(host, "."); isHostName(host) {
		host = strings.ToLower(host)
	} else {
		return "", false
	}
	if port == "" || port == "443" || port == "80" {
		return host, true
	}
	return host + ":" + port, true
}

func isHostName(s string) bool {
	for label := range strings.SplitSeq(s, ".") {
		if !text.IsName(label) || strings.Contains(label, "@") {
			return false
		}
	}
	return len(s) <= 253
}

func (r *reader) tools() Tools {
	ts := Tools{byName: map[string]*Tool{}, byHost: map[string]*Tool{}}
	for _, n := range r.document(ToolsFile, "tools").get("tools").named() {
		f := n.fields("kind", "host", "upstream", "credential", "routes")
		t := &Tool{
			Name:       n.key,
			Kind:       f.filled("kind").oneOf(HTTP, MCP),
			Host:       readHost(f.need("host")),
			Upstream:   readUpstream(f.filled("upstream")),
			Credential: readCredential(f.filled("credential")),
		}
		t.Destination = t.Target().String()
		if other := ts.byHost[t.Host]; other != nil && t.Host != "" {
			f.get("host").fail("%s is already the host of %s", t.Host, other.Name)
		}
		if t.Credential.Secret != "" && t.Target().Scheme == "http" && !IsLoopback(t.Target().Hostname()) {
			f.get("upstream").warn("the secret %s would cross the network unencrypted", t.Credential.Secret)
		}
		for _, route := range f.get("routes").items() {
			t.Routes = append(t.Routes, readRoute(route))
		}
		ts.All, ts.byName[t.Name], ts.byHost[t.Host] = append(ts.All, t), t, t
	}
	return ts
}

// IsLoopback reports whether a host name or address, without a port, is this machine.
func IsLoopback(host string) bool { return host == "localhost" || net.ParseIP(host).IsLoopback() }

func readHost(n node) string {
	host, ok := CanonicalHost(n.string())
	if n.present() && !ok {
		n.fail("a host is a name and optionally a port, as in api.example.com, with no scheme or path")
	}
	return host
}

func readUpstream(n node) *url.URL {
	if !n.present() {
		return nil
	}
	u, err := url.Parse(n.string())
	if err == nil && (u.Scheme == "https" || u.Scheme == "http") && u.User == nil && u.RawQuery == "" && u.Fragment == "" {
		if _, ok := CanonicalHost(u.Host); ok {
			return &url.URL{Scheme: u.Scheme, Host: strings.ToLower(u.Host), Path: strings.TrimRight(u.Path, "/")}
		}
	}
	// The value is not repeated, because it may hold a password.
	n.fail("%s is an http or https URL with no user, password or query, as in https://api.example.com", n.key)
	return nil
}

func readCredential(n node) Credential {
	f := n.fields("secret", "header")
	c := Credential{Secret: f.need("secret").name(), Header: f.filled("header").string()}
	if header := f.get("header"); header.present() && !httpguts.ValidHeaderFieldName(c.Header) {
		header.fail("%q cannot be the name of a header", c.Header)
	}
	return c
}

func readRoute(n node) Route {
	n.key = "a route"
	f := n.fields("match", "action")
	match, action := f.need("match"), f.need("action")
	method, path, _ := strings.Cut(strings.TrimSpace(match.string()), " ")
	path = strings.TrimSpace(path)
	pattern, err := scope.ParsePattern(path)
	switch {
	case !match.present():
	case err != nil:
		match.fail("%v", err)
	case method != "*" && !IsMethod(method), !strings.HasPrefix(path, "/"):
		match.fail("write a method in capitals or *, a space and a path, as in POST /refunds")
	case strings.ContainsAny(path, "?#{}"):
		match.fail("a route matches the path alone, with * for a segment that varies, as in POST /orders/*/refund")
	}
	if action.present() && !scope.IsAction(action.string()) {
		action.fail("an action is %s", scope.ActionRule)
	}
	folded, _ := scope.ParsePattern(Fold(path)) // folding makes nothing longer
	return Route{method, pattern, folded, action.string(), n}
}

// Fold maps to one letter all those that some server takes for it when it
// ignores case, among them the Kelvin sign, the long s and the dotless i.
func Fold(s string) string {
	return strings.Map(func(r rune) rune {
		if folded := unicode.ToLower(unicode.ToUpper(r)); utf8.RuneLen(folded) <= utf8.RuneLen(r) {
			return folded
		}
		return unicode.ToUpper(r)
	}, s)
}

// IsMethod reports whether s is an HTTP method in capitals.
func IsMethod(s string) bool {
	return s != "" && len(s) <= 32 && !strings.ContainsFunc(s, func(r rune) bool { return (r < 'A' || r > 'Z') && r != '-' })
}
