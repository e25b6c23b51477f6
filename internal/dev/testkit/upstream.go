package testkit

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
)

// An Upstream is a tool that remembers what it was sent. Unless a test handles a
// path itself, it answers "ok"; at /stream it sends one line and then waits.
type Upstream struct {
	*httptest.Server
	*http.ServeMux

	mu   sync.Mutex
	seen []Seen
}

// Seen is a request as it arrived.
type Seen struct {
	Method, URI, Host string
	Header            http.Header
	Body              string // if it came whole, to the default handler
}

// NewUpstream starts a tool on plain HTTP.
func NewUpstream(t testing.TB) *Upstream {
	u := UnstartedUpstream(t)
	u.Start()
	return u
}

// UnstartedUpstream returns a tool for the test to start.
func UnstartedUpstream(t testing.TB) *Upstream {
	u := &Upstream{ServeMux: http.NewServeMux()}
	u.HandleFunc("/stream", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(w, "open")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})
	u.Server = httptest.NewUnstartedServer(http.HandlerFunc(u.serve))
	t.Cleanup(func() {
		u.CloseClientConnections()
		u.Close()
	})
	return u
}

func (u *Upstream) serve(w http.ResponseWriter, r *http.Request) {
	seen := Seen{Method: r.Method, URI: r.RequestURI, Host: r.Host, Header: r.Header}
	handler, pattern := u.ServeMux.Handler(r)
	if pattern == "" {
		if body, err := io.ReadAll(r.Body); err == nil {
			seen.Body = string(body)
		}
		handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "ok") })
	}
	u.mu.Lock()
	u.seen = append(u.seen, seen)
	u.mu.Unlock()
	handler.ServeHTTP(w, r)
}

// Seen returns the requests so far.
func (u *Upstream) Seen() []Seen {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Clone(u.seen)
}

// Last returns the latest request.
func (u *Upstream) Last() Seen {
	seen := u.Seen()
	return seen[len(seen)-1]
}
