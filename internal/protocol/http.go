package protocol

import (
	"bytes"
	"cmp"
	"io"
	"mime"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/behalf-iam/behalf/internal/base/hostname"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/quota"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/aws"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// An HTTP is the [Reader] of one HTTP request.
type HTTP struct {
	Body *Body

	method, host      string
	rawPath, rawQuery string
	contentType       string
	encoding          string // empty for none
	header            http.Header
	from              string
	enforced          *Enforced
	refusal           *problem.Problem // that holds under any policy

	// Of a request to an MCP tool.
	isMCP      atomic.Bool
	message    func() (*mcp.Message, *problem.Problem)
	definition *mcp.Definition
	objection  *problem.Problem

	call atomic.Pointer[aws.Call] // of a request to AWS

	mu sync.Mutex // the decision may be taken again while Forward is called
}

// An Arrival says how a request came.
type Arrival struct {
	// Target is that of the tunnel, or empty if it came straight to the proxy.
	Target string
	// From names the local tool that sent it, if the agent did not.
	From string
	// Refusal is a reason that the caller already has.
	Refusal *problem.Problem
	// Detector finds what it must not carry.
	Detector *vault.Detector
	// Memory, if set, is charged for a body that is read whole, until [Body.Release].
	Memory *quota.Share
	// Enforced is set if it came to an enforcer.
	Enforced *Enforced
}

// NewHTTP starts to read r.
func NewHTTP(w http.ResponseWriter, r *http.Request, a Arrival) *HTTP {
	h := &HTTP{
		header: r.Header, from: a.From, enforced: a.Enforced,
		method: r.Method, contentType: r.Header.Get("Content-Type"),
		encoding: strings.TrimPrefix(strings.ToLower(strings.Join(r.Header["Content-Encoding"], ",")), "identity"),
	}
	// The target is cut from the bytes that were sent, because net/url drops an
	// encoding that it would not have chosen.
	uri := r.RequestURI
	if r.Method == http.MethodConnect {
		uri = ""
	} else if r.URL.IsAbs() {
		_, uri, _ = strings.Cut(uri, "://")
		if uri = uri[strings.IndexAny(uri+"/", "/?#"):]; !strings.HasPrefix(uri, "/") {
			uri = "/" + uri
		}
	}
	h.rawPath, h.rawQuery, _ = strings.Cut(uri, "?")
	h.host, _ = hostname.Canonical(r.Host)
	h.Body = newBody(w, r, h.finders())
	h.Body.detector, h.Body.memory, h.message = a.Detector, a.Memory, sync.OnceValues(h.parseMessage)
	h.screenHead(r.Host, uri)
	if h.refusal = cmp.Or(a.Refusal, h.check(r, a.Target)); h.refusal == nil && r.ContentLength > 0 && (r.ContentLength <= smallBody || a.Enforced != nil) { // nothing else would read it
		_, h.refusal = h.Body.readAll()
	}
	return h
}

// finders returns one for each way in which a server could read the body.
func (h *HTTP) finders() (finders []finder) {
	if h.method != http.MethodPost {
		return nil
	}
	// Servers match the type loosely, so this does too.
	t := strings.ToLower(h.contentType)
	if strings.Contains(t, "multipart/") {
		finders = append(finders, new(multipartFinder))
	}
	if t == "" || strings.Contains(t, "urlencoded") || strings.Contains(t, "form-data") && !strings.Contains(t, "boundary") {
		finders = append(finders, new(formFinder))
	}
	if strings.Contains(t, "json") {
		finders = append(finders, new(jsonFinder))
	}
	return finders
}

// hidesForm reports whether the body is a form that cannot be searched for an override.
func (h *HTTP) hidesForm() bool {
	t := strings.ToLower(h.contentType)
	return h.method == http.MethodPost && (strings.Contains(t, "urlencoded") || strings.Contains(t, "form-data")) &&
		(h.encoding != "" || strings.Contains(t, "utf-16") || strings.Contains(t, "utf-32"))
}

func (h *HTTP) check(r *http.Request, target string) *problem.Problem {
	tunnel, _ := hostname.Canonical(target)
	switch {
	case h.host == "":
		return bad("the request names no valid host").Try("send a Host header")
	case target != "" && tunnel != h.host:
		return bad("the connection was made to %s, and the request names %s", text.Clip(target, 260), h.host).Try("connect to the host that the request names")
	case !policy.IsMethod(h.method) || h.method == "TRACE" || h.method == "TRACK":
		// TRACE would send the credential back.
		return bad("the method %q is not passed on", text.Clip(h.method, 32)).Try("use an ordinary method, in capitals")
	case len(r.Header["Content-Type"]) > 1:
		return bad("the request has two Content-Type headers").Try("send one")
	case h.hidesForm():
		return bad("the form is compressed or in a wide charset, which could hide a method override").Try("send it uncompressed, in UTF-8")
	case strings.ContainsAny(h.rawQuery, "# "):
		return bad("the query has a bare # or space").Try("percent-encode it")
	case new(formFinder).find([]byte(h.rawQuery)):
		return overrideRefusal()
	}
	for name := range r.Header {
		if (name[0] == 'X' || name[0] == 'x') && isOverrideHeader(name) {
			return overrideRefusal()
		}
	}
	// A header that Connection names is dropped on the way, after it was judged.
	for _, value := range r.Header["Connection"] {
		if strings.Contains(strings.ToLower(value), "content-") {
			return bad("the Connection header names a header that describes the body").Try("leave it out")
		}
	}
	return nil
}

// Read implements [Reader].
func (h *HTTP) Read(p *policy.Policy) *Request {
	if h.from != "" {
		return h.readOutbound(p)
	}
	req := &Request{Tool: p.Tools.ForHost(h.host), Host: h.host, Method: text.Clip(h.method, 32), Resource: text.Clip(h.rawPath, 512), Args: h.args}
	req.Trace, req.Enforced = traceOf(h.header["Traceparent"]...), h.enforced
	switch connect := h.method == http.MethodConnect; {
	case h.refusal != nil:
		req.Refusal = h.refusal
	case req.Tool == nil:
		req.Refusal = problem.New(problem.UnknownTool, "no tool has the host %s", h.host).
			Try("an owner can add it with behalf tool add, or in %s", policy.ToolsFile)
		if aws.IsHost(h.host) {
			req.Refusal.Hint = "a tool for AWS has only the regions and services that " + policy.ToolsFile + " lists, and needs Signature Version 4: see docs/aws.md"
		}
	case req.Tool.Kind == policy.PartnerTool:
		req.Refusal = abroad(req.Tool)
	case connect != (req.Tool.Kind == policy.Tunnel):
		req.Refusal = bad("a tool of the kind %s takes no %s", req.Tool.Kind, req.Method).Try("use CONNECT for a tunnel, and for nothing else")
	case connect:
		req.Action, req.Resource = "connect", h.host
	case h.refused(req.Tool) != "":
		req.Refusal = bad("%s takes no %s, with which a request does more than its path says", req.Tool.Name, h.refused(req.Tool)).
			Try("leave it out; to copy, read the one and write the other")
	case req.Tool.Kind == policy.AWS:
		req.Refusal = h.readAWS(req)
	case req.Tool.Kind == policy.MCP:
		h.isMCP.Store(true)
		req.Refusal = h.readMCP(req)
	default:
		req.Refusal = h.readTarget(req)
	}
	h.Body.keysAllowed.Store(req.Tool != nil && req.Tool.PrivateKeys)
	// It comes first, because another refusal may quote the request.
	if leak := h.Body.leak(); leak != nil {
		req.Refusal, req.Trace = leak, ""
		h.withhold(req)
	}
	return req
}

// abroad is the refusal of a request for a partner's tool, which a sidecar should have taken there.
func abroad(tool *policy.Tool) *problem.Problem {
	return problem.New(problem.UnknownTool, "%s is a partner's tool, which takes only https, from a run whose grant names it", tool.Name).
		Try("a person can allow it with --allow %s:ACTION", tool.Name)
}

// refused names a header or a parameter of the request that its tool takes none of, or is empty.
func (h *HTTP) refused(tool *policy.Tool) string {
	for _, refused := range tool.RefusedHeaders {
		for name := range h.header {
			if strings.EqualFold(strings.ReplaceAll(name, "_", "-"), refused) {
				return "header " + refused
			}
		}
	}
	for _, refused := range tool.RefusedParameters {
		for pair := range strings.FieldsFuncSeq(h.rawQuery, func(r rune) bool { return r == '&' || r == ';' }) {
			if name, _, _ := strings.Cut(pair, "="); strings.EqualFold(strings.ReplaceAll(unescape(name), "_", ""), strings.ReplaceAll(refused, "_", "")) {
				return "parameter " + refused
			}
		}
	}
	return ""
}

func (h *HTTP) readTarget(req *Request) *problem.Problem {
	path, refusal := readPath(h.rawPath)
	if refusal != nil {
		return refusal
	}
	refusal = req.route(h.method, path)
	if req.Tool.Operations != nil {
		req.Validate = func() *problem.Problem { return h.validateOperation(req) }
	}
	return refusal
}

// route gives the request its resource, its action and its route's settings.
func (req *Request) route(method, path string) (refusal *problem.Problem) {
	var route *policy.Route
	req.Resource = path
	if route, req.Action, refusal = routeOf(req.Tool, method, path); route != nil {
		if req.Tool = route.Tool; route.Refusal != "" {
			return problem.New(problem.Constraint, "%s", route.Refusal).By("refused-route").Try("no grant or approval allows it")
		}
	}
	if refusal == nil && !req.Tool.EncodedSlashes && strings.Contains(path, encodedSlash) {
		return encodedSlashRefusal(req.Tool)
	}
	return refusal
}

func encodedSlashRefusal(tool *policy.Tool) *problem.Problem {
	return bad("the path has an encoded slash, which servers read in different ways").
		Try("if %s keeps it within the segment, an owner can set encoded_slashes: true on the tool or a route", tool.Name)
}

// Path returns the path as it was sent.
func (h *HTTP) Path() string { return h.rawPath }

// Host returns the host that the request names.
func (h *HTTP) Host() string { return h.host }

// BodyHash implements [Reader].
func (h *HTTP) BodyHash() string { return h.Body.hash }

// Content implements [Reader].
func (h *HTTP) Content() (api.Content, *problem.Problem) {
	if h.isMCP.Load() && h.Message() != nil {
		return messageContent(h.Message()), nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	body, p := h.Body.buffer()
	return api.Content{Query: h.rawQuery, Type: h.contentType, Encoding: h.encoding, Body: body}, p
}

func (h *HTTP) args(names []string) (map[string]any, *problem.Problem) {
	h.mu.Lock()
	body, p := h.Body.buffer()
	h.mu.Unlock()
	if p != nil {
		return nil, p
	}
	r, args := newArgsReader(names), newObject()
	if p = r.form(args, h.rawQuery); p != nil || len(body) == 0 {
		return args.values, p
	}
	mediaType, _, _ := mime.ParseMediaType(h.contentType) // isPlain refuses one that does not parse
	trimmed := bytes.TrimLeft(body, " \t\r\n\ufeff")
	const hint = "send it uncompressed, as application/json or application/x-www-form-urlencoded in UTF-8"
	switch {
	case h.method == http.MethodGet || h.method == http.MethodHead:
		// Most servers would ignore it, and act on arguments that no rule saw missing.
		p = bad("a rule reads this request's arguments, and a %s has a body", h.method).Try("put the arguments in the query")
	case !h.isPlain():
		p = bad("a rule reads this request's arguments, and the body's type, charset or encoding hides them").Try(hint)
	case isJSON(mediaType):
		p = r.json(args, body)
	case mediaType != formType:
		p = bad("a rule reads this request's arguments, and they cannot be read from %s", text.Clip(mediaType, 64)).Try(hint)
	case bytes.IndexAny(trimmed, "{[<\x00") == 0 || bytes.ContainsRune(body, 0):
		// Many servers parse JSON whatever the type says.
		p = bad("the body is declared a form, and looks like something else").Try("send JSON with Content-Type: application/json")
	default:
		p = r.form(args, string(body))
	}
	return args.values, p
}

// Forward returns the request for the tool, without headers: the method, the path
// and the query as they were sent, and the body.
func (h *HTTP) Forward(tool *policy.Tool) *http.Request {
	target := *tool.Target(h.host)
	target.RawPath, target.RawQuery = target.EscapedPath()+escapePath(h.rawPath), h.rawQuery
	target.Path, _ = url.PathUnescape(target.RawPath) // readPath has decoded it before
	out := &http.Request{Method: h.method, URL: &target}
	if tool.Kind == policy.AWS {
		out.URL = awsTarget(tool, h.host, h.AWS())
	} else if tool.Wildcard() {
		out.Host = h.host // or one upstream could not tell the names apart
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	if body, length := h.Body.Open(); body != nil {
		out.Body, out.ContentLength = io.NopCloser(body), length
	}
	return out
}
