package authority

import (
	"context"
	"encoding/hex"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/ockam"
)

// This file keeps the table of the sessions that this node has.

const (
	// maxChannels is the most channels that one agent may have.
	maxChannels = 1024
	// maxUnadmitted is the most of those channels that may never have been admitted.
	maxUnadmitted = 32
)

var (
	errNotEnrolled = errors.New("the identity is not enrolled")
	errTooMany     = errors.New("the agent has too many channels")
)

type sessionTable struct {
	mu      sync.Mutex
	byRun   map[string]*Session
	byAgent map[string][]*Session // by identifier
	// standIns has a session for each run on another node that has been called from this node.
	standIns map[string]*Session
	shares   map[string]*Shares // by sponsor

	// lastSeen says when runs lost their channels, within the grace period. The log does not say that of a run
	// which came back and was refused.
	lastSeen map[string]time.Time
	outage   time.Time // when this node last could not admit anyone
}

func newSessionTable() *sessionTable {
	return &sessionTable{
		byRun:    map[string]*Session{},
		byAgent:  map[string][]*Session{},
		standIns: map[string]*Session{},
		shares:   map[string]*Shares{},
		lastSeen: map[string]time.Time{},
	}
}

// affectedBy returns the sessions, and the stand-ins, of the runs that some changes name.
func (t *sessionTable) affectedBy(changes state.Changes) (affected []*Session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if changes.AllRuns {
		return slices.AppendSeq(slices.Collect(maps.Values(t.byRun)), maps.Values(t.standIns))
	}
	for _, run := range changes.Runs {
		for _, s := range []*Session{t.byRun[run], t.standIns[run]} {
			if s != nil {
				affected = append(affected, s)
			}
		}
	}
	return affected
}

// noteOutage has grace periods count from now, since no run could have come back before.
func (t *sessionTable) noteOutage(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.outage = now
}

func (a *Authority) isEnrolled(id ockam.Identifier) (enrolled bool) {
	a.view(func(st *state.State) { enrolled = st.Agent(id.String()) != nil })
	return enrolled
}

// Enrolled returns an error unless an identity is an agent's.
func (a *Authority) Enrolled(ctx context.Context, id ockam.Identifier) error {
	// Another node may just have enrolled the agent.
	if a.isEnrolled(id) || a.Sync(ctx) == nil && a.isEnrolled(id) {
		return nil
	}
	return errNotEnrolled
}

// Attach starts a session, for an agent that is [Authority.Enrolled].
// The caller must Detach the session when the channel closes.
func (a *Authority) Attach(ch Channel) (*Session, error) {
	handshake := ch.HandshakeHash()
	c := &state.Caller{
		Identifier: ch.Peer().Identifier().String(),
		Run:        grant.RunID(ch.PeerKey()),
		Channel:    hex.EncodeToString(handshake[:]),
	}
	var agent *state.Agent
	var sponsor string
	a.view(func(st *state.State) {
		agent, sponsor = st.Agent(c.Identifier), st.Sponsor(c.Identifier)
	})
	if agent == nil {
		return nil, errNotEnrolled
	}
	c.Agent = agent.Name()
	s := &Session{
		authority:     a,
		channel:       ch,
		attached:      a.now(),
		permits:       map[*Permit]struct{}{},
		activationKey: newNonce(a.now()),
	}
	s.caller.Store(c)

	t := a.sessions
	t.mu.Lock()
	defer t.mu.Unlock()
	if hasTooMany(t.byAgent[c.Identifier]) {
		return nil, errTooMany
	}
	s.shares = a.sharesLocked(sponsor)
	if refusal := s.shares.channels.Take(1); refusal != nil {
		return nil, refusal
	}
	s.ctx, s.detach = context.WithCancel(context.Background())
	if old := t.byRun[c.Run]; old != nil {
		// The sidecar has given up on the old channel, and nothing would review that channel's requests from now on.
		old.cut(runMoved())
		old.channel.Hangup()
	}
	t.byRun[c.Run] = s
	t.byAgent[c.Identifier] = append(t.byAgent[c.Identifier], s)
	return s, nil
}

func hasTooMany(sessions []*Session) bool {
	unadmitted := 0
	for _, s := range sessions {
		if !s.everAdmitted.Load() {
			unadmitted++
		}
	}
	return len(sessions) >= maxChannels || unadmitted >= maxUnadmitted
}

// Detach ends the session. Its run lapses, and ends unless the run returns in time.
func (s *Session) Detach() {
	s.authority.sessions.remove(s, s.authority.now())
	s.cut(channelLost())
	s.detach()
	s.shares.channels.Give(1)
}

func (t *sessionTable) remove(s *Session, now time.Time) {
	c := s.caller.Load()
	t.mu.Lock()
	defer t.mu.Unlock()
	isThis := func(other *Session) bool { return other == s }
	t.byAgent[c.Identifier] = slices.DeleteFunc(t.byAgent[c.Identifier], isThis)
	if len(t.byAgent[c.Identifier]) == 0 {
		delete(t.byAgent, c.Identifier)
	}
	if t.byRun[c.Run] != s {
		return
	}
	delete(t.byRun, c.Run)
	if c.Grant != "" {
		t.lastSeen[c.Run] = now
	}
}

func channelLost() *problem.Problem {
	return state.Inadmissible("the run has lapsed: %s", state.ChannelLost)
}

func runMoved() *problem.Problem { return state.Inadmissible("the run has moved to a new channel") }
