package authority

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// confirmTimeout is how long an approver has to answer on their device.
const confirmTimeout = 2 * time.Minute

// A confirmation is the IdP's word that an approver has accepted on their device too. It
// says nothing of what they accepted, so it only ever adds to their sign-off.
type confirmation struct {
	ways  []string
	token string // that CIBA gave
}

// wanted returns the confirmations that a vote must have, to count wherever it could.
func (ap *approval) wanted(p *policy.Version, v vote) (ways []string) {
	v.confirmed = []string{policy.Push, policy.CIBA}
	for _, c := range ap.classes(p) {
		if way := c.Approval.Confirm; way != "" && ap.counts(p, c, v) && !slices.Contains(ap.approvers(p, c), v.person) && !slices.Contains(ways, way) {
			ways = append(ways, way)
		}
	}
	return ways
}

// confirm gets those that an answer needs.
func (a *Authority) confirm(ctx context.Context, s *Signed[api.Answer]) (got confirmation, _ *problem.Problem) {
	a.mu.RLock()
	st, now, name := a.state, a.now(), s.person.Name
	c, ap, subject, hint := st.policy.IdP, st.approvals[s.body.Fingerprint], st.subjectOf(name), cmp.Or(st.known(name).email, s.person.Email)
	if ap != nil && ap.id == s.body.Approval && ap.open(now) && s.body.Approve {
		got.ways = ap.wanted(st.policy, newVote(s.person, now, s.signOff.Presence))
	}
	a.mu.RUnlock()
	if s.account != nil {
		subject, hint = s.account.Subject, s.account.Email
	}
	ctx, cancel := context.WithTimeout(ctx, confirmTimeout)
	defer cancel()
	for _, way := range got.ways {
		if subject == "" {
			return got, problem.New(problem.Forbidden, "the approval needs a %s, and the IdP's account of %s is not known", way, name).Try("use behalf login once")
		}
		client, err := a.client(c, map[string]*policy.Registration{policy.Push: c.Service, policy.CIBA: c.CIBA}[way])
		if err == nil && way == policy.Push {
			err = a.provider(c).Push(ctx, client, subject)
		} else if err == nil {
			got.token, err = a.provider(c).CIBA(ctx, client, subject, cmp.Or(hint, subject), "behalf-"+ap.id)
		}
		if err != nil {
			return got, problem.New(problem.Forbidden, "the approval needs a %s, which failed: %v", way, err).Try("approve it again, and accept on your device")
		}
	}
	return got, nil
}
