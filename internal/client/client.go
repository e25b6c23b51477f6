// Package client makes a person's calls to a server.
//
// The packages below it are all that runs beside a person or an agent, and no server trusts them to enforce
// anything. Start with launch, which starts an agent's command. That command's requests go to sidecar, the
// proxy, and from there through run, which keeps a channel to the server open and admitted. witness holds the
// server to the log that it has shown before. cache, repo and trust make toolchains, git and TLS clients work
// in a run, and leftover guards against what an agent leaves behind. inventory lists identities and static secrets.
//
// The rest do the work of a person's commands. connect finds the server and the person's key, and daemon starts
// a server in the background. proposal builds a grant, with workload for its pins, and revise changes the policy.
// mcpclient speaks to MCP tools, and status says what needs doing.
package client

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

const maxReply = 64 << 20

// A Client calls one server as one person.
type Client struct {
	// Server is what the server said of itself when the Client was made.
	Server   api.Server
	Identity *ockam.History

	Signer *signoff.Signer
	// Login, if it is set, gives the sign-offs. Signer then has only the key of that login.
	Login *Login
	Now   func() time.Time
	// Changed says that a sign-off has been submitted.
	Changed atomic.Bool

	base      string
	transport http.RoundTripper
}

// A Login is a person who signs by logging in.
type Login struct {
	Person string
	Groups []string
	Sign   func(statement string) (*signoff.SignOff, error)
}

// New asks the server at base who it is. Whether to believe the answer is for the
// transport and the caller to say.
func New(ctx context.Context, base string, transport http.RoundTripper) (*Client, error) {
	c := &Client{base: base, transport: transport, Now: time.Now}
	if err := Call(ctx, transport, Request{Method: http.MethodGet, URL: base + "/v1/server"}, &c.Server); err != nil {
		return nil, err
	}
	var err error
	if c.Identity, err = keys.ParseHistory(c.Server.History); err != nil {
		return nil, fmt.Errorf("%s is not a behalf server: %w", base, err)
	}
	return c, nil
}

// Sign returns a sign-off of body for this server.
func (c *Client) Sign(body signoff.Body) (*signoff.SignOff, error) {
	return c.SignAt(c.Now(), body)
}

// SignAt is Sign for a statement with that time.
func (c *Client) SignAt(now time.Time, body signoff.Body) (*signoff.SignOff, error) {
	statement, err := signoff.NewStatement(c.Identity.Identifier(), now, body)
	if err != nil {
		return nil, err
	}
	if _, reads := body.(api.Call); c.Login != nil && !reads {
		return c.Login.Sign(statement)
	}
	return c.Signer.Sign(statement)
}

// Change signs a statement and sends it. with is whatever goes with the statement, or nil.
func (c *Client) Change(ctx context.Context, statement signoff.Body, with any) (*api.Result, error) {
	so, err := c.Sign(statement)
	if err != nil {
		return nil, err
	}
	return c.Submit(ctx, statement.Kind(), so, with)
}

// Submit sends a sign-off whose statement is of the given kind.
func (c *Client) Submit(ctx context.Context, kind string, so *signoff.SignOff, with any) (*api.Result, error) {
	path := "/v1/" + kind + "s"
	if kind == "policy" {
		path = "/v1/policy"
	}
	c.Changed.Store(true)
	result := new(api.Result)
	return result, Call(ctx, c.transport, Request{http.MethodPost, c.base + path, so, with}, result)
}

// Get reads uri into out.
func (c *Client) Get(ctx context.Context, uri string, out any) error {
	return c.Ask(ctx, uri, nil, out)
}

// Ask is Get for a question that may have a body.
func (c *Client) Ask(ctx context.Context, uri string, body, out any) error {
	so, err := c.Sign(api.Call{URI: uri})
	if err != nil {
		return err
	}
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	return Call(ctx, c.transport, Request{Method: method, URL: c.base + uri, SignOff: so, Body: body}, out)
}

// LogState asks for the log's checkpoint, as a witness does.
func (c *Client) LogState(ctx context.Context, seen api.Seen) (*api.LogState, error) {
	s := new(api.LogState)
	return s, c.GetPublic(ctx, "/v1/checkpoint?"+seen.Query(), s)
}

// GetPublic is Get for what anyone may read.
func (c *Client) GetPublic(ctx context.Context, uri string, out any) error {
	return Call(ctx, c.transport, Request{Method: http.MethodGet, URL: c.base + uri}, out)
}

// Stream opens uri. The caller must close the result.
func (c *Client) Stream(ctx context.Context, uri string) (io.ReadCloser, error) {
	so, err := c.Sign(api.Call{URI: uri})
	if err != nil {
		return nil, err
	}
	return send(ctx, c.transport, Request{Method: http.MethodGet, URL: c.base + uri, SignOff: so})
}

// A Request is one call to a server's API.
type Request struct {
	Method, URL string
	SignOff     *signoff.SignOff
	Body        any
}

// Call makes a call and decodes its reply. A refusal is a [problem.Problem].
func Call(ctx context.Context, transport http.RoundTripper, r Request, out any) error {
	body, err := send(ctx, transport, r)
	if err != nil {
		return err
	}
	defer body.Close()
	b, err := io.ReadAll(io.LimitReader(body, maxReply))
	if err == nil {
		err = codec.UnmarshalLoose(b, out)
	}
	if err != nil {
		return fmt.Errorf("reading the server's reply: %w", err)
	}
	return nil
}

func send(ctx context.Context, transport http.RoundTripper, r Request) (io.ReadCloser, error) {
	var body []byte
	var err error
	if r.Body != nil {
		if body, err = codec.Marshal(r.Body); err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, r.Method, r.URL, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if r.Body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	if r.SignOff != nil {
		authorization, err := api.Authorization(r.SignOff)
		if err != nil {
			return nil, err
		}
		req.Header.Set("Authorization", authorization)
	}
	// RoundTrip follows no redirect, which would carry the sign-off elsewhere.
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode == http.StatusOK {
		return resp.Body, nil
	}
	defer resp.Body.Close()

	b, _ := io.ReadAll(io.LimitReader(resp.Body, 64<<10)) // a body that broke off does not parse below
	p := new(problem.Problem)
	if codec.UnmarshalLoose(b, p) != nil || p.Code == "" {
		return nil, fmt.Errorf("%s answered with status %d, which is not how a behalf server answers",
			req.URL.Host, resp.StatusCode)
	}
	return nil, p
}
