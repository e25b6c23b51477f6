package people

import (
	"time"

	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file keeps people's risk, which the server copies from the IdP into the log. Decisions read the risk here.

// missedReadings is the number of readings that may be missed before a person's risk is unknown.
const missedReadings = 3

// ReadsRisk reports whether the policy has people's risk read from the IdP.
func (v View) ReadsRisk() bool { return v.policy.IdP != nil && v.policy.IdP.RiskEvery > 0 }

// RiskOf returns a person's risk, as the log has it.
func (v View) RiskOf(person string) policy.Risk {
	if ac := v.all.byPerson[person]; ac != nil && ac.risk != "" && v.ReadsRisk() {
		return ac.risk
	}
	return policy.UnknownRisk
}

func riskEntry(person string, level policy.Risk, detail string) *entry.Entry {
	return &entry.Entry{Type: entry.PersonRisk, Person: person, Risk: string(level), Detail: detail}
}

// NoteRisk records what the IdP has said of a person, if that is news.
func (v View) NoteRisk(b *entry.Batch, person string, level policy.Risk) {
	if v.RiskOf(person) != level {
		b.Add(riskEntry(person, level, ""))
	}
}

// StaleRisks returns the entries that make unknown the risks that have not been read for too long.
// lastRead returns when this node last read a person's risk.
func (v View) StaleRisks(now time.Time, lastRead func(person string) time.Time) (due []*entry.Entry) {
	for person, ac := range v.all.byPerson {
		if v.RiskOf(person) == policy.UnknownRisk {
			continue
		}
		age := min(now.Sub(lastRead(person)), now.Sub(ac.riskAt))
		if age > missedReadings*v.policy.IdP.RiskEvery {
			due = append(due, riskEntry(person, policy.UnknownRisk, "it has not been read lately"))
		}
	}
	return due
}
