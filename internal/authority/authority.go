// Package authority decides who may do what, and records it.
//
// Its state is derived from the log and from nothing else. People change it with
// sign-offs, which [Authenticate] turns into the argument that every such method
// takes. Agents reach it through a [Session], whose Decide is the one function
// that decides and records a request.
package authority

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/conform"
	"github.com/behalf-iam/behalf/internal/remote/checker"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// Config is what an Authority works with.
type Config struct {
	Identity  *keys.Identity
	Store     *store.Store
	LogSigner *checkpoint.Signer
	Vault     *vault.Vault
	Engines   policy.Engines
	Now       func() time.Time
	Log       *slog.Logger
	// Notify is told of requests that wait for people. It must not block.
	Notify func(Notification)
	// Checkers asks for verdicts.
	Checkers *checker.Client
	// Transport returns one that reaches a URL which the policy names.
	Transport func(*url.URL, policy.CA) *http.Transport
	// OIDCKey returns the key that signs leases now, and Fetch a secret from an outside store.
	OIDCKey func() (*jwt.Signer, error)
	Fetch   func(ctx context.Context, uri string) (string, error)
	// GetArchive reads a file of old entries.
	GetArchive func(ctx context.Context, location string) ([]byte, error)
	// DialRun connects to the own server of a run, on a channel that the node at an address has.
	DialRun func(address, run, channel string) (net.Conn, error)
	// Observer is as in [ledger.Config].
	Observer ledger.Observer
	// TestRoot is as in [attest.Verifier].
	TestRoot *x509.Certificate
	Capacity Capacity
}

// An Authority is the server's half of every grant, admission and request.
type Authority struct {
	identity atomic.Pointer[keys.Identity]
	// node names this process among those that share the log, and address is where they reach it.
	node, address string
	testRoot      *x509.Certificate
	strict        conform.Profile // or empty
	checkers      *checker.Client
	engines       policy.Engines
	store         *store.Store
	ledger        *ledger.Ledger
	vault         *vault.Vault
	now           func() time.Time
	log           *slog.Logger
	notify        func(Notification)
	draining      chan struct{}

	transport func(*url.URL, policy.CA) *http.Transport
	oidcKey   func() (*jwt.Signer, error)
	fetch     func(context.Context, string) (string, error)
	dialRun   func(address, run, channel string) (net.Conn, error)
	remotes   remotes
	risks     riskReadings

	pools pools
	// strangers is the lane of callers who are not known yet.
	strangers *lane
	syncing   singleflight.Group

	// Only the ledger's sequencer changes the state. So the functions given to
	// Append read it freely, and all others hold mu.
	mu       sync.RWMutex
	state    *state
	reviewed *policy.Version // under which the open requests were last decided

	sessionsMu sync.Mutex
	sessions   map[string]*Session   // by run
	byAgent    map[string][]*Session // by identifier
	shares     map[string]*Shares    // by the identifier of their sponsor
	// lastSeen says when runs lost their channels, within the grace period. The log
	// does not, for one that came back and was refused.
	lastSeen map[string]time.Time
	outage   time.Time // when this node last could not admit anyone
	// elsewhere has a stand-in for each run on another node that has been called from this one.
	elsewhere map[string]*Session

	keysMu sync.Mutex
	keys   atomic.Pointer[purposeKeys]
}

// Open restores an Authority from its log.
func Open(ctx context.Context, c Config) (*Authority, error) {
	a := &Authority{node: strings.ToLower(rand.Text()[:12]), dialRun: c.DialRun, elsewhere: map[string]*Session{}, testRoot: c.TestRoot, checkers: c.Checkers, store: c.Store, vault: c.Vault, now: c.Now, log: c.Log, notify: c.Notify, draining: make(chan struct{}),
		transport: c.Transport, oidcKey: c.OIDCKey, fetch: c.Fetch, risks: riskReadings{asked: map[string]time.Time{}, read: map[string]time.Time{}},
		pools: newPools(c.Capacity), shares: map[string]*Shares{},
		engines: c.Engines, state: newState(c.Engines), sessions: map[string]*Session{}, byAgent: map[string][]*Session{}, lastSeen: map[string]time.Time{}}
	a.identity.Store(c.Identity)
	var err error
	a.ledger, err = ledger.Open(ctx, ledger.Config{Store: c.Store, Machine: (*machine)(a), Signer: c.LogSigner, Now: c.Now, Log: c.Log, GetArchive: c.GetArchive, Observer: c.Observer})
	if err != nil {
		return nil, err
	}
	a.strangers = newLane(a.ledger, a.pools.turns)
	return a, nil
}

// Drain answers the requests that are held, which would otherwise keep the server from stopping.
func (a *Authority) Drain() { close(a.draining) }

// Close writes what is waiting to be logged.
func (a *Authority) Close() error {
	// If this fails, the ledger says why, and a few minutes' learning is lost.
	_ = a.ledger.Append(context.Background(), func(b *entry.Batch) error {
		a.state.keepProfiles(b, b.Now)
		return nil
	})
	return a.ledger.Close()
}

// Fault returns why this node can allow nothing, or nil.
func (a *Authority) Fault() error { return cmp.Or(a.ledger.Fault(), a.Current()) }

// Policy returns the active version, which is nil only before the first.
func (a *Authority) Policy() *policy.Version {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.state.policy
}

// machine is an Authority as its ledger sees it.
type machine Authority

func (m *machine) Restore(retained []*entry.Entry) error {
	s := newState(m.engines)
	s.loaded, s.touchedAll = m.state.policy, true
	for _, e := range retained {
		if _, err := s.apply(e); err != nil {
			return err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state = s
	return nil
}

func (m *machine) Apply(e *entry.Entry) (entry.Retention, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.apply(e)
}

func (m *machine) Follow(e *entry.Entry) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state.overhear(e)
	_, err := m.state.apply(e)
	return err
}

func (m *machine) Stamp(e *entry.Entry) {
	stamp(e, m.state.policy)
	e.RestsOn = m.state.grounds(e)
}

// grounds returns what an entry rests on, if it is of a type whose story is told.
func (s *state) grounds(e *entry.Entry) *entry.Grounds {
	g := s.grants[e.Grant]
	switch e.Type {
	case entry.GrantIssued:
		g = s.grants[e.Parent]
	case entry.RunAdmitted, entry.RequestAllowed, entry.RequestDenied, entry.RequestHeld:
	default:
		return nil
	}
	on := &entry.Grounds{Policy: s.policyEntry.Index, Renewal: s.renewal}
	if g != nil {
		on.Grant = g.index
	}
	if r := s.runs[e.Run]; r != nil && e.Type != entry.RunAdmitted {
		on.Admission = r.index
	}
	if ap := s.approvals[e.Fingerprint]; ap != nil && ap.id == e.Approval && e.Type != entry.RequestHeld {
		on.Held = ap.entry.Index
	}
	return on
}

func stamp(e *entry.Entry, v *policy.Version) {
	e.Policy, e.Matrix, e.Catalog = v.Hash, v.MatrixHash, v.CatalogHash
}

// Committed cuts the streams that the last entries took the ground from. It runs
// before those who wrote the entries are answered.
func (m *machine) Committed() {
	a, s := (*Authority)(m), m.state
	var sessions []*Session
	a.sessionsMu.Lock()
	if s.touchedAll {
		sessions = slices.AppendSeq(slices.Collect(maps.Values(a.sessions)), maps.Values(a.elsewhere))
	} else {
		seen := map[*held]bool{}
		for _, g := range s.touched {
			g.descend(func(g *held) bool {
				if seen[g] {
					return false
				}
				seen[g] = true
				if g.runs[g.Run] == nil {
					sessions = append(sessions, a.sessions[g.Run], a.elsewhere[g.Run])
				}
				for id := range g.runs {
					sessions = append(sessions, a.sessions[id], a.elsewhere[id])
				}
				return true
			})
		}
	}
	a.sessionsMu.Unlock()

	for _, ap := range s.announce {
		a.notify(s.notification(ap, a.now()))
	}
	s.announce = nil
	now, reconsider := a.now(), a.reviewed != s.policy || s.weakened || s.relabelled && s.policy.ReadsTouched()
	s.touched, s.touchedAll, s.weakened, s.relabelled, a.reviewed = nil, false, false, false, s.policy
	for _, session := range sessions {
		if session != nil {
			session.review(s, now, reconsider)
		}
	}
}
