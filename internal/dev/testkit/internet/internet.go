// Package internet stands in, on loopback, for all that a coding agent calls: a scripted model
// under the APIs of three vendors, a git host, and package registries.
//
// It is a company's outbound proxy, so presets are used as they ship. Its replies are
// written from the vendors' descriptions, to the point where the real clients accept them.
package internet

import (
	"bytes"
	"crypto/tls"
	"encoding/json"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/cgi"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/behalf-iam/behalf/internal/dev/need"
	"github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// An Internet answers for any host.
type Internet struct {
	*http.ServeMux
	*Model
	// Proxy is the URL by which it is reached, and CA what its certificates come from.
	Proxy string
	CA    *testkit.CA

	mu   sync.Mutex
	seen []Request
}

// A Request is one that has arrived.
type Request struct {
	// Line is as in "GET example.com/a".
	Line   string
	Header http.Header
	Body   []byte
}

// New starts an Internet whose git host, github.com, serves the repositories in a folder.
func New(t testing.TB, repositories string) *Internet {
	n := &Internet{ServeMux: http.NewServeMux(), Model: new(Model), CA: testkit.NewCA()}
	n.addModels(n.ServeMux)
	addRegistries(n.ServeMux)
	n.Handle("github.com/", &cgi.Handler{Path: need.Program(t, "git"), Args: []string{"http-backend"}, Stderr: io.Discard, Env: []string{
		"GIT_PROJECT_ROOT=" + repositories, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=ada", "GIT_CONFIG_NOSYSTEM=1",
	}})
	n.HandleFunc("api.github.com/repos/", func(w http.ResponseWriter, r *http.Request) {
		writeJSON(w, object{"full_name": strings.TrimPrefix(r.URL.Path, "/repos/")})
	})

	tunnels := channel.NewListener()
	inner := &http.Server{Handler: http.HandlerFunc(n.serve), ErrorLog: log.New(io.Discard, "", 0)}
	go inner.Serve(tunnels)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host, _, _ := net.SplitHostPort(r.Host)
		conn, _, err := http.NewResponseController(w).Hijack()
		testkit.Check(err)
		io.WriteString(conn, "HTTP/1.1 200 OK\r\n\r\n")
		tunnels.Give(tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{n.CA.Certificate(host)}}))
	}))
	t.Cleanup(func() {
		proxy.Close()
		inner.Close()
	})
	n.Proxy = proxy.URL
	return n
}

func (n *Internet) serve(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	r.Body, r.ContentLength, r.TransferEncoding = io.NopCloser(bytes.NewReader(body)), int64(len(body)), nil
	n.mu.Lock()
	n.seen = append(n.seen, Request{r.Method + " " + r.Host + r.URL.Path, r.Header, body})
	n.mu.Unlock()
	n.ServeHTTP(w, r)
}

// Seen returns the requests whose line starts with a prefix.
func (n *Internet) Seen(prefix string) []Request {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(n.seen), func(r Request) bool { return !strings.HasPrefix(r.Line, prefix) })
}

type object = map[string]any

func writeJSON(w http.ResponseWriter, v any) {
	w.Header().Set("Content-Type", "application/json")
	json.NewEncoder(w).Encode(v)
}

func encode(v any) string { return string(testkit.Must(json.Marshal(v))) }
