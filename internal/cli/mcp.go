package cli

import (
	"cmp"
	"context"
	"maps"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/launch"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

func (a *app) mcpCommand() *cobra.Command {
	var agent, grantID string
	cmd := a.command(spec{
		use: "mcp TOOL", short: "Be an MCP tool of the policy on standard input and output, for any MCP client",
		long: "mcp goes in an MCP client's configuration, in place of the tool's own command or URL and its secrets.\n" +
			"Inside a run it acts under that run's grant. Elsewhere it acts under a standing grant, and the client is not isolated.",
		example: "behalf mcp files\nbehalf grant mcp --allow 'files:read_*' --for 8h   # first, for a client that behalf run does not start", args: 1,
		run: func(ctx context.Context, args []string) error {
			ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
			defer stop()
			if way := launch.EnclosingRun(); way != nil {
				proxy, err := url.Parse(way.Proxy)
				if err != nil {
					return err
				}
				return serveMCP(ctx, &http.Transport{Proxy: http.ProxyURL(proxy)}, way.Hosts, args[0])
			}
			r, err := a.startForMCP(ctx, cmp.Or(agent, "mcp"), grantID, args[0])
			if err != nil {
				return err
			}
			defer r.End(context.WithoutCancel(ctx)) //nolint:errcheck // the server ends it in any case
			return serveMCP(ctx, transportOf(r), launch.MCPHosts(r.Admission().Tools), args[0])
		},
	})
	cmd.Flags().StringVar(&agent, "agent", "", "outside a run, be the agent `NAME` (default mcp)")
	cmd.Flags().StringVar(&grantID, "grant", "", "outside a run, use the standing grant with this `ID`")
	return cmd
}

func (a *app) startForMCP(ctx context.Context, agent, grantID, tool string) (r *run.Run, err error) {
	config, err := a.standing(ctx, agent)
	if err == nil {
		config.Prefer = tool
		config.Held = func(_, id string) { say("a call waits for approval: behalf approve %s", id) }
		config.Notice = func(why *problem.Problem) {
			if why != nil {
				say("calls are being denied: %s", why.Detail)
			}
		}
		r, err = run.New(config)
	}
	if err == nil {
		err = r.StartStanding(ctx, grantID)
	}
	if problem.Is(err, problem.NotFound) {
		return nil, failure("this is not inside a run, and the agent "+agent+" has no standing grant for "+tool,
			"start the client with behalf run, or sign one: behalf grant "+agent+" --allow "+text.Quote(tool+":*")+" --for 8h")
	}
	return r, err
}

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

func serveMCP(ctx context.Context, transport http.RoundTripper, hosts map[string]string, tool string) error {
	if hosts[tool] == "" {
		return failure("the grant has nothing on an MCP tool "+tool+": "+text.Suggest(tool, slices.Sorted(maps.Keys(hosts))), "check the name; a person can allow a tool with --allow 'TOOL:*'")
	}
	var mu sync.Mutex
	bridge := &mcp.Bridge{Transport: transport, URL: "http://" + hosts[tool] + "/mcp", Deliver: func(m *mcp.Message) {
		mu.Lock()
		defer mu.Unlock()
		_, _ = os.Stdout.Write(append(m.Bytes(), '\n')) // if the client has gone, its input ends too
	}}
	done := make(chan error, 1)
	go func() { done <- bridge.Serve(ctx, os.Stdin) }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return nil
	}
}
