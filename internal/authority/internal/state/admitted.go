package state

import (
	"fmt"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
)

// This file says whether a run may exist at a given time.

// A horizon is a time, and the nearest deadline that has been compared with that time.
//
// Every rule by which time alone can end an admission compares its deadline through [horizon.reached].
// So the rules themselves say for how long their answer holds, and no second list of deadlines exists.
type horizon struct {
	now  time.Time
	next time.Time // zero until there is a deadline
}

// at returns the horizon for a caller that wants no more than the answer for now.
func at(now time.Time) *horizon { return &horizon{now: now} }

func (h *horizon) reached(deadline time.Time) bool {
	if h.next.IsZero() || deadline.Before(h.next) {
		h.next = deadline
	}
	return !h.now.Before(deadline)
}

// AdmittedRun returns the caller's run, if that run is admitted now.
func (s *State) AdmittedRun(c *Caller, now time.Time) (*Run, *problem.Problem) {
	return s.admittedRun(c, at(now))
}

// AdmittedUntil returns the first moment at which time alone could end the admission of the caller's run.
func (s *State) AdmittedUntil(c *Caller, now time.Time) (time.Time, *problem.Problem) {
	h := at(now)
	_, refusal := s.admittedRun(c, h)
	return h.next, refusal
}

func (s *State) admittedRun(c *Caller, h *horizon) (*Run, *problem.Problem) {
	if _, refusal := s.grantOf(c, h); refusal != nil {
		return nil, refusal
	}
	const wait = "the sidecar applies again by itself: retry in a moment"
	r := s.runs[c.Run]
	switch {
	case r == nil || r.channel != c.Channel || r.grant.ID() != c.Grant:
		return nil, Inadmissible("the run has not been admitted on this channel").Try(wait)
	case r.lapsed != "":
		return nil, Inadmissible("the run has lapsed: %s", r.lapsed).Try(wait)
	case h.reached(r.expires):
		return nil, Inadmissible("the run's receipt expired at %s", r.expires.Format(time.RFC3339)).Try(wait)
	}
	if refusal := s.checkPrivate(r.grant, r.private); refusal != nil {
		return nil, refusal
	}
	return r, nil
}

const signAgain = "a person must sign a new grant: start behalf run again"

// GrantOf returns the caller's grant, if a run may exist under that grant now. Every grant of the chain must be
// active, and every run that delegated one of them must be admitted.
func (s *State) GrantOf(c *Caller, now time.Time) (*Grant, *problem.Problem) {
	return s.grantOf(c, at(now))
}

func (s *State) grantOf(c *Caller, h *horizon) (*Grant, *problem.Problem) {
	a, g := s.byIdentifier[c.Identifier], s.grants[c.Grant]
	switch {
	case a == nil:
		return nil, Inadmissible("the agent is not enrolled").Try(signAgain)
	case a.revoked != nil:
		return nil, a.revokedProblem()
	case g == nil || g.agent != a:
		return nil, Inadmissible("agent %s has no such grant: it was never issued, or expired long ago", a.name).
			Try(signAgain)
	case g.Run != "" && g.Run != c.Run:
		return nil, Inadmissible("grant %s was signed for another run", g.ID()).Try(signAgain)
	}
	if refusal := s.checkChain(g, h); refusal != nil {
		return nil, refusal
	}
	return g, nil
}

// checkChain goes over the chain once for each kind of fault, so that the agent hears of the gravest kind first.
func (s *State) checkChain(g *Grant, h *horizon) *problem.Problem {
	for link := range g.Chain {
		if link.ended != nil {
			return Inadmissible("%s %v", link.nameFor(g), link.ended).Try(signAgain)
		}
		if h.reached(link.Expires) {
			return Inadmissible("%s expired at %s", link.nameFor(g), link.Expires.Format(time.RFC3339)).Try(signAgain)
		}
	}
	if refusal := s.checkStale(h); refusal != nil {
		return refusal
	}
	for link := range g.Chain {
		if refusal := s.checkOwner(link.agent, h); refusal != nil {
			return refusal
		}
	}
	for link := range g.Chain {
		if allowed := link.allowedBy(s); len(allowed.scope) == 0 {
			return allowed.refusals[0]
		}
		if link.ParentRun != "" && !link.parent.runs[link.ParentRun].hasReceipt(h) {
			return Inadmissible("the run of %s, which delegated to this agent, has lapsed", link.parent.Agent).
				Try("this run is readmitted when that one is")
		}
	}
	return nil
}

// hasReceipt reports whether a run, which may be nil, has neither lapsed nor outlived its receipt.
func (r *Run) hasReceipt(h *horizon) bool {
	return r != nil && r.lapsed == "" && !h.reached(r.expires)
}

func (r *Run) admitted(now time.Time) bool { return r.hasReceipt(at(now)) }

// checkStale refuses everything once the catalog has gone unsigned for too long.
func (s *State) checkStale(h *horizon) *problem.Problem {
	if !h.reached(s.staleAt()) {
		return nil
	}
	every, age := text.Duration(s.policy.Catalog.ResignEvery), text.Duration(h.now.Sub(s.signed))
	return problem.New(problem.StalePolicy,
		"the catalog must be signed every %s, and was last signed %s ago", every, age).
		Try("%s must run: behalf policy renew", s.policy.OwnerNames())
}

// checkOwner returns why no person answers for an agent now, or nil.
func (s *State) checkOwner(a *Agent, h *horizon) *problem.Problem {
	cause, hint := s.whyOwnerless(a, h)
	if cause == "" {
		return nil
	}
	return Inadmissible("agent %s has lapsed: %s", a.name, cause).By("review").Try("%s", hint)
}

// whyOwnerless returns an empty cause if a person answers for the agent. The agents above a sub-agent answer for it.
func (s *State) whyOwnerless(a *Agent, h *horizon) (cause, hint string) {
	switch {
	case a.IsSubAgent():
	case s.hasNoRole(a.owner):
		cause = fmt.Sprintf("its owner, %s, no longer has a role", a.owner)
		hint = fmt.Sprintf("an owner of the policy can hand it on: behalf agent review %s --keep --owner NAME", a.name)
	case h.reached(s.reviewDue(a)):
		cause = "its review was due on " + s.reviewDue(a).Format(time.DateOnly)
		hint = fmt.Sprintf("%s can keep or retire it: behalf agent review %s", a.owner, a.name)
	}
	return cause, hint
}

// checkPrivate holds a run to the matrix's private_home. A partner's agent is in no home of ours.
func (s *State) checkPrivate(g *Grant, private bool) *problem.Problem {
	if private || !s.policy.Matrix.PrivateHome || g.agent.partner != "" {
		return nil
	}
	return Inadmissible("the matrix has private_home, and this run is not private").By("private_home").
		Try("start it again with a current behalf run, on a machine that can isolate, and without --no-isolate")
}
