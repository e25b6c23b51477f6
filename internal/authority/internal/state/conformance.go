package state

import (
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/evidence"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy/conform"
)

// Conformance returns what the standard's gates need to know of the state.
func (s *State) Conformance(now time.Time) *conform.Server {
	live := &conform.Server{Signed: s.signed, Now: now, Presence: s.policyEntry.SignOff.Presence}
	for g := range s.activeGrants(now) {
		live.Grants = append(live.Grants, conformanceOf(g, g.agent.appraised))
	}
	return live
}

func conformanceOf(g *Grant, found evidence.Appraisal) conform.Grant {
	return conform.Grant{
		ID:        g.ID(),
		Agent:     g.Agent,
		Person:    g.person,
		Presence:  g.presence,
		Assurance: found.Assurance,
		Evidence:  found.Basis == evidence.BasisEvidence,
	}
}

func checkStrict(g *Grant, found evidence.Appraisal) *problem.Problem {
	lacks := conformanceOf(g, found).Lacks()
	if len(lacks) == 0 {
		return nil
	}
	return Inadmissible("the server is strict, and %s", lacks[0].Cause).By("strict").Try("%s", lacks[0].Fix)
}
