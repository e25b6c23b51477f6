package state

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/assess"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
)

// This file holds a request to the scopes of its chain. The check is cheap, so a server makes it twice:
// before the rules are asked, and again at the very place in the log where the request is recorded.

// An allowance is the part of a grant that a version of the policy would let be granted.
type allowance struct {
	policy *policy.Version
	scope  scope.Set
	roles  []string // of the grant's person

	// For each scope of refused, causes has what the policy says, and refusals has what an agent is told.
	refused  scope.Set
	causes   []string
	refusals []*problem.Problem
}

// allowedBy returns the allowance of the grant under the state's policy.
func (g *Grant) allowedBy(s *State) *allowance {
	v := s.policy
	if cached := g.allowance.Load(); cached != nil && cached.policy == v {
		return cached
	}
	a := &allowance{policy: v}
	if person := s.personOf(g.signatory); person != nil {
		a.roles = person.Roles
	}
	granting := policy.Granting{
		Person:   g.person,
		Groups:   s.groupsOf(g.signatory),
		Presence: g.presence,
		Life:     g.Life(),
		Depth:    g.depth,
	}
	for _, granted := range g.Scope {
		why := cmp.Or(g.checkHosted(v.Policy, granted), v.MayGrant(granted, granting))
		if why == nil {
			a.scope = append(a.scope, granted)
			continue
		}
		refusal := Inadmissible("policy version %d no longer allows grant %s: %s", v.Number, g.ID(), why.Detail).
			By(why.Rule).Try("a person must sign a grant that the new policy allows")
		a.refused = append(a.refused, granted)
		a.causes = append(a.causes, why.Detail)
		a.refusals = append(a.refusals, refusal)
	}
	g.allowance.Store(a)
	return a
}

// AllowedScope returns a copy of the scopes of a grant that the active policy allows.
func (s *State) AllowedScope(g *Grant) scope.Set { return slices.Clone(g.allowedBy(s).scope) }

// CheckScope checks the caller's admission and grants, and returns what the policy's rules are to be told.
// The request must have been read under the active policy.
func (s *State) CheckScope(c *Caller, req *protocol.Request, now time.Time) (*policy.Input, *problem.Problem) {
	r, refusal := s.AdmittedRun(c, now)
	if refusal != nil {
		return nil, refusal
	}
	return s.checkScopeOf(r, req, now)
}

// Reassess assesses the request of an entry under the grants of an admitted run, and under the active policy.
func (s *State) Reassess(r *Run, e *entry.Entry) *assess.Reassessment {
	return assess.Reassess(s.policy, e, func(req *protocol.Request, now time.Time) (*policy.Input, *problem.Problem) {
		return s.checkScopeOf(r, req, now)
	})
}

// checkScopeOf is CheckScope for a run that is known to be admitted.
func (s *State) checkScopeOf(r *Run, req *protocol.Request, now time.Time) (*policy.Input, *problem.Problem) {
	if req.Refusal != nil {
		return nil, req.Refusal
	}
	in := s.inputFor(r, req, now)
	if refusal := s.checkCovered(r.grant, in, req.Housekeeping); refusal != nil {
		return nil, refusal
	}
	return in, nil
}

// inputFor gathers all that a rule can read of a request. A new input gets its value here.
func (s *State) inputFor(r *Run, req *protocol.Request, now time.Time) *policy.Input {
	g := r.grant
	assurance, isolated := r.weakest()
	in := &policy.Input{
		Tool:      req.Tool.Name,
		Action:    req.Action,
		Resource:  req.Resource,
		Host:      req.Host,
		Method:    req.Method,
		Also:      req.Also,
		Time:      now,
		Agent:     g.Agent,
		Partner:   g.agent.partner,
		AgentRisk: g.agentRisk(),
		Person:    g.person,
		Roles:     g.allowedBy(s).roles,
		Risk:      s.People().RiskOf(g.person),
		Purpose:   g.Purpose,
		Depth:     g.depth,
		Address:   r.address,
		Assurance: assurance,
		Isolated:  isolated,
		Touched:   r.top().touched,
	}
	if !req.Housekeeping {
		for part := range in.Parts {
			in.Labels |= req.Tool.LabelsOf(part.Action)
		}
	}
	for above := range g.parent.Chain {
		in.Above = append(in.Above, policy.Delegator{Agent: above.Agent, Purpose: above.Purpose})
	}
	return in
}

// weakest returns the assurance and the isolation that count for an admitted run. Whoever controls an agent higher up
// controls this agent, so a chain is as weak as its weakest link. Nothing is known here of the runs above a partner's.
func (r *Run) weakest() (assurance policy.Assurance, isolated bool) {
	assurance, isolated = r.assurance, r.isolated
	for link := r.grant; link.parent != nil; link = link.parent {
		parent := link.parent.runs[link.ParentRun]
		if parent == nil {
			return policy.Software, false
		}
		isolated = isolated && parent.isolated
		if !parent.assurance.AtLeast(assurance) {
			assurance = parent.assurance
		}
	}
	return assurance, isolated
}

// Covers reports whether the caller's chain and some class hold a request.
// It allows nothing: it is for showing an agent only what the agent could ask for.
func (s *State) Covers(c *Caller, tool, action, resource string, now time.Time) bool {
	r, refusal := s.AdmittedRun(c, now)
	if refusal != nil {
		return false
	}
	in := &policy.Input{Tool: tool, Action: action, Resource: resource}
	lacking, _ := s.uncovered(r.grant, in, false)
	return lacking == nil && len(s.policy.Matrix.ClassesOfAll(in)) > 0
}

// uncovered holds each part of a request to each grant of a chain. That is why a delegation can only narrow.
// It returns the first grant that lacks a part, and that part. For housekeeping, any scope on the tool is enough.
func (s *State) uncovered(g *Grant, in *policy.Input, housekeeping bool) (*Grant, *policy.Input) {
	for link := range g.Chain {
		allowed := link.allowedBy(s).scope
		for part := range in.Parts {
			if housekeeping && !allowed.Names(part.Tool) ||
				!housekeeping && !allowed.Match(part.Tool, part.Action, part.Resource) {
				return link, part
			}
		}
	}
	return nil, nil
}

func (s *State) checkCovered(g *Grant, in *policy.Input, housekeeping bool) *problem.Problem {
	link, part := s.uncovered(g, in, housekeeping)
	switch {
	case link == nil:
		return nil
	case housekeeping:
		return lacksTool(link, part.Tool).About(part.Action, part.Resource)
	}
	return s.lacksPart(link, part).About(part.Action, part.Resource)
}

// lacksTool is the refusal by a grant that has no scope at all on a tool.
func lacksTool(g *Grant, tool string) *problem.Problem {
	return problem.New(problem.OutOfScope, "the grant allows %s, and nothing on %s", g.Scope, tool).
		Try("a person can allow one of its tools with --allow %s:NAME, or all with --allow '%[1]s:*'", tool)
}

// LinkWithout returns the first grant of a run's chain that has no scope at all on a tool, or nil.
func (s *State) LinkWithout(r *Run, tool string) *Grant {
	link, _ := s.uncovered(r.grant, &policy.Input{Tool: tool}, true)
	return link
}

// lacksPart says why one part of a request lies outside a grant.
func (s *State) lacksPart(g *Grant, part *policy.Input) *problem.Problem {
	allowed := g.allowedBy(s)
	for i, refused := range allowed.refused {
		if refused.Match(part.Tool, part.Action, part.Resource) {
			return allowed.refusals[i]
		}
	}
	return s.outOfScope(g, part)
}

// outOfScope says what a grant lacks, and who can allow that.
func (s *State) outOfScope(g *Grant, part *policy.Input) *problem.Problem {
	wanted := strings.TrimSpace(part.Tool + ":" + part.Action + " " + part.Resource)
	refusal := problem.New(problem.OutOfScope, "the grant allows %s, and not %s", g.Scope, wanted)

	grantor := g.person
	if g.parent != nil {
		grantor = g.parent.Agent
	}
	if partner := s.policy.Partner(g.agent.partner); partner != nil {
		if !partner.Allow.Match(part.Tool, part.Action, part.Resource) {
			return refusal.Try("no grant can allow it: at this partner, agents of %s may only %s",
				partner.Name, partner.Allow)
		}
		grantor = "whoever gave it at " + partner.Name
	}
	if repository, ok := strings.CutSuffix(wanted, "/info/refs"); ok { // git would be denied its next call
		wanted = repository + "/**"
	}
	return refusal.Try("%s can allow it with: --allow %s", grantor, text.Quote(wanted))
}
