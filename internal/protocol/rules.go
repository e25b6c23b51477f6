package protocol

import (
	"net/http"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// This file has the rules that hold both for a live request, which [HTTP.Read] reads, and for a
// request of the log, which [Recorded] reads. A change here also changes how old logs are judged.

const (
	// connectAction is the action of a tunnel, and of a connection that a local tool makes.
	connectAction = "connect"
	// responseAction is the action of an agent's response to an MCP tool.
	responseAction = "response"
)

func unknownHost(host string) *problem.Problem {
	return problem.New(problem.UnknownTool, "no tool has the host %s", host)
}

func notAmongHosts(host, tool string) *problem.Problem {
	return problem.New(problem.UnknownTool, "%s is not among the hosts of %s", host, tool)
}

// checkNotPartner refuses a request for a partner's tool, which a sidecar should have taken to the partner.
func checkNotPartner(tool *policy.Tool) *problem.Problem {
	if tool.Kind != policy.PartnerTool {
		return nil
	}
	return problem.New(problem.UnknownTool,
		"%s is a partner's tool, which takes only https, from a run whose grant names it", tool.Name).
		Try("a person can allow it with --allow %s:ACTION", tool.Name)
}

// checkConnect refuses CONNECT to a tool that is no tunnel, and any other method to a tunnel.
func checkConnect(tool *policy.Tool, method string) *problem.Problem {
	if (method == http.MethodConnect) == (tool.Kind == policy.Tunnel) {
		return nil
	}
	return bad("a tool of the kind %s takes no %s", tool.Kind, method)
}

// readTunnel gives a request for a tunnel its action and its resource.
func (req *Request) readTunnel() {
	req.Action = connectAction
	req.Resource = req.Host
}

// route gives the request its resource, its action and its route's settings.
func (req *Request) route(method, path string) *problem.Problem {
	route, action, refusal := routeOf(req.Tool, method, path)
	req.Resource = path
	req.Action = action
	if route != nil {
		req.Tool = route.Tool
		if route.Refusal != "" {
			return problem.New(problem.Constraint, "%s", route.Refusal).By("refused-route").
				Try("no grant or approval allows it")
		}
	}
	if refusal == nil && !req.Tool.EncodedSlashes && strings.Contains(path, encodedSlash) {
		return encodedSlashRefusal(req.Tool)
	}
	return refusal
}

func encodedSlashRefusal(tool *policy.Tool) *problem.Problem {
	return bad("the path has an encoded slash, which servers read in different ways").
		Try("if %s keeps it within the segment, an owner can set encoded_slashes: true on the tool or a route",
			tool.Name)
}

// isHousekeeping reports whether an agent's MCP message uses no tool, prompt or resource.
//
// It lists the methods, because a method that behalf does not know must be refused. Every method
// here must also pass isHousekeepingAction, which has to be wider.
func isHousekeeping(m *mcp.Message) bool {
	if m.IsRequest() {
		return slices.Contains([]string{
			mcp.Initialize, "server/discover", "ping", "logging/setLevel", mcp.Listen, "resources/unsubscribe",
			mcp.ListTools, "prompts/list", "resources/list", "resources/templates/list",
			"tasks/get", "tasks/result", "tasks/update", "tasks/cancel", "tasks/list",
		}, m.Method)
	}
	return slices.Contains([]string{
		"", // a response
		mcp.Initialized, mcp.Cancelled, mcp.Progress, "notifications/roots/list_changed", "notifications/tasks/status",
	}, m.Method)
}

// isHousekeepingAction reports whether an entry that is marked as housekeeping can have this action.
//
// It cannot share the list of isHousekeeping, because the log has housekeeping that is no agent's message:
// the opening of a stream, the end of a session, and each [InternalRequest], whose action may be any method
// under tasks/ that a tool asks of the agent. So it rules out only the actions that need a scope of their
// own: reading a resource, getting a prompt, and calling a tool. No tool's name has a slash.
func isHousekeepingAction(action string) bool {
	switch action {
	case mcp.Initialize, "ping", responseAction, connectAction:
		return true
	case mcp.ReadResource, mcp.GetPrompt:
		return false
	}
	return strings.Contains(action, "/")
}
