package authority

import (
	"math/rand/v2"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
)

// This file holds open requests to a state that has changed.

// committed cuts the streams that the last entries no longer allow, and announces the requests that they held.
// It runs before those who wrote the entries are answered.
func (a *Authority) committed(st *state.State, policyChanged bool) {
	changes := st.TakeChanges()
	for _, ap := range changes.Announce {
		a.config.Notify(a.notification(st, ap))
	}
	now := a.now()
	for _, s := range a.sessions.affectedBy(changes) {
		s.review(st, now, policyChanged || changes.Rejudge)
	}
}

// review cuts the session's open requests if its run is no longer admitted. With rejudge, the rules are asked again
// about each of those requests.
func (s *Session) review(st *state.State, now time.Time, rejudge bool) {
	s.admittedUntil.Store(0)
	c := s.caller.Load()
	if c.Grant == "" {
		return
	}
	_, refusal := st.AdmittedRun(c, now)
	if refusal != nil {
		s.cut(refusal)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.wakeLocked()
	if s.credentialPolicy != st.Policy() {
		s.voidCredentialsLocked()
	}
	g := st.Grant(c.Grant)
	switch {
	case refusal == nil && rejudge:
		for p := range s.permits {
			go p.reconsider()
		}
		if st.RestsOnEvidence(g.Grantee()) {
			s.channel.Nudge(rand.N(st.Policy().Matrix.RecheckEvery / 16)) // to have the evidence shown again
		}
	case refusal == nil || s.closedIdle:
	case g != nil && g.IsOver():
		s.closedIdle = true
		s.channel.CloseIdle()
		// The sidecar can only learn that it is refused. Were a thousand to ask at once, they would hold up
		// the cutting of their streams.
		s.channel.Nudge(time.Second/2 + rand.N(time.Second))
	default:
		s.channel.Nudge(0)
	}
}

// reconsider assesses an open request again, under a new policy or a new risk, and cuts the request if need be.
func (p *Permit) reconsider() {
	as := p.assess(p.session.caller.Load())
	switch {
	case as.Denial != nil:
		p.cancel(as.Denial)
	case as.NeedsApproval() && p.entry.Approval == "":
		p.cancel(problem.New(problem.ApprovalDenied, "the policy now leaves this request to a person").
			Try("send it again, and it will be held for approval"))
	case checksMore(as, p.assessment):
		p.cancel(problem.New(problem.Constraint, "a new policy has this request's reply checked").Try("send it again"))
	case p.Callee != nil:
		a := p.session.authority
		a.view(func(st *state.State) {
			if !st.Serves(p.Callee.caller.Load(), as.Request.Tool, a.now()) {
				p.cancel(state.NotServed(p.Tool))
			}
		})
	}
}
