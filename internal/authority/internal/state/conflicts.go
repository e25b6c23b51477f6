package state

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file keeps apart the scopes that the catalog lets nobody hold together.

// conflictOf returns why a grant cannot be held beside those before it, or nil. A partner counts as one person, apart from the one who answers for it.
func conflictOf(p *policy.Policy, g *grant.Grant, person, partner string, before iter.Seq[*Grant]) *problem.Problem {
	for _, c := range p.Catalog.Conflicts {
		if c.Held(g.Scope) == 0 {
			continue
		}
		together, hint := slices.Clone(g.Scope), "grant only some of "+c.Actions.String()
		for other := range before {
			if (other.Identifier == g.Identifier || c.PerPerson && other.person == person && other.agent.partner == partner) && c.Held(other.Scope) > 0 {
				if had := c.Held(together); c.Held(slices.Concat(together, other.Scope)) > had {
					together, hint = append(together, other.Scope...), fmt.Sprintf("grant %s of %s has a part of that: revoke it first, or have it go to another %s",
						other.ID(), other.Agent, map[bool]string{true: "person's agent", false: "agent"}[c.PerPerson])
				}
			}
		}
		if c.Held(together) == len(c.Actions) {
			return problem.New(problem.Constraint, "the conflict %s keeps %s apart: %s", c.ID, c.Actions, c.Text).By(c.ID).Try("%s", hint)
		}
	}
	return nil
}

func (s *State) activeGrants(now time.Time) iter.Seq[*Grant] {
	return func(yield func(*Grant) bool) {
		for _, g := range s.grants {
			if g.Active(now) && !yield(g) {
				return
			}
		}
	}
}

// rivals yields the standing grants that could keep one from being made. A person's does not yield to
// a delegation, which any agent could have sent.
func (s *State) rivals(g *grant.Grant, now time.Time) iter.Seq[*Grant] {
	return func(yield func(*Grant) bool) {
		for other := range s.activeGrants(now) {
			if (g.Parent != "" || other.depth == 0) && !yield(other) {
				return
			}
		}
	}
}

func (s *State) endConflicting(b *entry.Batch) {
	if len(s.policy.Catalog.Conflicts) > 0 {
		for g, why := range conflicting(s.policy.Policy, s.activeGrants(b.Now)) {
			b.Add(g.entry(entry.GrantEnded, "", why.Detail))
		}
	}
}

// conflicting yields the grants that must end: people's are kept before delegations, and then the earlier.
func conflicting(p *policy.Policy, standing iter.Seq[*Grant]) iter.Seq2[*Grant, *problem.Problem] {
	return func(yield func(*Grant, *problem.Problem) bool) {
		var kept []*Grant
		ended := map[string]bool{}
		for _, g := range slices.SortedFunc(standing, func(x, y *Grant) int { return cmp.Or(cmp.Compare(x.depth, y.depth), cmp.Compare(x.index, y.index)) }) {
			if ended[g.Hash] = ended[g.Parent]; ended[g.Hash] {
				continue
			}
			if why := conflictOf(p, g.Grant, g.person, g.agent.partner, slices.Values(kept)); why != nil {
				ended[g.Hash] = true
				if !yield(g, why) {
					return
				}
			} else if slices.ContainsFunc(p.Catalog.Conflicts, func(c *policy.Conflict) bool { return c.Held(g.Scope) > 0 }) {
				kept = append(kept, g)
			}
		}
	}
}
