package server

import (
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/server/enforce"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file has the routes that the IdP, apps and enforcers call. None takes a sign-off, and each
// answers in the form of its own standard.

const maxSignal = 2 * jwt.MaxSize

func (s *Server) addIdPRoutes(mux *routes) {
	mux.HandleFunc("GET "+oauth.OpenID, s.serveDiscovery)
	mux.HandleFunc("GET "+api.KeySetPath, s.serveKeySet)
	mux.HandleFunc("GET "+oauth.RFC8414, s.serveOAuthMetadata)
	mux.HandleFunc("POST "+authority.TokenPath, s.serveToken)
	mux.HandleFunc("POST "+enforce.IntrospectionPath, s.enforce.Introspect)
	mux.HandleFunc("GET "+enforce.ResourcePath+"/{tool}", s.enforce.Resource)
	mux.HandleFunc("GET "+enforce.AuthZENPath, s.enforce.AuthZENMetadata)
	mux.HandleFunc("POST "+enforce.EvaluationPath, s.enforce.Evaluate)
	mux.HandleFunc("GET /v1/forward-auth", s.enforce.ForwardAuth)
	mux.HandleFunc("GET /agents/{identifier}/did.json", s.serveDID)
	mux.HandleFunc("POST "+idp.SignalsPath, s.serveEvent)
	mux.HandleFunc("POST "+idp.LogoutPath, s.serveUniversalLogout)
}

func replyWith(w http.ResponseWriter, status int, v any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	reply(w, v, nil)
}

func (s *Server) serveEvent(w http.ResponseWriter, r *http.Request) {
	token, _ := io.ReadAll(io.LimitReader(r.Body, maxSignal)) // a part of a token does not verify
	err := s.authority.Event(r.Context(), strings.TrimSpace(string(token)))
	switch {
	case err == nil:
		w.WriteHeader(http.StatusAccepted)
	case problem.Is(err, problem.Unauthenticated):
		s.config.Log.Debug("refused an event", "error", err)
		replyWith(w, http.StatusBadRequest, map[string]string{
			"err":         "authentication_failed",
			"description": err.Error(),
		})
	default:
		reply(w, nil, err)
	}
}

func (s *Server) serveUniversalLogout(w http.ResponseWriter, r *http.Request) {
	readSubject := func() *idp.SubjectID {
		var body struct {
			Subject *idp.SubjectID `json:"sub_id"`
		}
		b, err := io.ReadAll(io.LimitReader(r.Body, maxSignal))
		if err != nil || codec.UnmarshalLoose(b, &body) != nil {
			return nil
		}
		return body.Subject
	}
	err := s.authority.UniversalLogout(r.Context(), bearerOf(r), readSubject)
	switch {
	case err == nil:
		w.WriteHeader(http.StatusNoContent)
	case problem.From(err).Code == problem.Unavailable:
		replyWith(w, http.StatusUnprocessableEntity, map[string]string{"error": "the logout could not be recorded"})
	default:
		reply(w, nil, err)
	}
}

func bearerOf(r *http.Request) string {
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return token
	}
	return ""
}

// serveOAuthMetadata describes what agents can exchange under the policy's issuer, and what apps can redeem
// under the policy's public URL. Where the two URLs differ, the request's host says which is meant.
func (s *Server) serveOAuthMetadata(w http.ResponseWriter, r *http.Request) {
	tools := &s.authority.Policy().Tools
	hasEnforcers := len(tools.Enforcers) > 0
	at := ""
	exposed, err := s.authority.Exposed()
	if err == nil {
		at = exposed.PublicURL
	}
	issuer, _ := url.Parse(tools.Issuer) // the policy has checked this URL
	if hasEnforcers && (at == "" || strings.EqualFold(issuer.Host, r.Host)) {
		at = tools.Issuer
	} else if at == "" {
		reply(w, nil, err)
		return
	}

	var grants, methods []string
	m := map[string]any{
		"issuer":                   at,
		"token_endpoint":           at + authority.TokenPath,
		"response_types_supported": []string{},
	}
	if err == nil && at == exposed.PublicURL {
		grants = []string{oauth.JWTBearer}
		methods = []string{"client_secret_basic", "client_secret_post", "private_key_jwt"}
		m["authorization_grant_profiles_supported"] = []string{"urn:ietf:params:oauth:grant-profile:id-jag"}
		m["scopes_supported"] = []string{"read"}
		m["token_endpoint_auth_signing_alg_values_supported"] = []string{"RS256", "ES256"}
	}
	if hasEnforcers && at == tools.Issuer {
		grants = append(grants, oauth.TokenExchange)
		methods = append(methods, "none")
		m["jwks_uri"] = at + api.KeySetPath
		m["dpop_signing_alg_values_supported"] = jwt.Algorithms[string]()
		m["introspection_endpoint"] = at + enforce.IntrospectionPath
		m["introspection_endpoint_auth_methods_supported"] = []string{"client_secret_basic"}
	}
	m["grant_types_supported"] = grants
	m["token_endpoint_auth_methods_supported"] = methods
	reply(w, m, nil)
}

func (s *Server) serveToken(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	refuse := func(status int, code string, err error) {
		if p := problem.From(err); p.Code == problem.Unavailable || p.Code == problem.RateLimited {
			status = p.Status
			code = "temporarily_unavailable"
		}
		replyWith(w, status, map[string]string{"error": code, "error_description": problem.From(err).Detail})
	}

	r.Body = http.MaxBytesReader(w, r.Body, 2*maxSignal)
	if r.ParseForm() != nil || repeatsAField(r.PostForm) {
		refuse(http.StatusBadRequest, "invalid_request",
			problem.New(problem.BadRequest, "the body is not a form with each field once"))
		return
	}
	form := r.PostForm
	if form.Get("grant_type") == oauth.TokenExchange {
		s.enforce.Exchange(w, r)
		return
	}

	id, secret, assertion := clientCredentials(r)
	app, err := s.authority.AuthenticateApp(r.Context(), id, secret, assertion)
	if err != nil {
		w.Header().Set("WWW-Authenticate", `Basic realm="behalf"`)
		refuse(http.StatusUnauthorized, "invalid_client", err)
		return
	}
	if form.Get("grant_type") != oauth.JWTBearer {
		refuse(http.StatusBadRequest, "unsupported_grant_type",
			problem.New(problem.BadRequest, "only an ID-JAG can be redeemed here"))
		return
	}

	token, err := s.authority.Redeem(r.Context(), app, form.Get("assertion"))
	switch {
	case err == nil:
		reply(w, map[string]any{
			"access_token": token,
			"token_type":   "Bearer",
			"expires_in":   policy.MaxLease.Seconds(),
			"scope":        "read",
		}, nil)
	case problem.Is(err, problem.Forbidden):
		refuse(http.StatusBadRequest, "access_denied", err)
	default:
		refuse(http.StatusBadRequest, "invalid_grant", err)
	}
}

func repeatsAField(form url.Values) bool {
	for _, values := range form {
		if len(values) > 1 {
			return true
		}
	}
	return false
}

// clientCredentials returns what an app shows to prove itself. The request's form must have been parsed.
func clientCredentials(r *http.Request) (id, secret, assertion string) {
	form := r.PostForm
	id = form.Get("client_id")
	secret = form.Get("client_secret")
	if user, password, ok := r.BasicAuth(); ok {
		id, _ = url.QueryUnescape(user) // what does not decode matches nothing
		secret, _ = url.QueryUnescape(password)
	}
	if form.Get("client_assertion_type") == oauth.AssertionType {
		assertion = form.Get("client_assertion")
	}
	return id, secret, assertion
}
