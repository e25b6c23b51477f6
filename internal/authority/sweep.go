package authority

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/evidence"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// This file does what time alone calls for.

const (
	// Grace is how long a run may be without a channel before it ends.
	Grace = state.Grace

	sweepEvery = 500 * time.Millisecond
	guardEvery = 250 * time.Millisecond
	tidyEvery  = time.Minute
)

// Sweep records what time and lost channels have ended, and cuts its streams,
// until ctx ends. No denial waits for it: decisions read the clock themselves.
func (a *Authority) Sweep(ctx context.Context) {
	// A checkpoint waits for the log's key, which must not hold up a sweep.
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() {
		every(ctx, tidyEvery, func() {
			if err := a.tidy(ctx); err != nil && ctx.Err() == nil {
				a.log.Warn("could not keep a checkpoint or prune expired state", "error", err)
			}
		})
	})
	wg.Go(func() { every(ctx, sweepEvery, func() { a.tendRisks(ctx) }) })
	wg.Go(func() { every(ctx, sweepEvery, func() { a.readSecrets(ctx) }) })
	wg.Go(func() { every(ctx, guardEvery, a.guard) })
	if a.store.Shared() {
		wg.Go(func() { a.beat(ctx) })
	}
	every(ctx, sweepEvery, func() { a.sweep(ctx) })
}

func every(ctx context.Context, interval time.Duration, do func()) {
	for tick := time.Tick(interval); ; do() {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
	}
}

func (a *Authority) sweep(ctx context.Context) {
	now := a.now()
	var isDue bool
	a.view(func(st *state.State) {
		a.cutLapsed(st, now)
		isDue = len(a.due(st, now)) > 0
	})
	if isDue {
		// The ledger reports its own faults, and the next sweep tries again.
		_ = a.update(ctx, nil, a.recordDue)
	}
}

// cutLapsed cuts the streams of the runs that are no longer admitted. Cutting must not depend on a log that can be
// written. It also hangs up on the channels that have never named a grant.
func (a *Authority) cutLapsed(st *state.State, now time.Time) {
	a.sessions.mu.Lock()
	defer a.sessions.mu.Unlock()
	for _, s := range a.sessions.byRun {
		if s.caller.Load().Grant == "" {
			if now.Sub(s.attached) > evidence.ChallengeLife {
				s.channel.Hangup()
			}
		} else if why := s.lapse(st, now); why != nil {
			s.cut(why)
		}
	}
	for run, s := range a.sessions.standIns {
		if _, why := st.AdmittedRun(s.caller.Load(), now); why != nil {
			s.cut(why)
			delete(a.sessions.standIns, run)
		}
	}
}

// lapse returns why the session's run is not admitted, or nil.
//
// With thousands of runs, asking the state about each at every sweep would hold up the log. So an answer is kept
// until time alone could change that answer, or until [Session.review] says that the state has changed.
func (s *Session) lapse(st *state.State, now time.Time) *problem.Problem {
	if now.UnixNano() < s.admittedUntil.Load() {
		return nil
	}
	until, why := st.AdmittedUntil(s.caller.Load(), now)
	if why == nil {
		s.admittedUntil.Store(until.UnixNano())
	}
	return why
}

func (a *Authority) recordDue(st *state.State, b *entry.Batch) error {
	for _, chore := range a.due(st, b.Now) {
		chore(b)
	}
	return nil
}

// due tells the state what this node knows of its channels, and returns what must be recorded by now.
func (a *Authority) due(st *state.State, now time.Time) []state.Chore {
	t := a.sessions
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.lastSeen, func(_ string, seen time.Time) bool { return now.Sub(seen) > Grace })
	return st.Due(now, state.Liveness{
		Node:       a.node,
		Outage:     t.outage,
		HasChannel: func(run string) bool { return t.byRun[run] != nil },
		SeenLately: func(run string) bool { return !t.lastSeen[run].IsZero() },
		RiskRead:   a.risks.lastRead,
		Lapse: func(run, channel string) *problem.Problem {
			if s := t.byRun[run]; s.caller.Load().Channel == channel {
				return s.lapse(st, now)
			}
			return nil
		},
	})
}

func (a *Authority) tidy(ctx context.Context) error {
	pruned := a.prune(ctx)
	_, _, err := a.ledger.Checkpoint(ctx)
	return errors.Join(pruned, err)
}

// prune forgets what expired long enough ago.
func (a *Authority) prune(ctx context.Context) error {
	horizon := a.now().Add(-state.Remember)
	err := a.update(ctx, nil, func(st *state.State, b *entry.Batch) error {
		st.KeepMeters(b)
		st.KeepProfiles(b, b.Now.Add(-state.KeepProfileEvery))
		a.machine.forget(horizon)
		return nil
	})
	if err != nil {
		return err
	}
	return a.store.Prune(ctx, horizon)
}
