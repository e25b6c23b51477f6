package state

import (
	"errors"
	"fmt"

	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// Apply takes in one entry, and says for how long the entry will matter.
//
// A server that starts replays only the entries that still matter. So no case here may rely on an entry that
// has stopped mattering. In particular, no case may read the policy.
func (s *State) Apply(e *entry.Entry) (entry.Retention, error) {
	keep, err := s.applyByType(e)
	if err != nil {
		err = fmt.Errorf("applying entry %d (%s): %w", e.Index, e.Type, err)
	}
	return keep, err
}

// ErrUnknownType is the cause for which Apply refuses an entry of a later release.
var ErrUnknownType = errors.New("this release does not know its type: use a newer behalf")

func (s *State) applyByType(e *entry.Entry) (entry.Retention, error) {
	switch e.Type {
	case entry.RequestAllowed:
		return s.applyAllowed(e), nil
	case entry.RequestDenied, entry.RequestFinished, entry.ReplyChecked, entry.SignOffRefused,
		entry.LeaseEnded, entry.IdPSubscribed, entry.CredentialExported:
		return entry.Retention{}, nil
	case entry.RequestHeld, entry.ApprovalGiven, entry.ApprovalDenied, entry.ApprovalEscalated, entry.ApprovalExpired:
		return s.applyApproval(e), nil
	case entry.LeaseIssued:
		return s.accounts.Apply(e), nil

	case entry.RunAdmitted, entry.RunRefused, entry.RunLapsed, entry.RunEnded, entry.RunLabelled,
		entry.CredentialIssued:
		return s.applyRun(e), nil
	case entry.GrantIssued:
		return s.applyGrant(e)
	case entry.GrantRevoked, entry.GrantEnded, entry.GrantMeasured:
		return s.applyToGrant(e), nil

	case entry.AgentInvited:
		return s.applyInvitation(e), nil
	case entry.AgentEnrolled, entry.AgentRotated, entry.AgentRevoked, entry.AgentReinstated,
		entry.AgentRetired, entry.AgentVouched, entry.AgentAttested, entry.AgentReviewed:
		return s.applyAgent(e)
	case entry.AgentMetered:
		return s.applyMeters(e), nil
	case entry.AgentProfiled:
		return s.applyProfile(e), nil
	case entry.FindingRaised, entry.FindingCleared:
		return s.applyFinding(e), nil

	case entry.PersonRevoked:
		return s.applyPersonRevoked(e), nil
	case entry.PersonIdentified, entry.PersonLoggedIn, entry.PersonLoggedOut, entry.PersonRisk:
		return s.applyPerson(e), nil
	case entry.PartnerIdentified:
		return s.applyPartner(e)

	case entry.PolicySigned, entry.PolicyRenewed:
		return entry.Retention{Topic: e.Type, Replace: true}, s.applyPolicy(e)
	case entry.OwnersChanged:
		s.ownerChanges = append(s.ownerChanges, e.SignOff)
		return entry.Retention{Topic: e.Type}, nil
	case entry.LogRestored:
		s.restored = e.SignOff
		return entry.Retention{Topic: e.Type, Replace: true}, nil
	case entry.SecretSet, entry.SecretPinned:
		return s.secrets.Apply(e), nil
	case entry.ServerStarted, entry.ServerStopped:
		return s.applyNode(e), nil
	case entry.ServerRotated:
		s.rotated = e
		return entry.Retention{Topic: e.Type, Replace: true}, nil
	}
	return entry.Retention{}, ErrUnknownType
}

// Stamp writes into a new entry the hashes of the active policy, and the entries that it rests on.
func (s *State) Stamp(e *entry.Entry) {
	stamp(e, s.policy)
	e.RestsOn = s.Grounds(e)
}

func stamp(e *entry.Entry, v *policy.Version) {
	e.Policy, e.Matrix, e.Catalog = v.Hash, v.MatrixHash, v.CatalogHash
}

// Grounds returns the entries that an entry rests on, or nil if its type has no grounds.
func (s *State) Grounds(e *entry.Entry) *entry.Grounds {
	if !s.types[e.Type].HasGrounds {
		return nil
	}
	on := &entry.Grounds{Policy: s.policyEntry.Index, Renewal: s.renewal}
	g := s.grants[e.Grant]
	if e.Type == entry.GrantIssued {
		g = s.grants[e.Parent]
	}
	if g != nil {
		on.Grant = g.index
	}
	if r := s.runs[e.Run]; r != nil && e.Type != entry.RunAdmitted {
		on.Admission = r.index
	}
	if ap := s.approvals[e.Fingerprint]; ap != nil && ap.id == e.Approval && e.Type != entry.RequestHeld {
		on.Held = ap.entry.Index
	}
	return on
}
