package authority

import (
	"cmp"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/conform"
)

// Conformance holds the server, as it is now, to a profile of the standard. An empty profile is the server's own.
func (a *Authority) Conformance(r *Reader, profile conform.Profile) (*conform.Report, error) {
	if err := onlyAuditors(r, "check the server's conformance"); err != nil {
		return nil, err
	}
	var active *policy.Version
	var live *conform.Server
	a.view(func(st *state.State) { active, live = st.Policy(), st.Conformance(a.now()) })
	live.Strict = a.strict != ""
	live.Entries = a.ledger.Size()
	live.LogFault = a.Fault()
	return conform.Check(active.Policy, cmp.Or(profile, a.strict), live), nil
}

// BeStrict has no policy signed, and no run admitted, that falls short of a profile. It returns why the active policy
// falls short, or nil. It is called before any other use of the Authority.
func (a *Authority) BeStrict(profile conform.Profile) *problem.Problem {
	a.strict = profile.Or(a.Policy().Policy)
	return a.checkStrict(a.Policy().Policy)
}

func (a *Authority) checkStrict(p *policy.Policy) *problem.Problem {
	if a.strict == "" {
		return nil
	}
	failed := conform.Check(p, a.strict, nil).Failed()
	if failed == "" {
		return nil
	}
	return problem.New(problem.Forbidden, "the server is strict, and the policy fails the standard for %s", failed).
		By("strict").
		Try("behalf conform --profile %s, with the folder of a draft or without, says how to mend it", a.strict)
}
