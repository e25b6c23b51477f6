// Package enforce serves the tools whose requests do not pass through the gateway.
//
// An agent exchanges its credential for a lease that is bound to a key of its own. An enforcer,
// which is a proxy or the tool itself, asks here about each request that comes with such a lease.
// Forward-auth, Envoy's ext_authz and AuthZEN differ only in how they ask: all end in
// [authority.Session.Decide].
//
// Start at decide in enforce.go. forward.go, envoy.go and authzen.go each turn one way of asking into a
// question for decide. oauth.go issues the leases, and tokens.go checks leases and their proofs.
package enforce

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/hostname"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Service answers agents and enforcers.
type Service struct {
	Authority *authority.Authority
	// Keys returns the public keys that may have signed a token.
	Keys func() (*jwt.KeySet, error)
	Now  func() time.Time
	// Decided is told of each decision: the denial's code or an empty code, how long the decision took,
	// and whether the request was held.
	Decided func(denial problem.Code, took time.Duration, held bool)
}

// SecretHeader carries an enforcer's secret where Authorization holds the agent's lease.
const SecretHeader = "Behalf-Enforcer"

// A question is a request that an enforcer has been sent.
type question struct {
	method, host, uri string
	header            http.Header
	// body is the request's body, unless the enforcer has kept the body to itself, as unseen says.
	body   []byte
	unseen bool
	// agent, unless it is empty, is who the enforcer takes to be asking.
	agent string
}

// authenticate returns the enforcer whose secret a request has.
func (s *Service) authenticate(r *http.Request) (*policy.Enforcer, *problem.Problem) {
	if _, password, ok := r.BasicAuth(); ok {
		// OAuth clients encode the password as in a form, and other clients do not.
		if decoded, err := url.QueryUnescape(password); err == nil && decoded != password {
			if e, _ := s.Authority.Enforcer(decoded); e != nil {
				return e, nil
			}
		}
		return s.Authority.Enforcer(password)
	}
	return s.Authority.Enforcer(credentials(r.Header, "Bearer"))
}

// credentials returns the credentials in the Authorization header, if there is only one and it has the scheme.
func credentials(h http.Header, scheme string) string {
	got, rest, _ := strings.Cut(h.Get("Authorization"), " ")
	if len(h["Authorization"]) == 1 && strings.EqualFold(got, scheme) {
		return rest
	}
	return ""
}

// decide returns who is calling, if the request is allowed. A refusal of the request's lease or proof
// is Unauthenticated, and is not recorded, since anyone can send a request to an enforcer.
func (s *Service) decide(ctx context.Context, e *policy.Enforcer, q *question) (*api.Caller, *problem.Problem) {
	target, err := url.ParseRequestURI(q.uri)
	host, _ := hostname.Canonical(q.host)
	if err != nil || !strings.HasPrefix(q.uri, "/") || host == "" {
		return nil, problem.New(problem.BadRequest, "the enforcer did not say which host and path the request is for").
			Try("see docs/enforcers.md for what it must send")
	}

	raw := credentials(q.header, "DPoP")
	l, refusal := s.readLease(raw, e)
	if refusal != nil {
		return nil, refusal
	}
	tool := s.Authority.Policy().Tools.ForHost(host)
	otherAgent := q.agent != "" && q.agent != l.Act.Subject
	if tool == nil || tool.Name != l.Tool || otherAgent {
		return nil, invalidToken("the lease is for another tool or another agent")
	}
	proofTarget := &url.URL{Host: host, Path: target.Path}
	if refusal := s.checkProof(ctx, q.header, l.Confirmation.Thumbprint, q.method, proofTarget, raw); refusal != nil {
		return nil, refusal
	}

	session := s.Authority.SessionOf(l.holder())
	// A request of a run that has lapsed is for Decide, which records its denial.
	if void := session.Vouches(l.Policy); void != nil && void.Code == problem.Unauthenticated {
		return nil, void.By("invalid_token")
	}
	if refusal := session.Shares().Requests.Take(1); refusal != nil {
		return nil, refusal
	}
	defer session.Shares().Requests.Give(1)

	q.unseen = q.unseen || len(q.body) > protocol.MaxJudgedBody
	arrival := protocol.Arrival{
		Enforced: &protocol.Enforced{Enforcer: e.Name, Lease: l.ID, Policy: l.Policy, Unseen: q.unseen},
	}
	arrival.Refusal = session.Enter()
	defer session.Leave()
	arrival.Detector = session.Detector()
	arrival.Memory = session.Shares().Bodies
	in := protocol.NewHTTP(nil, q.request(host, target), arrival)
	defer in.Body.Release()
	return s.decideAtOnce(ctx, session, in)
}

// request returns the request that the question is about, as the gateway would have got it.
func (q *question) request(host string, target *url.URL) *http.Request {
	r := &http.Request{
		Method:        q.method,
		Host:          host,
		URL:           target,
		RequestURI:    q.uri,
		Header:        q.header.Clone(),
		Body:          io.NopCloser(bytes.NewReader(q.body)),
		ContentLength: int64(len(q.body)),
	}
	r.Header.Del(SecretHeader)
	if q.unseen {
		r.Body = unseenBody{}
		r.ContentLength = -1
	}
	return r
}

// decideAtOnce has a request decided, but does not wait for a person, because no enforcer would.
// The approval stays open, and the same request joins that approval when it is sent again.
func (s *Service) decideAtOnce(
	ctx context.Context, session *authority.Session, in *protocol.HTTP,
) (*api.Caller, *problem.Problem) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var approval string
	began := time.Now()
	permit, denial := session.Decide(ctx, in, func(id string) {
		approval = id
		cancel()
	})

	if denial != nil {
		held := approval != ""
		s.Decided(denial.Code, time.Since(began), held)
		if held && denial.Code == problem.ApprovalTimeout {
			denial = problem.New(denial.Code, "the request needs approval %s, which has been asked for", approval).
				Try("send the same request again once a person has given it")
		}
		return nil, denial
	}
	defer permit.Release()
	s.Decided("", time.Since(began), false)
	return new(permit.Caller()), nil
}

// An unseenBody has a request denied if anything needs to read the body.
type unseenBody struct{}

func (unseenBody) Read([]byte) (int, error) {
	return 0, problem.New(problem.BadRequest,
		"a rule or an approver must see this request's body, and the enforcer did not pass it on").
		Try("send the request through the gateway, or have the enforcer pass whole bodies")
}

func (unseenBody) Close() error { return nil }

// challenge is the WWW-Authenticate header for a request to host whose lease or proof is refused.
func challenge(host string, why *problem.Problem) string {
	host, _ = hostname.Canonical(host)
	return fmt.Sprintf(`DPoP error=%q, error_description=%q, algs=%q, resource_metadata="https://%s%s"`,
		why.Rule, why.Detail, strings.Join(jwt.Algorithms[string](), " "), host, ResourcePath)
}

func writeJSON(w http.ResponseWriter, status int, v any) {
	b, _ := codec.Marshal(v) // v is made of JSON's own types
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(b, '\n')) //nolint:gosec // the body is JSON, and says so; the caller may be gone
}
