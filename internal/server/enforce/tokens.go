package enforce

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/hostname"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file checks what an agent presents: the server's own tokens, and DPoP proofs (RFC 9449).

// proofWindow is how far from now a proof may be dated.
const proofWindow = time.Minute

// A lease is the claims of a lease that an agent holds, which is bound to a key.
type lease struct {
	api.Lease
	Run          string           `json:"run"`
	Confirmation api.Confirmation `json:"cnf"`
}

func (l *lease) holder() authority.Holder {
	return authority.Holder{
		Agent:      l.Act.Subject,
		Identifier: l.Act.Identifier,
		Person:     l.Person,
		Grant:      l.Grant,
		Run:        l.Run,
	}
}

func invalidToken(format string, a ...any) *problem.Problem {
	return problem.New(problem.Unauthenticated, format, a...).By("invalid_token").
		Try("fetch a credential from https://%s/credential, exchange it, and send the lease as Authorization: DPoP",
			api.SelfHost)
}

// read decodes a token of the server's own. The server's own clock dated the token, so its expiry has no leeway.
func (s *Service) read(raw, typ string, claims any) *problem.Problem {
	t, err := jwt.Parse(raw)
	if err != nil || t.Type != typ {
		return invalidToken("there is no token of the type %s", typ)
	}
	set, err := s.Keys()
	if err != nil {
		return problem.From(err)
	}

	keys := set.Key(t.KeyID)
	ours := len(keys) > 0 && t.Verify(&keys[0]) == nil && t.Issuer == s.Authority.Policy().Tools.Issuer
	if !ours || t.Decode(claims) != nil {
		return invalidToken("the token is not this server's")
	}
	if !s.Now().Before(t.Expires.Time()) {
		return invalidToken("the token has expired")
	}
	return nil
}

// readLease returns a lease for one of an enforcer's tools.
func (s *Service) readLease(raw string, e *policy.Enforcer) (*lease, *problem.Problem) {
	l := new(lease)
	if refusal := s.read(raw, api.BoundLeaseType, l); refusal != nil {
		return nil, refusal
	}
	if !slices.Contains(e.Tools, l.Tool) {
		return nil, invalidToken("the lease is for a tool that the enforcer %s does not stand before", e.Name)
	}
	return l, nil
}

// checkProof requires one fresh proof by the key with the given thumbprint. The proof must be for the
// method and the target, and for the token unless token is empty.
func (s *Service) checkProof(
	ctx context.Context, h http.Header, thumbprint, method string, target *url.URL, token string,
) *problem.Problem {
	invalid := func(why string) *problem.Problem {
		return problem.New(problem.Unauthenticated, "the DPoP proof %s", why).By("invalid_dpop_proof").
			Try("sign a new one for each request, with the key that the token is bound to")
	}
	var claims struct {
		Method string `json:"htm"`
		URL    string `json:"htu"`
		Token  string `json:"ath"`
	}
	t, err := jwt.Parse(h.Get("Dpop"))
	if err != nil || len(h["Dpop"]) != 1 || t.Type != "dpop+jwt" || t.Decode(&claims) != nil || t.ID == "" {
		return invalid("is missing or malformed")
	}

	hash := sha256.Sum256([]byte(token))
	key := t.OwnKey()
	switch {
	case key == nil || thumbprint == "" || jwt.Thumbprint(key) != thumbprint || t.Verify(key) != nil:
		return invalid("is not signed by the key that the token is bound to")
	case claims.Method != method || !sameTarget(claims.URL, target):
		return invalid("is for another method or URL")
	case token != "" && claims.Token != base64.RawURLEncoding.EncodeToString(hash[:]):
		return invalid("is for another token")
	case s.Now().Sub(t.IssuedAt.Time()).Abs() > proofWindow:
		return invalid("is not fresh")
	}

	fresh, err := s.Authority.Spend(ctx, "proof "+thumbprint+" "+t.ID, t.IssuedAt.Time().Add(proofWindow))
	switch {
	case err != nil:
		return problem.From(err)
	case !fresh:
		return invalid("has been used")
	}
	return nil
}

// sameTarget leaves out the scheme, since TLS may have ended before the enforcer.
func sameTarget(claimed string, target *url.URL) bool {
	u, err := url.Parse(claimed)
	if err != nil || u.Scheme != "https" && u.Scheme != "http" {
		return false
	}
	got, ok := hostname.Canonical(u.Host)
	want, _ := hostname.Canonical(target.Host)
	return ok && got == want && cmp.Or(u.Path, "/") == target.Path
}
