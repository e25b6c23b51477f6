package state

import (
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// charge returns the meters that bound a request under g, as that request would leave
// them: those of each grant and agent of its chain, and of its classes.
func (s *State) charge(g *Grant, classes []*policy.Class, now time.Time) (meters []entry.Meter, denial *problem.Problem) {
	add := func(m, before entry.Meter, l grant.Limits, whose func() string, hint string) {
		if denial != nil || l.Uses == 0 && l.Rate.Calls == 0 {
			return
		}
		if m.Used = before.Used + 1; l.Uses > 0 && m.Used > l.Uses {
			denial = problem.New(problem.RateLimited, "%s allowed %s, and they are used up", whose(), text.Count(l.Uses, "call", "calls")).By(m.Class).Try("%s", hint)
		} else if l.Rate.Calls > 0 {
			m.Rested = latest(before.Rested, now).Add(l.Rate.Interval())
			if wait := m.Rested.Sub(now) - l.Rate.Per; wait > 0 {
				denial = problem.New(problem.RateLimited, "%s allows %v", whose(), l.Rate).By(m.Class).
					Try("wait %s", text.Duration(wait.Truncate(time.Second)+time.Second)).After(wait)
			}
		}
		meters = append(meters, m)
	}
	for link := range g.Chain {
		a := link.agent
		add(entry.Meter{Grant: link.ID()}, link.meter, link.Limits, func() string { return link.nameFor(g) }, signAgain)
		if !slices.ContainsFunc(meters, func(m entry.Meter) bool { return m.Identifier == a.identifier }) {
			add(entry.Meter{Identifier: a.identifier}, a.meter, s.policy.Matrix.LimitsOf(a.name),
				func() string { return "the limit of agent " + a.name }, "an owner can raise it in "+policy.MatrixFile)
		}
	}
	root := g.root()
	for _, c := range classes {
		add(entry.Meter{Grant: root.ID(), Class: c.Name}, root.classMeters[c.Name], c.Limits, func() string { return "class " + c.Name }, signAgain)
	}
	if denial != nil {
		return nil, denial
	}
	return meters, nil
}

// applyMeters takes in an entry's. A meter holds its total so far, so of the entries that
// have the same meters, the last is enough to keep.
func (s *State) applyMeters(e *entry.Entry) (keep entry.Retention) {
	for _, m := range e.Meters {
		g, a := s.grants[m.Grant], s.byIdentifier[m.Identifier]
		switch {
		case a != nil:
			a.meter, a.meterKept = m, e.Type == entry.AgentMetered
		case g != nil && m.Class != "":
			g.classMeters[m.Class] = m
		case g != nil:
			g.meter = m
		}
		keep.Topic += "/" + m.Class + text.Short(m.Identifier)
	}
	switch g := s.grants[e.Grant]; {
	case e.Type == entry.AgentMetered:
		return entry.Retention{Topic: "meters/" + e.Identifier, Replace: true}
	case g != nil && len(e.Meters) > 0:
		return entry.Retention{Topic: "meters/" + e.Grant + keep.Topic, Replace: true, Until: g.root().Expires}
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
