// Package gateway is the request path: it reads an agent's request, has it decided
// and recorded, adds the real credential, and passes the reply back without it.
//
// Start at [Gateway.Serve], which every request of a run passes through. An allowed request is then forwarded
// by exchange.go, or by mcp.go if its tool is an MCP server. upstream.go and network.go hold the connections to
// tools. credential.go chooses the credential; oauth.go, federated.go and xaa.go obtain those that expire.
package gateway

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/hostname"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/server/toolcode"
)

// A Gateway forwards the requests that the authority allows.
type Gateway struct {
	vault   *vault.Vault
	network Network
	meter   Meter
	tracer  trace.Tracer
	home    home.Home
	code    *toolcode.Store
	buffers sync.Pool
	// processes counts the local tools that are running.
	processes atomic.Int64
	// unfinished counts the runs whose obtained tokens have not been given back yet.
	unfinished atomic.Int64

	mu            sync.Mutex
	policy        string // the version that upstreams and sources belong to
	sources       map[string]*federatedSource
	upstreams     map[*policy.Tool]*upstream
	conversations map[*authority.Session]map[string]*conversation
}

// Config is what a Gateway works with.
type Config struct {
	Vault   *vault.Vault
	Network Network
	Meter   Meter
	// Tracer is nil unless requests are traced.
	Tracer trace.Tracer
	// Home and Code are for local tools.
	Home home.Home
	Code *toolcode.Store
}

// New returns a Gateway.
func New(c Config) *Gateway {
	return &Gateway{
		vault:         c.Vault,
		network:       c.Network.orSystem(),
		meter:         c.Meter,
		tracer:        c.Tracer,
		home:          c.Home,
		code:          c.Code,
		buffers:       sync.Pool{New: func() any { return new(copyBuffer) }},
		upstreams:     map[*policy.Tool]*upstream{},
		conversations: map[*authority.Session]map[string]*conversation{},
	}
}

// A copyBuffer carries a reply's body from the tool to the agent, a piece at a time.
type copyBuffer = [32 << 10]byte

// Close waits for local tools and obtained tokens, which end with their runs' channels.
// It then closes the idle connections to tools.
func (g *Gateway) Close() {
	deadline := time.Now().Add(5 * time.Second)
	for (g.processes.Load() > 0 || g.unfinished.Load() > 0) && time.Now().Before(deadline) {
		time.Sleep(5 * time.Millisecond)
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	for _, u := range g.upstreams {
		u.closeIdle()
	}
}

// Serve handles one request of a run. The request came over conn: through a tunnel to target, or
// straight to the proxy if target is empty.
func (g *Gateway) Serve(
	w http.ResponseWriter, r *http.Request, session *authority.Session, conn io.Closer, target string,
) {
	g.serve(w, r, session, conn, protocol.Arrival{Target: target, Detector: session.Detector()})
}

func (g *Gateway) serve(
	w http.ResponseWriter, r *http.Request, session *authority.Session, conn io.Closer, arrival protocol.Arrival,
) {
	arrival.Refusal = session.Enter()
	defer session.Leave()
	arrival.Memory = session.Shares().Bodies

	// Read the request. A request that cannot be read is still decided, so that it is recorded.
	host, _ := hostname.Canonical(r.Host) // the reader refuses a host that is not valid
	tool := session.Policy().Tools.ForHost(host)
	masker := protocol.NewMasker(tool, arrival.Detector)
	r, unreadable := masker.Apply(r)
	arrival.Refusal = cmp.Or(arrival.Refusal, unreadable)
	x := &exchange{gateway: g, w: w, r: r, in: protocol.NewHTTP(w, r, arrival), conn: conn, masker: masker}
	defer x.in.Body.Release()

	// An MCP tool's requests are forwarded, refused and kept waiting in MCP's own way.
	ctx := r.Context()
	forward, refuse := x.forward, x.refuse
	var onHold func(approval string)
	var asMCP *mcpExchange
	if tool != nil && tool.Kind == policy.MCP && arrival.From == "" && r.Method != http.MethodConnect {
		asMCP = &mcpExchange{http: x, conversation: g.conversation(session, tool.Name), tool: tool}
		asMCP.prepare()
		var untrack func()
		ctx, untrack = asMCP.track()
		defer untrack()
		forward, refuse, onHold = asMCP.forward, asMCP.refuse, asMCP.keepAlive
	}

	// Have the request decided and recorded.
	defer x.endObserving()
	permit, denial := session.Decide(ctx, x.in, x.beginObserving(onHold))
	if asMCP != nil && asMCP.stopProgress != nil {
		asMCP.stopProgress()
	}
	x.permit = permit
	x.observeDecision(denial)
	if denial != nil {
		refuse(denial)
		return
	}

	// Forward the request, and record how it ended.
	var err error
	if preparedFor(permit.Tool, asMCP) {
		err = forward()
	} else {
		err = policyMoved()
	}
	if failure := x.finish(err); failure != nil {
		refuse(failure)
	}
}

// preparedFor reports whether a request was prepared for the tool that its permit names. The policy may
// have changed between the two steps. asMCP is nil if the request was prepared as plain HTTP.
func preparedFor(permitted *policy.Tool, asMCP *mcpExchange) bool {
	if asMCP == nil {
		return permitted.Kind != policy.MCP
	}
	return permitted.Kind == policy.MCP && permitted.Name == asMCP.tool.Name
}

// finish records the outcome of an allowed request, whose forwarding returned err.
// It returns the failure that the agent must be told of, or nil.
func (x *exchange) finish(err error) *problem.Problem {
	if !x.hijacked {
		x.outcome.Sent, x.outcome.Body = x.in.Body.Finish()
	}
	x.outcome.Masked = x.masker.Masked()
	if err == nil {
		x.permit.Finish(x.outcome)
		return nil
	}

	why := x.explain(err)
	x.observed.failure = why.Code
	x.outcome.Failure = why.Detail
	if x.outcome.Status == 0 && x.permit.Context().Err() == nil {
		x.permit.Failed(why)
	}
	x.permit.Finish(x.outcome)
	return why.At(x.permit.Index())
}

func policyMoved() *problem.Problem {
	return problem.New(problem.Unavailable, "a new policy has changed the tool").Try("send the request again")
}

// refuse tells the agent of a denial, or of the failure of a request that was allowed.
func (x *exchange) refuse(why *problem.Problem) {
	switch {
	case x.hijacked:
		return
	case x.replying:
		// Ending the reply properly would pass a part off as the whole.
		panic(http.ErrAbortHandler)
	case x.permit != nil:
		clear(x.w.Header())
		x.closeIfUnread()
	case x.r.Method == http.MethodConnect:
		x.w.Header().Set("Connection", "close") // the sidecar now only pipes this connection
	}
	why.Answer(x.w, x.r)
}

// explain turns the failure of an exchange into words that are safe to pass on.
func (x *exchange) explain(err error) *problem.Problem {
	cause := context.Cause(x.permit.Context())
	for _, err := range []error{cause, x.in.Body.Err(), err} {
		if p, ok := errors.AsType[*problem.Problem](err); ok {
			return p
		}
	}
	if cause != nil || errors.Is(err, errAgentGone) {
		return problem.New(problem.UpstreamFailed, "the agent hung up").Try("send the request again")
	}
	return upstreamProblem(x.permit.Tool.Name, err)
}
