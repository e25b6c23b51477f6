package protocol

import (
	"bytes"
	"encoding/json"
	"mime"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// Recorded is the [Request] of which a log has these fields, as a policy reads it. The tool is found by
// its host, and the action by the policy's routes where those decide it. Args is for the caller to set.
func Recorded(p *policy.Policy, tool string, logged Request) *Request {
	req := &logged
	outbound := req.Housekeeping && req.Action == "connect"
	if req.Tool = p.Tools.ForHost(req.Host); outbound {
		req.Tool = p.Tools.Named(tool)
	}
	switch t := req.Tool; {
	case t == nil:
		req.Refusal = problem.New(problem.UnknownTool, "no tool has the host %s", req.Host)
	case t.Kind == policy.PartnerTool:
		req.Refusal = abroad(t)
	case req.Housekeeping && (t.Kind != policy.MCP || !isHousekeepingAction(req.Action)):
		req.Refusal = bad("%s:%s is no housekeeping", t.Name, req.Action)
	case outbound:
		if req.Tool = t.Reaching(req.Host, req.Method == http.MethodConnect); req.Tool == nil {
			req.Refusal = problem.New(problem.UnknownTool, "%s is not among the hosts of %s", req.Host, tool)
		}
	case t.Kind != policy.MCP && (req.Method == http.MethodConnect) != (t.Kind == policy.Tunnel):
		req.Refusal = bad("a tool of the kind %s takes no %s", t.Kind, req.Method)
	case t.Kind == policy.Tunnel:
		req.Action, req.Resource = "connect", req.Host
	case t.Kind == policy.HTTP || t.Kind == policy.Agent:
		req.Refusal = req.route(req.Method, req.Resource)
	}
	return req
}

// Shows reports whether an HTTP request's content has the arguments that are recorded for it.
func Shows(c *api.Content, recorded map[string]any) bool {
	r, all := newArgsReader(nil), newObject()
	// What cannot be read is missing below, if a rule read it.
	_ = r.form(all, c.Query)
	if mediaType, _, _ := mime.ParseMediaType(c.Type); isJSON(mediaType) && len(c.Body) > 0 {
		_ = r.json(all, c.Body)
	} else if mediaType == formType {
		_ = r.form(all, string(c.Body))
	}
	for name, value := range recorded {
		if !reflect.DeepEqual(value, roundTrip(all.values[name])) {
			return false
		}
	}
	return true
}

// roundTrip returns a value as it would be read back from a record.
func roundTrip(v any) (again any) {
	b, _ := json.Marshal(v) // it was read from JSON or a form
	decoder := json.NewDecoder(bytes.NewReader(b))
	decoder.UseNumber()
	_ = decoder.Decode(&again)
	return again
}

// isHousekeepingAction reports whether an action can be that of a message, or of an [Errand], that is no call.
// No tool's name has a slash.
func isHousekeepingAction(action string) bool {
	return slices.Contains([]string{mcp.Initialize, "ping", "response", "connect"}, action) ||
		strings.Contains(action, "/") && action != mcp.ReadResource && action != mcp.GetPrompt
}

// traceOf returns the first of some values that is a traceparent of the one version there is.
func traceOf(values ...string) string {
	for _, v := range values {
		if f := strings.Split(v, "-"); len(v) == 55 && len(f) == 4 && f[0] == "00" && len(f[1]) == 32 && len(f[2]) == 16 &&
			strings.Trim(v, "0123456789abcdef-") == "" && strings.Trim(f[1], "0") != "" && strings.Trim(f[2], "0") != "" {
			return v
		}
	}
	return ""
}
