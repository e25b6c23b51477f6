package authority

import (
	"math/rand/v2"
	"net"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file finds the run that answers a call to an agent, on this node or on another.

// pickCallee returns one of the runs that answer for a tool, or nil. It prefers a run on this node.
func (a *Authority) pickCallee(st *state.State, tool *policy.Tool, now time.Time) *Session {
	a.sessions.mu.Lock()
	defer a.sessions.mu.Unlock()
	var here []*Session
	var remote []*state.Run
	for r := range st.RunsOf(tool.Agent) {
		admitted := r.Caller()
		if s := a.sessions.byRun[admitted.Run]; s != nil && st.Serves(s.caller.Load(), tool, now) {
			here = append(here, s)
		} else if _, elsewhere := st.Elsewhere(r, a.node); elsewhere && st.Serves(admitted, tool, now) {
			remote = append(remote, r)
		}
	}
	switch {
	case len(here) > 0:
		return here[rand.N(len(here))]
	case len(remote) > 0:
		r := remote[rand.N(len(remote))]
		address, _ := st.Elsewhere(r, a.node)
		return a.standInLocked(st, r, address)
	}
	return nil
}

// standInLocked returns a session for a run on the node at an address. The stand-in tracks this node's calls to that
// run, so that those are cut as any other calls are. The caller holds the session table's lock.
func (a *Authority) standInLocked(st *state.State, r *state.Run, address string) *Session {
	c := r.Caller()
	if s := a.sessions.standIns[c.Run]; s != nil {
		if s.caller.Load().Channel == c.Channel {
			return s
		}
		s.cut(runMoved())
	}
	c.Canary = a.canaryOf(r.Grant())
	dial := func() (net.Conn, error) { return a.config.DialRun(address, c.Run, c.Channel) }
	s := a.detachedLocked(st, c, relay{dial: dial})
	a.sessions.standIns[c.Run] = s
	return s
}

// detachedLocked returns a session that has no channel on this node. The caller holds the session table's lock.
func (a *Authority) detachedLocked(st *state.State, c *state.Caller, channel relay) *Session {
	s := &Session{
		authority: a,
		channel:   channel,
		shares:    a.sharesLocked(st.Sponsor(c.Identifier)),
		permits:   map[*Permit]struct{}{},
	}
	s.caller.Store(c)
	return s
}

// A relay is the channel of a stand-in. It tells the sidecar nothing, since the run's own node does that.
type relay struct {
	Channel
	dial func() (net.Conn, error)
}

// Dial connects to the run through the run's own node.
func (r relay) Dial() (net.Conn, error) { return r.dial() }

// Nudge does nothing.
func (relay) Nudge(time.Duration) {}

// Held does nothing.
func (relay) Held(string) {}

// CloseIdle does nothing.
func (relay) CloseIdle() {}

// DialRun is [Session.Dial] for another node, which has decided the calls.
func (a *Authority) DialRun(run, channel string) (net.Conn, error) {
	a.sessions.mu.Lock()
	s := a.sessions.byRun[run]
	a.sessions.mu.Unlock()
	if s == nil || s.caller.Load().Channel != channel {
		return nil, channelLost()
	}
	return s.Dial()
}

// Answering reports whether the run has calls open that came through this node.
func (s *Session) Answering() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.permits {
		if p.session != s {
			return true
		}
	}
	return false
}

// Dial opens a connection to the server of the session's agent.
func (s *Session) Dial() (net.Conn, error) { return s.channel.Dial() }
