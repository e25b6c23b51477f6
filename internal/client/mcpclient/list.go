package mcpclient

import (
	"context"
	"errors"
	"net/url"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/proposal"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// Definitions signs a confirmed proposal, and under that grant asks a tool for its list as any agent would.
// It then asks the server for the definitions, since the server may have hidden some from the run.
func Definitions(ctx context.Context, p *proposal.Proposal, tool *policy.Tool) ([]*mcp.Definition, error) {
	config, err := p.RunConfig("")
	if err != nil {
		return nil, err
	}
	config.Box.Private = p.Policy.Matrix.PrivateHome // this run has no command, so nothing sees the home
	r, err := run.New(config)
	if err != nil {
		return nil, err
	}
	grantID, err := p.SignForRun(ctx, config, r)
	if err != nil {
		return nil, err
	}
	if err := r.Start(ctx, grantID); err != nil {
		return nil, err
	}
	defer r.End(ctx) //nolint:errcheck // the server ends the run in any case
	if err := listTools(ctx, &mcp.Bridge{Transport: transportOf(r), URL: "http://" + tool.Host + "/mcp"}); err != nil {
		return nil, err
	}
	var listed []mcp.Object
	query := url.Values{"run": {r.ID()}, "tool": {tool.Name}}
	if err := p.Client.Get(ctx, "/v1/definitions?"+query.Encode(), &listed); err != nil {
		return nil, err
	}
	var definitions []*mcp.Definition
	for _, item := range listed {
		if d := mcp.NewDefinition(item); mcp.IsToolName(d.Name) {
			definitions = append(definitions, d)
		}
	}
	return definitions, nil
}

// listTools goes through each page of tools/list, in whichever revision of MCP the tool speaks.
func listTools(ctx context.Context, bridge *mcp.Bridge) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	c := newCaller(bridge)
	info := mcp.Encode(map[string]string{"name": "behalf", "version": "1"})
	none := mcp.Value("{}")
	params := mcp.Object{}

	hello := mcp.Object{"protocolVersion": mcp.Encode(mcp.WithSessions), "capabilities": none, "clientInfo": info}
	_, err := c.call(ctx, mcp.Initialize, hello)
	_, denied := errors.AsType[*problem.Problem](err)
	switch {
	case denied:
		return err
	case err == nil:
		bridge.Send(ctx, &mcp.Message{JSONRPC: "2.0", Method: mcp.Initialized})
		defer bridge.Close(ctx)
	default: // the tool keeps no sessions, so each call says who is calling
		params["_meta"] = mcp.Encode(mcp.Object{
			mcp.VersionKey:                        mcp.Encode(mcp.Stateless),
			mcp.MetaPrefix + "clientCapabilities": none,
			mcp.MetaPrefix + "clientInfo":         info,
		})
	}
	for range 64 {
		result, err := c.call(ctx, mcp.ListTools, params)
		if err != nil || result.String("nextCursor") == "" {
			return err
		}
		params["cursor"] = result["nextCursor"]
	}
	return errors.New("the tool's list has over 64 pages")
}

// A caller makes one call at a time over a bridge.
type caller struct {
	bridge  *mcp.Bridge
	answers chan *mcp.Message
}

func newCaller(bridge *mcp.Bridge) *caller {
	c := &caller{bridge, make(chan *mcp.Message, 1)}
	bridge.Deliver = func(m *mcp.Message) {
		if m.Method == "" && len(c.answers) == 0 {
			c.answers <- m
		}
	}
	return c
}

// call returns a [problem.Problem] if the refusal is the gateway's, and not the tool's.
func (c *caller) call(ctx context.Context, method string, params mcp.Object) (mcp.Object, error) {
	c.bridge.Send(ctx, &mcp.Message{JSONRPC: "2.0", ID: mcp.Encode(method), Method: method, Params: params})
	if len(c.answers) == 0 {
		return nil, errors.New("the tool did not answer in time")
	}
	answer := <-c.answers
	if answer.Error == nil {
		return answer.Result, nil
	}
	why := new(problem.Problem)
	if codec.UnmarshalLoose(answer.Error["data"], why) == nil && why.Detail != "" {
		return nil, why
	}
	message := text.Clip(strings.TrimSpace(answer.Error.String("message")), 300)
	return nil, errors.New("the tool refused " + method + ": " + message)
}
