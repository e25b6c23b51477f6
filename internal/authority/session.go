package authority

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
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

// A Session is the server's end of one run's channel. A session outlives its run's admission, so that a revoked
// agent's calls are still answered and recorded.
type Session struct {
	authority *Authority
	channel   Channel
	shares    *Shares
	attached  time.Time
	ctx       context.Context
	detach    context.CancelFunc
	// activationKey makes the secrets with which the run's TPM is challenged.
	activationKey []byte

	caller        atomic.Pointer[state.Caller]
	everAdmitted  atomic.Bool
	openRequests  atomic.Int64
	admittedUntil atomic.Int64 // see lapse

	// issuer has the keys that signed the run's receipt. Only updates use it.
	issuer *purposeKeys

	mu sync.Mutex
	// permits has the requests that the run is making or answering.
	permits map[*Permit]struct{}
	// changed is closed when something may have changed for the run's held requests.
	changed    chan struct{}
	closedIdle bool
	tally      api.Tally

	// credentialCtx ends when the credentials that were obtained for the run are void. Those were obtained under
	// credentialPolicy, which is nil once the context has ended.
	credentialCtx    context.Context
	voidCredentials  context.CancelFunc
	credentialPolicy *policy.Version

	// The open challenge: its nonce, and the kinds of evidence that it asked for.
	nonce []byte
	asked []attest.Kind
	// lastRefusal tells the refusal that was last recorded.
	lastRefusal string
	// recorded has the hash of each file of the last evidence in the log.
	recorded map[string]string
	// The run's latest credential and receipt.
	credential, receipt []byte
}

// maxOpenRequests is the most requests that one run may have open.
const maxOpenRequests = 256

// Enter counts a request as open until Leave, and returns a refusal if that makes too many.
func (s *Session) Enter() *problem.Problem {
	if s.openRequests.Add(1) > maxOpenRequests {
		return problem.New(problem.RateLimited, "a run may have %d requests open at once", maxOpenRequests).
			Try("wait for one to finish").After(time.Second)
	}
	return nil
}

// Leave undoes Enter.
func (s *Session) Leave() { s.openRequests.Add(-1) }

// HandshakeHash returns the handshake hash of the session's channel.
func (s *Session) HandshakeHash() [32]byte { return s.channel.HandshakeHash() }

// Context ends with Detach.
func (s *Session) Context() context.Context { return s.ctx }

// Run returns the ID of the session's run.
func (s *Session) Run() string { return s.caller.Load().Run }

// Name tells the session from every other, past and present.
func (s *Session) Name() string { return s.caller.Load().Channel[:32] }

// Policy returns the active version.
func (s *Session) Policy() *policy.Version { return s.authority.Policy() }

// update is [Authority.update] in the lane of the session's agent.
func (s *Session) update(ctx context.Context, change func(*state.State, *entry.Batch) error) error {
	return s.authority.update(ctx, s.shares.lane, change)
}

// Covers reports whether the run's chain and some class hold a request.
// It allows nothing: it is for showing an agent only what the agent could ask for.
func (s *Session) Covers(tool, action, resource string) (covered bool) {
	a := s.authority
	a.view(func(st *state.State) { covered = st.Covers(s.caller.Load(), tool, action, resource, a.now()) })
	return covered
}

// trackPermit has the session cut a request that its run is making or answering, once the run is no longer admitted.
func (s *Session) trackPermit(p *Permit) {
	t := s.authority.sessions
	run := s.Run()
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byRun[run] != s && t.standIns[run] != s {
		p.cancel(channelLost())
		p.credentialCtx = p.ctx
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.permits[p] = struct{}{}
	if p.session != s { // the run only answers the request
		return
	}
	if s.credentialPolicy != p.assessment.Policy {
		s.voidCredentialsLocked()
		s.credentialPolicy = p.assessment.Policy
		s.credentialCtx, s.voidCredentials = context.WithCancel(context.Background())
	}
	p.credentialCtx = s.credentialCtx
}

func (s *Session) dropPermit(p *Permit) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.permits, p)
}

// voidCredentialsLocked ends whatever credentials were obtained for the run.
func (s *Session) voidCredentialsLocked() {
	if s.credentialPolicy != nil {
		s.credentialPolicy = nil
		s.voidCredentials()
	}
}

// cut cancels the requests that the session's run is making or answering.
func (s *Session) cut(why *problem.Problem) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.permits {
		if p.session == s {
			p.cancel(why)
		} else {
			p.cancel(state.NotServed(p.Tool)) // the real cause is between the callee and its person
		}
	}
	s.voidCredentialsLocked()
	s.wakeLocked()
}

// nextChange returns a channel that is closed at the next change for the session.
func (s *Session) nextChange() <-chan struct{} {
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

// End ends the run, and with the run any grant that was signed for it alone.
func (s *Session) End(ctx context.Context) (api.Tally, error) {
	defer s.authority.ledger.Urge()
	return s.takeTally(), s.update(ctx, func(st *state.State, b *entry.Batch) error {
		s.weigh(st, b)
		st.EndRun(b, s.caller.Load())
		return nil
	})
}
