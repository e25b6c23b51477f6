// Package protocol reads what an agent sends into the one form that is decided.
//
// Its rule is that what the policy judges is what the tool gets. Where servers
// are known to read the same bytes in different ways, it refuses them; it never
// tidies them, because the tidy form is not what the agent meant.
//
// Start at [Request], which is that form, and then read [NewHTTP] and [HTTP.Read] in http.go. Read chooses
// by the kind of tool: path.go finds the route of a plain request, mcp.go reads an MCP message, and aws.go
// a call to AWS. body.go streams the body, args.go reads the arguments that rules ask for, and override.go,
// screen.go and mask.go search for method overrides and secrets. [Recorded] reads a request back from the
// log. The formats themselves are in wire/mcp, wire/aws and wire/schema.
package protocol

import (
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Request is one thing that an agent asks to do.
type Request struct {
	// Tool is the tool as the request's host and route have it.
	Tool     *policy.Tool
	Host     string
	Action   string
	Resource string
	Method   string
	// Also is what else the request does.
	Also []scope.Part
	Args policy.ArgsFunc
	// Validate, if set, holds the request to what its tool declares. Validate may wait for the body.
	Validate func() *problem.Problem
	// Housekeeping needs some scope on the tool, and nothing more.
	Housekeeping bool
	// Trace is the W3C traceparent that the request came with, or empty.
	Trace string
	// Note is for the entry of a request that the agent did not send.
	Note string

	// Enforced is set if the gateway is not in the request's path.
	Enforced *Enforced
	// Refusal is why the request could not be read. Such a request is still decided, so that
	// it is recorded, and the fields above hold what could be made out.
	Refusal *problem.Problem
}

// Enforced says which enforcer asks about a request, and under which lease the request came.
type Enforced struct {
	Enforcer, Lease string
	Policy          string // the version that the lease names
	Unseen          bool   // the enforcer has kept the body
}

// A Reader reads one request under a policy. Read is called again when the policy
// changes, even while the request is being forwarded.
type Reader interface {
	Read(*policy.Policy) *Request
	// BodyHash returns the hash of the body if all of the body is known, or else "".
	BodyHash() string
	// Presents reports whether a token is where credentials go: in a header or the query.
	Presents(token string) bool
	// Content returns all of the request that a person must see to approve it,
	// beyond what Read returns.
	Content() (api.Content, *problem.Problem)
}

func bad(format string, a ...any) *problem.Problem {
	return problem.New(problem.BadRequest, format, a...)
}
