package protocol

import (
	"net/http"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// An InternalRequest is the [Reader] of housekeeping that no agent sent: what the gateway does at an
// MCP tool for a run, and what such a tool asks of the agent. It is decided and recorded as
// any request is.
type InternalRequest struct {
	Tool, Action, Note string
	// Refuse, if set, returns any reason that the tool, as the policy has it, gives to refuse the request.
	Refuse func(*policy.Tool) *problem.Problem
}

// Read implements [Reader].
func (r InternalRequest) Read(p *policy.Policy) *Request {
	req := &Request{Tool: p.Tools.Named(r.Tool), Action: r.Action, Housekeeping: true, Note: r.Note}
	if req.Tool == nil || req.Tool.Kind != policy.MCP {
		req.Refusal = problem.New(problem.UnknownTool, "the policy no longer has the MCP tool %s", r.Tool).
			Try("ask an owner")
		return req
	}
	req.Host = req.Tool.Host
	if r.Refuse != nil {
		req.Refusal = r.Refuse(req.Tool)
	}
	return req
}

// BodyHash implements [Reader].
func (InternalRequest) BodyHash() string { return "" }

// Presents implements [Reader].
func (InternalRequest) Presents(string) bool { return false }

// Content implements [Reader].
func (InternalRequest) Content() (api.Content, *problem.Problem) { return api.Content{}, nil }

// readOutbound reads a request that a local tool sends through its own proxy. The request's
// path is not recorded, because the path may hold the tool's secret.
func (h *HTTP) readOutbound(p *policy.Policy) *Request {
	req := InternalRequest{Tool: h.from, Action: connectAction, Note: "by the tool's own process"}.Read(p)
	req.Host = h.host
	req.Resource = h.host
	req.Method = text.Clip(h.method, 32)
	if req.Refusal != nil {
		return req
	}

	way := req.Tool.Reaching(h.host, h.method == http.MethodConnect)
	if way == nil {
		req.Refusal = notAmongHosts(h.host, h.from).Try("an owner can add it to its hosts in %s", policy.ToolsFile)
		return req
	}
	req.Tool = way
	req.Refusal = h.refusal
	return req
}
