// Package run is the agent's side of a run: it keeps a channel to the server open
// and admitted, and opens streams on the channel. Nothing here is trusted to enforce anything.
//
// Start at [Run.Start] and [Run.Open] in run.go. link.go opens a channel, and admission.go applies for
// admission on it. delegate.go and nested.go hand authority to sub-agents, visit.go calls a partner's
// tools, and join.go enrols an agent with a ticket.
package run

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	mrand "math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/witness"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

const (
	minBackoff = 50 * time.Millisecond
	maxBackoff = 5 * time.Second
	// refusedRetry is the wait after a refusal. The server nudges when something
	// changes, so this is only a safety net.
	refusedRetry = 20 * time.Second
	// channelWait is how long a new connection waits for a channel to come back.
	channelWait = 2 * time.Second
)

// Config describes a run.
type Config struct {
	Identity *keys.Identity
	// Server is the history of the server's identity, as far as it is known.
	Server *ockam.History
	// Remember, if set, is told of a newer history of the server's identity.
	Remember func(*ockam.History)
	// Witness is the folder in which the server's last checkpoint is kept.
	Witness string
	// Declared is what the run says of itself for the log.
	Declared api.Labels
	// RequireServer, if set, is what the server must show evidence of, on each channel.
	RequireServer *attest.Policy
	// TestRoot is as in [attest.Verifier].
	TestRoot *x509.Certificate
	// Machine gives evidence when the policy asks for evidence.
	Machine measure.Machine
	// Workload, if set, measures the agent for each admission.
	Workload func() map[string]string
	// Warn, if set, is told of what a person should know, though the run goes on.
	Warn func(string)
	// Inbound, if set, takes the connections of other agents' calls.
	Inbound func(net.Conn)
	// Held, if set, is told of each approval that the agent, or an agent below it, waits for.
	Held func(agent, id string)
	// Dial connects to the server's channel address.
	Dial func(context.Context) (net.Conn, error)
	// Prefer, if set, names a tool, and has [Run.StartStanding] take the newest grant that has that tool.
	Prefer string
	// Isolated says that the agent can reach nothing but its sidecar.
	Isolated bool
	// Box says how that isolation differs from the usual.
	Box api.Box
	// MakePrivate, if set, is called before the first admission if the policy admits only
	// private runs and Box is not private. The run is private once MakePrivate has returned nil.
	MakePrivate func() error
	// Notice, if set, is told when the run stops being admitted, and with nil when
	// the run is admitted again.
	Notice func(*problem.Problem)
	Now    func() time.Time // the default is time.Now
}

// A Handle is the use of a run, whose keys may be in this process or in the sidecar
// of an agent higher up.
type Handle interface {
	Delegator
	// Admission returns what an admission of the run yielded.
	Admission() *api.Admission
	// Open starts a stream to the gateway, or to a partner's gateway if target is that partner's tool.
	// A Proxy stream has a target only if all its requests are for that host.
	Open(ctx context.Context, kind channel.Kind, target string) (net.Conn, *problem.Problem)
	// Proof returns what proves the run's authority now.
	Proof(context.Context) (*api.Proof, error)
	// ServeDelegation lets the process at the other end of conn delegate from the
	// run, and do nothing else with the run.
	ServeDelegation(ctx context.Context, conn net.Conn)
	// End ends the run, and returns the count of its calls. If End fails, the server
	// ends the run by itself after its grace period.
	End(context.Context) (api.Tally, error)
}

// A Run is one agent working under one grant.
type Run struct {
	config Config
	key    *channelKey
	grant  string
	// home is set if this run is a visit to a partner. It is the run that is visiting.
	home   *Run
	visits visits

	madePrivate atomic.Bool

	admission atomic.Pointer[api.Admission]
	server    atomic.Pointer[ockam.History]
	// identity is the agent's latest identity that is known.
	// admitted is the identity that the server last accepted.
	identity, admitted atomic.Pointer[keys.Identity]

	applying     sync.Mutex // held during an application for admission
	nextRotation time.Time  // the earliest time at which the key may be rotated again

	// These belong to the goroutine of maintain.
	nudge chan struct{} // asks for an attempt now
	stop  context.CancelFunc
	done  chan struct{}

	mu       sync.Mutex
	tally    api.Tally
	link     *link         // nil without a channel
	why      error         // the last attempt's failure
	attempts chan struct{} // closed and replaced after each attempt
}

// New makes the run's channel key, so that a grant can be signed for its ID.
func New(c Config) (*Run, error) {
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.Witness == "" {
		return nil, errors.New("a run needs a folder for its witness")
	}
	key, err := newChannelKey()
	r := &Run{config: c, key: key, nudge: make(chan struct{}, 1), attempts: make(chan struct{})}
	r.identity.Store(c.Identity)
	r.server.Store(c.Server)
	return r, err
}

// ID names the run.
func (r *Run) ID() string { return grant.RunID(r.key.PublicKey().Bytes()) }

// Start has the run admitted under a grant, and keeps it admitted until End or Close.
func (r *Run) Start(ctx context.Context, grantID string) error {
	r.grant = grantID
	life, err := r.attempt(ctx)
	if err != nil {
		r.hangUp()
		return err
	}
	ctx, r.stop = context.WithCancel(context.WithoutCancel(ctx))
	r.done = make(chan struct{})
	go r.maintain(ctx, life)
	return nil
}

// StartStanding is Start for a standing grant: the grant with the given ID, or else
// the agent's only standing grant. Nobody may be there to try again, so StartStanding
// waits for a server that is away.
func (r *Run) StartStanding(ctx context.Context, grantID string) error {
	told := false
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		chosen, err := r.chooseGrant(ctx, grantID)
		if err == nil {
			err = r.Start(ctx, chosen)
		}
		refusal := noChannel(err)
		if err == nil || refusal.Code != problem.Unavailable {
			return err
		}

		if !told && r.config.Notice != nil {
			told = true
			r.config.Notice(refusal)
		}
		select {
		case <-ctx.Done():
			return errors.Join(ctx.Err(), refusal)
		case <-time.After(jitter(backoff)):
		}
	}
}

// chooseGrant returns id, or else asks the server for the agent's standing grants and picks from them.
func (r *Run) chooseGrant(ctx context.Context, id string) (string, error) {
	if id != "" {
		return id, nil
	}
	l, err := r.connect(ctx)
	if err != nil {
		return "", err
	}
	defer l.Close()
	var grants []api.Grant
	if err := l.call(ctx, api.StandingPath, nil, &grants); err != nil {
		return "", err
	}

	// Any agent can delegate to this agent, which must not unsettle what a person set up.
	delegated := func(g api.Grant) bool { return len(g.Through) > 0 }
	if fromPeople := slices.DeleteFunc(slices.Clone(grants), delegated); len(fromPeople) > 0 {
		grants = fromPeople
	}
	if r.config.Prefer != "" {
		grants = slices.DeleteFunc(grants, func(g api.Grant) bool { return !g.Scope.Names(r.config.Prefer) })
		slices.SortFunc(grants, func(a, b api.Grant) int { return b.Signed.Compare(a.Signed) })
		grants = grants[:min(len(grants), 1)]
	}

	switch len(grants) {
	case 0:
		return "", problem.New(problem.NotFound, "the agent has no standing grant").
			Try("say what it may do with --allow; or, if it is unattended, have a person sign one with behalf grant")
	case 1:
		return grants[0].ID, nil
	}
	var choices []string
	for _, g := range grants {
		choices = append(choices, fmt.Sprintf("%s (%s, from %s)", g.ID, g.Scope, g.Chain()))
	}
	return "", problem.New(problem.Conflict, "the agent has several standing grants: %s", strings.Join(choices, "; ")).
		Try("choose one with --grant ID")
}

// current returns the run's channel, or nil if no channel is open.
func (r *Run) current() *link {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.link != nil && r.link.IsClosed() {
		r.link = nil
	}
	return r.link
}

// attempt connects if need be, and applies for admission. A channel is kept even
// if the run is refused, so that the server can answer and record the agent's calls.
func (r *Run) attempt(ctx context.Context) (life time.Duration, err error) {
	l := r.current()
	if l == nil {
		l, err = r.connect(ctx)
	}
	if err == nil {
		life, err = r.apply(ctx, l)
		_, refused := errors.AsType[*problem.Problem](err)
		broken := err != nil && !refused && ctx.Err() == nil
		if broken || witness.Caught(err) {
			l.Close()
		}
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	close(r.attempts)
	r.attempts = make(chan struct{})
	r.link = l
	r.why = err
	return life, err
}

// maintain keeps the run admitted until ctx ends. life is the life of the receipt that the run has now.
func (r *Run) maintain(ctx context.Context, life time.Duration) {
	defer close(r.done)
	var told problem.Code // the code of the refusal that Notice last heard of, or empty
	wait := renewAfter(life)
	backoff := minBackoff
	for {
		var lost <-chan struct{}
		if l := r.current(); l != nil {
			lost = l.CloseChan()
		} else {
			wait = min(wait, backoff)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		case <-r.nudge:
		case <-lost:
			// After a restart, every sidecar would otherwise come back at once.
			wait = jitter(backoff)
			continue
		}

		life, err := r.attempt(ctx)
		r.pokeVisits()
		refusal, _ := errors.AsType[*problem.Problem](err)
		switch {
		case ctx.Err() != nil:
			return
		case err == nil:
			wait = renewAfter(life)
			backoff = minBackoff
		case refusal != nil && refusal.Code != problem.Unavailable:
			// A cause that is mended on this machine brings no nudge.
			wait = jitter(min(refusedRetry, max(r.Admission().Life(), time.Second)))
		default:
			backoff = min(2*backoff, maxBackoff)
			wait = jitter(backoff)
			if backoff < maxBackoff {
				continue // the outage is too short to be worth a notice yet
			}
			refusal = noChannel(err)
		}

		var code problem.Code
		if refusal != nil {
			code = refusal.Code
		}
		if code != told && r.config.Notice != nil {
			r.config.Notice(refusal)
		}
		told = code
	}
}

// renewAfter leaves at least a quarter of a receipt's life for getting the next receipt.
// The floor is for the last moments of a grant, when each receipt is shorter.
func renewAfter(life time.Duration) time.Duration {
	return max(life/2+mrand.N(life/4+1), 400*time.Millisecond)
}

func jitter(d time.Duration) time.Duration { return d/2 + mrand.N(d/2+1) }

// noChannel returns err if it is a problem already, and otherwise words it as the loss of the channel.
func noChannel(err error) *problem.Problem {
	if p, ok := errors.AsType[*problem.Problem](err); ok {
		return p
	}
	detail := "the run has no channel to the server"
	if err != nil {
		detail = fmt.Sprintf("%s: %v", detail, err)
	}
	return problem.New(problem.Unavailable, "%s", detail).
		Try("the sidecar keeps trying; check that behalf serve is running")
}

// poke has maintain make an attempt now.
func (r *Run) poke() {
	select {
	case r.nudge <- struct{}{}:
	default:
	}
}

// await returns the channel, trying to get a new channel if the last is lost.
func (r *Run) await(ctx context.Context) (*link, *problem.Problem) {
	ctx, cancel := context.WithTimeout(ctx, channelWait)
	defer cancel()
	// An attempt that is under way may have begun before the server was back.
	for try := 0; ; try++ {
		r.mu.Lock()
		attempted, why := r.attempts, r.why
		r.mu.Unlock()
		if l := r.current(); l != nil {
			return l, nil
		}
		if try == 2 || ctx.Err() != nil {
			return nil, noChannel(why)
		}
		r.poke()
		select {
		case <-attempted:
		case <-ctx.Done():
		}
	}
}

// Open implements [Handle].
func (r *Run) Open(ctx context.Context, kind channel.Kind, target string) (net.Conn, *problem.Problem) {
	if to := r.partnerFor(target); to != nil {
		visit, err := r.visit(ctx, to)
		if err != nil {
			return nil, noChannel(err)
		}
		return visit.Open(ctx, kind, target)
	}

	if kind == channel.Proxy {
		target = ""
	}
	l, p := r.await(ctx)
	if p != nil {
		return nil, p
	}
	if l.NumStreams() >= channel.MaxStreams {
		return nil, problem.New(problem.RateLimited, "a run may have %d connections open at once", channel.MaxStreams).
			Try("close some").After(time.Second)
	}
	stream, err := channel.Open(l.Session, kind, target)
	if err != nil {
		return nil, noChannel(err)
	}
	return stream, nil
}

// call makes a control call.
func (r *Run) call(ctx context.Context, path string, body, out any) error {
	l, p := r.await(ctx)
	if p != nil {
		return p
	}
	return l.call(ctx, path, body, out)
}

// Proof implements [Handle].
func (r *Run) Proof(ctx context.Context) (*api.Proof, error) {
	proof := new(api.Proof)
	return proof, r.call(ctx, api.ProofPath, nil, proof)
}

// End implements [Handle]. The count lacks the calls that came between an
// admission and the loss of a channel.
func (r *Run) End(ctx context.Context) (api.Tally, error) {
	defer r.hangUp()
	for _, visit := range r.takeVisits() {
		tally, _ := visit.End(ctx) // if this fails, the partner ends the visit by itself
		r.count(tally)
	}

	l, p := r.await(ctx)
	r.stopMaintaining()
	if p != nil {
		return r.tally, p
	}
	var last api.Tally
	err := l.call(ctx, api.EndPath, nil, &last)
	r.count(last)
	return r.tally, err
}

// Close drops the channel without a word, as the death of the process would.
func (r *Run) Close() {
	for _, visit := range r.takeVisits() {
		visit.Close()
	}
	r.stopMaintaining()
	r.hangUp()
}

func (r *Run) stopMaintaining() {
	r.stop()
	<-r.done
}

func (r *Run) hangUp() {
	if l := r.current(); l != nil {
		l.Close()
	}
}
