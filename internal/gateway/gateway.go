// Package gateway is the request path: it reads an agent's request, has it decided
// and recorded, adds the real credential, and passes the reply back without it.
package gateway

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/vault"
)

// A Gateway forwards the requests that the authority allows.
type Gateway struct {
	vault   *vault.Vault
	network Network
	decided func(code string)
	buffers sync.Pool

	mu        sync.Mutex
	policy    string // the version that upstreams belong to
	upstreams map[*policy.Tool]*upstream
}

// New returns a Gateway that takes its credentials from v, and tells decided of
// each denial's code, or "allowed".
func New(v *vault.Vault, network Network, decided func(code string)) *Gateway {
	return &Gateway{vault: v, network: network.orSystem(), decided: decided, upstreams: map[*policy.Tool]*upstream{},
		buffers: sync.Pool{New: func() any { return new([32 << 10]byte) }}}
}

// Close closes the idle connections to tools.
func (g *Gateway) Close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, u := range g.upstreams {
		u.closeIdle()
	}
}

// Serve handles one request of a run. It came over conn: through a tunnel to target, or
// straight to the proxy if target is empty.
func (g *Gateway) Serve(w http.ResponseWriter, r *http.Request, session *authority.Session, conn io.Closer, target string) {
	busy := session.Enter()
	defer session.Leave()
	in := protocol.NewHTTP(w, r, target, busy)
	permit, denial := session.Decide(r.Context(), in)
	if denial != nil {
		g.decided(string(denial.Code))
		if r.Method == http.MethodConnect {
			w.Header().Set("Connection", "close") // the sidecar now only pipes this one
		}
		denial.Write(w)
		return
	}
	g.decided("allowed")
	x := &exchange{gateway: g, w: w, r: r, in: in, permit: permit, conn: conn}
	err := x.forward()
	if !x.hijacked {
		x.outcome.Sent, x.outcome.Body = in.Body.Finish()
	}
	if err == nil {
		permit.Finish(x.outcome)
		return
	}

	why := x.explain(err)
	x.outcome.Failure = why.Detail
	permit.Finish(x.outcome)
	if x.hijacked {
		return
	}
	if x.replying {
		// Ending the reply properly would pass a part off as the whole.
		panic(http.ErrAbortHandler)
	}
	clear(w.Header())
	x.closeIfUnread()
	why.At(permit.Index()).Write(w)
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
