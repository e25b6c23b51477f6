package authority

import (
	"cmp"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/conform"
)

// Conformance holds the server, as it is now, to the standard. An empty profile is its own.
func (a *Authority) Conformance(r *Reader, profile conform.Profile) (*conform.Report, error) {
	if err := onlyAuditors(r, "check the server's conformance"); err != nil {
		return nil, err
	}
	a.mu.RLock()
	s, v, now := a.state, a.state.policy, a.now()
	live := &conform.Server{Strict: a.strict != "", Signed: s.signed, Now: now, Presence: s.policyEntry.SignOff.Presence, Entries: a.ledger.Size(), LogFault: a.Fault()}
	for _, g := range s.grants {
		if g.stands(now) {
			live.Grants = append(live.Grants, conformanceOf(g, g.agent.found))
		}
	}
	a.mu.RUnlock()
	return conform.Check(v.Policy, cmp.Or(profile, a.strict), live), nil
}

func conformanceOf(g *held, f finding) conform.Grant {
	return conform.Grant{ID: g.ID(), Agent: g.Agent, Person: g.person, Presence: g.presence, Assurance: f.assurance, Evidence: f.basis == basisEvidence}
}

// BeStrict has no policy signed and no run admitted below a profile, and returns why the
// active policy is, or nil. It is called before any other use.
func (a *Authority) BeStrict(profile conform.Profile) *problem.Problem {
	a.strict = profile.Or(a.Policy().Policy)
	return a.belowStrict(a.Policy().Policy)
}

func (a *Authority) belowStrict(p *policy.Policy) *problem.Problem {
	if a.strict == "" {
		return nil
	}
	if failed := conform.Check(p, a.strict, nil).Failed(); failed != "" {
		return problem.New(problem.Forbidden, "the server is strict, and the policy fails the standard for %s", failed).By("strict").
			Try("behalf conform --profile %s, with the folder of a draft or without, says how to mend it", a.strict)
	}
	return nil
}

func (a *Authority) runBelowStrict(g *held, f finding) *problem.Problem {
	if a.strict == "" {
		return nil
	}
	if lacks := conformanceOf(g, f).Lacks(); len(lacks) > 0 {
		return inadmissible("the server is strict, and %s", lacks[0].Cause).By("strict").Try("%s", lacks[0].Fix)
	}
	return nil
}
