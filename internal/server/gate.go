package server

import (
	"math"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A gate bounds the connections that anyone can open. While the gate has room it asks nothing, since all
// connections may come from one balancer. When the gate is full it would rather shed a connection that is
// doing nothing than refuse a new connection, and it never lets one source keep out another.
type gate struct {
	limit int
	now   func() time.Time

	mu       sync.Mutex
	slots    []*slot // the oldest first
	bySource map[netip.Prefix]int
}

// A slot is a connection's place in a gate.
type slot struct {
	gate   *gate
	source netip.Prefix
	shed   func()
	// spared is the time, in Unix nanoseconds, until which the connection counts as doing something.
	spared atomic.Int64
}

func newGate(limit int, now func() time.Time) *gate {
	return &gate{limit: limit, now: now, bySource: map[netip.Prefix]int{}}
}

// sourceOf takes an IPv6 network as one source, because one machine commonly has the whole network.
func sourceOf(addr net.Addr) netip.Prefix {
	tcp, ok := addr.(*net.TCPAddr)
	if !ok {
		return netip.Prefix{}
	}
	ip := tcp.AddrPort().Addr().Unmap()
	source, _ := ip.Prefix(min(ip.BitLen(), 64)) // the length fits
	return source
}

// enter returns a slot that is spared for a time, or nil if no slot is to be had. shed must end the connection.
func (g *gate) enter(from net.Addr, spared time.Duration, shed func()) *slot {
	s := &slot{gate: g, source: sourceOf(from), shed: shed}
	s.spare(spared)
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.slots) >= g.limit {
		victim := g.victim(g.bySource[s.source])
		if victim == nil {
			return nil
		}
		g.remove(victim)
		go victim.shed() // closing TLS can block
	}
	g.slots = append(g.slots, s)
	g.bySource[s.source]++
	return s
}

// victim returns the slot to shed, or nil, for a newcomer whose source has own slots already.
func (g *gate) victim(own int) (oldest *slot) {
	most := 0
	for _, n := range g.bySource {
		most = max(most, n)
	}
	// A source that has more than its part pays, whatever it is doing.
	unfair := most > own+1
	now := g.now().UnixNano()
	for _, s := range g.slots {
		switch n := g.bySource[s.source]; {
		case n < own || unfair && n < most:
		case s.spared.Load() <= now:
			return s
		case unfair && oldest == nil:
			oldest = s
		}
	}
	return oldest
}

func (g *gate) remove(s *slot) {
	if i := slices.Index(g.slots, s); i >= 0 {
		g.slots = slices.Delete(g.slots, i, i+1)
		g.bySource[s.source]--
		if g.bySource[s.source] == 0 {
			delete(g.bySource, s.source)
		}
	}
}

func (g *gate) used() int64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	return int64(len(g.slots))
}

func (s *slot) spare(d time.Duration) { s.spared.Store(s.gate.now().Add(d).UnixNano()) }

func (s *slot) spareForNow() { s.spared.Store(math.MaxInt64) }

// leave gives up the slot, unless the slot has been shed.
func (s *slot) leave() {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	s.gate.remove(s)
}
