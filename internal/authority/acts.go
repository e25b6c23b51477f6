package authority

import (
	"context"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file has what people sign about agents and grants. Each method names its rule in package state.

// MaxInvitation is the longest that a ticket may last.
const MaxInvitation = state.MaxInvitation

// Grant accepts a person's grant. If the agent is new, the same sign-off enrols it, with the person as its owner.
func (a *Authority) Grant(ctx context.Context, s *Signed[grant.Terms], enrolment *api.Enrolment) (*api.Result, error) {
	history, _ := keys.ParseHistory(enrolment.History) // it is needed only for a new agent
	a.readRiskSoon(ctx, &s.signer)                     // or the first requests would find the person's risk unknown
	return enact(ctx, a, s, state.GrantTo(history))
}

// Revoke revokes an agent, a grant, or all of a person's grants, with all that was delegated from them.
// When Revoke returns, no later entry allows what those allowed, and their open requests are cancelled.
func (a *Authority) Revoke(ctx context.Context, s *Signed[api.Revocation]) (*api.Result, error) {
	return enact(ctx, a, s, (*state.State).Revoke)
}

// Reinstate lets a revoked agent be given grants again.
func (a *Authority) Reinstate(ctx context.Context, s *Signed[api.Reinstatement]) (*api.Result, error) {
	return enact(ctx, a, s, (*state.State).Reinstate)
}

// Retire revokes an identity for good, and frees its name for another identity.
func (a *Authority) Retire(ctx context.Context, s *Signed[api.Retirement]) (*api.Result, error) {
	return enact(ctx, a, s, (*state.State).Retire)
}

// Invite lets the holder of a secret enrol one agent, of which the person will be the owner.
func (a *Authority) Invite(ctx context.Context, s *Signed[api.Invitation]) (*api.Result, error) {
	return enact(ctx, a, s, (*state.State).Invite)
}

// Vouch records an owner's word that an agent's present key is in hardware.
func (a *Authority) Vouch(ctx context.Context, s *Signed[api.Vouching]) (*api.Result, error) {
	return enact(ctx, a, s, (*state.State).Vouch)
}

// Review records that a person keeps an agent until its next review.
func (a *Authority) Review(ctx context.Context, s *Signed[api.Review]) (*api.Result, error) {
	return enact(ctx, a, s, (*state.State).Review)
}

// Clear closes a finding.
func (a *Authority) Clear(ctx context.Context, s *Signed[api.Clearance]) (*api.Result, error) {
	return enact(ctx, a, s, (*state.State).ClearFinding)
}
