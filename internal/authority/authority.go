package authority

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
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
	// Checkers asks checkers for their verdicts.
	Checkers *checker.Client
	// Transport returns the transport that reaches a URL which the policy names.
	Transport func(*url.URL, policy.CA) *http.Transport
	// OIDCKey returns the key that signs leases now.
	OIDCKey func() (*jwt.Signer, error)
	// Fetch reads a secret from an outside store.
	Fetch func(ctx context.Context, uri string) (string, error)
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
	config Config
	store  *store.Store
	ledger *ledger.Ledger
	vault  *vault.Vault
	now    func() time.Time
	log    *slog.Logger

	// node names this process among those that share the log, and address is where the others reach it.
	node, address string
	strict        conform.Profile // or empty
	draining      chan struct{}

	// Each of these has a lock of its own.
	machine   *machine
	sessions  *sessionTable
	signer    serverSigner
	remotes   remotes
	risks     riskReadings
	secrets   secretCache
	unweighed sentBytes

	pools pools
	// strangers is the lane of the callers who are not known yet.
	strangers *lane
	syncing   singleflight.Group
}

// Open restores an Authority from its log.
func Open(ctx context.Context, c Config) (*Authority, error) {
	a := &Authority{
		config:    c,
		store:     c.Store,
		vault:     c.Vault,
		now:       c.Now,
		log:       c.Log,
		node:      strings.ToLower(rand.Text()[:12]),
		draining:  make(chan struct{}),
		sessions:  newSessionTable(),
		risks:     riskReadings{asked: map[string]time.Time{}, read: map[string]time.Time{}},
		secrets:   secretCache{readings: map[string]*reading{}},
		unweighed: sentBytes{byAgent: map[string]int64{}},
		pools:     newPools(c.Capacity),
	}
	a.machine = &machine{state: state.New(c.Engines), committed: a.committed}
	a.signer.identity.Store(c.Identity)

	var err error
	a.ledger, err = ledger.Open(ctx, ledger.Config{
		Store:      c.Store,
		Machine:    a.machine,
		Signer:     c.LogSigner,
		Now:        c.Now,
		Log:        c.Log,
		GetArchive: c.GetArchive,
		Observer:   c.Observer,
	})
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
	_ = a.update(context.Background(), nil, func(st *state.State, b *entry.Batch) error {
		st.KeepProfiles(b, b.Now)
		return nil
	})
	return a.ledger.Close()
}

// Fault returns why this node can allow nothing, or nil.
func (a *Authority) Fault() error { return cmp.Or(a.ledger.Fault(), a.CheckFresh()) }

// Policy returns the active version, which is nil only before the first is signed.
func (a *Authority) Policy() (v *policy.Version) {
	a.view(func(st *state.State) { v = st.Policy() })
	return v
}

// errorOf keeps a nil problem from becoming an error that is not nil.
func errorOf(refusal *problem.Problem) error {
	if refusal == nil {
		return nil
	}
	return refusal
}
