package enforce

import (
	"net/http"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
)

// ForwardAuth answers a proxy such as nginx or Traefik: 200 allows the request that the X-Forwarded headers describe.
//
// Proxies keep the body to themselves, and drop the headers that say whether there is one. So it counts
// as unseen unless the query, which no client can set, shows that there is none.
func (s *Service) ForwardAuth(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	e, refusal := s.Authority.Enforcer(r.Header.Get(SecretHeader))
	if refusal != nil {
		refusal.Write(w)
		return
	}
	header := r.Header.Clone()
	one := func(name string) string {
		defer header.Del(name)                  // it is the proxy's, and not the agent's
		return strings.Join(header[name], "\n") // two make no valid value
	}
	said := r.URL.Query()
	// After HTTP/1, a body needs no header to announce it.
	none := said.Get("length") == "0" || said.Get("length")+said.Get("encoding") == "" && strings.HasPrefix(said.Get("protocol"), "HTTP/1.")
	q := &question{method: one("X-Forwarded-Method"), host: one("X-Forwarded-Host"), uri: one("X-Forwarded-Uri"), header: header, unseen: !none}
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
	body, _ := codec.Marshal(denial) // it is made of JSON's own types
	w.Header().Set("Behalf-Denial", string(body))
	w.Header().Set("Content-Type", problem.ContentType)
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n')) //nolint:gosec // it is JSON, and says so; the caller may be gone
}
