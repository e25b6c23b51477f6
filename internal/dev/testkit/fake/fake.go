// Package fake stands in for the services that cannot run in a test: Okta, and the three
// clouds' token exchanges. Each checks signatures, audiences and documented limits, and
// answers with the documented errors. None shares code with what it checks.
package fake

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/behalf-iam/behalf/internal/dev/must"
)

type object = map[string]any

// A refusal is panicked by a handler, and becomes its reply.
type refusal struct {
	status int
	body   any // a string is sent as XML
}

func require(ok bool, r refusal) {
	if !ok {
		panic(r)
	}
}

func oauthError(code, description string) refusal {
	status := http.StatusBadRequest
	if code == "invalid_client" {
		status = http.StatusUnauthorized
	}
	return refusal{status, object{"error": code, "error_description": description}}
}

// A service answers one request at a time.
type service struct {
	*httptest.Server
	mux *http.ServeMux
	mu  sync.Mutex
	// calls counts the requests to each route.
	calls map[string]int
}

func (s *service) start(t testing.TB) {
	s.mux, s.calls = http.NewServeMux(), map[string]int{}
	s.Server = httptest.NewServer(s.mux)
	t.Cleanup(s.Close)
}

func (s *service) route(pattern string, handle func(http.ResponseWriter, *http.Request) any) {
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.calls[pattern]++
		r.ParseForm()
		answer(w, func() any { return handle(w, r) })
	})
}

func answer(w http.ResponseWriter, handle func() any) {
	reply := refusal{status: http.StatusOK}
	defer func() {
		if p := recover(); p != nil {
			reply = p.(refusal)
		}
		switch body := reply.body.(type) {
		case nil:
		case string:
			w.Header().Set("Content-Type", "text/xml")
			w.WriteHeader(reply.status)
			io.WriteString(w, body)
		default:
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(reply.status)
			json.NewEncoder(w).Encode(body)
		}
	}()
	reply.body = handle()
}

// Calls counts the requests to the routes that have a word in them.
func (s *service) Calls(word string) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for pattern, count := range s.calls {
		if strings.Contains(pattern, word) {
			n += count
		}
	}
	return n
}

// With runs f while no request is being answered, to read or change the fake's fields.
func (s *service) With(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// Claims are those of a token whose signature has been checked.
type Claims map[string]any

// Text returns a claim that is a string, or "".
func (c Claims) Text(name string) string {
	s, _ := c[name].(string)
	return s
}

// seconds returns how far ahead a time claim is, which must be a whole number.
func (c Claims) seconds(name string) float64 {
	n, ok := c[name].(float64)
	if !ok || n != math.Trunc(n) {
		return math.NaN()
	}
	return n - float64(time.Now().Unix())
}

func (c Claims) valid() bool { return c.seconds("iat") <= 0 && c.seconds("exp") > 0 }

// Verify returns the claims of a token that names a key of the set and is signed by it, or nil.
func Verify(token string, keys jose.JSONWebKeySet, algorithms ...jose.SignatureAlgorithm) (claims Claims) {
	signed, err := jose.ParseSignedCompact(token, algorithms)
	if err != nil {
		return nil
	}
	if payload, err := signed.Verify(keys); err == nil {
		must.Do(json.Unmarshal(payload, &claims))
	}
	return claims
}

// KeySet fetches one.
func KeySet(url string) (set jose.JSONWebKeySet) {
	reply := must.Get(http.Get(url))
	defer reply.Body.Close()
	must.Do(json.NewDecoder(reply.Body).Decode(&set))
	return set
}

// Sign returns a token of a type, under RS256.
func Sign(key jose.JSONWebKey, typ string, claims map[string]any) string {
	options := new(jose.SignerOptions)
	if typ != "" {
		options.WithType(jose.ContentType(typ))
	}
	return must.Get(must.Get(must.Get(jose.NewSigner(jose.SigningKey{Algorithm: jose.RS256, Key: key}, options)).Sign(must.Get(json.Marshal(claims)))).CompactSerialize())
}

// NewKey makes an RSA key.
func NewKey() jose.JSONWebKey {
	return jose.JSONWebKey{Key: must.Get(rsa.GenerateKey(rand.Reader, 2048)), KeyID: rand.Text(), Algorithm: "RS256", Use: "sig"}
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}
