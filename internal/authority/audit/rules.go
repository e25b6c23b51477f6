package audit

import (
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// A rule returns why no honest server would have written an entry, or nil.
type rule func(*auditor, *entry.Entry) *Breach

// rules has the rule for each type of entry that [entry.Table] does not mark as the server's word.
func rules() map[string]rule {
	return map[string]rule{
		entry.PolicySigned:  (*auditor).checkPolicy,
		entry.PolicyRenewed: signedAct("policy", (*state.State).Renew),
		entry.OwnersChanged: (*auditor).checkOwnersChanged,
		entry.LogRestored:   (*auditor).checkRestoration,
		entry.SecretSet:     (*auditor).checkSecret,
		entry.SecretPinned:  (*auditor).checkSecret,
		entry.ServerStarted: (*auditor).checkServerKeys,
		entry.ServerRotated: (*auditor).checkServerKeys,

		entry.PersonIdentified:  (*auditor).checkAccount,
		entry.PersonLoggedIn:    (*auditor).checkLogin,
		entry.PersonRevoked:     (*auditor).checkRevocation,
		entry.PartnerIdentified: (*auditor).checkPartner,

		entry.AgentInvited:    signedAct("identity", (*state.State).Invite),
		entry.AgentEnrolled:   (*auditor).checkEnrolment,
		entry.AgentRotated:    (*auditor).checkRotation,
		entry.AgentVouched:    signedAct("identity", (*state.State).Vouch),
		entry.AgentReviewed:   signedAct("identity", (*state.State).Review),
		entry.AgentRevoked:    (*auditor).checkRevocation,
		entry.AgentReinstated: signedAct("identity", (*state.State).Reinstate),
		entry.AgentRetired:    signedAct("identity", (*state.State).Retire),
		entry.AgentMetered:    (*auditor).checkMeter,
		entry.FindingCleared:  signedAct("identity", (*state.State).ClearFinding),

		entry.GrantIssued:  (*auditor).checkGrant,
		entry.GrantRevoked: (*auditor).checkRevocation,

		entry.RunAdmitted:        (*auditor).checkAdmission,
		entry.RunLabelled:        (*auditor).checkAnySignOff, // checkLabelled has checked the rest
		entry.CredentialIssued:   (*auditor).checkAdmitted,
		entry.CredentialExported: (*auditor).checkAdmitted,
		entry.LeaseIssued:        (*auditor).checkLease,

		entry.RequestAllowed: (*auditor).checkAllowed,
		entry.RequestHeld:    (*auditor).checkAllowed,
		entry.RequestDenied:  (*auditor).checkDenied,
		entry.ApprovalGiven:  (*auditor).checkAnswer,
		entry.ApprovalDenied: (*auditor).checkAnswer,
	}
}

// check refuses an entry whose type has no rule, unless the table of types says that the entry is the server's word.
func (a *auditor) check(e *entry.Entry) *Breach {
	if check := a.rules[e.Type]; check != nil {
		return check(a, e)
	}
	if a.types[e.Type].ServersWord {
		return a.checkAnySignOff(e)
	}
	return breachf("identity", "applying entry %d (%s): %v", e.Index, e.Type, state.ErrUnknownType)
}
