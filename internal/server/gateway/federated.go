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

// A federatedSource obtains a credential for each grant, and keeps it while one of that grant's runs stands.
type federatedSource struct {
	gateway *Gateway
	tool    *policy.Tool
	secret  string
	others  []string
	// tokens reaches the tool's token endpoint, and accounts Google's impersonation.
	tokens, accounts oauth.Service

	mu       sync.Mutex
	holdings map[string]*holding
}

// A holding is what has been obtained for one holder.
type holding struct {
	renewed
	// ctx ends with the last of tenures. The source's lock guards those, and returnable.
	ctx        context.Context
	cancel     context.CancelFunc
	tenures    map[context.Context]bool
	returnable []returnable

	xaa xaaState
}

type returnable struct {
	*token
	expires time.Time
	permit  *authority.Permit
}

// federatedSource returns the one that a tool has on all its hosts and routes with that credential. The caller holds g.mu.
func (g *Gateway) federatedSource(tool *policy.Tool, secret string, others []string) *federatedSource {
	spec := tool.Credential
	key := g.vault.Tag(append([]string{"source", tool.Name, fmt.Sprintf("%+v", spec), tool.PEM, secret}, others...)...)
	if s := g.sources[key]; s != nil {
		return s
	}
	if spec.Form == policy.XAA {
		spec.TokenURL, _ = url.Parse(spec.Audience) // the policy has read it
	}
	way := func(u *url.URL) oauth.Service {
		transport := g.network.transport(tool.Roots, u)
		transport.DisableKeepAlives = true
		return oauth.Service{Transport: transport}
	}
	g.sources[key] = &federatedSource{gateway: g, tool: tool, secret: secret, others: others,
		tokens: way(spec.TokenURL), accounts: way(spec.ImpersonationURL), holdings: map[string]*holding{}}
	return g.sources[key]
}

func (s *federatedSource) credential(permit *authority.Permit) (*credential, error) {
	if err := cmp.Or(permit.Context().Err(), permit.Tenure().Err()); err != nil {
		return nil, errors.Join(policyMoved(), err)
	}
	h := s.join(permit)
	return h.get(permit.Context(), func() (*token, error) {
		t, err := s.obtain(h, permit)
		if _, worded := errors.AsType[*problem.Problem](err); err != nil && !worded {
			return nil, problem.New(problem.UpstreamFailed, "no credential could be obtained for the tool %s: %v", s.tool.Name, err).Try("%s", s.advice())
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

// join returns the holding for a permit, and has it outlast that permit's tenure by nothing.
func (s *federatedSource) join(permit *authority.Permit) *holding {
	s.mu.Lock()
	defer s.mu.Unlock()
	holder, tenure := permit.Holder(), permit.Tenure()
	h := s.holdings[holder]
	if h == nil {
		h = &holding{renewed: renewed{secrets: append([]string{s.secret}, s.others...)}, tenures: map[context.Context]bool{}}
		h.ctx, h.cancel = context.WithCancel(context.Background())
		s.holdings[holder] = h
	}
	if !h.tenures[tenure] {
		h.tenures[tenure] = true
		s.gateway.unfinished.Add(1)
		context.AfterFunc(tenure, func() {
			defer s.gateway.unfinished.Add(-1)
			s.leave(holder, h, tenure)
		})
	}
	return h
}

func (s *federatedSource) leave(holder string, h *holding, tenure context.Context) {
	s.mu.Lock()
	var due []returnable
	if delete(h.tenures, tenure); len(h.tenures) == 0 {
		delete(s.holdings, holder)
		h.cancel()
		due, h.returnable = h.returnable, nil
	}
	s.mu.Unlock()
	giveBack(due...)
}

// track notes a token for the teardown, or gives it back at once if that has been.
func (s *federatedSource) track(h *holding, permit *authority.Permit, t *token) *token {
	r := returnable{t, time.Now().Add(t.life), permit}
	s.mu.Lock()
	over := h.ctx.Err() != nil
	if !over {
		h.returnable = append(slices.DeleteFunc(h.returnable, func(r returnable) bool { return time.Now().After(r.expires) }), r)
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

func (s *federatedSource) obtain(h *holding, permit *authority.Permit) (t *token, err error) {
	var got *oauth.Token
	switch spec := &s.tool.Credential; spec.Form {
	case policy.JWT:
		lease, claims, err := permit.Lease(nil)
		if err != nil {
			return nil, err
		}
		t = bearer(&oauth.Token{Access: lease})
		// Its header and claims are no secret, and the tool may well quote them.
		t.life, t.hidden = time.Until(time.Unix(claims.Expires, 0)), []string{lease[strings.LastIndexByte(lease, '.')+1:]}
		return t, nil
	case policy.AWSRole:
		keys, err := cloud.AssumeRole(h.ctx, &s.tokens, spec, permit.Lease)
		if err != nil {
			return nil, err
		}
		// When a signature does not match, S3 also spells out what it signed, byte by byte.
		hidden := []string{keys.SecretAccessKey, keys.SessionToken, fmt.Sprintf("% x", keys.SessionToken)}
		return s.track(h, permit, &token{credential: credential{aws: &keys}, hidden: hidden, life: cloud.AWSLife}), nil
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
