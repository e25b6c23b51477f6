package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/cloud"
)

// teardownTime bounds the revoking of one holding's tokens.
const teardownTime = 10 * time.Second

// A federatedSource obtains a credential for each grant, and keeps the credential while any run of that grant lasts.
type federatedSource struct {
	gateway *Gateway
	tool    *policy.Tool
	secret  string
	others  []string
	// tokens reaches the tool's token endpoint, and accounts reaches Google's service for impersonation.
	tokens, accounts oauth.Service

	mu       sync.Mutex
	holdings map[string]*holding
}

// A holding is the tokens that have been obtained for one holder, as [authority.Permit.Holder] names it.
type holding struct {
	cache tokenCache
	// ctx ends when the last of the lifetimes has ended.
	ctx    context.Context
	cancel context.CancelFunc

	// The source's lock guards these two. Each lifetime says for how long one run may use the tokens.
	lifetimes  map[context.Context]bool
	returnable []returnable

	xaa xaaState
}

// A returnable is a token that must be given back when its holding ends.
type returnable struct {
	*token
	expires time.Time
	permit  *authority.Permit
}

// federatedSource returns the source that a tool shares among all its hosts and routes with the same credential.
// The caller holds g.mu.
func (g *Gateway) federatedSource(tool *policy.Tool, secret string, others []string) *federatedSource {
	spec := tool.Credential
	key := g.vault.Tag(append([]string{"source", tool.Name, fmt.Sprintf("%+v", spec), tool.PEM, secret}, others...)...)
	if s := g.sources[key]; s != nil {
		return s
	}

	if spec.Form == policy.XAA {
		spec.TokenURL, _ = url.Parse(spec.Audience) // the policy has parsed the audience before
	}
	serviceAt := func(u *url.URL) oauth.Service {
		transport := g.network.transport(tool.Roots, u)
		transport.DisableKeepAlives = true
		return oauth.Service{Transport: transport}
	}
	g.sources[key] = &federatedSource{
		gateway:  g,
		tool:     tool,
		secret:   secret,
		others:   others,
		tokens:   serviceAt(spec.TokenURL),
		accounts: serviceAt(spec.ImpersonationURL),
		holdings: map[string]*holding{},
	}
	return g.sources[key]
}

func (s *federatedSource) credential(permit *authority.Permit) (*credential, error) {
	if err := cmp.Or(permit.Context().Err(), permit.CredentialContext().Err()); err != nil {
		return nil, errors.Join(policyMoved(), err)
	}
	h := s.join(permit)
	return h.cache.get(permit.Context(), func() (*token, error) {
		t, err := s.obtain(h, permit)
		if _, worded := errors.AsType[*problem.Problem](err); err != nil && !worded {
			return nil, problem.New(problem.UpstreamFailed,
				"no credential could be obtained for the tool %s: %v", s.tool.Name, err).
				Try("%s", s.advice())
		}
		return t, err
	})
}

func (s *federatedSource) advice() string {
	if c := s.tool.Credential; c.Cloud() {
		return "an owner should compare that cloud's trust with: behalf cloud setup " + string(c.Form)
	}
	return "an owner should compare the tool's credential with the IdP's settings; if the login is old, use behalf login"
}

// join returns the holding for a permit. The holding lasts at least as long as the permit's run may use
// obtained credentials, and ends as soon as no run may.
func (s *federatedSource) join(permit *authority.Permit) *holding {
	s.mu.Lock()
	defer s.mu.Unlock()
	holder := permit.Holder()
	lifetime := permit.CredentialContext()
	h := s.holdings[holder]
	if h == nil {
		h = &holding{
			cache:     tokenCache{secrets: append([]string{s.secret}, s.others...)},
			lifetimes: map[context.Context]bool{},
		}
		h.ctx, h.cancel = context.WithCancel(context.Background())
		s.holdings[holder] = h
	}

	if !h.lifetimes[lifetime] {
		h.lifetimes[lifetime] = true
		s.gateway.unfinished.Add(1)
		context.AfterFunc(lifetime, func() {
			defer s.gateway.unfinished.Add(-1)
			s.leave(holder, h, lifetime)
		})
	}
	return h
}

// leave notes that a lifetime has ended. If no other is left, leave gives back the holding's tokens.
func (s *federatedSource) leave(holder string, h *holding, lifetime context.Context) {
	s.mu.Lock()
	var due []returnable
	delete(h.lifetimes, lifetime)
	if len(h.lifetimes) == 0 {
		delete(s.holdings, holder)
		h.cancel()
		due, h.returnable = h.returnable, nil
	}
	s.mu.Unlock()
	giveBack(due...)
}

// track notes a token to be given back when its holding ends, or gives it back at once if the holding has ended.
func (s *federatedSource) track(h *holding, permit *authority.Permit, t *token) *token {
	r := returnable{token: t, expires: time.Now().Add(t.life), permit: permit}
	s.mu.Lock()
	over := h.ctx.Err() != nil
	if !over {
		expired := func(r returnable) bool { return time.Now().After(r.expires) }
		h.returnable = append(slices.DeleteFunc(h.returnable, expired), r)
	}
	s.mu.Unlock()
	if over {
		giveBack(r)
	}
	return t
}

func giveBack(all ...returnable) {
	ctx, cancel := context.WithTimeout(context.Background(), teardownTime)
	defer cancel()
	for _, r := range all {
		switch {
		case time.Now().After(r.expires):
		case r.revoke == nil:
			r.permit.Returned("dropped: its issuer cannot revoke it")
		default:
			if err := r.revoke(ctx); err != nil {
				r.permit.Returned("dropped, and not revoked: " + err.Error())
			} else {
				r.permit.Returned("revoked")
			}
		}
	}
}

// obtain gets a new token, in the way that the credential's form says.
func (s *federatedSource) obtain(h *holding, permit *authority.Permit) (t *token, err error) {
	var got *oauth.Token
	switch spec := &s.tool.Credential; spec.Form {
	case policy.JWT:
		lease, claims, err := permit.Lease(nil)
		if err != nil {
			return nil, err
		}
		t = bearer(&oauth.Token{Access: lease})
		t.life = time.Until(time.Unix(claims.Expires, 0))
		// Only the signature is hidden. The lease's header and claims are no secret, and the tool may well quote them.
		t.hidden = []string{lease[strings.LastIndexByte(lease, '.')+1:]}
		return t, nil
	case policy.AWSRole:
		keys, err := cloud.AssumeRole(h.ctx, &s.tokens, spec, permit.Lease)
		if err != nil {
			return nil, err
		}
		// When a signature does not match, S3 also spells out what it signed, byte by byte.
		hidden := []string{keys.SecretAccessKey, keys.SessionToken, fmt.Sprintf("% x", keys.SessionToken)}
		t = &token{credential: credential{aws: &keys}, hidden: hidden, life: cloud.AWSLife}
		return s.track(h, permit, t), nil
	case policy.GCP:
		got, err = cloud.Google(h.ctx, &s.tokens, &s.accounts, spec, permit.Lease)
	case policy.Azure:
		got, err = cloud.Azure(h.ctx, &s.tokens, spec, permit.Lease)
	case policy.XAA:
		return s.crossApp(h, permit)
	default:
		return s.asRegistration(h, permit)
	}
	if err != nil {
		return nil, err
	}
	return s.track(h, permit, bearer(got)), nil
}
