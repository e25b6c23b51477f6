package protocol

import (
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// An Errand is the [Reader] of housekeeping that no agent sent: what the gateway does at an
// MCP tool for a run, and what such a tool asks of the agent. It is decided and recorded as
// any request is.
type Errand struct {
	Tool, Action, Note string
	// Refuse, if set, returns what the policy's tool has against it.
	Refuse func(*policy.Tool) *problem.Problem
}

// Read implements [Reader].
func (e Errand) Read(p *policy.Policy) *Request {
	req := &Request{Tool: p.Tools.Named(e.Tool), Action: e.Action, Housekeeping: true, Note: e.Note}
	if req.Tool == nil || req.Tool.Kind != policy.MCP {
		req.Refusal = problem.New(problem.UnknownTool, "the policy no longer has the MCP tool %s", e.Tool).Try("ask an owner")
	} else if req.Host = req.Tool.Host; e.Refuse != nil {
		req.Refusal = e.Refuse(req.Tool)
	}
	return req
}

// BodyHash implements [Reader].
func (Errand) BodyHash() string { return "" }

// Presents implements [Reader].
func (Errand) Presents(string) bool { return false }

// Content implements [Reader].
func (Errand) Content() (api.Content, *problem.Problem) { return api.Content{}, nil }

// readOutbound reads a request that a local tool sends through its own proxy. Its
// path is not recorded, because it may hold the tool's secret.
func (h *HTTP) readOutbound(p *policy.Policy) *Request {
	req := Errand{Tool: h.from, Action: "connect", Note: "by the tool's own process"}.Read(p)
	if req.Host, req.Resource, req.Method = h.host, h.host, text.Clip(h.method, 32); req.Refusal != nil {
		return req
	}
	if way := req.Tool.Reaching(h.host, h.method == "CONNECT"); way != nil {
		req.Tool, req.Refusal = way, h.refusal
	} else {
		req.Refusal = problem.New(problem.UnknownTool, "%s is not among the hosts of %s", h.host, h.from).Try("an owner can add it to its hosts in %s", policy.ToolsFile)
	}
	return req
}
