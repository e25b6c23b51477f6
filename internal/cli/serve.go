package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/net/http/httpproxy"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/daemon"
	"github.com/behalf-iam/behalf/internal/ext/traces"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/policy/conform"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/server/console"
	"github.com/behalf-iam/behalf/internal/server/gateway"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

const (
	defaultHTTP    = "127.0.0.1:7470"
	defaultChannel = "127.0.0.1:7471"
)

type serveOptions struct {
	advertise                            string
	drain                                time.Duration
	http, channel, db, cert, key, attest string
	vsock                                uint32
	strict                               bool
	logFormat, logLevel                  string
	profile, console                     string
}

func (a *app) serveCommand() *cobra.Command {
	var o serveOptions
	cmd := a.command(spec{
		use: "serve", short: "Run this home's server",
		long: "serve runs the authority, the gateway and the log until it is interrupted.\n" +
			"The console, people's commands, /healthz, /readyz and /metrics are on --http, which needs TLS unless it is on loopback.\n" +
			"Sidecars connect to --channel, which is always encrypted. If a default port is taken, a free one is used.",
		example: "behalf serve\nbehalf serve --http :443 --tls-cert cert.pem --tls-key key.pem --channel :7471",
		run:     func(ctx context.Context, _ []string) error { return a.serve(ctx, o) },
	})
	f := cmd.Flags()
	f.StringVar(&o.http, "http", "", "listen for people's calls at `ADDR` (default "+defaultHTTP+")")
	f.StringVar(&o.channel, "channel", "", "listen for sidecars at `ADDR` (default "+defaultChannel+")")
	f.StringVar(&o.db, "db", "",
		"use the database at `URL`, sqlite:PATH or postgres://USER@HOST/NAME, from now on; a log in SQLite is moved to PostgreSQL (default: in the home)")
	f.StringVar(&o.cert, "tls-cert", "", "the certificate chain for --http, in PEM, in `FILE`")
	f.StringVar(&o.key, "tls-key", "", "its private key, in `FILE`")
	f.StringVar(&o.console, "console-url", "",
		"the `URL` at which browsers reach --http (default: localhost, or the certificate's first name)")
	f.StringVar(&o.advertise, "advertise", "",
		"the `ADDR` at which other nodes reach --channel (default: its address, or this machine's name)")
	o.drain = 10 * time.Second
	durationFlag(f, &o.drain, "drain",
		"the longest `TIME` for which a node that is stopping serves the runs that are busy (default 10s)")
	f.Uint32Var(&o.vsock, "vsock", 0, "also listen for sidecars on this vsock `PORT`")
	f.StringVar(&o.attest, "attest", "", "show sidecars evidence of this `KIND` about the server's own machine")
	f.BoolVar(&o.strict, "strict", false,
		"do not start, take a policy or admit an agent below the standard: see behalf conform")
	f.StringVar(&o.profile, "profile", "", "with --strict, "+profileUsage)
	f.StringVar(&o.logFormat, "log-format", "text", "write messages in this `FORMAT`: text or json")
	f.StringVar(&o.logLevel, "log-level", "info",
		"write messages of this `LEVEL` and above: debug, info, warn or error")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	return cmd
}

func (a *app) serve(ctx context.Context, o serveOptions) (err error) {
	if a.server != "" {
		return usagef("serve takes no --server: say where it listens with --http")
	}
	for _, address := range []string{o.http, o.channel, o.advertise} {
		if _, _, err := net.SplitHostPort(address); address != "" && err != nil {
			return usagef("%q is not an address: write HOST:PORT, as in %s", address, defaultHTTP)
		}
	}
	if _, err := store.Canonical(o.db); o.db != "" && err != nil {
		return usageError{err}
	}
	// A plain TPM would have to be activated by each sidecar.
	if kinds := attest.Kinds()[1:]; o.attest != "" && !slices.Contains(kinds, o.attest) {
		return usagef("a server cannot show evidence of the kind %q: use one of %s",
			o.attest, strings.Join(kinds, ", "))
	}
	profile, err := conform.ParseProfile(o.profile)
	if err != nil || profile != "" && !o.strict {
		return usageError{cmp.Or(err, errors.New("--profile goes with --strict"))}
	}
	origin, err := console.ParseOrigin(o.console)
	if o.console != "" && err != nil {
		return usageError{err}
	}
	logger, err := newLogger(o.logFormat, o.logLevel)
	if err != nil {
		return err
	}
	if _, err := a.connect.NeedHome(); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	// net/http prints to the standard logger what a tool sends out of turn, which
	// could hold a secret.
	log.SetOutput(io.Discard)
	// With so small a heap, the collector would run many times a second.
	// These pages are never touched, so they take no memory.
	if os.Getenv("GOGC")+os.Getenv("GOMEMLIMIT") == "" {
		defer runtime.KeepAlive(make([]byte, 32<<20))
	}
	tracer, flush, err := traces.Start(ctx, os.Getenv, logger)
	if err != nil { // a server that run starts has the person's environment, which may be meant for another program
		logger.Error("traces are off", "error", err)
	}
	defer flush()
	l := server.Listeners{Console: origin, Advertise: o.advertise, Drain: o.drain, Ready: func(address home.Address) {
		logger.Info("serving", "http", address.URL, "channel", address.Channel, "console", address.Console)
	}}
	if o.cert != "" {
		certificate, err := tls.LoadX509KeyPair(o.cert, o.key)
		if err != nil {
			return fmt.Errorf("reading --tls-cert and --tls-key: %w", err)
		}
		l.Certificate = &certificate
	}
	config := a.serverConfig()
	config.DB = o.db
	config.Log = logger
	config.Tracer = tracer
	config.Strict, config.Profile = o.strict, profile
	config.Attest = attest.Kind(o.attest)
	config.Machine = measure.Machine{Collateral: a.home.Collateral()}
	config.Network = gateway.Network{Proxy: httpproxy.FromEnvironment().ProxyFunc()}
	s, err := server.Open(ctx, config)
	if errors.Is(err, home.ErrRunning) {
		return problem.Local(err.Error(), "stop it first, with: behalf stop")
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	if l.HTTP, err = listen(o.http, defaultHTTP); err != nil {
		return problem.Local(err.Error(), "give --http another address")
	}
	if l.Channel, err = listen(o.channel, defaultChannel); err != nil {
		return problem.Local(err.Error(), "give --channel another address")
	}
	if o.vsock != 0 {
		if l.Vsock, err = channel.ListenVsock(o.vsock); err != nil {
			return problem.Local(err.Error(), "check that this machine has vsock, or give --vsock another port")
		}
	}
	return s.Serve(ctx, l)
}

func listen(address, fallback string) (net.Listener, error) {
	if address != "" {
		return net.Listen("tcp", address)
	}
	if l, err := net.Listen("tcp", fallback); err == nil {
		return l, nil
	}
	return net.Listen("tcp", daemon.AnyPort)
}

func (a *app) stopCommand() *cobra.Command {
	return a.command(spec{
		use: "stop", short: "Stop this home's server",
		long:    "stop ends the server of this home. Agents that are running are denied until one is started again.",
		example: "behalf stop",
		run: func(ctx context.Context, _ []string) error {
			if a.server != "" {
				return usagef("a server is stopped on its own machine: leave out --server")
			}
			wasRunning, err := daemon.Stop(ctx, a.home)
			switch {
			case err != nil:
				return err
			case wasRunning:
				say("stopped the server")
			default:
				say("no server is running for %s", a.home)
			}
			return nil
		},
	})
}
