package server

import (
	"errors"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server/settings"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// previousFor is how long a replaced OIDC key is still published: longer than any lease that the key has signed.
const previousFor = 2 * policy.MaxLease

// An issuer has the server's OIDC keys. It reads them afresh each time, and so follows a rotation at once.
type issuer struct {
	home home.Home
	ring keys.Ring
	now  func() time.Time

	mu     sync.Mutex
	uri    string
	opened *jwt.Signer
}

func (i *issuer) keys() (*settings.OIDCKeys, error) {
	saved, err := settings.Read(i.home)
	if err == nil && saved.OIDC == nil && store.IsShared(saved.DB) { // or each node would make its own keys
		return nil, errors.New(
			"this node has none: run behalf key rotate oidc in one home, and copy its folder server to the others")
	}
	if err == nil && saved.OIDC == nil {
		err = settings.Change(i.home, func(s *settings.Settings) error {
			saved = s
			return s.EnsureOIDC(i.ring, "", i.now())
		})
	}
	return saved.OIDC, err
}

func (i *issuer) signer() (*jwt.Signer, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	k, err := i.keys()
	if err != nil || k.Current.URI == i.uri {
		return i.opened, err
	}
	key, err := i.ring.Open(k.Current.URI)
	if err != nil {
		return nil, err
	}
	i.opened, err = jwt.NewSigner(key)
	if err == nil {
		i.uri = k.Current.URI
	}
	return i.opened, err
}

func (s *Server) serveKeySet(w http.ResponseWriter, _ *http.Request) {
	if p := s.authority.Policy(); p.Tools.Issuer == "" && p.IdP == nil {
		noIssuer().Write(w)
		return
	}
	set, err := s.issuer.published()
	if err != nil {
		s.config.Log.Error("the server's OIDC keys cannot be read or made", "error", err)
	} else {
		w.Header().Set("Cache-Control", "public, max-age=300")
	}
	reply(w, set, err)
}

func (i *issuer) published() (*jwt.KeySet, error) {
	k, err := i.keys()
	if err != nil {
		return nil, err
	}
	set := &jwt.KeySet{Keys: []jwt.Key{k.Current.Public, k.Next.Public}}
	if k.Previous != nil && i.now().Sub(k.Rotated) < previousFor {
		set.Keys = append(set.Keys, *k.Previous)
	}
	return set, nil
}

func noIssuer() *problem.Problem {
	return problem.New(problem.NotFound, "the policy names no issuer").
		Try("an owner can set issuer at the top of %s", policy.ToolsFile)
}

func (s *Server) serveDiscovery(w http.ResponseWriter, _ *http.Request) {
	at := s.authority.Policy().Tools.Issuer
	if at == "" {
		noIssuer().Write(w)
		return
	}

	const claims = "iss sub aud jti iat exp person act depth grant tool scopes assurance attestation policy matrix catalog entry"
	reply(w, map[string]any{
		"issuer":                                at,
		"jwks_uri":                              at + api.KeySetPath,
		"response_types_supported":              []string{"id_token"},
		"subject_types_supported":               []string{"public"},
		"id_token_signing_alg_values_supported": []string{"RS256"},
		"claims_supported":                      strings.Fields(claims),
	}, nil)
}
