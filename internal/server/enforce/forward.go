package enforce

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
)

// ForwardAuth answers a proxy such as nginx or Traefik: 200 allows the request that the X-Forwarded headers describe.
//
// Proxies keep the body to themselves, and drop the headers that say whether there is a body. So the body
// counts as unseen unless the query, which no client can set, shows that there is no body.
func (s *Service) ForwardAuth(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	e, refusal := s.Authority.Enforcer(r.Header.Get(SecretHeader))
	if refusal != nil {
		refusal.Write(w)
		return
	}

	header := r.Header.Clone()
	take := func(name string) string {
		value := strings.Join(header[name], "\n") // two values make no valid value
		header.Del(name)                          // the header is the proxy's, and not the agent's
		return value
	}
	q := &question{header: header, unseen: !saysNoBody(r.URL.Query())}
	q.method = take("X-Forwarded-Method")
	q.host = take("X-Forwarded-Host")
	q.uri = take("X-Forwarded-Uri")

	caller, denial := s.decide(r.Context(), e, q)
	if denial == nil {
		caller.Write(w.Header())
		return
	}

	// nginx passes on no body, and takes any status but these two for a fault of its own.
	status := http.StatusForbidden
	if denial.Code == problem.Unauthenticated {
		status = http.StatusUnauthorized
		w.Header().Set("WWW-Authenticate", challenge(q.host, denial))
	}
	body, _ := codec.Marshal(denial) // a problem is made of JSON's own types
	w.Header().Set("Behalf-Denial", string(body))
	w.Header().Set("Content-Type", problem.ContentType)
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n')) //nolint:gosec // the body is JSON, and says so; the caller may be gone
}

// saysNoBody reports whether the proxy's query shows that the agent's request has no body.
func saysNoBody(query url.Values) bool {
	if query.Get("length") == "0" {
		return true
	}
	// After HTTP/1, a body needs no header to announce it.
	unannounced := query.Get("length") == "" && query.Get("encoding") == ""
	return unannounced && strings.HasPrefix(query.Get("protocol"), "HTTP/1.")
}
