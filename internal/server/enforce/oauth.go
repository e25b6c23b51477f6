package enforce

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file has token exchange (RFC 8693), introspection (RFC 7662) and resource metadata (RFC 9728).

// The routes, below the issuer.
const (
	IntrospectionPath = "/oauth/introspect"
	ResourcePath      = "/.well-known/oauth-protected-resource"
)

// Exchange answers a request for a token exchange, whose form has been parsed. It authenticates
// no client: the credential and the proof of its key are all there is to know.
func (s *Service) Exchange(w http.ResponseWriter, r *http.Request) {
	token, life, err := s.exchange(r)
	if err == nil {
		writeJSON(w, http.StatusOK, map[string]any{
			"access_token":      token,
			"issued_token_type": oauth.TokenType + "access_token",
			"token_type":        "DPoP",
			"expires_in":        int(life.Seconds()),
		})
		return
	}

	why := problem.From(err)
	status := http.StatusBadRequest
	code := "invalid_request"
	switch {
	case why.Code == problem.Unavailable || why.Code == problem.RateLimited:
		status = why.Status
		code = "temporarily_unavailable"
	case why.Code == problem.UnknownTool || why.Code == problem.OutOfScope:
		code = "invalid_target"
	case why.Rule == "invalid_dpop_proof":
		code = why.Rule
	}
	writeJSON(w, status, map[string]string{"error": code, "error_description": why.Detail + "; " + why.Hint})
}

// isPlainExchange reports whether a form asks for the one kind of exchange that the server makes.
func isPlainExchange(form url.Values) bool {
	requested := form.Get("requested_token_type")
	return form.Get("subject_token_type") == oauth.TokenType+"jwt" &&
		(requested == "" || requested == oauth.TokenType+"access_token") &&
		form.Has("audience") != form.Has("resource") &&
		!form.Has("actor_token") && !form.Has("scope")
}

// exchange returns a lease, and its life.
func (s *Service) exchange(r *http.Request) (string, time.Duration, error) {
	form := r.PostForm
	tools := &s.Authority.Policy().Tools
	if !isPlainExchange(form) {
		return "", 0, problem.New(problem.BadRequest,
			"an exchange takes a subject_token of the type %sjwt, and either audience or resource", oauth.TokenType).
			Try("leave out scope and actor_token: a lease has what the grant has")
	}

	var vc api.VerifiableCredential
	if refusal := s.read(form.Get("subject_token"), api.VerifiableType, &vc); refusal != nil {
		return "", 0, refusal
	}
	thumbprint := vc.Confirmation.Thumbprint
	if thumbprint == "" {
		return "", 0, problem.New(problem.BadRequest, "the credential is bound to no key").
			Try("fetch it with ?jkt= and the key's thumbprint")
	}
	endpoint, _ := url.Parse(tools.Issuer + authority.TokenPath) // the policy has parsed the issuer before
	if refusal := s.checkProof(r.Context(), r.Header, thumbprint, r.Method, endpoint, ""); refusal != nil {
		return "", 0, refusal
	}

	// The tool is given by its audience, or by its name.
	tool := cmp.Or(form.Get("audience"), form.Get("resource"))
	audience := strings.TrimSuffix(tool, "/")
	if i := slices.IndexFunc(tools.All, func(t *policy.Tool) bool { return t.Audience() == audience }); i >= 0 {
		tool = tools.All[i].Name
	}
	who := vc.Subject
	session := s.Authority.SessionOf(authority.Holder{
		Agent:      who.Agent,
		Identifier: who.Identifier,
		Person:     who.Person,
		Grant:      who.Grant,
		Run:        who.Run,
	})
	return session.Exchange(r.Context(), who.Policy, tool, thumbprint)
}

// Introspect tells an enforcer whether a lease stands. That is no decision: it applies no rule, and writes no entry.
func (s *Service) Introspect(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	e, refusal := s.authenticate(r)
	if refusal != nil {
		w.Header().Set("WWW-Authenticate", `Basic realm="behalf"`)
		writeJSON(w, http.StatusUnauthorized,
			map[string]string{"error": "invalid_client", "error_description": refusal.Detail})
		return
	}

	r.Body = http.MaxBytesReader(w, r.Body, 2*jwt.MaxSize)
	l, refusal := s.readLease(r.PostFormValue("token"), e)
	if refusal == nil {
		refusal = s.Authority.SessionOf(l.holder()).Vouches(l.Policy)
	}
	if refusal != nil {
		writeJSON(w, http.StatusOK, map[string]bool{"active": false})
		return
	}
	l.More["active"] = true
	l.More["token_type"] = "DPoP"
	writeJSON(w, http.StatusOK, l)
}

// Resource describes a tool that an enforcer stands before. The enforcer serves the description at
// [ResourcePath] of the tool's host.
func (s *Service) Resource(w http.ResponseWriter, r *http.Request) {
	tools := &s.Authority.Policy().Tools
	tool := tools.Enforced(r.PathValue("tool"))
	if tool == nil {
		problem.New(problem.NotFound, "no enforcer stands before such a tool").
			Try("an owner can list one under enforcers in %s", policy.ToolsFile).Write(w)
		return
	}
	writeJSON(w, http.StatusOK, map[string]any{
		"resource":                          tool.Audience(),
		"resource_name":                     tool.Name,
		"authorization_servers":             []string{tools.Issuer},
		"bearer_methods_supported":          []string{"header"},
		"dpop_bound_access_tokens_required": true,
		"dpop_signing_alg_values_supported": jwt.Algorithms[string](),
	})
}
