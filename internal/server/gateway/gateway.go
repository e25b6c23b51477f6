// Package gateway is the request path: it reads an agent's request, has it decided
// and recorded, adds the real credential, and passes the reply back without it.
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
	// unfinished counts the runs for which something has been obtained, and not yet given back.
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
	return &Gateway{vault: c.Vault, network: c.Network.orSystem(), meter: c.Meter, tracer: c.Tracer, home: c.Home, code: c.Code,
		upstreams: map[*policy.Tool]*upstream{}, conversations: map[*authority.Session]map[string]*conversation{},
		buffers: sync.Pool{New: func() any { return new([32 << 10]byte) }}}
}

// Close waits for local tools and obtained tokens, which end with their runs' channels, and closes the idle connections to tools.
func (g *Gateway) Close() {
	for patience := time.Now().Add(5 * time.Second); (g.processes.Load() > 0 || g.unfinished.Load() > 0) && time.Now().Before(patience); {
		time.Sleep(5 * time.Millisecond)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, u := range g.upstreams {
		u.closeIdle()
	}
}

// Serve handles one request of a run. It came over conn: through a tunnel to target, or
// straight to the proxy if target is empty.
func (g *Gateway) Serve(w http.ResponseWriter, r *http.Request, session *authority.Session, conn io.Closer, target string) {
	g.serve(w, r, session, conn, protocol.Arrival{Target: target, Detector: session.Detector()})
}

func (g *Gateway) serve(w http.ResponseWriter, r *http.Request, session *authority.Session, conn io.Closer, arrival protocol.Arrival) {
	arrival.Refusal, arrival.Memory = session.Enter(), session.Shares().Bodies
	defer session.Leave()
	host, _ := hostname.Canonical(r.Host) // the reader refuses one that is not valid
	tool := session.Policy().Tools.ForHost(host)
	masker := protocol.NewMasker(tool, arrival.Detector)
	r, unreadable := masker.Apply(r)
	arrival.Refusal = cmp.Or(arrival.Refusal, unreadable)
	x := &exchange{gateway: g, w: w, r: r, in: protocol.NewHTTP(w, r, arrival), conn: conn, masker: masker}
	defer x.in.Body.Release()
	forward, refuse, onHold := x.forward, x.refuse, (func(string))(nil)
	var t *talk
	ctx := r.Context()
	if tool != nil && tool.Kind == policy.MCP && arrival.From == "" && r.Method != http.MethodConnect {
		t = &talk{exchange: x, conversation: g.conversation(session, tool.Name), tool: tool}
		t.prepare()
		var done func()
		ctx, done = t.track()
		defer done()
		forward, refuse, onHold = t.forward, t.refuse, t.held
	}
	defer x.end()
	permit, denial := session.Decide(ctx, x.in, x.begin(onHold))
	if t != nil && t.stopProgress != nil {
		t.stopProgress()
	}
	x.permit = permit
	if x.decided(denial); denial != nil {
		refuse(denial)
		return
	}
	var err error
	if (permit.Tool.Kind == policy.MCP) != (t != nil) || t != nil && permit.Tool.Name != t.tool.Name {
		err = policyMoved()
	} else {
		err = forward()
	}
	if !x.hijacked {
		x.outcome.Sent, x.outcome.Body = x.in.Body.Finish()
	}
	x.outcome.Masked = masker.Masked()
	if err == nil {
		permit.Finish(x.outcome)
		return
	}
	why := x.explain(err)
	x.observed.failure = why.Code
	if x.outcome.Failure = why.Detail; x.outcome.Status == 0 && permit.Context().Err() == nil {
		permit.Failed(why)
	}
	permit.Finish(x.outcome)
	refuse(why.At(permit.Index()))
}

func policyMoved() *problem.Problem {
	return problem.New(problem.Unavailable, "a new policy has changed the tool").Try("send the request again")
}

// refuse tells the agent of a denial, or of a failure after one was not denied.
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
		x.w.Header().Set("Connection", "close") // the sidecar now only pipes this one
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
