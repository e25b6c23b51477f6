package state

import (
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/limits"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// charge returns the meters that bound a request under g, as that request would leave them. Those are the meters of
// each grant and each agent of the chain, and of the request's classes.
func (s *State) charge(g *Grant, classes []*policy.Class, now time.Time) ([]entry.Meter, *problem.Problem) {
	bill := limits.Bill{Now: now}
	for link := range g.Chain {
		bill.Charge(limits.Bound{
			Limits: link.Limits,
			Names:  entry.Meter{Grant: link.ID()},
			Before: link.meter,
			Hint:   signAgain,
		}, func() string { return link.nameFor(g) })
		if a := link.agent; !bill.HasCharged(a.identifier) { // an agent may be in a chain twice
			bill.Charge(limits.Bound{
				Limits: s.policy.Matrix.LimitsOf(a.name),
				Names:  entry.Meter{Identifier: a.identifier},
				Before: a.meter,
				Hint:   "an owner can raise it in " + policy.MatrixFile,
			}, func() string { return "the limit of agent " + a.name })
		}
	}

	root := g.root()
	for _, c := range classes {
		bill.Charge(limits.Bound{
			Limits: c.Limits,
			Names:  entry.Meter{Grant: root.ID(), Class: c.Name},
			Before: root.classMeters[c.Name],
			Hint:   signAgain,
		}, func() string { return "class " + c.Name })
	}
	return bill.Total()
}

// applyMeters takes in an entry's meters. A meter holds its total so far, so of the entries that have the same
// meters, the last is enough to keep.
func (s *State) applyMeters(e *entry.Entry) entry.Retention {
	var names string
	for _, m := range e.Meters {
		g, a := s.grants[m.Grant], s.byIdentifier[m.Identifier]
		switch {
		case a != nil:
			a.meter = m
			a.meterKept = e.Type == entry.AgentMetered
		case g != nil && m.Class != "":
			g.classMeters[m.Class] = m
		case g != nil:
			g.meter = m
		}
		names += "/" + m.Class + text.Short(m.Identifier)
	}

	g := s.grants[e.Grant]
	switch {
	case e.Type == entry.AgentMetered:
		return entry.Retention{Topic: "meters/" + e.Identifier, Replace: true}
	case g != nil && len(e.Meters) > 0:
		return entry.Retention{Topic: "meters/" + e.Grant + names, Replace: true, Until: g.root().Expires}
	}
	return entry.Retention{}
}

// KeepMeters records agents' totals, which outlast the grants whose entries have them.
func (s *State) KeepMeters(b *entry.Batch) {
	for _, a := range s.agents {
		if a.meter.Used > 0 && !a.meterKept && !a.IsSubAgent() {
			e := a.entry(entry.AgentMetered)
			e.Meters = []entry.Meter{a.meter}
			b.Add(e)
		}
	}
}
