package testkit

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/client/sidecar"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// An Agent is an HTTP client behind a sidecar.
type Agent struct {
	*run.Run
	Grant     string
	Proxy     *url.URL
	Transport *http.Transport

	t   testing.TB
	kit *Kit
}

// Identity returns the identity of the named agent, making it if need be.
func (k *Kit) Identity(agent string) *ockam.Identity {
	return k.Stored(agent).Identity
}

// Stored is Identity with its key. That is a file, unless TPM is set.
func (k *Kit) Stored(agent string) *keys.Identity {
	holder := keys.File
	if k.TPM != "" {
		holder = keys.TPM
	}
	return Must(keys.Ring{Dir: k.people.Agent(agent), TPM: k.TPM, Services: KeyServices()}.EnsureIdentity(holder, k.Now().Add(-time.Hour)))
}

// StartRun starts a run of a stored agent under a grant.
func (k *Kit) StartRun(agent, grantID string, options ...func(*run.Config)) (*Agent, error) {
	r := k.NewRun(nil, append([]func(*run.Config){func(c *run.Config) { c.Identity, c.Machine.TPM = k.Stored(agent), k.TPM }}, options...)...)
	if err := r.Start(context.Background(), grantID); err != nil {
		return nil, err
	}
	return k.Behind(r, grantID), nil
}

// NewRun returns a run that has not started.
func (k *Kit) NewRun(id *ockam.Identity, options ...func(*run.Config)) *run.Run {
	c := run.Config{Identity: keys.InMemory(id), Server: Must(keys.ReadHistory(k.Config.Home.Server())), Dial: k.Config.Home.DialChannel, Now: k.Now, Witness: k.people.Witness()}
	for _, option := range options {
		option(&c)
	}
	return Must(run.New(c))
}

// Scopes parses scopes.
func Scopes(scopes ...string) (set scope.Set) {
	for _, s := range scopes {
		set = append(set, Must(scope.Parse(s)))
	}
	return set
}

// Grant has a person grant scopes to one run of an agent, and returns the grant's ID.
func (k *Kit) Grant(person, agent, runID string, life time.Duration, scopes ...string) (string, error) {
	return k.GrantTerms(person, life, grant.Terms{Agent: agent, Run: runID, Scope: Scopes(scopes...)})
}

// GrantTerms is Grant for any terms. It adds their identifier and expiry.
func (k *Kit) GrantTerms(person string, life time.Duration, terms grant.Terms) (string, error) {
	id, c := k.Identity(terms.Agent), k.As(person)
	now := k.Now().UTC().Truncate(time.Millisecond)
	c.Now = func() time.Time { return now }
	terms.Identifier, terms.Expires = id.Identifier(), now.Add(life)
	result, err := c.Change(context.Background(), terms, api.Enrolment{History: keys.FormatHistory(id.History())})
	if err != nil {
		return "", err
	}
	return result.Grant, nil
}

// Run starts an agent under a grant of an hour from alice.
func (k *Kit) Run(agent string, scopes ...string) *Agent {
	return k.RunFor("alice", agent, time.Hour, scopes...)
}

// RunFor starts an agent under a grant from person.
func (k *Kit) RunFor(person, agent string, life time.Duration, scopes ...string) *Agent {
	return k.RunUnder(person, life, grant.Terms{Agent: agent, Scope: Scopes(scopes...)})
}

// RunUnder starts an agent under any terms.
func (k *Kit) RunUnder(person string, life time.Duration, terms grant.Terms) *Agent {
	r := k.NewRun(k.Identity(terms.Agent))
	terms.Run = r.ID()
	id := Must(k.GrantTerms(person, life, terms))
	Check(r.Start(context.Background(), id))
	return k.Behind(r, id)
}

// Sub starts a sub-agent of a.
func (a *Agent) Sub(name string, scopes ...string) *Agent {
	return Must(a.SubUnder(run.Delegation{Agent: name, Scope: Scopes(scopes...)}))
}

// SubUnder starts a sub-agent under any terms.
func (a *Agent) SubUnder(d run.Delegation) (*Agent, error) {
	h, err := a.Delegate(context.Background(), &d)
	if err != nil {
		return nil, err
	}
	child, _ := h.(*run.Run)
	return a.kit.Behind(child, h.Admission().Grant.ID), nil
}

// Behind puts a client behind the sidecar of a run that has started.
func (k *Kit) Behind(r *run.Run, grantID string) *Agent {
	proxy, l := Must(sidecar.New(r)), Listen()
	ctx, stop := context.WithCancel(context.Background())
	go proxy.Serve(ctx, l)
	a := &Agent{Run: r, Grant: grantID, Proxy: Must(url.Parse(proxy.ProxyURL(l.Addr().String()))), t: k.T, kit: k}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(proxy.CA())
	a.Transport = &http.Transport{
		Proxy: http.ProxyURL(a.Proxy), TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
		DisableCompression: true, MaxIdleConnsPerHost: 64,
	}
	k.T.Cleanup(func() {
		stop()
		r.Close()
		a.Transport.CloseIdleConnections()
	})
	return a
}

// A Reply is what an agent got.
type Reply struct {
	*http.Response
	Text string
	Err  error
	// Problem is nil unless the reply is one.
	Problem *problem.Problem

	t testing.TB
}

// NewRequest builds a request. A URL that is only a path is the shop's; headers
// are written "Name: value".
func NewRequest(method, target string, body io.Reader, headers ...string) *http.Request {
	if strings.HasPrefix(target, "/") {
		target = "https://shop.test" + target
	}
	req := Must(http.NewRequest(method, target, body))
	for _, h := range headers {
		name, value, _ := strings.Cut(h, ": ")
		req.Header.Add(name, value)
	}
	return req
}

// Get sends a GET.
func (a *Agent) Get(target string, headers ...string) Reply {
	return a.Do(NewRequest(http.MethodGet, target, nil, headers...))
}

// Post sends a POST.
func (a *Agent) Post(target, contentType, body string, headers ...string) Reply {
	return a.Do(NewRequest(http.MethodPost, target, strings.NewReader(body), append(headers, "Content-Type: "+contentType)...))
}

// Do sends a request.
func (a *Agent) Do(req *http.Request) Reply { return a.read(a.Transport.RoundTrip(req)) }

func (a *Agent) read(resp *http.Response, err error) Reply {
	r := Reply{Response: resp, Err: err, t: a.t}
	if err != nil {
		return r
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if r.Text, r.Err = string(body), err; resp.Header.Get("Content-Type") == problem.ContentType && len(body) > 0 {
		r.Problem = new(problem.Problem)
		Check(codec.Unmarshal(body, r.Problem))
	}
	return r
}

// Tunnel opens a tunnel to host, without TLS inside it.
func (a *Agent) Tunnel(host string) net.Conn {
	conn := Must(net.Dial("tcp", a.Proxy.Host))
	a.t.Cleanup(func() { conn.Close() })
	password, _ := a.Proxy.User.Password()
	auth := &http.Request{Header: http.Header{}}
	auth.SetBasicAuth(a.Proxy.User.Username(), password)
	fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\nProxy-Authorization: %s\r\n\r\n", host, auth.Header.Get("Authorization"))
	const established = "HTTP/1.1 200 Connection established\r\n\r\n"
	got := make([]byte, len(established))
	if Must(io.ReadFull(conn, got)); string(got) != established {
		a.t.Fatalf("the proxy said %q", got)
	}
	return conn
}

// Raw sends the shop a request line exactly as it is written, which no client library would.
func (a *Agent) Raw(line string, headers ...string) Reply {
	conn := a.Tunnel("shop.test:443")
	defer conn.Close()
	fmt.Fprintf(conn, "%s HTTP/1.1\r\n%s\r\n\r\n", line, strings.Join(append(headers, "Host: shop.test"), "\r\n"))
	return a.read(http.ReadResponse(bufio.NewReader(conn), nil))
}

// Stream opens /stream, and returns a channel that gets the error with which it ends.
func (a *Agent) Stream(target string) <-chan error {
	resp := Must(a.Transport.RoundTrip(NewRequest(http.MethodGet, target, nil)))
	lines := bufio.NewReader(resp.Body)
	if line := Must(lines.ReadString('\n')); line != "open\n" {
		a.t.Fatalf("the stream began %q", line)
	}
	ended := make(chan error, 1)
	go func() {
		defer resp.Body.Close()
		_, err := io.Copy(io.Discard, lines)
		ended <- err
	}()
	return ended
}

// OK reports whether the tool answered with 200.
func (r Reply) OK() bool { return r.Err == nil && r.StatusCode == http.StatusOK }

// Code returns that of the denial, if the reply is one.
func (r Reply) Code() problem.Code {
	if r.Problem == nil {
		return ""
	}
	return r.Problem.Code
}

// WantOK fails the test unless the tool answered with 200.
func (r Reply) WantOK() Reply {
	r.t.Helper()
	if !r.OK() {
		r.t.Fatalf("got %q, %v; want status 200", r.Text, r.Err)
	}
	return r
}

// Want checks that the reply is a problem with the given code and words.
func (r Reply) Want(code problem.Code, words string) Reply {
	r.t.Helper()
	if r.Problem == nil || r.StatusCode != code.Status() {
		r.t.Errorf("got %q, %v; want %s", r.Text, r.Err, code)
	} else {
		WantProblem(r.t, r.Problem, code, words)
	}
	return r
}
