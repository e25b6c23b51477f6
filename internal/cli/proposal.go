package cli

import (
	"github.com/behalf-iam/behalf/internal/cli/show"
	"github.com/behalf-iam/behalf/internal/client/launch"
	"github.com/behalf-iam/behalf/internal/client/proposal"
)

// confirmGrant shows a proposal, with how the grant ends and any more rows, and asks whether to sign it.
func (a *app) confirmGrant(p *proposal.Proposal, ends string, more ...launch.Row) error {
	show.Grant(p, ends, more)
	if p.Renews {
		say("the catalog must be signed again before that time is up")
		show.Renewal(p.Active)
	}
	switch {
	case len(p.Presets) > 0:
		return a.confirm("Sign the grant, and that version of the policy?")
	case p.Renews:
		return a.confirm("Sign the grant, and renew the catalog?")
	}
	return a.confirm("Sign it?")
}
