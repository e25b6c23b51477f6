package authority

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file copies people's risk from the IdP into the log, where decisions read it.

// riskReaders is how many people's risk is read at once. That is far below Okta's limit on concurrent calls.
const riskReaders = 4

// riskReadings say when each person's risk was last asked for, and when it was last read.
type riskReadings struct {
	mu          sync.Mutex
	asked, read map[string]time.Time
	failing     bool
}

// ask reports whether a person's risk is due to be asked for, and if so notes that it is being asked for now.
func (r *riskReadings) ask(person string, every time.Duration, now time.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if now.Sub(r.asked[person]).Abs() < every {
		return false
	}
	r.asked[person] = now
	return true
}

func (r *riskReadings) noteRead(person string, when time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.read[person] = when
}

func (r *riskReadings) lastRead(person string) time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.read[person]
}

// noteFailure reports whether this is the first failure since a reading succeeded.
func (r *riskReadings) noteFailure(failed bool) (first bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	first = failed && !r.failing
	r.failing = failed
	return first
}

// readRisk asks the IdP about a person, unless the IdP has just been asked, and records any change.
func (a *Authority) readRisk(ctx context.Context, config *policy.IdP, person, subject string) {
	now := a.now()
	if config == nil || config.RiskEvery == 0 || subject == "" || !a.risks.ask(person, config.RiskEvery, now) {
		return
	}
	var level policy.Risk
	client, err := a.client(config, config.Service)
	if err == nil {
		level, err = a.provider(config).Risk(ctx, client, subject)
	}
	if err == nil {
		err = a.update(ctx, nil, func(st *state.State, b *entry.Batch) error {
			a.risks.noteRead(person, now)
			st.People().NoteRisk(b, person, level)
			return nil
		})
	}
	first := a.risks.noteFailure(err != nil)
	if first && ctx.Err() == nil {
		a.log.Warn("could not read a person's risk, which will count as unknown", "person", person, "error", err)
	}
}

// readRiskSoon is readRisk for a signer who is waiting.
func (a *Authority) readRiskSoon(ctx context.Context, who *state.Signer) {
	var subject string
	a.view(func(st *state.State) { subject = st.People().SubjectOf(who.Person.Name) })
	if who.Account != nil {
		subject = who.Account.Subject
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	a.readRisk(ctx, who.Under.IdP, who.Person.Name, subject)
}

// tendRisks reads the risk of the people who have a grant, the oldest reading first.
func (a *Authority) tendRisks(ctx context.Context) {
	var config *policy.IdP
	var subjects map[string]string
	a.view(func(st *state.State) { config, subjects = st.Policy().IdP, st.RisksToRead(a.node, a.now()) })

	lastRead := map[string]time.Time{}
	for person := range subjects {
		lastRead[person] = a.risks.lastRead(person)
	}
	var readers errgroup.Group
	readers.SetLimit(riskReaders)
	byAge := func(x, y string) int { return lastRead[x].Compare(lastRead[y]) }
	for _, person := range slices.SortedFunc(maps.Keys(subjects), byAge) {
		readers.Go(func() error {
			a.readRisk(ctx, config, person, subjects[person])
			return nil
		})
	}
	_ = readers.Wait() // no reader returns an error
}
