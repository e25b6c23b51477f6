package attest

import (
	"path"
	"slices"
)

// A Policy says whose hardware is believed, and which platforms agents must be on.
type Policy struct {
	Roots     Roots
	Platforms Platforms
}

// A Platform is one kind of hardware, in its acceptable states.
type Platform struct {
	Name string
	Kind Kind
	// Agents are names, in which * stands for anything.
	Agents []string
	Rules
}

// Platforms are alternatives.
type Platforms []*Platform

// For returns the platforms that name an agent. If there are any, the agent must be on one of them.
func (ps Platforms) For(agent string) (named Platforms) {
	namesAgent := func(pattern string) bool {
		matches, _ := path.Match(pattern, agent) // the policy's reader has checked the pattern
		return matches
	}
	for _, p := range ps {
		if slices.ContainsFunc(p.Agents, namesAgent) {
			named = append(named, p)
		}
	}
	return named
}

// Kinds returns the kinds of the platforms, in order and each once.
func (ps Platforms) Kinds() (kinds []Kind) {
	for _, p := range ps {
		if !slices.Contains(kinds, p.Kind) {
			kinds = append(kinds, p.Kind)
		}
	}
	return kinds
}

// NotAllowed is the code of measurements that are no allowed state.
const NotAllowed = "measurement"

// Accept returns the platform that the claims are of, and the allowed state that they are in.
func (ps Platforms) Accept(c *Claims) (*Platform, map[string]string, *Objection) {
	why := object(NotAllowed, "no platform is of the kind %s", c.Kind)
	for _, p := range ps {
		if p.Kind != c.Kind {
			continue
		}
		switch state, objections := p.Match(c), c.Objections(&p.Rules); {
		case state != nil && len(objections) == 0:
			return p, state, nil
		case state != nil:
			why = objections[0]
		case why.Code == NotAllowed:
			why = p.Mismatch(c)
		}
	}
	return nil, nil, why
}
