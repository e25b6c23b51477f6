package server

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/gofrs/flock"
	"go.opentelemetry.io/otel/trace"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/conform"
	"github.com/behalf-iam/behalf/internal/remote/checker"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/server/enforce"
	"github.com/behalf-iam/behalf/internal/server/gateway"
	"github.com/behalf-iam/behalf/internal/server/settings"
	"github.com/behalf-iam/behalf/internal/server/toolcode"
	"github.com/behalf-iam/behalf/internal/server/webhook"
	"github.com/behalf-iam/behalf/ockam"
)

// Config says what to open.
type Config struct {
	Home home.Home
	Integrations
	// DB is the database's URL, which the home then remembers. The default is the remembered URL.
	// At first that is a SQLite file in the home, from which [Open] moves the log if DB names PostgreSQL.
	DB string
	// Network is the way to tools. The default is this machine's, with no proxy.
	Network gateway.Network
	// Holder is where [Found] makes the server's keys. The default is files.
	Holder string
	// Attest, if set, is the kind of evidence that the server shows of its Machine.
	Attest  attest.Kind
	Machine measure.Machine
	// Strict has the server refuse to open, and to admit, below the standard's Profile.
	Strict  bool
	Profile conform.Profile
	// Tracer, if set, traces agents' requests.
	Tracer trace.Tracer
	// TestRoot is as in [attest.Verifier].
	TestRoot *x509.Certificate
	Limits   Limits

	Now func() time.Time // the default is time.Now
	Log *slog.Logger     // the default discards
}

// A Server is a home's server, open but not yet listening.
type Server struct {
	config    Config
	lock      *flock.Flock
	store     *store.Store
	authority *authority.Authority
	gateway   *gateway.Gateway
	code      *toolcode.Store
	enforce   *enforce.Service
	metrics   *metrics
	issuer    *issuer

	webhook   *webhook.Sender
	attesting sync.Mutex

	handshakes, httpConns *gate

	channelAddress string
	consoleURL     string
	stopping       <-chan struct{} // nil unless the server is listening
	takeChannel    func(net.Conn)  // nil unless the server is listening
}

// Open opens the server of a home that [Found] has made. It waits for any command
// that has the home open.
func Open(ctx context.Context, c Config) (*Server, error) {
	s, err := open(ctx, c, false)
	if err == nil && s.authority.Policy() == nil {
		noLog := errors.New(
			"the database holds no log: name the one that this home was using, or restore it from a backup")
		return nil, errors.Join(noLog, s.Close())
	}
	if err == nil && c.Strict {
		if refusal := s.authority.BeStrict(c.Profile); refusal != nil {
			return nil, errors.Join(refusal, s.Close())
		}
	}
	return s, err
}

// Found makes a home's server, and starts its log with the policy that sign
// signs. It does nothing, and returns false, if the log has a policy already.
func Found(
	ctx context.Context, c Config, files policy.Files,
	sign func(server ockam.Identifier, body signoff.Body) (*signoff.SignOff, error),
) (bool, error) {
	s, err := open(ctx, c, true)
	if err != nil {
		return false, err
	}
	if s.authority.Policy() != nil {
		return false, s.Close()
	}
	so, err := sign(s.authority.Identity().Identifier(), (*policy.Version)(nil).Next(files))
	if err == nil {
		err = s.authority.Bootstrap(ctx, so, files)
	}
	return err == nil, errors.Join(err, s.Close())
}

func open(ctx context.Context, c Config, create bool) (*Server, error) {
	if c.Now == nil {
		c.Now = time.Now
	}
	c.Integrations = c.orRefusing()
	c.Log = cmp.Or(c.Log, slog.New(slog.DiscardHandler))
	s := &Server{
		config:     c,
		metrics:    newMetrics(),
		handshakes: newGate(cmp.Or(c.Limits.Handshakes, 512), c.Now),
		httpConns:  newGate(cmp.Or(c.Limits.HTTPConns, 1024), c.Now),
	}

	if !create {
		if err := s.moveIfDue(ctx); err != nil {
			return nil, err
		}
	}
	err := s.takeLock(ctx)
	if err == nil && create {
		err = settings.CreateKeys(c.Home, c.KeyServices, c.Holder, c.Now())
	}
	if err == nil {
		err = s.openState(ctx, create)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Server) takeLock(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		s.lock, err = s.config.Home.TryLock(s.config.isShared())
		if s.lock != nil || err != nil {
			return err
		}
		if s.config.Home.Listening() != nil {
			return home.ErrRunning
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("another behalf command has %s open: let it finish", s.config.Home)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func (s *Server) openState(ctx context.Context, create bool) error {
	h := s.config.Home
	saved, err := settings.Read(h)
	if err != nil {
		return err
	}
	ring := settings.Ring(h, s.config.KeyServices)
	identity, err := ring.Identity()
	if err != nil {
		return err
	}
	logSigner, err := saved.LogSigner(ring, identity.Identifier())
	if err != nil {
		return err
	}
	secrets, err := saved.Vault(ring)
	if err != nil {
		return err
	}
	dbURL, err := s.openStore(ctx, saved, create)
	if err != nil {
		return err
	}

	s.webhook = webhook.New(secrets, s.config.Network, s.config.Log)
	s.issuer = &issuer{home: h, ring: ring, now: s.config.Now}
	s.authority, err = authority.Open(ctx, authority.Config{
		Identity:   identity,
		Store:      s.store,
		LogSigner:  logSigner,
		Vault:      secrets,
		Now:        s.config.Now,
		Log:        s.config.Log,
		Notify:     s.webhook.Send,
		TestRoot:   s.config.TestRoot,
		Checkers:   &checker.Client{Transport: s.config.Network.Transport},
		Transport:  s.config.Network.TransportUnder,
		OIDCKey:    s.issuer.signer,
		Fetch:      s.config.Fetch,
		GetArchive: s.config.GetArchive,
		DialRun:    s.dialRun,
		Capacity:   s.config.Limits.Capacity,
		Observer:   s.metrics,
		Engines:    s.config.Engines,
	})
	if err != nil {
		return err
	}

	s.metrics.watch(s.authority, s.inUse)
	s.enforce = &enforce.Service{
		Authority: s.authority,
		Keys:      s.issuer.published,
		Now:       s.config.Now,
		Decided:   s.metrics.Decided,
	}
	s.code = &toolcode.Store{
		Dir:    h.Server(settings.CodeFolder),
		Hidden: func() []string { return admin.SecretPaths(h) },
	}
	s.gateway = gateway.New(gateway.Config{
		Vault:   secrets,
		Network: s.config.Network,
		Home:    h,
		Code:    s.code,
		Meter:   s.metrics,
		Tracer:  s.config.Tracer,
	})

	if err := s.noteArchives(ctx); err != nil {
		s.config.Log.Warn("could not note where the archives are, to hide them from agents", "error", err)
	}
	if s.config.DB == "" || saved.DB == dbURL || s.authority.Policy() == nil {
		return nil
	}
	return settings.UseDatabase(h, dbURL)
}

// noteArchives tells the home of the archives that an earlier release, or another node, wrote.
func (s *Server) noteArchives(ctx context.Context) error {
	return s.store.View(ctx, func(r store.Reader) error {
		locations, err := r.ArchiveLocations(ctx)
		return cmp.Or(err, s.config.Home.NoteArchives(locations))
	})
}

// Store returns the database, for tests that make it fail.
func (s *Server) Store() *store.Store { return s.store }

// Close writes what is waiting to be logged, and gives up the home.
func (s *Server) Close() (err error) {
	if s.authority != nil {
		s.gateway.Close()
		err = s.authority.Close()
	}
	if s.store != nil {
		err = errors.Join(err, s.store.Close())
	}
	if s.lock != nil {
		err = errors.Join(err, s.lock.Unlock())
	}
	return err
}
