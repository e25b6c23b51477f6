package authority

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

const (
	// Grace is how long a run may be without a channel before it ends.
	Grace = 90 * time.Second

	sweepEvery = 500 * time.Millisecond
	guardEvery = 250 * time.Millisecond
	tidyEvery  = time.Minute
	// remember is how long expired grants and spent statements are kept, which
	// is also how far the clock may step back without reviving a statement.
	remember = time.Hour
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
	wg.Go(func() { every(ctx, sweepEvery, func() { a.ReadSecrets(ctx) }) })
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
	a.mu.RLock()
	a.sessionsMu.Lock()
	for _, s := range a.sessions {
		c := s.caller.Load()
		// Cutting must not depend on a log that can be written.
		if why := s.lost(a.state, now); why != nil && c.grant != "" {
			s.cut(why)
		} else if c.grant == "" && now.Sub(s.attached) > challengeLife {
			s.channel.Hangup()
		}
	}
	for run, s := range a.elsewhere {
		if _, why := a.state.standing(s.caller.Load(), now); why != nil {
			s.cut(why)
			delete(a.elsewhere, run)
		}
	}
	a.sessionsMu.Unlock()
	due := len(a.due(now)) > 0
	a.mu.RUnlock()
	if due {
		// The ledger reports its own faults, and the next sweep tries again.
		_ = a.ledger.Append(ctx, a.recordDue)
	}
}

// lost returns why the session's run does not stand, for a sweep. With thousands of runs, asking of each every time would hold up
// the log. So an answer is kept until time alone could change it, or [Session.review] says that the state has.
func (s *Session) lost(st *state, now time.Time) *problem.Problem {
	if now.UnixNano() < s.standsUntil.Load() {
		return nil
	}
	r, why := st.standing(s.caller.Load(), now)
	if why != nil {
		return why
	}
	until := earliest(r.expires, st.stale())
	for link := range r.grant.chain {
		if until = earliest(until, link.Expires); !link.agent.ephemeral() {
			until = earliest(until, st.reviewDue(link.agent))
		}
		if link.ParentRun != "" {
			until = earliest(until, link.parent.runs[link.ParentRun].expires)
		}
	}
	s.standsUntil.Store(until.UnixNano())
	return nil
}

func (a *Authority) recordDue(b *entry.Batch) error {
	for _, add := range a.due(b.Now) {
		add(b)
	}
	return nil
}

// due returns what must be recorded by now.
func (a *Authority) due(now time.Time) (due []func(*entry.Batch)) {
	a.sessionsMu.Lock()
	defer a.sessionsMu.Unlock()
	record := func(e *entry.Entry) { due = append(due, func(b *entry.Batch) { b.Add(e) }) }
	abandoned := func(run string, since time.Time) bool {
		return a.sessions[run] == nil && now.Sub(latest(latest(since, a.outage), a.state.nodeStopped)) > Grace && a.lastSeen[run].IsZero()
	}
	maps.DeleteFunc(a.lastSeen, func(_ string, seen time.Time) bool { return now.Sub(seen) > Grace })
	for _, g := range a.state.grants {
		switch {
		case g.over() != nil:
		case !now.Before(g.Expires):
			record(g.entry(entry.GrantEnded, "", "it expired"))
			continue // its runs are for the next sweep
		case g.Run != "" && len(g.runs) == 0 && abandoned(g.Run, g.accepted):
			record(g.entry(entry.GrantEnded, "", "its run never started"))
		}
		for _, r := range g.runs {
			switch s := a.sessions[r.id]; {
			case a.isElsewhere(r): // only that node can tell
			case s == nil && r.detached.IsZero():
				record(g.entry(entry.RunLapsed, r.id, channelLost))
			case s == nil && abandoned(r.id, r.detached):
				due = append(due, func(b *entry.Batch) { g.endRun(b, r.id, "it had no channel for "+text.Duration(Grace)) })
			case s != nil && r.lapsed == "" && g.over() == nil && s.caller.Load().channel == r.channel:
				if why := s.lost(a.state, now); why != nil {
					record(g.entry(entry.RunLapsed, r.id, why.Detail))
				}
			}
		}
	}
	return slices.Concat(due, a.approvalsDue(now), a.risksDue(now))
}

func (a *Authority) tidy(ctx context.Context) error {
	pruned := a.prune(ctx)
	_, _, err := a.ledger.Checkpoint(ctx)
	return errors.Join(pruned, err)
}

// prune forgets what expired long enough ago.
func (a *Authority) prune(ctx context.Context) error {
	horizon := a.now().Add(-remember)
	if err := a.ledger.Append(ctx, func(b *entry.Batch) error {
		a.state.keepMeters(b)
		a.state.keepProfiles(b, b.Now.Add(-keepProfileEvery))
		a.mu.Lock()
		defer a.mu.Unlock()
		a.state.forget(horizon)
		return nil
	}); err != nil {
		return err
	}
	return a.store.Prune(ctx, horizon)
}
