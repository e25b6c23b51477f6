package authority

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file copies people's risk from the IdP into the log, where decisions read it.

const (
	// staleAfter is the number of readings that may be missed before a level is unknown.
	staleAfter = 3
	// riskReaders is far below Okta's limit on concurrent calls.
	riskReaders = 4
)

// riskReadings say when each person's risk was last asked for, and last read.
type riskReadings struct {
	mu          sync.Mutex
	asked, read map[string]time.Time
	failing     bool
}

func (s *state) riskOf(person string) policy.Risk {
	if ac := s.accounts[person]; ac != nil && ac.risk != "" && s.policy.IdP != nil && s.policy.IdP.RiskEvery > 0 {
		return ac.risk
	}
	return policy.UnknownRisk
}

func riskEntry(person string, level policy.Risk, detail string) *entry.Entry {
	return &entry.Entry{Type: entry.PersonRisk, Person: person, Risk: string(level), Detail: detail}
}

// readRisk asks the IdP about a person, unless it has just been asked, and records a change.
func (a *Authority) readRisk(ctx context.Context, c *policy.IdP, person, subject string) {
	r, now := &a.risks, a.now()
	if c == nil || c.RiskEvery == 0 || subject == "" {
		return
	}
	r.mu.Lock()
	due := now.Sub(r.asked[person]).Abs() >= c.RiskEvery
	if due {
		r.asked[person] = now
	}
	r.mu.Unlock()
	if !due {
		return
	}
	var level policy.Risk
	client, err := a.client(c, c.Service)
	if err == nil {
		level, err = a.provider(c).Risk(ctx, client, subject)
	}
	if err == nil {
		err = a.ledger.Append(ctx, func(b *entry.Batch) error {
			r.mu.Lock()
			r.read[person] = now
			r.mu.Unlock() // before Add takes the state's lock, under which the sweep takes this one
			if a.state.riskOf(person) != level {
				b.Add(riskEntry(person, level, ""))
			}
			return nil
		})
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil && !r.failing && ctx.Err() == nil {
		a.log.Warn("could not read a person's risk, which will count as unknown", "person", person, "error", err)
	}
	r.failing = err != nil
}

// tendRisks reads the risk of those who have a grant, the oldest reading first.
func (a *Authority) tendRisks(ctx context.Context) {
	subjects := map[string]string{}
	a.mu.RLock()
	c, now := a.state.policy.IdP, a.now()
	if c == nil || c.RiskEvery == 0 || !a.isSteward() {
		a.mu.RUnlock()
		return
	}
	for _, g := range a.state.grants {
		if g.parent == nil && g.stands(now) {
			subjects[g.person] = a.state.subjectOf(g.person)
		}
	}
	a.mu.RUnlock()
	a.risks.mu.Lock()
	people := slices.SortedFunc(maps.Keys(subjects), func(x, y string) int { return a.risks.read[x].Compare(a.risks.read[y]) })
	a.risks.mu.Unlock()
	var readers errgroup.Group
	readers.SetLimit(riskReaders)
	for _, person := range people {
		readers.Go(func() error {
			a.readRisk(ctx, c, person, subjects[person])
			return nil
		})
	}
	_ = readers.Wait() // none fails
}

// risksDue returns the entries for the levels that have not been read for too long.
func (a *Authority) risksDue(now time.Time) (due []func(*entry.Batch)) {
	a.risks.mu.Lock()
	defer a.risks.mu.Unlock()
	steward := a.isSteward()
	for person, ac := range a.state.accounts {
		if steward && a.state.riskOf(person) != policy.UnknownRisk && now.Sub(latest(a.risks.read[person], ac.riskAt)) > staleAfter*a.state.policy.IdP.RiskEvery {
			due = append(due, func(b *entry.Batch) { b.Add(riskEntry(person, policy.UnknownRisk, "it has not been read lately")) })
		}
	}
	return due
}
