package gateway

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/vault"
)

// An upstream is the way to one tool, under one policy version and one secret.
type upstream struct {
	tool      *policy.Tool
	secretID  string
	transport *http.Transport

	header, value string          // the credential
	scrubber      *vault.Scrubber // nil if there is none
}

func (g *Gateway) upstream(tool *policy.Tool, secret vault.Sealed) (*upstream, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old := g.upstreams[tool.Name]
	if old != nil && old.tool == tool && old.secretID == secret.ID {
		return old, nil
	}
	u := &upstream{tool: tool, secretID: secret.ID, transport: newTransport()}
	if tool.Credential.Secret != "" {
		value, err := g.vault.Unseal(secret)
		if err == nil && !httpguts.ValidHeaderFieldValue(value) {
			err = errors.New("the secret " + secret.Name + " has a line break or a control character, so it cannot go in a header")
		}
		if err != nil {
			return nil, problem.New(problem.Unavailable, "%v", err).Try("an owner must enter it again: behalf secret set %s", secret.Name)
		}
		if u.header, u.value = tool.Credential.Header, value; u.header == "" {
			u.header, u.value = "Authorization", "Bearer "+value
		}
		u.scrubber = vault.NewScrubber(value)
	}
	if old != nil {
		old.transport.CloseIdleConnections()
	}
	g.upstreams[tool.Name] = u
	return u, nil
}

func newTransport() *http.Transport {
	return &http.Transport{
		DialContext:            (&net.Dialer{Timeout: 15 * time.Second}).DialContext,
		TLSHandshakeTimeout:    15 * time.Second,
		ForceAttemptHTTP2:      true,
		DisableCompression:     true,
		MaxIdleConnsPerHost:    256,
		IdleConnTimeout:        30 * time.Second,
		MaxResponseHeaderBytes: 256 << 10,
	}
}

// upstreamProblem names the kind of a failure and no more: net/http's errors
// quote what the tool sent, which may hold the secret.
func upstreamProblem(tool string, err error) *problem.Problem {
	what := "sent an invalid reply"
	if certificate, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		what = "has a certificate that is not trusted (" + certificate.Err.Error() + ")"
	} else if _, ok := errors.AsType[*net.DNSError](err); ok {
		what = "has a name that does not resolve"
	} else if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		what = "could not be reached (" + op.Err.Error() + ")"
	} else if os.IsTimeout(err) {
		what = "timed out"
	} else if ok || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		what = "broke off the connection"
	}
	return problem.New(problem.UpstreamFailed, "the request was allowed, but the tool %s %s", tool, what).
		Try("check that the tool is up and that %s is right about it; the tool may have acted on the request", policy.ToolsFile)
}
