package audit

import (
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/proof"
	"github.com/behalf-iam/behalf/ockam"
)

// This file checks identities and grants.

// historyIn returns the change history in an entry, which must be the history of the entry's identifier.
func historyIn(e *entry.Entry) (*ockam.History, *Breach) {
	history, err := keys.ParseHistory(e.History)
	if err != nil || history.Identifier().String() != e.Identifier {
		return nil, breachf("identity", "its change history is broken, or is another identity's")
	}
	return history, nil
}

func (a *auditor) checkServerKeys(e *entry.Entry) *Breach {
	history, b := historyIn(e)
	if b == nil && history.Identifier() != a.server {
		return breachf("identity", "it is not the server whose log this is")
	}
	return b
}

func (a *auditor) checkRotation(e *entry.Entry) *Breach {
	history, b := historyIn(e)
	if b != nil {
		return b
	}
	if agent := a.state.Agent(e.Identifier); agent == nil || history.Compare(agent.History()) != ockam.Newer {
		return breachf("identity", "its change history does not continue that of an enrolled agent")
	}
	return nil
}

func (a *auditor) checkEnrolment(e *entry.Entry) *Breach {
	history, b := historyIn(e)
	if b != nil {
		return b
	}
	a.state.ForgetSubAgent(e.Agent, e.Identifier, e.Time)
	if e.Invitation == "" {
		a.enrolling = e // the grant in the next entry must enrol the agent
		return nil
	}
	return expect("identity", []*entry.Entry{e}, func(batch *entry.Batch) *problem.Problem {
		return a.state.Join(batch, history, e.Agent, e.Invitation)
	})
}

func (a *auditor) checkPartner(e *entry.Entry) *Breach {
	history, err := keys.ParseHistory(e.History)
	partner := a.state.Policy().Partner(e.Partner)
	if err != nil || partner == nil || history.Identifier() != partner.Server {
		return breachf("identity", "it is not the history of a partner that the policy names")
	}
	return expect("identity", []*entry.Entry{e}, func(batch *entry.Batch) *problem.Problem {
		return a.state.NotePartner(batch, partner, history)
	})
}

// checkGrant checks a grant, together with the enrolment before it if the grant's agent is new.
func (a *auditor) checkGrant(e *entry.Entry) *Breach {
	a.summary.Grants++
	var history *ockam.History
	var before []*entry.Entry
	if a.enrolling != nil {
		history, _ = historyIn(a.enrolling) // checkEnrolment has read it
		before = append(before, a.enrolling)
	}
	switch {
	case e.Partner != "" || e.Link != nil:
		return a.checkPartnersGrant(e, history, before)
	case e.Delegation != nil:
		return a.checkDelegation(e, history, before)
	}
	return rehearse(a, "grant", e, state.GrantTo(history), before...)
}

func (a *auditor) checkDelegation(e *entry.Entry, history *ockam.History, before []*entry.Entry) *Breach {
	g, err := grant.Parse(e.Delegation.Statement)
	if err != nil || e.SignOff != nil {
		return breachf("grant", "its statement cannot be read, or it has a sign-off as well")
	}
	delegator := a.state.Run(g.ParentRun)
	if delegator == nil {
		return breachf("grant", "the run that delegated it was not admitted")
	}
	handOver := state.HandOver{Server: a.server, Delegation: e.Delegation, History: history}
	return expect("grant", append(before, e), func(batch *entry.Batch) *problem.Problem {
		_, refusal := a.state.Delegate(batch, delegator.Caller(), handOver)
		return refusal
	})
}

// checkPartnersGrant checks only that the link is sound and within bounds. Each admission shows that the partner
// stands behind the link.
func (a *auditor) checkPartnersGrant(e *entry.Entry, history *ockam.History, before []*entry.Entry) *Breach {
	partner := a.state.Policy().Partner(e.Partner)
	if partner == nil || e.Link == nil || e.SignOff != nil || e.Delegation != nil {
		return breachf("grant", "it is not the grant of a partner that the policy names")
	}
	var above *grant.Grant
	if parent := a.state.Grant(e.Parent); parent != nil {
		above = parent.Grant
	}
	g, err := proof.VerifyLink(e.Link, above, partner.Server, e.Time)
	if err != nil {
		return breach("grant", err)
	}
	return expect("grant", append(before, e), func(batch *entry.Batch) *problem.Problem {
		return a.state.HostGrant(batch, partner, e.Link, g, e.Scopes, history)
	})
}
