package authority

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
)

// This file is the decision, as functions of the state, the request and the time
// that change nothing. It comes in two halves because the rules can be slow, and
// may wait for a body: mandate is cheap, and is checked again at the very place
// in the log where the request is recorded; the policy's Judge depends only on
// what mandate returned, so it runs beforehand, outside any lock.

// A caller is who is asking, as its channel proves.
type caller struct {
	agent, identifier string
	run, channel      string
	depth             int
	canary            string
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
	hint := "an owner can undo that with: behalf agent reinstate %s"
	switch {
	case a.retired:
		hint = "remove agents/%s from its home, and enrol it again"
	case a.cause == causeFork:
		hint = "if a stranger may have its key, or its home has the second successor, enrol it afresh after: behalf agent retire %s"
	case a.cause == causeFinding:
		hint = "if that was no harm, clear it with behalf finding clear; an owner can then run behalf agent reinstate %s, and it needs a new grant"
	case a.cause == causeDrift:
		hint = "find out why; once that is mended or allowed, an owner can run behalf agent reinstate %s, and then it needs a new grant"
	}
	return inadmissible("agent %s %v", a.name, a.revoked).Try(hint, a.name)
}

func (s *state) staleProblem(now time.Time) *problem.Problem {
	if now.Before(s.stale()) {
		return nil
	}
	return problem.New(problem.StalePolicy, "the catalog must be signed every %s, and was last signed %s ago",
		text.Duration(s.policy.Catalog.ResignEvery), text.Duration(now.Sub(s.signed))).
		Try("%s must run: behalf policy renew", s.policy.OwnerNames())
}

const signAgain = "a person must sign a new grant: start behalf run again"

// grantOf returns the caller's grant, if a run may exist under it now: every grant
// of its chain must stand, and every run that delegated one must be admitted.
func (s *state) grantOf(c *caller, now time.Time) (*held, *problem.Problem) {
	a, g := s.byIdentifier[c.identifier], s.grants[c.grant]
	switch {
	case a == nil:
		return nil, inadmissible("the agent is not enrolled").Try(signAgain)
	case a.revoked != nil:
		return nil, a.revokedProblem()
	case g == nil || g.agent != a:
		return nil, inadmissible("agent %s has no such grant: it was never issued, or expired long ago", a.name).Try(signAgain)
	case g.Run != "" && g.Run != c.run:
		return nil, inadmissible("grant %s was signed for another run", g.ID()).Try(signAgain)
	}
	for link := range g.chain {
		if link.ended != nil {
			return nil, inadmissible("%s %v", link.nameFor(g), link.ended).Try(signAgain)
		} else if !now.Before(link.Expires) {
			return nil, inadmissible("%s expired at %s", link.nameFor(g), link.Expires.Format(time.RFC3339)).Try(signAgain)
		}
	}
	if p := s.staleProblem(now); p != nil {
		return nil, p
	}
	for link := range g.chain {
		if p := s.unanswered(link.agent, now); p != nil {
			return nil, p
		}
	}
	for link := range g.chain {
		if allowed := link.allowed(s); len(allowed.scope) == 0 {
			return nil, allowed.refusals[0]
		}
		if above := link.parent; link.ParentRun != "" && !above.runs[link.ParentRun].admitted(now) {
			return nil, inadmissible("the run of %s, which delegated to this agent, has lapsed", above.Agent).Try("this run is readmitted when that one is")
		}
	}
	return g, nil
}

// nameFor names g to the agent of last, in whose chain it is.
func (g *held) nameFor(last *held) string {
	if g == last {
		return "grant " + g.ID()
	}
	return fmt.Sprintf("grant %s of %s, higher in the chain,", g.ID(), g.Agent)
}

func (r *run) admitted(now time.Time) bool {
	return r != nil && r.lapsed == "" && now.Before(r.expires)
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
		if p := s.checkPrivate(r.grant, r.private); p != nil {
			return nil, p
		}
		return r, nil
	}
}

// checkPrivate holds a run to the matrix's private_home. A partner's agent is in no home of ours.
func (s *state) checkPrivate(g *held, private bool) *problem.Problem {
	if private || !s.policy.Matrix.PrivateHome || g.agent.partner != "" {
		return nil
	}
	return inadmissible("the matrix has private_home, and this run is not private").By("private_home").
		Try("start it again with a current behalf run, on a machine that can isolate, and without --no-isolate")
}

// An allowance is the part of a grant that a policy version would let be granted.
type allowance struct {
	policy   *policy.Version
	scope    scope.Set
	refused  scope.Set
	refusals []*problem.Problem // for each of refused
	roles    []string
}

func (g *held) allowed(st *state) *allowance {
	p := st.policy
	if a := g.allowance.Load(); a != nil && a.policy == p {
		return a
	}
	a := &allowance{policy: p}
	if person := st.personOf(g.signatory); person != nil {
		a.roles = person.Roles
	}
	granting := policy.Granting{Person: g.person, Groups: st.groupsOf(g.signatory), Presence: g.presence, Life: g.Life(), Depth: g.depth}
	for _, s := range g.Scope {
		if why := cmp.Or(g.hostedUnder(p.Policy, s), p.MayGrant(s, granting)); why != nil {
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
	return s.mandateOf(r, req, now)
}

// mandateOf is mandate for a run that is known to be admitted.
func (s *state) mandateOf(r *run, req *protocol.Request, now time.Time) (*policy.Input, *problem.Problem) {
	if req.Refusal != nil {
		return nil, req.Refusal
	}
	g := r.grant
	in := &policy.Input{
		Tool: req.Tool.Name, Action: req.Action, Resource: req.Resource, Host: req.Host, Method: req.Method,
		Agent: g.Agent, Person: g.person, Roles: g.allowed(s).roles, Purpose: g.Purpose, Depth: g.depth,
		Partner: g.agent.partner, Time: now, Risk: s.riskOf(g.person), Address: r.address, Also: req.Also,
		AgentRisk: g.agentRisk(), Touched: r.top().touched,
	}
	if in.Assurance, in.Isolated = r.weakest(); !req.Housekeeping {
		for part := range in.Parts {
			in.Labels |= req.Tool.LabelsOf(part.Action)
		}
	}
	for link := range g.chain {
		for part := range in.Parts {
			if p := link.covers(s, part, req.Housekeeping); p != nil {
				return nil, p.About(part.Action, part.Resource)
			}
		}
		if above := link.parent; above != nil {
			in.Above = append(in.Above, policy.Delegator{Agent: above.Agent, Purpose: above.Purpose})
		}
	}
	return in, nil
}

// weakest returns the standing of an admitted run. Whoever controls an agent higher up controls this one,
// so a chain is as weak as its weakest link. Nothing is known here of the runs above a partner's.
func (r *run) weakest() (assurance policy.Assurance, isolated bool) {
	assurance, isolated = r.assurance, r.isolated
	for link := r.grant; link.parent != nil; link = link.parent {
		parent := link.parent.runs[link.ParentRun]
		if parent == nil {
			return policy.Software, false
		}
		if isolated = isolated && parent.isolated; !parent.assurance.AtLeast(assurance) {
			assurance = parent.assurance
		}
	}
	return assurance, isolated
}

// Covers reports whether the run's chain and some class hold a request. It allows
// nothing: it is for showing an agent only what it could ask for.
func (s *Session) Covers(tool, action, resource string) bool {
	a := s.authority
	a.mu.RLock()
	defer a.mu.RUnlock()
	r, refusal := a.state.standing(s.caller.Load(), a.now())
	if refusal != nil {
		return false
	}
	for link := range r.grant.chain {
		if !link.allowed(a.state).scope.Match(tool, action, resource) {
			return false
		}
	}
	return len(a.state.policy.Matrix.ClassesOf(tool, action)) > 0
}

// covers returns why a request lies outside g, or nil.
func (g *held) covers(st *state, in *policy.Input, housekeeping bool) *problem.Problem {
	allowed := g.allowed(st)
	if housekeeping {
		if allowed.scope.Names(in.Tool) {
			return nil
		}
		return problem.New(problem.OutOfScope, "the grant allows %s, and nothing on %s", g.Scope, in.Tool).
			Try("a person can allow one of its tools with --allow %s:NAME, or all with --allow '%[1]s:*'", in.Tool)
	}
	if allowed.scope.Match(in.Tool, in.Action, in.Resource) {
		return nil
	}
	for i, refused := range allowed.refused {
		if refused.Match(in.Tool, in.Action, in.Resource) {
			return allowed.refusals[i]
		}
	}
	wanted, grantor := strings.TrimSpace(in.Tool+":"+in.Action+" "+in.Resource), g.person
	if g.parent != nil {
		grantor = g.parent.Agent
	}
	refusal := problem.New(problem.OutOfScope, "the grant allows %s, and not %s", g.Scope, wanted)
	if partner := st.policy.Partner(g.agent.partner); partner != nil && !partner.Allow.Match(in.Tool, in.Action, in.Resource) {
		return refusal.Try("no grant can allow it: at this partner, agents of %s may only %s", partner.Name, partner.Allow)
	} else if partner != nil {
		grantor = "whoever gave it at " + partner.Name
	}
	if repository, ok := strings.CutSuffix(wanted, "/info/refs"); ok { // git would be denied its next call
		wanted = repository + "/**"
	}
	return refusal.Try("%s can allow it with: --allow %s", grantor, text.Quote(wanted))
}
