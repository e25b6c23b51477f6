// Package limits holds a request to how many calls, and how fast, its grants, agents and classes allow.
//
// The package is pure. Package state keeps the meters, and says which of them bound a request.
package limits

import (
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// A Bound is one set of limits, with how much of them has been used.
type Bound struct {
	grant.Limits
	// Names has no more than the fields that say whose meter this is. Before is that meter as it stands.
	Names, Before entry.Meter
	// Hint says what to do once the calls are used up.
	Hint string
}

// A Bill adds up what one request would use.
type Bill struct {
	Now    time.Time
	meters []entry.Meter
	denial *problem.Problem
}

// Charge counts the request against a bound, unless an earlier bound has denied the request.
// whose names the holder of the limits in a denial.
func (bill *Bill) Charge(bound Bound, whose func() string) {
	if bill.denial != nil || bound.Uses == 0 && bound.Rate.Calls == 0 {
		return
	}
	m := bound.Names
	m.Used = bound.Before.Used + 1
	if bound.Uses > 0 && m.Used > bound.Uses {
		calls := text.Count(bound.Uses, "call", "calls")
		bill.denial = problem.New(problem.RateLimited, "%s allowed %s, and they are used up", whose(), calls).
			By(m.Class).Try("%s", bound.Hint)
		return
	}

	if bound.Rate.Calls > 0 {
		m.Rested = bill.Now
		if bound.Before.Rested.After(bill.Now) {
			m.Rested = bound.Before.Rested
		}
		m.Rested = m.Rested.Add(bound.Rate.Interval())
		if wait := m.Rested.Sub(bill.Now) - bound.Rate.Per; wait > 0 {
			bill.denial = problem.New(problem.RateLimited, "%s allows %v", whose(), bound.Rate).By(m.Class).
				Try("wait %s", text.Duration(wait.Truncate(time.Second)+time.Second)).After(wait)
			return
		}
	}
	bill.meters = append(bill.meters, m)
}

// HasCharged reports whether the bill has the meter of the agent that has an identifier.
func (bill *Bill) HasCharged(identifier string) bool {
	return slices.ContainsFunc(bill.meters, func(m entry.Meter) bool { return m.Identifier == identifier })
}

// Total returns the meters as the request would leave them, or the denial by the first bound that has no room.
func (bill *Bill) Total() ([]entry.Meter, *problem.Problem) {
	if bill.denial != nil {
		return nil, bill.denial
	}
	return bill.meters, nil
}
