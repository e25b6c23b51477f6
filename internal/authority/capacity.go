package authority

import (
	"cmp"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/quota"
)

// This file divides what a node can hold among agents, so that a noisy agent cannot starve another.

// Capacity is how much a node takes on at once. A field that is zero has its default.
type Capacity struct {
	Channels int // 65,536
	Streams  int // 131,072
	Requests int // 65,536
	// BodyBytes is for the bodies that are read whole, and CallBytes for sidecars' control calls.
	BodyBytes int // 1 GiB
	CallBytes int // 512 MiB
	// Processes counts the processes of local tools.
	Processes int // 256
	// Parts says that one agent may use one part in this many of each of the amounts above.
	Parts int // 8
	// Turns is how many places in the log's queue one agent may have.
	Turns int // 128
	// Approvals counts the open approvals of the whole server, since every node keeps them all.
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
		turns:     cmp.Or(c.Turns, 128),
		approvals: cmp.Or(c.Approvals, 4096),
	}
}

// Shares are what an agent, with all its runs and sub-agents, has of a node.
type Shares struct {
	Streams, Requests, Bodies, Calls, Processes *quota.Share

	channels *quota.Share
	lane     *lane
}

// Shares returns the shares that the session draws on.
func (s *Session) Shares() *Shares { return s.shares }

// sharesLocked returns the shares of a sponsor. The caller holds the session table's lock.
// An agent's shares outlast its channels, or the agent could get new shares by hanging up.
func (a *Authority) sharesLocked(sponsor string) *Shares {
	if shares := a.sessions.shares[sponsor]; shares != nil {
		return shares
	}
	p := &a.pools
	shares := &Shares{
		Streams:   p.streams.Share(),
		Requests:  p.requests.Share(),
		Bodies:    p.bodies.Share(),
		Calls:     p.calls.Share(),
		Processes: p.processes.Share(),
		channels:  p.channels.Share(),
		lane:      newLane(a.ledger, p.turns),
	}
	a.sessions.shares[sponsor] = shares
	return shares
}

// CheckCapacity returns why this node should take no new channel, or nil.
func (a *Authority) CheckCapacity() error {
	if full := a.pools.channels.Full(); full != nil {
		return full
	}
	return a.CheckFresh()
}

// InUse returns how much of each limited thing is taken.
func (a *Authority) InUse() map[string]int64 {
	p := &a.pools
	use := map[string]int64{
		"channels":      p.channels.Used(),
		"streams":       p.streams.Used(),
		"requests":      p.requests.Used(),
		"body_bytes":    p.bodies.Used(),
		"call_bytes":    p.calls.Used(),
		"processes":     p.processes.Used(),
		"turns":         0,
		"awaiting_turn": 0,
	}
	a.view(func(st *state.State) { use["approvals"] = int64(st.KeptApprovals()) })
	a.sessions.mu.Lock()
	defer a.sessions.mu.Unlock()
	for _, shares := range a.sessions.shares {
		use["turns"] += int64(len(shares.lane.places))
		use["awaiting_turn"] += shares.lane.waiting.Load()
	}
	return use
}
