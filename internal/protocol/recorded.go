package protocol

import (
	"bytes"
	"encoding/json"
	"mime"
	"net/http"
	"reflect"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// Recorded is the [Request] of which a log has these fields, as a policy reads it. The tool is found by
// its host, and the action by the policy's routes where those decide it. Args is for the caller to set.
//
// Recorded applies the rules of rules.go, as [HTTP.Read] does. It differs where an entry holds less than
// a request did. An entry has no header, query or body, so nothing that reads those is done again: the
// action of a call to an MCP tool or to AWS is taken as it was logged. And the method in an MCP tool's
// entry may be the message's method, which says nothing of CONNECT.
func Recorded(p *policy.Policy, tool string, logged Request) *Request {
	req := &logged
	outbound := req.Housekeeping && req.Action == connectAction
	if outbound {
		req.Tool = p.Tools.Named(tool)
	} else {
		req.Tool = p.Tools.ForHost(req.Host)
	}
	if refusal := req.readRecorded(tool, outbound); refusal != nil {
		req.Refusal = refusal
	}
	return req
}

// readRecorded is readForTool for a request of the log. outbound says that the process of a local tool sent
// the request, and name is the tool's name in the entry.
func (req *Request) readRecorded(name string, outbound bool) *problem.Problem {
	tool := req.Tool
	if tool == nil {
		return unknownHost(req.Host)
	}
	if refusal := checkNotPartner(tool); refusal != nil {
		return refusal
	}
	if req.Housekeeping && (tool.Kind != policy.MCP || !isHousekeepingAction(req.Action)) {
		return bad("%s:%s is no housekeeping", tool.Name, req.Action)
	}
	if outbound {
		req.Tool = tool.Reaching(req.Host, req.Method == http.MethodConnect)
		if req.Tool == nil {
			return notAmongHosts(req.Host, name)
		}
		return nil
	}
	if tool.Kind == policy.MCP {
		return nil
	}
	if refusal := checkConnect(tool, req.Method); refusal != nil {
		return refusal
	}

	switch tool.Kind {
	case policy.Tunnel:
		req.readTunnel()
	case policy.HTTP, policy.Agent:
		return req.route(req.Method, req.Resource)
	}
	return nil
}

// Shows reports whether an HTTP request's content has the arguments that are recorded for it.
func Shows(c *api.Content, recorded map[string]any) bool {
	r := newArgsReader(nil)
	all := newObject()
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
	b, _ := json.Marshal(v) // the value was read from JSON or a form
	decoder := json.NewDecoder(bytes.NewReader(b))
	decoder.UseNumber()
	_ = decoder.Decode(&again)
	return again
}

// traceOf returns the first of some values that is a traceparent, or "".
func traceOf(values ...string) string {
	for _, v := range values {
		if isTraceparent(v) {
			return v
		}
	}
	return ""
}

// isTraceparent reports whether v is a W3C traceparent of the one version there is.
func isTraceparent(v string) bool {
	fields := strings.Split(v, "-")
	if len(v) != 55 || len(fields) != 4 || strings.Trim(v, "0123456789abcdef-") != "" {
		return false
	}
	version, traceID, parentID := fields[0], fields[1], fields[2]
	return version == "00" &&
		len(traceID) == 32 && strings.Trim(traceID, "0") != "" &&
		len(parentID) == 16 && strings.Trim(parentID, "0") != ""
}
