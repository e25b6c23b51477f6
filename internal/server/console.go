package server

import (
	"crypto/x509"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server/console"
	"github.com/behalf-iam/behalf/internal/server/enforce"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// consoleOrigin returns where browsers reach a listener, or nil if its certificate does not say.
func consoleOrigin(l Listeners) *url.URL {
	if l.Console != nil {
		return l.Console
	}
	scheme := "http"
	names := []string{"localhost"}
	if l.Certificate != nil {
		scheme = "https"
		names = nil
		if leaf, err := x509.ParseCertificate(l.Certificate.Certificate[0]); err == nil {
			names = leaf.DNSNames
		}
	}

	_, port, _ := net.SplitHostPort(l.HTTP.Addr().String())
	for _, name := range names {
		if origin, err := console.ParseOrigin(scheme + "://" + name + ":" + port); err == nil {
			return origin
		}
	}
	return nil
}

// site returns all that is served on the HTTP port.
func (s *Server) site(l Listeners) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST "+enforce.EnvoyPath, s.enforce.Envoy())
	mux.Handle("/", s.Handler())
	if origin := consoleOrigin(l); origin != nil {
		s.consoleURL = origin.String() + console.Path
		mux.Handle("GET /{$}", http.RedirectHandler(s.consoleURL, http.StatusFound))
		mux.Handle(console.Path, console.New(console.Config{
			Authority: s.authority,
			Engines:   s.config.Engines,
			Origin:    origin,
			Home:      s.config.Home,
			Now:       s.config.Now,
			Log:       s.config.Log,
		}))
	}

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Without TLS, any page could have its own name resolve to loopback, and then read the answers.
		// No page can speak gRPC, and Envoy goes by the names of its own clusters.
		if l.Certificate == nil && r.URL.Path != enforce.EnvoyPath && !s.goesBy((&url.URL{Host: r.Host}).Hostname()) {
			problem.New(problem.Forbidden, "this server does not go by that host name").
				Try("use localhost, or behind a proxy give its URL with serve --console-url").Write(w)
			return
		}
		// What someone has just done on another node must be known here.
		if !slices.Contains([]string{"/healthz", "/readyz", "/metrics", channel.Path}, r.URL.Path) {
			if err := s.authority.Sync(r.Context()); err != nil {
				problem.From(err).Write(w)
				return
			}
		}
		mux.ServeHTTP(w, r)
	})
}

func (s *Server) goesBy(host string) bool {
	p := s.authority.Policy()
	own := []string{s.consoleURL, p.Tools.Issuer}
	if p.IdP != nil {
		own = append(own, p.IdP.PublicURL)
	}
	return policy.IsLoopback(host) || slices.ContainsFunc(own, func(address string) bool {
		u, err := url.Parse(address)
		return err == nil && address != "" && strings.EqualFold(u.Hostname(), host)
	})
}
