package authority

import (
	"cmp"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/quota"
)

// This file divides what a node can hold among agents, so that a noisy one cannot starve another.

// Capacity is how much a node takes on at once. A field that is zero has its default.
type Capacity struct {
	Channels int // 65,536
	Streams  int // 131,072
	Requests int // 65,536
	// BodyBytes is for the bodies that are read whole, and CallBytes for sidecars' control calls.
	BodyBytes int // 1 GiB
	CallBytes int // 512 MiB
	// Processes are those of local tools.
	Processes int // 256
	// Parts says that one agent may use one part in this many of each of those.
	Parts int // 8
	// Turns is how many places in the log's queue one agent may have.
	Turns int // 128
	// Approvals counts those of the whole server, since every node keeps them all.
	Approvals int // 4,096
}

type pools struct {
	channels, streams, requests, bodies, calls, processes *quota.Pool
	turns, approvals                                      int
}

func newPools(c Capacity) pools {
	parts := cmp.Or(c.Parts, 8)
	return pools{
		channels:  quota.NewPool("channels", cmp.Or(c.Channels, 1<<16), parts),
		streams:   quota.NewPool("open connections", cmp.Or(c.Streams, 1<<17), parts),
		requests:  quota.NewPool("open requests", cmp.Or(c.Requests, 1<<16), parts),
		bodies:    quota.NewPool("bytes of request bodies in memory", cmp.Or(c.BodyBytes, 1<<30), parts),
		calls:     quota.NewPool("bytes of control calls in memory", cmp.Or(c.CallBytes, 512<<20), parts),
		processes: quota.NewPool("local tools running", cmp.Or(c.Processes, 256), parts),
		turns:     cmp.Or(c.Turns, 128), approvals: cmp.Or(c.Approvals, 4096),
	}
}

// Shares are what an agent, with all its runs and sub-agents, has of a node.
type Shares struct {
	Streams, Requests, Bodies, Calls, Processes *quota.Share

	channels *quota.Share
	lane     *lane
}

// Shares returns those that the session draws on.
func (s *Session) Shares() *Shares { return s.shares }

// sharesLocked needs sessionsMu. An agent's shares outlast its channels, or it could get new ones by hanging up.
func (a *Authority) sharesLocked(identifier string) *Shares {
	if p := &a.pools; a.shares[identifier] == nil {
		a.shares[identifier] = &Shares{Streams: p.streams.Share(), Requests: p.requests.Share(), Bodies: p.bodies.Share(), Calls: p.calls.Share(),
			Processes: p.processes.Share(), channels: p.channels.Share(), lane: newLane(a.ledger, p.turns)}
	}
	return a.shares[identifier]
}

// sponsor returns the identifier of the agent whose shares a uses: its own, or for a sub-agent that
// of the nearest above it that a person enrolled. Sub-agents whose grants are unknown share the empty one, and a partner's agents one for all.
func (a *agent) sponsor() string {
	switch {
	case a == nil:
		return ""
	case a.partner != "":
		return "@" + a.partner
	case !a.ephemeral():
		return a.identifier
	}
	for _, g := range a.grants {
		for ; g != nil; g = g.parent {
			if !g.agent.ephemeral() {
				return g.agent.identifier
			}
		}
	}
	return ""
}

// Vacancy returns why this node should take no new channel, or nil.
func (a *Authority) Vacancy() error {
	if full := a.pools.channels.Full(); full != nil {
		return full
	}
	return a.Current()
}

// tooManyApprovals is no part of the state's rules, so that a log verifies whatever its server's limit was.
func (a *Authority) tooManyApprovals() *problem.Problem {
	if len(a.state.approvals) < a.pools.approvals {
		return nil
	}
	return problem.New(problem.RateLimited, "the server is at its limit of %d requests waiting for approval", a.pools.approvals).
		Try("wait for people to answer some, or for them to time out").After(time.Minute)
}

// InUse returns how much of each limited thing is taken.
func (a *Authority) InUse() map[string]int64 {
	p := &a.pools
	use := map[string]int64{"channels": p.channels.Used(), "streams": p.streams.Used(), "requests": p.requests.Used(),
		"body_bytes": p.bodies.Used(), "call_bytes": p.calls.Used(), "processes": p.processes.Used()}
	a.mu.RLock()
	use["approvals"] = int64(len(a.state.approvals))
	a.mu.RUnlock()
	a.sessionsMu.Lock()
	defer a.sessionsMu.Unlock()
	var turns, waiting int64
	for _, s := range a.shares {
		turns, waiting = turns+int64(len(s.lane.places)), waiting+s.lane.waiting.Load()
	}
	use["turns"], use["awaiting_turn"] = turns, waiting
	return use
}
