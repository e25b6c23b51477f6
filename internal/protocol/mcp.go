package protocol

import (
	"bytes"
	"cmp"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// This file reads a request to an MCP tool. The body decides, and all else must agree with it.

// Message returns the MCP message in the body, or nil if there is none that can be read.
func (h *HTTP) Message() *mcp.Message {
	m, _ := h.message()
	return m
}

// Define gives the definition of the tool that the message calls, which is nil if the
// server lists none, or else a reason of the gateway's own to refuse the request.
// Call it before the decision.
func (h *HTTP) Define(d *mcp.Definition, objection *problem.Problem) {
	h.definition, h.objection = d, objection
}

func invalidMessage(format string, a ...any) *problem.Problem {
	return bad(format, a...).By(mcp.RuleInvalid).Try("send one JSON-RPC message, uncompressed, as application/json in UTF-8")
}

// parseMessage may return the message although it refuses it, so that the refusal can name its ID.
func (h *HTTP) parseMessage() (*mcp.Message, *problem.Problem) {
	if h.method != http.MethodPost {
		return nil, nil
	}
	h.mu.Lock()
	body, refusal := h.Body.readAll()
	h.mu.Unlock()
	if body == nil {
		return nil, cmp.Or(refusal, invalidMessage("the request has no body"))
	}
	// The log and the tool may get what the escapes stand for.
	plain, _ := flatten(body)
	h.Body.search(plain)
	m, err := mcp.Parse(body)
	switch {
	case mcp.MediaType(h.header) != mcp.JSON || !h.isPlain():
		return m, invalidMessage("the body's type, charset or encoding is not that of MCP")
	case bytes.HasPrefix(bytes.TrimSpace(body), []byte("[")):
		return nil, invalidMessage("the body is a batch")
	}
	if p := newArgsReader(nil).json(newObject(), body); p != nil {
		return m, p.By(mcp.RuleInvalid)
	}
	if err != nil {
		return nil, invalidMessage("the body is refused: %v", err)
	}
	return m, nil
}

func (h *HTTP) readMCP(req *Request) *problem.Problem {
	req.Resource, req.Args = "", h.arguments
	m, refusal := h.message()
	if m != nil {
		req.Method = text.Clip(cmp.Or(m.Method, "response"), 64)
	}
	switch origin := h.header.Get("Origin"); {
	case refusal != nil:
		return refusal
	case req.Tool.Endpoint(h.host, h.rawPath) == nil || h.rawQuery != "":
		return problem.New(problem.NotFound, "%s is an MCP tool, and has only its endpoint", req.Tool.Name).Try("use https://%s/mcp, with no query", h.host)
	case origin != "" && !h.isOwnOrigin(origin):
		return problem.New(problem.Forbidden, "the request comes from a web page of another site").Try("leave out Origin")
	case m == nil:
		return h.readBodiless(req)
	}
	req.Trace = traceOf(mcp.AsObject(m.Params["_meta"]).String("traceparent"), req.Trace)
	req.Validate = func() *problem.Problem { return cmp.Or(h.objection, h.validateCall(req.Tool, m)) }
	return cmp.Or(readMethod(req, m), h.checkMCPHeaders(m))
}

func (h *HTTP) isOwnOrigin(origin string) bool {
	u, err := url.Parse(origin)
	return err == nil && (u.Host == h.host || policy.IsLoopback(u.Hostname()))
}

func (h *HTTP) readBodiless(req *Request) *problem.Problem {
	req.Housekeeping, req.Validate = true, func() *problem.Problem { return h.objection }
	switch {
	case h.Body.length != 0 || len(h.header[mcp.SessionHeader]) > 1:
	case h.method == http.MethodGet && strings.Contains(h.header.Get("Accept"), mcp.Events):
		req.Action = "stream/open"
		return nil
	case h.method == http.MethodDelete && h.header.Get(mcp.SessionHeader) != "":
		req.Action = "session/end"
		return nil
	}
	p := bad("an MCP tool takes a POST of a message, a GET of its stream, or a DELETE of a session").Try("use an MCP client")
	p.Status = http.StatusMethodNotAllowed
	return p
}

func isHousekeeping(m *mcp.Message) bool {
	if m.IsRequest() {
		return slices.Contains([]string{mcp.Initialize, "server/discover", "ping", "logging/setLevel", mcp.Listen, "resources/unsubscribe",
			mcp.ListTools, "prompts/list", "resources/list", "resources/templates/list",
			"tasks/get", "tasks/result", "tasks/update", "tasks/cancel", "tasks/list"}, m.Method)
	}
	return slices.Contains([]string{"", mcp.Initialized, mcp.Cancelled, mcp.Progress, "notifications/roots/list_changed", "notifications/tasks/status"}, m.Method)
}

func readMethod(req *Request, m *mcp.Message) (refusal *problem.Problem) {
	if isHousekeeping(m) {
		req.Housekeeping, req.Action = true, req.Method
		return nil
	}
	// Completing an argument tells of what it belongs to, and is decided as a use of that.
	method, about, known := m.Method, m.Params, []string{"_meta", "task", "inputResponses", "requestState"}
	if method == "completion/complete" {
		about, known = mcp.AsObject(m.Params["ref"]), []string{"_meta", "ref", "argument", "context"}
		method = map[string]string{"ref/prompt": mcp.GetPrompt, "ref/resource": mcp.ReadResource}[about.String("type")]
	}
	if !m.IsRequest() {
		method = ""
	}
	switch name := about.String("name"); {
	case method == mcp.CallTool && mcp.IsToolName(name):
		req.Action, known = name, append(known, "name", "arguments")
	case method == mcp.GetPrompt && name != "" && len(name) <= 256 && text.Plain(name):
		req.Action, req.Resource, known = mcp.GetPrompt, name, append(known, "name", "arguments")
	case method == mcp.ReadResource || method == "resources/subscribe":
		req.Action, known = mcp.ReadResource, append(known, "uri")
		req.Resource, refusal = ReadURI(req.Tool, about.String("uri"))
	case method == mcp.CallTool || method == mcp.GetPrompt:
		return bad("the message has no valid name").By(mcp.RuleInvalid).Try("give params.name as the server lists it")
	default:
		return bad("the method %q is not one that behalf can judge", req.Method).By(mcp.RuleMethod).Try("use the methods of MCP, each with an id unless it is a notification")
	}
	for name := range m.Params {
		if !slices.Contains(known, name) {
			return bad("%s has no parameter %q", m.Method, text.Clip(name, 64)).By(mcp.RuleInvalid).Try("check its spelling")
		}
	}
	return refusal
}

// ReadURI returns the resource that a URI names, under the rules for a path.
func ReadURI(tool *policy.Tool, uri string) (string, *problem.Problem) {
	scheme, rest, _ := strings.Cut(uri, ":")
	path := strings.TrimLeft(rest, "/")
	slashes := rest[:len(rest)-len(path)]
	if scheme == "" || strings.Trim(scheme, "abcdefghijklmnopqrstuvwxyz0123456789+-._") != "" || len(scheme) > 64 || len(slashes) > 3 || scheme == "file" && slashes != "///" {
		return "", bad("the URI is not in its plain form").Try("write its scheme in lower case, and a file as file:///PATH")
	}
	path, refusal := readPath("/" + path)
	if refusal == nil && !tool.EncodedSlashes && strings.Contains(path, encodedSlash) {
		refusal = encodedSlashRefusal(tool)
	}
	if refusal != nil {
		return "", refusal
	}
	// As in HTTP, a query is no part of it, and so cannot make it look like another.
	if bare, _, query := strings.Cut(rest[len(slashes):], "?"); query {
		path, refusal = readPath("/" + bare)
	}
	return scheme + ":" + slashes + strings.TrimPrefix(path, "/"), refusal
}

func mismatch(header string) *problem.Problem {
	return bad("the header %s does not agree with the body", text.Clip(header, 64)).By(mcp.RuleMismatch).Try("send it once, with what the body says")
}

func (h *HTTP) checkMCPHeaders(m *mcp.Message) *problem.Problem {
	says := map[string]string{mcp.MethodHeader: m.Method, mcp.NameHeader: m.Name()}
	if version := m.Meta().String(mcp.VersionKey); version != "" {
		says[mcp.VersionHeader] = version
	}
	for name, values := range h.header {
		want, described := says[name]
		if got, ok := mcp.DecodeHeader(values[0]); strings.HasPrefix(name, "Mcp-") && len(values) > 1 || described && (!ok || got != want) {
			return mismatch(name)
		}
	}
	return nil
}

// validateCall holds a call to the definition of its tool.
func (h *HTTP) validateCall(tool *policy.Tool, m *mcp.Message) *problem.Problem {
	d, name := h.definition, m.Name()
	switch {
	case m.Method != mcp.CallTool || !tool.NeedsDefinitions():
		return nil
	case d == nil:
		return bad("%s lists no tool %s", tool.Name, name).Try("call one of those in tools/list")
	case tool.Hides(d):
		return problem.New(problem.Constraint, "the definition of %s:%s is not one that a person has signed", tool.Name, name).By("pin").
			Try("an owner can read it, and sign it, with: behalf tool pin %s", tool.Name)
	case tool.Unvalidated:
		return nil
	}
	for header, argument := range d.Headers(m.Params["arguments"]) {
		if got, ok := mcp.DecodeHeader(h.header.Get(header)); h.header[header] != nil && (!ok || argument == nil || got != mcp.HeaderText(argument)) {
			return mismatch(header)
		}
	}
	s, err := d.Schema()
	if err != nil {
		return bad("the arguments of %s cannot be held to its schema: %v", name, err).Try("have its server mended, or an owner can set validate: false on %s", tool.Name)
	}
	arguments, p := readArguments(m, nil, s.Names)
	if p != nil {
		return p
	}
	if err := s.Check(arguments); err != nil {
		return bad("the arguments do not fit the schema of %s: %v", name, err).By("schema").Try("correct them, as its inputSchema in tools/list says")
	}
	return nil
}

func (h *HTTP) arguments(names []string) (map[string]any, *problem.Problem) {
	return readArguments(h.Message(), names, nil)
}

func readArguments(m *mcp.Message, watched, declared []string) (map[string]any, *problem.Problem) {
	args := newObject()
	if raw := m.Params["arguments"]; raw != nil && raw.Kind() != 'n' {
		if p := newArgsReader(watched).json(args, raw); p != nil {
			return nil, p
		}
	}
	return args.values, checkSpelling(args.values, declared)
}

// messageContent leaves out the ID and _meta, which a client changes when it sends a call again.
func messageContent(m *mcp.Message) api.Content {
	params, values := maps.Clone(m.Params), newObject()
	delete(params, "_meta")
	_ = newArgsReader(nil).json(values, mcp.Encode(params)) // it has read this before
	var body bytes.Buffer
	encoder := json.NewEncoder(&body) // which sorts names, and keeps numbers as they were written
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(values.values) // they came from JSON
	return api.Content{Type: mcp.JSON, Body: bytes.TrimSpace(body.Bytes())}
}
