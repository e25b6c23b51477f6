// Package mcp holds the messages of the Model Context Protocol, in its revisions of
// 2025-11-25 and 2026-07-28, and their two framings. It decides nothing.
package mcp

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
)

// MaxMessage is the size limit of a message from a tool, in bytes.
const MaxMessage = 16 << 20

// The methods that behalf tells apart.
const (
	Initialize   = "initialize"
	Initialized  = "notifications/initialized"
	Cancelled    = "notifications/cancelled"
	Progress     = "notifications/progress"
	Listen       = "subscriptions/listen"
	ListTools    = "tools/list"
	CallTool     = "tools/call"
	ReadResource = "resources/read"
	GetPrompt    = "prompts/get"
)

// The headers of Streamable HTTP.
const (
	SessionHeader = "Mcp-Session-Id"
	VersionHeader = "Mcp-Protocol-Version"
	MethodHeader  = "Mcp-Method"
	NameHeader    = "Mcp-Name"
	ParamPrefix   = "Mcp-Param-"

	JSON   = "application/json"
	Events = "text/event-stream"
)

// The revisions. From Stateless on, each request names its own under VersionKey.
const (
	WithSessions = "2025-11-25"
	Stateless    = "2026-07-28"

	MetaPrefix = "io.modelcontextprotocol/"
	VersionKey = MetaPrefix + "protocolVersion"
)

// A Value is JSON as it came.
type Value = jsontext.Value

// An Object is JSON whose members are kept as they came.
type Object map[string]jsontext.Value

// AsObject returns the members of v, or none if it is no object.
func AsObject(v jsontext.Value) (o Object) {
	if codec.Unmarshal(v, &o) != nil {
		return nil
	}
	return o
}

// String returns a member that is a string, or "".
func (o Object) String(name string) (s string) {
	_ = codec.Unmarshal(o[name], &s) // or else it is none
	return s
}

// Misspells reports whether o has a member that is one of names in all but letter case,
// which a lenient client would read as that one.
func (o Object) Misspells(names ...string) bool {
	for member := range o {
		if slices.ContainsFunc(names, func(name string) bool { return member != name && strings.EqualFold(member, name) }) {
			return true
		}
	}
	return false
}

// Encode returns v, which holds only what JSON can.
func Encode(v any) jsontext.Value {
	b, _ := codec.Marshal(v)
	return b
}

// A Message is a request, a notification or a response.
type Message struct {
	JSONRPC string         `json:"jsonrpc"`
	ID      jsontext.Value `json:"id,omitzero"`
	Method  string         `json:"method,omitzero"`
	Params  Object         `json:"params,omitzero"`
	Result  Object         `json:"result,omitzero"`
	Error   Object         `json:"error,omitzero"`
}

// Parse reads one message, and refuses any that could be taken for another.
func Parse(b []byte) (*Message, error) {
	m := new(Message)
	if codec.Unmarshal(b, m) != nil || m.JSONRPC != "2.0" {
		return nil, errors.New("it is not one JSON-RPC 2.0 message, with no member but jsonrpc, id, method, params, result and error")
	}
	hasID := m.ID.Kind() == '"' || m.ID.Kind() == '0'
	switch {
	case len(m.ID) > 256:
		return nil, errors.New("its id is over 256 bytes")
	case m.Method != "" && m.Result == nil && m.Error == nil && (hasID || m.ID == nil):
	case m.Method == "" && m.Params == nil && (m.Result != nil && m.Error == nil && hasID || m.Result == nil && m.Error != nil):
	default:
		return nil, errors.New("it is neither a request, a notification nor a response")
	}
	return m, nil
}

// NewRequest returns a request with an ID that nobody can guess.
func NewRequest(method string, params Object) *Message {
	return &Message{JSONRPC: "2.0", ID: Encode(ownPrefix + rand.Text()), Method: method, Params: params}
}

const ownPrefix = "behalf-"

// HasOwnID reports whether m's ID is of the form that [NewRequest] gives.
func (m *Message) HasOwnID() bool { return strings.HasPrefix(m.Key(), `"`+ownPrefix) }

// Key returns m's ID in one spelling.
func (m *Message) Key() string { return Key(m.ID) }

// Key returns an ID or a token in one spelling.
func Key(v jsontext.Value) string {
	v = v.Clone()
	_ = v.Canonicalize() // an absent one stays empty
	return string(v)
}

// IsRequest reports whether m awaits a response.
func (m *Message) IsRequest() bool { return m != nil && m.Method != "" && m.ID != nil }

// Answers reports whether m is the response to a request.
func (m *Message) Answers(request *Message) bool {
	return m.Method == "" && request.IsRequest() && m.Key() == request.Key()
}

// Meta returns a request's _meta.
func (m *Message) Meta() Object { return AsObject(m.Params["_meta"]) }

// IsStateless reports whether m is a request of a revision without sessions.
func (m *Message) IsStateless() bool { return m != nil && m.Meta().String(VersionKey) >= Stateless }

// Name returns what the header Mcp-Name must say of m.
func (m *Message) Name() string {
	switch {
	case m.Method == CallTool || m.Method == GetPrompt:
		return m.Params.String("name")
	case m.Method == ReadResource:
		return m.Params.String("uri")
	case strings.HasPrefix(m.Method, "tasks/"):
		return m.Params.String("taskId")
	}
	return ""
}

// Bytes returns m on one line.
func (m *Message) Bytes() []byte { return Encode(m) }

// The rules of a [problem.Problem] for which JSON-RPC has an error code of its own.
const (
	RuleInvalid  = "invalid_message"
	RuleMethod   = "unknown_method"
	RuleMismatch = "header_mismatch"
)

// Denied is the code of every other refusal. It is outside the range that JSON-RPC reserves.
const Denied = -31403

// Refusal returns the answer that says p to a message, which may be nil. For a call of a
// tool it is a result, because clients show those to the model, and errors to the person.
func Refusal(to *Message, p *problem.Problem) *Message {
	words := fmt.Sprintf("behalf: %s: %s. Hint: %s.", p.Code, strings.TrimSuffix(p.Detail, "."), strings.TrimSuffix(p.Hint, "."))
	if p.Entry != nil {
		words += fmt.Sprintf(" (Log entry %d.)", *p.Entry)
	}
	m := &Message{JSONRPC: "2.0", ID: jsontext.Value("null")}
	if to.IsRequest() {
		m.ID = to.ID
	}
	code, isProtocol := map[string]int{RuleInvalid: -32600, RuleMethod: -32601, RuleMismatch: -32020}[p.Rule]
	if isProtocol = isProtocol && p.Code == problem.BadRequest; !isProtocol {
		code = Denied
	}
	if isProtocol || !to.IsRequest() || to.Method != CallTool {
		m.Error = Object{"code": Encode(code), "message": Encode(words), "data": Encode(p)}
		return m
	}
	m.Result = Object{"isError": Encode(true), "content": Encode([]map[string]string{{"type": "text", "text": words}}), "_meta": Encode(map[string]any{"behalf/problem": p})}
	if to.IsStateless() {
		m.Result["resultType"] = Encode("complete")
	}
	return m
}
