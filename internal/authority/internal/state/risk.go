package state

import (
	"time"

	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file keeps people's risk, which the server copies from the IdP into the log. Decisions read the risk here.

// missedReadings is the number of readings that may be missed before a person's risk is unknown.
const missedReadings = 3

func (s *State) readsRisk() bool { return s.policy.IdP != nil && s.policy.IdP.RiskEvery > 0 }

func (s *State) riskOf(person string) policy.Risk {
	if ac := s.accounts[person]; ac != nil && ac.risk != "" && s.readsRisk() {
		return ac.risk
	}
	return policy.UnknownRisk
}

func riskEntry(person string, level policy.Risk, detail string) *entry.Entry {
	return &entry.Entry{Type: entry.PersonRisk, Person: person, Risk: string(level), Detail: detail}
}

// NoteRisk records what the IdP has said of a person, if that is news.
func (s *State) NoteRisk(b *entry.Batch, person string, level policy.Risk) {
	if s.riskOf(person) != level {
		b.Add(riskEntry(person, level, ""))
	}
}

// RisksToRead returns the IdP's subject of each person who has an active grant, if this node is to read their risk.
func (s *State) RisksToRead(node string, now time.Time) map[string]string {
	if !s.readsRisk() || !s.isSteward(node) {
		return nil
	}
	subjects := map[string]string{}
	for g := range s.activeGrants(now) {
		if g.parent == nil {
			subjects[g.person] = s.SubjectOf(g.person)
		}
	}
	return subjects
}
