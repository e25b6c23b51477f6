package evidence

import (
	"maps"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/policy"
)

// What an assurance can rest on.
const (
	BasisNone      = "none"
	BasisEvidence  = "evidence"
	BasisStatement = "statement"
)

// An Appraisal is what an admission has established about an agent's key and machine.
type Appraisal struct {
	Assurance policy.Assurance
	Basis     string
	Meaning   string // who vouches for what
	Platform  string
	// Measurements are the allowed state that the machine was in. Leaving that for no allowed state is drift.
	Measurements map[string]string
}

// SoftwareOnly returns the appraisal of a key of which nothing more has been shown.
func SoftwareOnly(why string) Appraisal {
	return Appraisal{Assurance: policy.Software, Basis: BasisNone, Meaning: why}
}

// Appraise holds the evidence of an agent to the platforms that the agent must be on, of which there is at least one.
// If the machine has left the state that it was in before, and for no allowed state, drifted says what has changed.
// The appraisal counts only if there is neither drift nor a refusal.
func (v *Verified) Appraise(
	ev *Evidence, agent string, platforms attest.Platforms, before map[string]string,
) (found Appraisal, drifted string, refusal *problem.Problem) {
	if v.objection != nil {
		return Appraisal{}, "", Refused(v.objection)
	}
	if v.claims == nil {
		return Appraisal{}, "", inadmissible("the policy requires evidence of the kind %v, and the run showed none: %s",
			platforms.Kinds(), ev.NoEvidence).
			By("no_evidence").
			Try("run it on such a machine, or have an owner take %s out of the platform %s", agent, platforms[0].Name)
	}

	platform, measurements, objection := platforms.Accept(v.claims)
	if objection != nil {
		// If the machine is as it was, it is the policy that has changed.
		if changes := Drift(before, v.claims.Measurements); objection.Code == attest.NotAllowed && changes != "" {
			return Appraisal{}, changes, nil
		}
		return Appraisal{}, "", Refused(objection)
	}
	return Appraisal{
		Assurance:    policy.AssuranceOf(v.claims),
		Basis:        BasisEvidence,
		Meaning:      v.claims.Meaning(),
		Platform:     platform.Name,
		Measurements: measurements,
	}, "", nil
}

// Drift says which measurements have changed. A measurement has not changed if it is missing now, or is of another
// kind of hardware and so of another size.
func Drift(before, now map[string]string) string {
	before = maps.Clone(before)
	maps.DeleteFunc(before, func(name, value string) bool { return len(now[name]) != len(value) })
	return attest.Changes(before, now)
}
