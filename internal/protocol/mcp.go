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

// This file reads a request to an MCP tool. The body decides, and all else must agree with the body.

// Message returns the MCP message in the body, or nil if there is none that can be read.
func (h *HTTP) Message() *mcp.Message {
	m, _ := h.message()
	return m
}

// Define gives the definition of the tool that the message calls, which is nil if the server
// does not list that tool. objection is a reason of the gateway's own to refuse the request, or nil.
// Call Define before the decision.
func (h *HTTP) Define(d *mcp.Definition, objection *problem.Problem) {
	h.definition = d
	h.objection = objection
}

func invalidMessage(format string, a ...any) *problem.Problem {
	return bad(format, a...).By(mcp.RuleInvalid).
		Try("send one JSON-RPC message, uncompressed, as application/json in UTF-8")
}

// parseMessage may return a message together with its refusal, so that the refusal can name the message's ID.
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

// readMCP reads a request to an MCP tool.
func (h *HTTP) readMCP(req *Request) *problem.Problem {
	req.Resource = ""
	req.Args = h.arguments
	m, refusal := h.message()
	if m != nil {
		req.Method = text.Clip(cmp.Or(m.Method, responseAction), 64)
	}

	origin := h.header.Get("Origin")
	switch {
	case refusal != nil:
		return refusal
	case req.Tool.Endpoint(h.host, h.rawPath) == nil || h.rawQuery != "":
		return problem.New(problem.NotFound, "%s is an MCP tool, and has only its endpoint", req.Tool.Name).
			Try("use https://%s/mcp, with no query", h.host)
	case origin != "" && !h.isOwnOrigin(origin):
		return problem.New(problem.Forbidden, "the request comes from a web page of another site").
			Try("leave out Origin")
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

// readBodiless reads the two requests that carry no message: a GET of the stream, and a DELETE of a session.
func (h *HTTP) readBodiless(req *Request) *problem.Problem {
	req.Housekeeping = true
	req.Validate = func() *problem.Problem { return h.objection }
	switch {
	case h.Body.length != 0 || len(h.header[mcp.SessionHeader]) > 1:
	case h.method == http.MethodGet && strings.Contains(h.header.Get("Accept"), mcp.Events):
		req.Action = "stream/open"
		return nil
	case h.method == http.MethodDelete && h.header.Get(mcp.SessionHeader) != "":
		req.Action = "session/end"
		return nil
	}
	p := bad("an MCP tool takes a POST of a message, a GET of its stream, or a DELETE of a session").
		Try("use an MCP client")
	p.Status = http.StatusMethodNotAllowed
	return p
}

// readMethod gives the request the action and the resource that its message names.
func readMethod(req *Request, m *mcp.Message) (refusal *problem.Problem) {
	if isHousekeeping(m) {
		req.Housekeeping = true
		req.Action = req.Method
		return nil
	}

	// The message is decided as a use of method, on what about names. It may have only the known parameters.
	method := m.Method
	about := m.Params
	known := []string{"_meta", "task", "inputResponses", "requestState"}
	if method == "completion/complete" {
		about = mcp.AsObject(m.Params["ref"])
		method = completedMethod(about.String("type"))
		known = []string{"_meta", "ref", "argument", "context"}
	}
	if !m.IsRequest() {
		method = ""
	}

	name := about.String("name")
	switch {
	case method == mcp.CallTool && mcp.IsToolName(name):
		req.Action = name
		known = append(known, "name", "arguments")
	case method == mcp.GetPrompt && name != "" && len(name) <= 256 && text.Plain(name):
		req.Action = mcp.GetPrompt
		req.Resource = name
		known = append(known, "name", "arguments")
	case method == mcp.ReadResource || method == "resources/subscribe":
		req.Action = mcp.ReadResource
		req.Resource, refusal = ReadURI(req.Tool, about.String("uri"))
		known = append(known, "uri")
	case method == mcp.CallTool || method == mcp.GetPrompt:
		return bad("the message has no valid name").By(mcp.RuleInvalid).Try("give params.name as the server lists it")
	default:
		return bad("the method %q is not one that behalf can judge", req.Method).By(mcp.RuleMethod).
			Try("use the methods of MCP, each with an id unless it is a notification")
	}

	for name := range m.Params {
		if !slices.Contains(known, name) {
			return bad("%s has no parameter %q", m.Method, text.Clip(name, 64)).By(mcp.RuleInvalid).
				Try("check its spelling")
		}
	}
	return refusal
}

// completedMethod returns the method that a completion is decided as, or "". Completing an argument
// tells of the prompt or the resource that the argument belongs to, and so counts as a use of it.
func completedMethod(refType string) string {
	switch refType {
	case "ref/prompt":
		return mcp.GetPrompt
	case "ref/resource":
		return mcp.ReadResource
	}
	return ""
}

// ReadURI returns the resource that a URI names, under the rules for a path.
func ReadURI(tool *policy.Tool, uri string) (string, *problem.Problem) {
	scheme, rest, _ := strings.Cut(uri, ":")
	path := strings.TrimLeft(rest, "/")
	slashes := rest[:len(rest)-len(path)]
	plainScheme := scheme != "" && len(scheme) <= 64 &&
		strings.Trim(scheme, "abcdefghijklmnopqrstuvwxyz0123456789+-._") == ""
	if !plainScheme || len(slashes) > 3 || scheme == "file" && slashes != "///" {
		return "", bad("the URI is not in its plain form").
			Try("write its scheme in lower case, and a file as file:///PATH")
	}

	path, refusal := readPath("/" + path)
	if refusal == nil && !tool.EncodedSlashes && strings.Contains(path, encodedSlash) {
		refusal = encodedSlashRefusal(tool)
	}
	if refusal != nil {
		return "", refusal
	}

	// As in HTTP, a query is no part of the resource, and so cannot make the resource look like another.
	if bare, _, query := strings.Cut(rest[len(slashes):], "?"); query {
		path, refusal = readPath("/" + bare)
	}
	return scheme + ":" + slashes + strings.TrimPrefix(path, "/"), refusal
}

func mismatch(header string) *problem.Problem {
	return bad("the header %s does not agree with the body", text.Clip(header, 64)).By(mcp.RuleMismatch).
		Try("send it once, with what the body says")
}

func (h *HTTP) checkMCPHeaders(m *mcp.Message) *problem.Problem {
	says := map[string]string{mcp.MethodHeader: m.Method, mcp.NameHeader: m.Name()}
	if version := m.Meta().String(mcp.VersionKey); version != "" {
		says[mcp.VersionHeader] = version
	}
	for name, values := range h.header {
		want, described := says[name]
		got, decoded := mcp.DecodeHeader(values[0])
		repeated := strings.HasPrefix(name, "Mcp-") && len(values) > 1
		if repeated || described && (!decoded || got != want) {
			return mismatch(name)
		}
	}
	return nil
}

// validateCall holds a call to the definition of its tool.
func (h *HTTP) validateCall(tool *policy.Tool, m *mcp.Message) *problem.Problem {
	d := h.definition
	name := m.Name()
	switch {
	case m.Method != mcp.CallTool || !tool.NeedsDefinitions():
		return nil
	case d == nil:
		return bad("%s lists no tool %s", tool.Name, name).Try("call one of those in tools/list")
	case tool.Hides(d):
		return problem.New(problem.Constraint,
			"the definition of %s:%s is not one that a person has signed", tool.Name, name).By("pin").
			Try("an owner can read it, and sign it, with: behalf tool pin %s", tool.Name)
	case tool.Unvalidated:
		return nil
	}

	for header, argument := range d.Headers(m.Params["arguments"]) {
		got, decoded := mcp.DecodeHeader(h.header.Get(header))
		if h.header[header] != nil && (!decoded || argument == nil || got != mcp.HeaderText(argument)) {
			return mismatch(header)
		}
	}

	s, err := d.Schema()
	if err != nil {
		return bad("the arguments of %s cannot be held to its schema: %v", name, err).
			Try("have its server mended, or an owner can set validate: false on %s", tool.Name)
	}
	arguments, p := readArguments(m, nil, s.Names)
	if p != nil {
		return p
	}
	if err := s.Check(arguments); err != nil {
		return bad("the arguments do not fit the schema of %s: %v", name, err).By("schema").
			Try("correct them, as its inputSchema in tools/list says")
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
	params := maps.Clone(m.Params)
	delete(params, "_meta")
	values := newObject()
	_ = newArgsReader(nil).json(values, mcp.Encode(params)) // parseMessage has read these before

	var body bytes.Buffer
	encoder := json.NewEncoder(&body) // which sorts names, and keeps numbers as they were written
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(values.values) // they came from JSON
	return api.Content{Type: mcp.JSON, Body: bytes.TrimSpace(body.Bytes())}
}
