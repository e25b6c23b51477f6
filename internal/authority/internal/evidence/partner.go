package evidence

import (
	"errors"
	"fmt"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/proof"
)

// BadProof refuses a partner's agent whose proof fails.
func BadProof(err error) *problem.Problem {
	return inadmissible("the proof from the agent's own server does not hold: %v", err).
		Try("check that its run there is admitted, and both servers' clocks")
}

// PartnersProof returns the proof that a partner's server still admits the run that applies under a grant.
// name is the name of the agent's partner. partner is nil if the policy no longer has that name.
func (v *Verified) PartnersProof(
	ev *Evidence, g *grant.Grant, name string, partner *policy.Partner, now time.Time,
) (*proof.Verified, *problem.Problem) {
	shown := v.proof
	switch {
	case v.unproved != nil:
		return nil, BadProof(v.unproved)
	case shown == nil:
		return nil, inadmissible("it shows no proof that %s still admits it", name).Try("its own server says why")
	case partner == nil || shown.Server.Identifier() != partner.Server:
		return nil, BadProof(fmt.Errorf("it is not from %s", name))
	case shown.Chain[len(shown.Chain)-1].Hash != g.Hash || shown.Credential["run"] != grant.RunID(ev.ChannelKey):
		return nil, BadProof(errors.New("it is for another grant or another run"))
	case !shown.ScopeAt(v.server, shown.Scope).CoversAll(g.Scope):
		return nil, BadProof(fmt.Errorf("it no longer has all of %s for this server", g.Scope))
	case !now.Before(shown.Expires.Add(time.Second)):
		return nil, BadProof(errors.New("it has expired"))
	}
	return shown, nil
}
