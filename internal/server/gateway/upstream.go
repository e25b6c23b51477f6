package gateway

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/policy"
)

// An upstream is the way to one host of a tool, under one policy version and one
// secret. Tools share no connections: each may trust other roots, show another
// certificate, and reach other addresses.
type upstream struct {
	tool      *policy.Tool
	secrets   []vault.Sealed
	source    source
	transport *http.Transport
	h2c       *http.Transport // for gRPC without TLS, which cannot negotiate HTTP/2
}

// upstream returns the way to a permit's tool. It makes a new way if the policy or a secret has changed.
func (g *Gateway) upstream(permit *authority.Permit) (*upstream, error) {
	tool := permit.Tool
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.policy != permit.Policy() {
		for _, u := range g.upstreams {
			u.closeIdle()
		}
		g.policy = permit.Policy()
		g.upstreams = map[*policy.Tool]*upstream{}
		g.sources = map[string]*federatedSource{}
	}
	old := g.upstreams[tool]
	if old != nil && sameSecrets(old.secrets, permit.Secrets) {
		return old, nil
	}

	u := &upstream{tool: tool, secrets: permit.Secrets, transport: g.transport(tool)}
	var secret string
	var others []string
	for _, sealed := range permit.Secrets {
		value, err := g.vault.Unseal(sealed)
		switch {
		case err != nil:
			return nil, enterAgain(sealed.Name, err)
		case sealed.Name == tool.Credential.Secret:
			secret = value
		default:
			others = append(others, value)
		}
	}
	var err error
	if u.source, err = g.newSource(tool, secret, others, u.transport.TLSClientConfig); err != nil {
		return nil, enterAgain(tool.Credential.Secret, err)
	}
	if tool.Kind == policy.Agent || tool.Upstream != nil && tool.Upstream.Scheme == "http" {
		u.h2c = g.transport(tool)
		u.h2c.Protocols = new(http.Protocols)
		u.h2c.Protocols.SetUnencryptedHTTP2(true)
	}

	if old != nil {
		old.closeIdle()
	}
	// The way of a local tool to one of its hosts is made for each request.
	u.transport.DisableKeepAlives = tool.Outbound
	if !tool.Outbound {
		g.upstreams[tool] = u
	}
	return u, nil
}

func sameSecrets(a, b []vault.Sealed) bool {
	return slices.EqualFunc(a, b, func(a, b vault.Sealed) bool { return a.ID == b.ID })
}

func enterAgain(secret string, err error) error {
	return problem.New(problem.Unavailable, "%v", err).
		Try("an owner must enter it again: behalf secret set %s", secret)
}

func (u *upstream) transportFor(r *http.Request) *http.Transport {
	if u.h2c != nil && r.ProtoMajor == 2 && isGRPC(r.Header) {
		return u.h2c
	}
	return u.transport
}

func (u *upstream) closeIdle() {
	u.transport.CloseIdleConnections()
	if u.h2c != nil {
		u.h2c.CloseIdleConnections()
	}
}

// calleeKey is the context key of the session to which a request for an agent goes.
type calleeKey struct{}

func (g *Gateway) transport(tool *policy.Tool) *http.Transport {
	t := g.network.transport(tool.Roots, tool.Upstream)
	if tool.Kind == policy.Agent {
		t.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
			callee, _ := ctx.Value(calleeKey{}).(*authority.Session)
			return callee.Dial()
		}
	}
	return t
}

// addressTo points a request at the run that answers it, and says who is calling.
func addressTo(r *http.Request, permit *authority.Permit) *http.Request {
	r.Host = r.URL.Host
	r.URL.Scheme = "http"
	// Connections are pooled by the URL's host, which must not mix two runs.
	r.URL.Host = permit.Callee.Name()
	caller := permit.Caller()
	caller.Write(r.Header)
	return r.WithContext(context.WithValue(r.Context(), calleeKey{}, permit.Callee))
}

// transport returns a transport that trusts roots, or the system's roots if that is nil. named is the
// URL that the policy gives for the destination, or nil if the destination is just a tool's host.
func (n Network) transport(roots *x509.CertPool, named *url.URL) *http.Transport {
	return &http.Transport{
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			return n.connect(ctx, address, named)
		},
		TLSClientConfig:        &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout:    dialTimeout,
		ForceAttemptHTTP2:      true,
		DisableCompression:     true,
		MaxIdleConns:           1024,
		MaxIdleConnsPerHost:    256,
		IdleConnTimeout:        30 * time.Second,
		MaxResponseHeaderBytes: 256 << 10,
	}
}

// upstreamProblem tells the agent that an allowed request failed on its way to the tool or back.
func upstreamProblem(tool string, err error) *problem.Problem {
	detail, hint := describeFailure(tool, err)
	return problem.New(problem.UpstreamFailed, "the request was allowed, but %s", detail).
		Try("%s; the tool may have acted on the request", hint)
}

// describeFailure names the kind of a failure and no more: net/http's errors
// quote what the tool sent, which may hold the secret.
func describeFailure(tool string, err error) (detail, hint string) {
	what := "sent an invalid reply"
	if certificate, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		what = "has a certificate that is not trusted (" + certificate.Err.Error() + "); a private CA goes under ca"
	} else if _, ok := errors.AsType[*net.DNSError](err); ok {
		what = "has a name that does not resolve"
	} else if op, isOp := errors.AsType[*net.OpError](err); isOp && op.Op == "dial" {
		what = "could not be reached (" + op.Err.Error() + ")"
	} else if os.IsTimeout(err) {
		what = "timed out"
	} else if isOp || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		what = "broke off the connection"
	}
	return "the tool " + tool + " " + what,
		"check that the tool is up and that " + policy.ToolsFile + " is right about it"
}
