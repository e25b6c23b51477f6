// Package mcpclient speaks to a policy's MCP tool as an agent does, through a run.
// [Serve] offers the tool to another client on a pair of streams, and [Definitions] reads what the tool lists.
package mcpclient

import (
	"context"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/client/launch"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// A Way leads to the MCP tools of a run.
type Way struct {
	transport http.RoundTripper
	hosts     map[string]string // by tool
}

// Enclosing returns the way through the run that this process is inside, or nil if it is inside no run.
func Enclosing() (*Way, error) {
	enclosing := launch.EnclosingRun()
	if enclosing == nil {
		return nil, nil
	}
	proxy, err := url.Parse(enclosing.Proxy)
	if err != nil {
		return nil, err
	}
	return &Way{&http.Transport{Proxy: http.ProxyURL(proxy)}, enclosing.Hosts}, nil
}

// Through returns the way through a run of this process.
func Through(r *run.Run) *Way { return &Way{transportOf(r), launch.MCPHosts(r.Admission().Tools)} }

// transportOf sends plain HTTP over a run's channel.
func transportOf(r *run.Run) *http.Transport {
	return &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, refusal := r.Open(ctx, channel.Proxy, "")
		if refusal != nil {
			return nil, refusal
		}
		return conn, nil
	}}
}

// StartRun starts a run for a tool, under a standing grant of an agent. grantID may be empty.
func StartRun(ctx context.Context, c *connect.Connector, agent, grantID, tool string) (*run.Run, error) {
	r, err := newRun(ctx, c, agent, tool)
	if err == nil {
		err = r.StartStanding(ctx, grantID)
	}
	if problem.Is(err, problem.NotFound) {
		return nil, problem.Local("this is not inside a run, and the agent "+agent+" has no standing grant for "+tool,
			"start the client with behalf run, or sign one: behalf grant "+agent+" --allow "+text.Quote(tool+":*")+" --for 8h")
	}
	return r, err
}

func newRun(ctx context.Context, c *connect.Connector, agent, tool string) (*run.Run, error) {
	config, err := c.ForRun(ctx, agent, "")
	if err != nil {
		return nil, err
	}
	config.Prefer = tool
	config.Held = func(_, id string) { c.Say("a call waits for approval: behalf approve %s", id) }
	config.Notice = func(why *problem.Problem) {
		if why != nil {
			c.Say("calls are being denied: %s", why.Detail)
		}
	}
	return run.New(config)
}

// Serve is a tool for the client that writes to in and reads from out, until in or ctx ends.
func Serve(ctx context.Context, way *Way, tool string, in io.Reader, out io.Writer) error {
	host := way.hosts[tool]
	if host == "" {
		suggestion := text.Suggest(tool, slices.Sorted(maps.Keys(way.hosts)))
		return problem.Local("the grant has nothing on an MCP tool "+tool+": "+suggestion,
			"check the name; a person can allow a tool with --allow 'TOOL:*'")
	}
	var writing sync.Mutex
	bridge := &mcp.Bridge{Transport: way.transport, URL: "http://" + host + "/mcp", Deliver: func(m *mcp.Message) {
		writing.Lock()
		defer writing.Unlock()
		_, _ = out.Write(append(m.Bytes(), '\n')) // if the client has gone, its input ends too
	}}
	done := make(chan error, 1)
	go func() { done <- bridge.Serve(ctx, in) }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return nil
	}
}
