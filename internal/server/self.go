package server

import (
	"crypto/sha256"
	"encoding/base64"
	"io"
	"net/http"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file shows an agent's identity and credential in the W3C's forms.

// serveSelf answers what an agent asks of [api.SelfHost].
func serveSelf(w http.ResponseWriter, r *http.Request, session *authority.Session) {
	if r.Method != http.MethodGet || r.URL.Path != "/credential" {
		problem.New(problem.NotFound, "%s has only GET /credential", api.SelfHost).Try("see docs/partners.md").Write(w)
		return
	}
	thumbprint := r.URL.Query().Get("jkt")
	hash, err := base64.RawURLEncoding.Strict().DecodeString(thumbprint)
	if thumbprint != "" && (err != nil || len(hash) != sha256.Size || len(thumbprint) != 43) {
		problem.New(problem.BadRequest, "jkt is not a key's thumbprint").
			Try("give its SHA-256 as in RFC 7638, in base64url").Write(w)
		return
	}

	token, err := session.Export(r.Context(), thumbprint)
	if err != nil {
		problem.From(err).Write(w)
		return
	}
	w.Header().Set("Content-Type", "application/"+api.VerifiableType)
	w.Header().Set("Cache-Control", "no-store")
	_, _ = io.WriteString(w, token) //nolint:gosec // the body is a JWT, and says so; the agent may be gone
}

// serveDID needs no sign-off: it gives an agent's public key to those who know the agent's identifier,
// and gives no name.
func (s *Server) serveDID(w http.ResponseWriter, r *http.Request) {
	issuer := s.authority.Policy().Tools.Issuer
	history := s.authority.HistoryOf(r.PathValue("identifier"))
	if issuer == "" {
		noIssuer().Write(w)
		return
	}
	if history == nil {
		problem.New(problem.NotFound, "no agent has that identifier, or it is revoked").
			Try("behalf agent show NAME has an agent's identifier").Write(w)
		return
	}

	did := api.DID(issuer, history.Identifier().String())
	key := &jwt.Key{Key: history.PublicKey()}
	method := did + "#" + jwt.Thumbprint(key)
	reply(w, map[string]any{
		"@context":       []string{"https://www.w3.org/ns/did/v1", "https://w3id.org/security/jwk/v1"},
		"id":             did,
		"authentication": []string{method},
		"verificationMethod": []any{
			map[string]any{"id": method, "type": "JsonWebKey", "controller": did, "publicKeyJwk": key},
		},
	}, nil)
}
