// Package conflicts keeps apart the scopes that the catalog lets nobody hold together.
//
// The package is pure. Package state tells it which grants are active, and ends the grants that it names.
package conflicts

import (
	"cmp"
	"fmt"
	"iter"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/policy"
)

// A Holding is a grant with who holds it.
type Holding struct {
	*grant.Grant
	// Person is at the top of the grant's chain. A partner counts as one person, apart from the person who answers for
	// that partner.
	Person, Partner string
	Depth           int
	// Index is the index of the grant's entry.
	Index int64
}

// Touches reports whether some scopes have a part in any conflict.
func Touches(p *policy.Policy, scopes scope.Set) bool {
	return slices.ContainsFunc(p.Catalog.Conflicts, func(c *policy.Conflict) bool { return c.Held(scopes) > 0 })
}

// Check returns why a new grant cannot be held beside the active grants, or nil.
// A person's grant does not yield to a delegation, which any agent could have sent.
func Check(p *policy.Policy, h Holding, active iter.Seq[Holding]) *problem.Problem {
	rivals := func(yield func(Holding) bool) {
		for other := range active {
			if (h.Parent != "" || other.Depth == 0) && !yield(other) {
				return
			}
		}
	}
	return checkBeside(p, h, rivals)
}

// checkBeside returns why a grant cannot be held beside all of some others, or nil.
func checkBeside(p *policy.Policy, h Holding, others iter.Seq[Holding]) *problem.Problem {
	for _, c := range p.Catalog.Conflicts {
		if c.Held(h.Scope) == 0 {
			continue
		}
		together := slices.Clone(h.Scope)
		hint := "grant only some of " + c.Actions.String()
		for other := range others {
			if !h.countsWith(other, c) || c.Held(other.Scope) == 0 {
				continue
			}
			if joined := slices.Concat(together, other.Scope); c.Held(joined) > c.Held(together) {
				together = joined
				hint = revokeFirst(other, c)
			}
		}
		if c.Held(together) == len(c.Actions) {
			return problem.New(problem.Constraint, "the conflict %s keeps %s apart: %s", c.ID, c.Actions, c.Text).
				By(c.ID).Try("%s", hint)
		}
	}
	return nil
}

// countsWith reports whether two grants have one holder, as a conflict counts holders.
func (h Holding) countsWith(other Holding, c *policy.Conflict) bool {
	samePerson := other.Person == h.Person && other.Partner == h.Partner
	return other.Identifier == h.Identifier || c.PerPerson && samePerson
}

func revokeFirst(other Holding, c *policy.Conflict) string {
	holder := "agent"
	if c.PerPerson {
		holder = "person's agent"
	}
	const hint = "grant %s of %s has a part of that: revoke it first, or have it go to another %s"
	return fmt.Sprintf(hint, other.ID(), other.Agent, holder)
}

// Losers yields the ID of each active grant that must end, with the reason. People's grants are kept before
// delegations, and then the earlier grant is kept. The grants below a loser end with it, and are not yielded.
func Losers(p *policy.Policy, active iter.Seq[Holding]) iter.Seq2[string, *problem.Problem] {
	byRank := func(x, y Holding) int { return cmp.Or(cmp.Compare(x.Depth, y.Depth), cmp.Compare(x.Index, y.Index)) }
	return func(yield func(string, *problem.Problem) bool) {
		var kept []Holding
		ended := map[string]bool{} // by hash
		for _, h := range slices.SortedFunc(active, byRank) {
			if ended[h.Parent] {
				ended[h.Hash] = true
				continue
			}
			why := checkBeside(p, h, slices.Values(kept))
			if why != nil {
				ended[h.Hash] = true
				if !yield(h.ID(), why) {
					return
				}
			} else if Touches(p, h.Scope) {
				kept = append(kept, h)
			}
		}
	}
}
