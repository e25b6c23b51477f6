package authority

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// The most grants that may be below one of a person's: standing, and unexpired. One that
// has ended is remembered until it would have expired.
const (
	maxDescendants = 4096
	maxRemembered  = 65536
)

// chain yields g and each grant above it, up to the person's.
func (g *held) chain(yield func(*held) bool) {
	for ; g != nil && yield(g); g = g.parent {
	}
}

// descend visits g and, where visit returns true, the grants delegated from it.
func (g *held) descend(visit func(*held) bool) {
	if visit(g) {
		for _, child := range g.children {
			child.descend(visit)
		}
	}
}

func (g *held) root() *held {
	for g.parent != nil {
		g = g.parent
	}
	return g
}

// agents names the agents of g's chain, from the person down.
func (g *held) agents() (names []string) {
	for link := range g.chain {
		names = slices.Insert(names, 0, link.Agent)
	}
	return names
}

// over returns what ended g or a grant above it, or nil. One entry thus ends a
// whole tree, however large, at one place in the log.
func (g *held) over() *ending {
	for link := range g.chain {
		if link.ended != nil {
			return link.ended
		}
	}
	return nil
}

func (g *held) stands(now time.Time) bool { return g.over() == nil && now.Before(g.Expires) }

// applyAllowed takes in what an allowed request has used up.
func (s *state) applyAllowed(e *entry.Entry) entry.Retention {
	keep := s.applyMeters(e)
	if g := s.grants[e.Grant]; g != nil {
		g.watched().lastUsed = e.Time
	}
	if callee := s.runs[e.Callee]; callee != nil {
		callee.grant.agent.lastUsed = e.Time
	}
	if ap := s.approvals[e.Fingerprint]; ap != nil && ap.id == e.Approval {
		s.closeApproval(ap)
		keep.Forget = ap.topic()
	}
	return keep
}

// Delegate accepts a grant that the session's agent has signed.
func (s *Session) Delegate(ctx context.Context, h *api.HandOver) (result *api.Result, err error) {
	a := s.authority
	history, _ := keys.ParseHistory(h.History) // needed only for a new agent
	err = s.append(ctx, func(b *entry.Batch) error {
		c := s.caller.Load()
		r, refusal := a.state.standing(c, b.Now)
		if refusal == nil {
			refusal = r.grant.root().room(b.Now)
		}
		if refusal == nil {
			result, refusal = a.state.delegate(b, a.Identity().Identifier(), r, &h.Delegation, history)
		}
		switch {
		case refusal == nil:
			r.grant.raise(b, r.id, r.grant.watched().profile.Delegated(a.state.policy.Catalog.Watch, b.Now))
			return nil
		case refusal.Code == problem.Conflict: // the sidecar tries another name
			return refusal
		}
		return s.refuse(b, c, refusal)
	})
	if err != nil {
		return nil, err
	}
	return result, nil
}

// delegate accepts what an admitted run has signed for a server.
func (s *state) delegate(b *entry.Batch, server ockam.Identifier, r *run, d *grant.Delegation, history *ockam.History) (*api.Result, *problem.Problem) {
	parent := r.grant
	if refusal := parent.homebound("delegate"); refusal != nil {
		return nil, refusal
	}
	g, invalid := grant.Parse(d.Statement)
	if invalid == nil {
		header, _ := signoff.ParseHeader(d.Statement) // Parse has read it
		invalid = cmp.Or(header.Fresh(server, b.Now), d.Verify(parent.agent.history))
	}
	switch {
	case invalid != nil:
		return nil, problem.New(problem.BadRequest, "%v", invalid).Try("correct the grant")
	case g.Parent != parent.Hash || g.ParentRun != r.id:
		return nil, problem.New(problem.BadRequest, "a run delegates only from its own grant").Try("correct the grant")
	case len(g.Workload) > 0: // or one agent could have another revoked
		return nil, problem.New(problem.Forbidden, "only a person can pin a workload").Try("leave the pins out")
	}
	if refusal := parent.mayDelegate(g, b.Now); refusal != nil {
		return nil, refusal
	}
	granting := policy.Granting{Person: parent.person, Groups: s.groupsOf(parent.signatory), Presence: parent.presence, Life: g.Life(), Depth: parent.depth + 1}
	return s.accept(b, g, granting, history, &entry.Entry{Parent: parent.ID(), Delegator: parent.Agent, Delegation: d})
}

// mayDelegate refuses a grant that is plainly wider than one of g's chain. It is a
// courtesy: what counts is that each request is checked against every link.
func (g *held) mayDelegate(child *grant.Grant, now time.Time) *problem.Problem {
	const hint = "a delegation can only narrow: ask for less"
	for _, s := range child.Scope {
		if !g.Scope.CoversAll(scope.Set{s}) {
			return problem.New(problem.OutOfScope, "%s may %s, so it cannot delegate %s", g.Agent, g.Scope, s).Try(hint)
		}
	}
	if child.Expires.After(g.Expires) {
		return problem.New(problem.Forbidden, "the grant of %s ends in %s, so it cannot delegate for %s",
			g.Agent, text.Duration(g.Expires.Sub(now)), text.Duration(child.Life())).Try(hint)
	}
	for link := range g.chain {
		if err := child.Within(&link.Limits, g.depth+1-link.depth); err != nil {
			return problem.New(problem.Forbidden, "the grant of %s %v", link.Agent, err).Try(hint)
		}
	}
	return nil
}

// room returns why a person's grant can have no more below it, or nil.
func (g *held) room(now time.Time) *problem.Problem {
	if g.below >= maxRemembered {
		return problem.New(problem.RateLimited, "a person's grant may have %d below it that have not expired", maxRemembered).
			Try("give sub-agents a shorter --for, or have a person sign a new grant")
	}
	standing := 0
	g.descend(func(g *held) bool {
		stands := g.ended == nil && now.Before(g.Expires)
		if stands {
			standing++
		}
		return stands
	})
	if standing > maxDescendants {
		return problem.New(problem.RateLimited, "a person's grant may have %d below it at once", maxDescendants).Try("let some sub-agents finish")
	}
	return nil
}

// Lookup returns the identifier of an enrolled agent, to a run that may delegate to it.
func (s *Session) Lookup(l *api.Lookup) (*api.Lookup, error) {
	a := s.authority
	a.mu.RLock()
	defer a.mu.RUnlock()
	r, refusal := a.state.standing(s.caller.Load(), a.now())
	if refusal == nil {
		refusal = r.grant.homebound("look up agents")
	}
	if refusal != nil {
		return nil, refusal
	}
	ag, refusal := a.state.agentNamed(l.Agent)
	if refusal != nil {
		return nil, refusal.Try("a person can enrol it with behalf agent invite")
	}
	return &api.Lookup{Agent: ag.name, Identifier: ag.identifier}, nil
}

// Standing returns the standing grants of the session's agent.
func (s *Session) Standing() ([]api.Grant, error) {
	a := s.authority
	a.mu.RLock()
	defer a.mu.RUnlock()
	ag := a.state.byIdentifier[s.caller.Load().identifier]
	if ag == nil {
		return nil, nil
	}
	if ag.revoked != nil {
		return nil, ag.revokedProblem()
	}
	return slices.DeleteFunc(describeGrants(ag.grants, a.now(), false), func(g api.Grant) bool { return !g.Standing }), nil
}
