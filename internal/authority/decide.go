package authority

import (
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/scope"
	"github.com/behalf-iam/behalf/internal/text"
	"github.com/behalf-iam/behalf/internal/vault"
)

// This file is the decision, as functions of the state, the request and the time
// that change nothing. It comes in two halves because the rules can be slow, and
// may wait for a body: mandate is cheap, and is checked again at the very place
// in the log where the request is recorded; judge depends only on what mandate
// returned and on the policy, so it runs beforehand, outside any lock.

// A caller is who is asking, as its channel proves.
type caller struct {
	agent, identifier string
	run, channel      string
	grant, person     string // empty until it has named a grant of its own
}

func inadmissible(format string, a ...any) *problem.Problem {
	return problem.New(problem.Inadmissible, format, a...)
}

func (e *ending) String() string {
	s := "ended"
	if e.revoked {
		s = "was revoked"
	}
	if e.by != "" {
		s += " by " + e.by
	}
	if s = fmt.Sprintf("%s in entry %d", s, e.index); e.reason != "" {
		s += ": " + e.reason
	}
	return s
}

func (a *agent) revokedProblem() *problem.Problem {
	return inadmissible("agent %s %v", a.name, a.revoked).Try("an owner can undo that with: behalf agent reinstate %s", a.name)
}

func (s *state) staleProblem(now time.Time) *problem.Problem {
	if now.Before(s.stale()) {
		return nil
	}
	return problem.New(problem.StalePolicy, "the catalog must be signed every %s, and was last signed %s ago",
		text.Duration(s.policy.Catalog.ResignEvery), text.Duration(now.Sub(s.signed))).
		Try("%s must run: behalf policy renew", s.policy.OwnerNames())
}

// grantOf returns the caller's grant, if a run may exist under it now.
func (s *state) grantOf(c *caller, now time.Time) (*held, *problem.Problem) {
	const again = "a person must sign a new grant: start behalf run again"
	a, g := s.agents[c.agent], s.grants[c.grant]
	switch {
	case a == nil:
		return nil, inadmissible("the agent is not enrolled").Try(again)
	case a.revoked != nil:
		return nil, a.revokedProblem()
	case g == nil || g.agent != a:
		return nil, inadmissible("agent %s has no such grant: it was never issued, or expired long ago", a.name).Try(again)
	case g.Run != "" && g.Run != c.run:
		return nil, inadmissible("grant %s was signed for another run", g.ID()).Try(again)
	case g.ended != nil:
		return nil, inadmissible("grant %s %v", g.ID(), g.ended).Try(again)
	case !now.Before(g.Expires):
		return nil, inadmissible("grant %s expired at %s", g.ID(), g.Expires.Format(time.RFC3339)).Try(again)
	}
	if p := s.staleProblem(now); p != nil {
		return nil, p
	}
	if allowed := g.allowed(s.policy); len(allowed.scope) == 0 {
		return nil, allowed.refusals[0]
	}
	return g, nil
}

// standing returns the caller's run, if it is admitted now.
func (s *state) standing(c *caller, now time.Time) (*run, *problem.Problem) {
	if _, p := s.grantOf(c, now); p != nil {
		return nil, p
	}
	const wait = "the sidecar applies again by itself: retry in a moment"
	switch r := s.runs[c.run]; {
	case r == nil || r.channel != c.channel || r.grant.ID() != c.grant:
		return nil, inadmissible("the run has not been admitted on this channel").Try(wait)
	case r.lapsed != "":
		return nil, inadmissible("the run has lapsed: %s", r.lapsed).Try(wait)
	case !now.Before(r.expires):
		return nil, inadmissible("the run's receipt expired at %s", r.expires.Format(time.RFC3339)).Try(wait)
	default:
		return r, nil
	}
}

// An allowance is the part of a grant that a policy version would let be granted.
type allowance struct {
	policy   *policy.Version
	scope    scope.Set
	refused  scope.Set
	refusals []*problem.Problem // for each of refused
	roles    []string
}

func (g *held) allowed(p *policy.Version) *allowance {
	if a := g.allowance.Load(); a != nil && a.policy == p {
		return a
	}
	a := &allowance{policy: p}
	if person := p.People.Named(g.person); person != nil {
		a.roles = person.Roles
	}
	for _, s := range g.Scope {
		if why := p.MayGrant(s, policy.Granting{Person: g.person, Presence: g.presence, Life: g.Life()}); why != nil {
			a.refused = append(a.refused, s)
			a.refusals = append(a.refusals, inadmissible("policy version %d no longer allows grant %s: %s", p.Number, g.ID(), why.Detail).
				By(why.Rule).Try("a person must sign a grant that the new policy allows"))
		} else {
			a.scope = append(a.scope, s)
		}
	}
	g.allowance.Store(a)
	return a
}

// mandate checks the admission and the grant, and returns what the rules are to
// be told. req must have been read under the active policy.
func (s *state) mandate(c *caller, req *protocol.Request, now time.Time) (*policy.Input, *problem.Problem) {
	r, p := s.standing(c, now)
	if p != nil {
		return nil, p
	}
	if req.Refusal != nil {
		return nil, req.Refusal
	}
	g, tool := r.grant, req.Tool.Name
	allowed := g.allowed(s.policy)
	if !allowed.scope.Match(tool, req.Action, req.Resource) {
		for i, refused := range allowed.refused {
			if refused.Match(tool, req.Action, req.Resource) {
				return nil, allowed.refusals[i]
			}
		}
		wanted := tool + ":" + req.Action + " " + req.Resource
		return nil, problem.New(problem.OutOfScope, "the grant allows %s, and not %s", g.Scope, wanted).
			Try("%s can allow it with: --allow %s", g.person, text.Quote(wanted))
	}
	return &policy.Input{
		Tool: tool, Action: req.Action, Resource: req.Resource, Host: req.Host, Method: req.Method,
		Agent: g.Agent, Person: g.person, Roles: allowed.roles, Purpose: g.Purpose,
		Assurance: g.agent.assurance, Isolated: r.isolated, Time: now,
	}, nil
}

// judge checks the relations, the catalog and the matrix.
func judge(p *policy.Version, in *policy.Input, req *protocol.Request) policy.Verdict {
	v := p.Judge(in, req.Args)
	if v.Denial == nil && len(v.Held) > 0 {
		c := v.Held[0]
		v.Denial = problem.New(problem.ApprovalDenied, "class %q leaves this to a person with the role %s: %s", c.Name, c.Approvers(), c.HumansDecide).
			By(c.Name).Try("this release cannot hold a request for approval, so a person must do it themselves")
	}
	return v
}

// secretFor returns the secret of a tool, if it has one and may be sent it.
func (s *state) secretFor(tool *policy.Tool) (vault.Sealed, *problem.Problem) {
	name := tool.Credential.Secret
	if name == "" {
		return vault.Sealed{}, nil
	}
	switch sec := s.secrets[name]; {
	case sec == nil:
		return vault.Sealed{}, problem.New(problem.Unavailable, "the tool %s needs the secret %s, which has not been set", tool.Name, name).
			Try("an owner must run: behalf secret set %s", name)
	case !slices.Contains(sec.destinations, tool.Destination):
		return vault.Sealed{}, problem.New(problem.Unavailable, "the secret %s was not entered for the destination that the tool %s now has", name, tool.Name).
			Try("if that destination is right, an owner must enter it again: behalf secret set %s", name)
	default:
		return sec.Sealed, nil
	}
}
