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
	from              string // the local tool that sent the request, if the agent did not
	enforced          *Enforced
	refusal           *problem.Problem // a refusal that holds under any policy

	// These are for a request to an MCP tool.
	isMCP      atomic.Bool
	message    func() (*mcp.Message, *problem.Problem)
	definition *mcp.Definition
	objection  *problem.Problem

	call atomic.Pointer[aws.Call] // for a request to AWS

	mu sync.Mutex // the decision may be taken again while Forward is called
}

// An Arrival says how a request came.
type Arrival struct {
	// Target is the target of the tunnel, or empty if the request came straight to the proxy.
	Target string
	// From names the local tool that sent the request, if the agent did not.
	From string
	// Refusal is a reason that the caller already has.
	Refusal *problem.Problem
	// Detector finds the secrets that the request must not carry.
	Detector *vault.Detector
	// Memory, if set, is charged for a body that is read whole, until [Body.Release].
	Memory *quota.Share
	// Enforced is set if the request came to an enforcer.
	Enforced *Enforced
}

// NewHTTP starts to read r.
func NewHTTP(w http.ResponseWriter, r *http.Request, a Arrival) *HTTP {
	h := &HTTP{
		method:      r.Method,
		contentType: r.Header.Get("Content-Type"),
		encoding:    strings.TrimPrefix(strings.ToLower(strings.Join(r.Header["Content-Encoding"], ",")), "identity"),
		header:      r.Header,
		from:        a.From,
		enforced:    a.Enforced,
	}
	uri := rawTarget(r)
	h.rawPath, h.rawQuery, _ = strings.Cut(uri, "?")
	h.host, _ = hostname.Canonical(r.Host)
	h.message = sync.OnceValues(h.parseMessage)

	h.Body = newBody(w, r, h.finders())
	h.Body.detector = a.Detector
	h.Body.memory = a.Memory

	h.screenHead(r.Host, uri)
	h.refusal = cmp.Or(a.Refusal, h.check(r, a.Target))

	// A body that came to an enforcer is not forwarded, so nothing else would read it.
	readNow := r.ContentLength > 0 && (r.ContentLength <= smallBody || a.Enforced != nil)
	if h.refusal == nil && readNow {
		_, h.refusal = h.Body.readAll()
	}
	return h
}

// rawTarget returns a request's path and query. They are cut from the bytes that were sent,
// because net/url drops an encoding that it would not have chosen.
func rawTarget(r *http.Request) string {
	if r.Method == http.MethodConnect {
		return ""
	}
	if !r.URL.IsAbs() {
		return r.RequestURI
	}
	_, uri, _ := strings.Cut(r.RequestURI, "://")
	uri = uri[strings.IndexAny(uri+"/", "/?#"):]
	if !strings.HasPrefix(uri, "/") {
		uri = "/" + uri
	}
	return uri
}

// finders returns a finder for each way in which a server could read the body.
func (h *HTTP) finders() (finders []finder) {
	if h.method != http.MethodPost {
		return nil
	}
	// Servers match the type loosely, so this does too.
	t := strings.ToLower(h.contentType)
	if strings.Contains(t, "multipart/") {
		finders = append(finders, new(multipartFinder))
	}
	formWithoutBoundary := strings.Contains(t, "form-data") && !strings.Contains(t, "boundary")
	if t == "" || strings.Contains(t, "urlencoded") || formWithoutBoundary {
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

// check returns the refusal of a request that no policy could allow, or nil.
func (h *HTTP) check(r *http.Request, target string) *problem.Problem {
	tunnel, _ := hostname.Canonical(target)
	switch {
	case h.host == "":
		return bad("the request names no valid host").Try("send a Host header")
	case target != "" && tunnel != h.host:
		return bad("the connection was made to %s, and the request names %s", text.Clip(target, 260), h.host).
			Try("connect to the host that the request names")
	case !policy.IsMethod(h.method) || h.method == "TRACE" || h.method == "TRACK":
		// TRACE would send the credential back.
		return bad("the method %q is not passed on", text.Clip(h.method, 32)).Try("use an ordinary method, in capitals")
	case len(r.Header["Content-Type"]) > 1:
		return bad("the request has two Content-Type headers").Try("send one")
	case h.hidesForm():
		return bad("the form is compressed or in a wide charset, which could hide a method override").
			Try("send it uncompressed, in UTF-8")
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
	req := &Request{
		Tool:     p.Tools.ForHost(h.host),
		Host:     h.host,
		Method:   text.Clip(h.method, 32),
		Resource: text.Clip(h.rawPath, 512),
		Args:     h.args,
		Trace:    traceOf(h.header["Traceparent"]...),
		Enforced: h.enforced,
	}
	req.Refusal = h.readForTool(req)

	h.Body.keysAllowed.Store(req.Tool != nil && req.Tool.PrivateKeys)
	// The refusal of a leak replaces any other refusal, because the other may quote the request.
	if leak := h.Body.leak(); leak != nil {
		req.Refusal = leak
		req.Trace = ""
		h.withhold(req)
	}
	return req
}

// readForTool fills in the request as its kind of tool has it, and returns any refusal.
// [Recorded] takes the same steps for a request of the log, and says where the two differ.
func (h *HTTP) readForTool(req *Request) *problem.Problem {
	if h.refusal != nil {
		return h.refusal
	}
	if req.Tool == nil {
		refusal := unknownHost(h.host).Try("an owner can add it with behalf tool add, or in %s", policy.ToolsFile)
		if aws.IsHost(h.host) {
			refusal.Hint = "a tool for AWS has only the regions and services that " + policy.ToolsFile +
				" lists, and needs Signature Version 4: see docs/aws.md"
		}
		return refusal
	}
	if refusal := checkNotPartner(req.Tool); refusal != nil {
		return refusal
	}
	if refusal := checkConnect(req.Tool, req.Method); refusal != nil {
		return refusal.Try("use CONNECT for a tunnel, and for nothing else")
	}
	if req.Tool.Kind == policy.Tunnel {
		req.readTunnel()
		return nil
	}
	if part := h.refusedPart(req.Tool); part != "" {
		return bad("%s takes no %s, with which a request does more than its path says", req.Tool.Name, part).
			Try("leave it out; to copy, read the one and write the other")
	}

	switch req.Tool.Kind {
	case policy.AWS:
		return h.readAWS(req)
	case policy.MCP:
		h.isMCP.Store(true)
		return h.readMCP(req)
	default:
		return h.readTarget(req)
	}
}

// refusedPart names a header or a parameter of the request that its tool does not take, or returns "".
func (h *HTTP) refusedPart(tool *policy.Tool) string {
	for _, refused := range tool.RefusedHeaders {
		for name := range h.header {
			if strings.EqualFold(strings.ReplaceAll(name, "_", "-"), refused) {
				return "header " + refused
			}
		}
	}
	for _, refused := range tool.RefusedParameters {
		for pair := range strings.FieldsFuncSeq(h.rawQuery, func(r rune) bool { return r == '&' || r == ';' }) {
			name, _, _ := strings.Cut(pair, "=")
			if strings.EqualFold(strings.ReplaceAll(unescape(name), "_", ""), strings.ReplaceAll(refused, "_", "")) {
				return "parameter " + refused
			}
		}
	}
	return ""
}

// readTarget reads a plain HTTP request by its method and its path.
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

// args reads the arguments in the query and the body. names are the arguments that rules mention.
func (h *HTTP) args(names []string) (map[string]any, *problem.Problem) {
	h.mu.Lock()
	body, p := h.Body.buffer()
	h.mu.Unlock()
	if p != nil {
		return nil, p
	}

	r := newArgsReader(names)
	args := newObject()
	p = r.form(args, h.rawQuery)
	if p != nil || len(body) == 0 {
		return args.values, p
	}

	mediaType, _, _ := mime.ParseMediaType(h.contentType) // isPlain refuses a type that does not parse
	trimmed := bytes.TrimLeft(body, " \t\r\n\ufeff")
	const hint = "send it uncompressed, as application/json or application/x-www-form-urlencoded in UTF-8"
	switch {
	case h.method == http.MethodGet || h.method == http.MethodHead:
		// Most servers would ignore the body, and act on arguments that no rule saw missing.
		p = bad("a rule reads this request's arguments, and a %s has a body", h.method).
			Try("put the arguments in the query")
	case !h.isPlain():
		p = bad("a rule reads this request's arguments, and the body's type, charset or encoding hides them").Try(hint)
	case isJSON(mediaType):
		p = r.json(args, body)
	case mediaType != formType:
		p = bad("a rule reads this request's arguments, and they cannot be read from %s", text.Clip(mediaType, 64)).
			Try(hint)
	case bytes.IndexAny(trimmed, "{[<\x00") == 0 || bytes.ContainsRune(body, 0):
		// Many servers parse JSON whatever the type says.
		p = bad("the body is declared a form, and looks like something else").
			Try("send JSON with Content-Type: application/json")
	default:
		p = r.form(args, string(body))
	}
	return args.values, p
}

// Forward returns the request for the tool, without headers: the method, the path
// and the query as they were sent, and the body.
func (h *HTTP) Forward(tool *policy.Tool) *http.Request {
	target := *tool.Target(h.host)
	target.RawPath = target.EscapedPath() + escapePath(h.rawPath)
	target.RawQuery = h.rawQuery
	target.Path, _ = url.PathUnescape(target.RawPath) // readPath has decoded the path before
	out := &http.Request{Method: h.method, URL: &target}
	if tool.Kind == policy.AWS {
		out.URL = awsTarget(tool, h.host, h.AWS())
	} else if tool.Wildcard() {
		out.Host = h.host // or one upstream could not tell the names apart
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	if body, length := h.Body.Open(); body != nil {
		out.Body = io.NopCloser(body)
		out.ContentLength = length
	}
	return out
}
