package state

import (
	"maps"
	"time"
)

// Remember is how long a server keeps expired grants and spent statements. That is also how far its clock
// may step back without reviving a statement.
const Remember = time.Hour

// Forget drops the grants that expired before t, and their runs. No decision can
// tell, because an unknown grant is denied as an expired one is.
func (s *State) Forget(t time.Time) {
	for _, g := range s.grants {
		if g.Expires.Before(t) {
			s.forgetGrant(g)
		}
	}
	s.accounts.Forget(t)
	maps.DeleteFunc(s.invitations, func(_ string, i *invitation) bool { return i.expires.Before(t) })
}

func (s *State) forgetGrant(g *Grant) {
	for run := range g.runs {
		delete(s.runs, run)
	}
	delete(s.grants, g.ID())
	delete(g.agent.grants, g.ID())
	if g.parent != nil {
		delete(g.parent.children, g.ID())
		g.root().below--
	}
	if a := g.agent; a.IsSubAgent() {
		delete(s.byIdentifier, a.identifier)
		if s.agents[a.name] == a {
			delete(s.agents, a.name)
		}
	}
}

// ForgetSubAgent drops any sub-agent that has a name or an identifier, and whose grant is over.
// A server forgets such an agent at a time that no entry shows, so an auditor must catch up with the server.
func (s *State) ForgetSubAgent(name, identifier string, now time.Time) {
	for _, old := range []*Agent{s.agents[name], s.byIdentifier[identifier]} {
		if old == nil || !old.IsGone(now) {
			continue
		}
		for _, g := range old.grants {
			s.forgetGrant(g)
		}
	}
}
