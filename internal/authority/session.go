package authority

import (
	"context"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/aws"
	"github.com/behalf-iam/behalf/ockam"
)

// A Channel is an open, authenticated channel to a sidecar. None of its methods
// may block.
type Channel interface {
	Peer() *ockam.History
	PeerKey() []byte
	HandshakeHash() [32]byte
	// Address returns the IP address from which it comes, or "".
	Address() string

	// Nudge asks the sidecar to apply for admission, after a delay.
	Nudge(after time.Duration)
	// Held tells the sidecar of an approval that its agent is waiting for.
	Held(id string)
	// Dial opens a connection to the agent's own server. It may block.
	Dial() (net.Conn, error)
	// CloseIdle closes the agent's connections that have no request open.
	CloseIdle()
	// Hangup closes the channel.
	Hangup()
}

// A Session is the server's end of one run's channel. It outlives the run's
// standing, so that a revoked agent's calls are still answered and recorded.
type Session struct {
	authority   *Authority
	channel     Channel
	shares      *Shares
	attached    time.Time
	ctx         context.Context
	detach      context.CancelFunc
	caller      atomic.Pointer[caller]
	admitted    atomic.Bool // ever
	open        atomic.Int64
	standsUntil atomic.Int64 // see lost
	// activationKey makes the secrets with which its TPM is challenged.
	activationKey []byte
	// issuer signed its receipt. Only the sequencer uses it.
	issuer *purposeKeys

	mu      sync.Mutex
	permits map[*Permit]struct{}
	// tenure is that of its permits under tenurePolicy, which is nil once it has ended.
	tenure       context.Context
	endTenure    context.CancelFunc
	tenurePolicy *policy.Version
	nonce        []byte
	asked        []attest.Kind
	refusal      string // the last one that was recorded
	closedIdle   bool
	recorded     map[string]string // the hash of each file of the last evidence in the log
	// changed is closed when something may have changed for its held requests.
	changed             chan struct{}
	credential, receipt []byte // the latest
	tally               api.Tally
}

const (
	// maxChannels is the most channels that one agent may have, and maxUnadmitted
	// the most of those that have never been admitted.
	maxChannels   = 1024
	maxUnadmitted = 32
	// maxOpenRequests is the most requests that one run may have open.
	maxOpenRequests = 256
)

var (
	errNotEnrolled = errors.New("the identity is not enrolled")
	errTooMany     = errors.New("the agent has too many channels")
)

// Enter counts a request as open until Leave, and returns a refusal if that makes too many.
func (s *Session) Enter() *problem.Problem {
	if s.open.Add(1) > maxOpenRequests {
		return problem.New(problem.RateLimited, "a run may have %d requests open at once", maxOpenRequests).Try("wait for one to finish").After(time.Second)
	}
	return nil
}

// HandshakeHash returns that of the session's channel.
func (s *Session) HandshakeHash() [32]byte { return s.channel.HandshakeHash() }

// Leave undoes Enter.
func (s *Session) Leave() { s.open.Add(-1) }

func (a *Authority) agentWith(id ockam.Identifier) *agent {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.state.byIdentifier[id.String()]
}

// Enrolled returns an error unless an identity is that of an agent.
func (a *Authority) Enrolled(ctx context.Context, id ockam.Identifier) error {
	if a.agentWith(id) == nil && (a.Sync(ctx) != nil || a.agentWith(id) == nil) { // another node may just have enrolled it
		return errNotEnrolled
	}
	return nil
}

// Attach starts a session, for an agent that is [Authority.Enrolled]. The caller must Detach it when the channel closes.
func (a *Authority) Attach(ch Channel) (*Session, error) {
	ag := a.agentWith(ch.Peer().Identifier())
	if ag == nil {
		return nil, errNotEnrolled
	}
	hash := ch.HandshakeHash()
	c := &caller{agent: ag.name, identifier: ag.identifier, run: grant.RunID(ch.PeerKey()), channel: hex.EncodeToString(hash[:])}
	s := &Session{authority: a, channel: ch, attached: a.now(), permits: map[*Permit]struct{}{}, activationKey: newNonce(a.now())}
	s.caller.Store(c)
	a.mu.RLock()
	sponsor := ag.sponsor()
	a.mu.RUnlock()

	a.sessionsMu.Lock()
	defer a.sessionsMu.Unlock()
	own, unadmitted := a.byAgent[ag.identifier], 0
	for _, other := range own {
		if !other.admitted.Load() {
			unadmitted++
		}
	}
	if len(own) >= maxChannels || unadmitted >= maxUnadmitted {
		return nil, errTooMany
	}
	s.shares = a.sharesLocked(sponsor)
	if refusal := s.shares.channels.Take(1); refusal != nil {
		return nil, refusal
	}
	a.byAgent[ag.identifier] = append(own, s)
	s.ctx, s.detach = context.WithCancel(context.Background())
	if old := a.sessions[c.run]; old != nil {
		// The sidecar has given up on it. Nothing would review its requests from now on.
		old.cut(inadmissible("the run has moved to a new channel"))
		old.channel.Hangup()
	}
	a.sessions[c.run] = s
	return s, nil
}

// Detach ends the session. Its run lapses, and ends unless it returns in time.
func (s *Session) Detach() {
	a, c := s.authority, s.caller.Load()
	a.sessionsMu.Lock()
	a.byAgent[c.identifier] = slices.DeleteFunc(a.byAgent[c.identifier], func(other *Session) bool { return other == s })
	if len(a.byAgent[c.identifier]) == 0 {
		delete(a.byAgent, c.identifier)
	}
	if a.sessions[c.run] == s {
		delete(a.sessions, c.run)
		if c.grant != "" {
			a.lastSeen[c.run] = a.now()
		}
	}
	a.sessionsMu.Unlock()
	s.cut(inadmissible("the run has lapsed: %s", channelLost))
	s.detach()
	s.shares.channels.Give(1)
}

// Context ends with Detach.
func (s *Session) Context() context.Context { return s.ctx }

// Run returns the ID of the session's run.
func (s *Session) Run() string { return s.caller.Load().run }

// Policy returns the active version.
func (s *Session) Policy() *policy.Version { return s.authority.Policy() }

func (s *Session) hold(p *Permit) {
	a, id := s.authority, s.caller.Load().run
	a.sessionsMu.Lock()
	defer a.sessionsMu.Unlock()
	if a.sessions[id] != s && a.elsewhere[id] != s {
		p.cancel(inadmissible("the run has lapsed: %s", channelLost))
		p.tenure = p.ctx
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.permits[p] = struct{}{}; p.session != s {
		return
	}
	if s.tenurePolicy != p.assessment.policy {
		s.voidLocked()
		s.tenurePolicy = p.assessment.policy
		s.tenure, s.endTenure = context.WithCancel(context.Background())
	}
	p.tenure = s.tenure
}

// voidLocked ends whatever was obtained for the run.
func (s *Session) voidLocked() {
	if s.tenurePolicy != nil {
		s.tenurePolicy = nil
		s.endTenure()
	}
}

func (s *Session) drop(p *Permit) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.permits, p)
}

// cut cancels the requests that the session's run is making or answering.
func (s *Session) cut(why *problem.Problem) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.permits {
		if p.session == s {
			p.cancel(why)
		} else {
			p.cancel(notServed(p.Tool)) // why is between the callee and its person
		}
	}
	s.voidLocked()
	s.wakeLocked()
}

// watch returns a channel that is closed at the next change for the session.
func (s *Session) watch() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

func (s *Session) wakeLocked() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// review holds the session's open requests to a changed state. If the policy, an
// assurance or a risk has changed, reconsider has the rules asked again.
func (s *Session) review(st *state, now time.Time, reconsider bool) {
	s.standsUntil.Store(0)
	c := s.caller.Load()
	if c.grant == "" {
		return
	}
	_, why := st.standing(c, now)
	if why != nil {
		s.cut(why)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wakeLocked(); s.tenurePolicy != st.policy {
		s.voidLocked()
	}
	switch g := st.grants[c.grant]; {
	case why == nil && reconsider:
		for p := range s.permits {
			go p.reconsider()
		}
		if g.agent.found.basis != basisNone || len(st.platformsOf(g.agent)) > 0 {
			s.channel.Nudge(rand.N(st.policy.Matrix.RecheckEvery / 16)) // to show its evidence again
		}
	case why == nil || s.closedIdle:
	case g != nil && g.over() != nil:
		s.closedIdle = true
		s.channel.CloseIdle()
		// It can only learn that it is refused. Were a thousand to ask at once, they
		// would hold up the cutting of their streams.
		s.channel.Nudge(time.Second/2 + rand.N(time.Second))
	default:
		s.channel.Nudge(0)
	}
}

// count adds a decision to the tally. e is nil if the request never had its turn.
func (s *Session) count(e *entry.Entry, denial *problem.Problem) {
	var kind api.CallKind
	if denial != nil {
		kind.Code = denial.Code
	}
	code := kind.Code
	switch code {
	case problem.Unavailable, problem.NoClass, problem.Assurance, problem.NoRelation, problem.BadRequest:
		kind.Hint = hintOf(denial)
	case problem.UnknownTool:
		if e != nil && aws.IsHost(e.Host) {
			kind.Hint = text.Clip(denial.Hint, 300)
		}
	default:
	}
	if e != nil {
		kind.Tool, kind.Action = e.Tool, e.Action
		if code == problem.UnknownTool {
			kind.Host = e.Host
		}
		if code != "" {
			kind.Resource = text.Clip(e.Resource, 256)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tally.Add(kind, 1)
}

func hintOf(p *problem.Problem) string { return text.Clip(p.Detail+"; "+p.Hint, 400) }

// Failed adds to the tally that an allowed request got no answer from its tool. Many clients hide why.
func (p *Permit) Failed(why *problem.Problem) {
	p.session.mu.Lock()
	defer p.session.mu.Unlock()
	p.session.tally.Add(api.CallKind{Tool: p.entry.Tool, Action: p.entry.Action, Failed: true, Hint: hintOf(why)}, 1)
}

// Note adds to the tally something that the run's person should hear of.
func (s *Session) Note(n api.Note) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tally.Note(n)
}

func (s *Session) takeTally() (t api.Tally) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t, s.tally = s.tally, api.Tally{}
	return t
}

// End ends the run, and with it a grant that was signed for it alone.
func (s *Session) End(ctx context.Context) (api.Tally, error) {
	defer s.authority.ledger.Urge()
	return s.takeTally(), s.append(ctx, func(b *entry.Batch) error {
		c, st := s.caller.Load(), s.authority.state
		if g := st.grants[c.grant]; g != nil {
			_ = s.weigh(b) // it cannot fail
			g.endRun(b, c.run, "its command finished")
			g.endVisit(b, c.run)
		}
		return nil
	})
}

func (g *held) endRun(b *entry.Batch, run, reason string) {
	if g.runs[run] != nil {
		b.Add(g.entry(entry.RunEnded, run, reason))
	}
	if g.Run == run && g.over() == nil {
		b.Add(g.entry(entry.GrantEnded, "", "its run ended"))
	}
	for _, child := range g.children {
		if child.ParentRun == run && child.over() == nil {
			b.Add(child.entry(entry.GrantEnded, "", "the run that delegated it ended"))
		}
	}
}

func (g *held) entry(typ, run, detail string) *entry.Entry {
	return &entry.Entry{Type: typ, Agent: g.Agent, Identifier: g.agent.identifier, Person: g.person, Grant: g.ID(), Run: run, Depth: g.depth, Detail: detail}
}
