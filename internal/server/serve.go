package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// drainTime is how long open requests may go on once the server is told to stop.
const drainTime = 2 * time.Second

// Listeners are where a server serves.
type Listeners struct {
	HTTP, Channel net.Listener
	// Vsock, if set, also takes channels.
	Vsock net.Listener
	// Certificate is required unless HTTP is on loopback.
	Certificate *tls.Certificate
	// Advertise is where other nodes reach Channel. The default is Channel's own address, or else the machine's name.
	Advertise string
	// Drain is how long a node that is told to stop goes on serving the channels that are busy,
	// if there are other nodes.
	Drain time.Duration
	// Console is the origin at which browsers reach HTTP. The default is localhost, or the certificate's first name.
	Console *url.URL
	// Ready, if set, is called once the server is announced to its home.
	Ready func(home.Address)
}

// Serve serves until ctx ends, and closes the listeners.
func (s *Server) Serve(ctx context.Context, l Listeners) error {
	defer l.HTTP.Close()
	defer l.Channel.Close()

	address := home.Address{URL: "http://" + dialable(l.HTTP), Channel: dialable(l.Channel), PID: os.Getpid()}
	var listener net.Listener = gatedListener{l.HTTP, s.httpConns}
	if l.Certificate != nil {
		address.URL = "https://" + dialable(l.HTTP)
		address.Certificate = l.Certificate.Certificate[0]
		listener = tls.NewListener(listener, &tls.Config{
			Certificates: []tls.Certificate{*l.Certificate},
			MinVersion:   tls.VersionTLS12,
			NextProtos:   []string{"h2", "http/1.1"},
		})
	} else if addr, ok := l.HTTP.Addr().(*net.TCPAddr); !ok || !addr.IP.IsLoopback() {
		return fmt.Errorf("%v is not on loopback, so it needs TLS: give --tls-cert and --tls-key", l.HTTP.Addr())
	}

	s.channelAddress = l.Channel.Addr().String()
	if err := s.authority.Start(ctx, s.advertised(l)); err != nil {
		return err
	}

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	s.stopping = ctx.Done()
	// What watches over runs must outlast the drain.
	tending, stopTending := context.WithCancel(context.WithoutCancel(ctx))
	defer stopTending()

	api := &http.Server{
		Handler:           s.site(l),
		MaxHeaderBytes:    128 << 10,
		ErrorLog:          slog.NewLogLogger(s.config.Log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		IdleTimeout:       30 * time.Second,
		ConnState:         followHTTP,
	}
	api.Protocols = new(http.Protocols)
	api.Protocols.SetHTTP1(true)
	api.Protocols.SetHTTP2(true) // for Envoy
	api.Protocols.SetUnencryptedHTTP2(l.Certificate == nil)
	api.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: 128, MaxReadFrameSize: 64 << 10}

	address.Console = s.consoleURL
	channels := newChannels(s)
	s.takeChannel = func(conn net.Conn) { channels.take(ctx, conn) }
	failed := make(chan error, 1)
	var wg sync.WaitGroup
	wg.Go(func() { failed <- api.Serve(listener) })
	wg.Go(func() { channel.Accept(l.Channel, s.takeChannel) })
	if l.Vsock != nil {
		context.AfterFunc(ctx, func() { l.Vsock.Close() })
		wg.Go(func() { channel.Accept(l.Vsock, s.takeChannel) })
	}
	wg.Go(func() { s.tendKeys(tending) })
	wg.Go(func() { s.authority.Sweep(tending) })
	wg.Go(func() { s.webhook.Run(ctx) })
	wg.Go(func() { s.warnOfStaleness(ctx) })

	withdraw, err := s.announce(ctx, address)
	if err == nil {
		if l.Ready != nil {
			l.Ready(address)
		}
		select {
		case <-ctx.Done():
		case err = <-failed:
		}
		stop()
		withdraw()
	}

	stop()
	l.Channel.Close()
	s.authority.Drain()
	if s.authority.Nodes() > 1 {
		moving, cancel := context.WithTimeout(tending, l.Drain)
		defer cancel()
		channels.handOver(moving)
	}
	drain, cancel := context.WithTimeout(tending, drainTime)
	defer cancel()
	if api.Shutdown(drain) != nil {
		err = errors.Join(err, api.Close())
	}
	channels.shutdown(drain)
	stopTending()
	wg.Wait()
	_ = s.authority.Stop(context.WithoutCancel(ctx)) // if this fails, the next node records that this node stopped
	return err
}

func (s *Server) isStopping() bool {
	select {
	case <-s.stopping:
		return true
	default:
		return false
	}
}

func (s *Server) advertised(l Listeners) string {
	addr, ok := l.Channel.Addr().(*net.TCPAddr)
	onEveryAddress := ok && addr.IP.IsUnspecified()
	name, err := os.Hostname()
	if s.store.Shared() && l.Advertise == "" && onEveryAddress && err == nil {
		return net.JoinHostPort(name, strconv.Itoa(addr.Port))
	}
	return cmp.Or(l.Advertise, dialable(l.Channel))
}

// announce makes this the node that the home's commands call. If they call another node of the same home,
// this node waits its turn, until ctx ends.
func (s *Server) announce(ctx context.Context, address home.Address) (withdraw func(), err error) {
	if !s.store.Shared() || s.config.Home.Listening() == nil {
		soon, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		withdraw, err = s.config.Home.Announce(soon, address)
		mustWait := s.store.Shared() && soon.Err() != nil && err != nil
		if !mustWait {
			return withdraw, err
		}
	}

	announced := make(chan func(), 1)
	go func() {
		withdraw, _ := s.config.Home.Announce(ctx, address) // commands can open the home by themselves
		announced <- withdraw
	}()
	return func() {
		if withdraw := <-announced; withdraw != nil {
			withdraw()
		}
	}, nil
}

// dialable returns an address at which this machine can reach l.
func dialable(l net.Listener) string {
	if addr, ok := l.Addr().(*net.TCPAddr); ok && addr.IP.IsUnspecified() {
		return net.JoinHostPort("127.0.0.1", fmt.Sprint(addr.Port))
	}
	return l.Addr().String()
}

func (s *Server) warnOfStaleness(ctx context.Context) {
	tick := time.NewTicker(10 * time.Minute)
	defer tick.Stop()
	for {
		p := s.authority.PolicyStatus()
		now := s.config.Now()
		if p.DueSoon(now) {
			s.config.Log.Warn("the catalog must be signed again, or every call is denied: behalf policy renew",
				"left", text.Duration(max(p.Stale.Sub(now), 0)), "owners", s.authority.Policy().OwnerNames())
		}
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
	}
}
