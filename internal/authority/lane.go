package authority

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
)

// laneWait is how long a caller waits behind the callers in its own lane.
const laneWait = 5 * time.Second

// A lane is a bounded way into the log's queue. Each agent has a lane, so the agent's work beyond the bound waits
// behind its own work, and is in nobody else's way.
type lane struct {
	ledger  *ledger.Ledger
	places  chan struct{}
	waiting atomic.Int64
}

func newLane(l *ledger.Ledger, places int) *lane {
	return &lane{ledger: l, places: make(chan struct{}, places)}
}

// append is [ledger.Ledger.Append], once there is a place.
func (l *lane) append(ctx context.Context, build func(*entry.Batch) error) error {
	select {
	case l.places <- struct{}{}:
	default:
		if err := l.await(ctx); err != nil {
			return err
		}
	}
	defer func() { <-l.places }()

	if ctx.Done() == nil {
		return l.ledger.Append(ctx, build)
	}

	// What a caller abandons stays in the queue. So the caller keeps its place, or it could fill the queue by
	// hanging up.
	if build == nil {
		return l.ledger.Sync(context.WithoutCancel(ctx))
	}
	return l.ledger.Append(context.WithoutCancel(ctx), func(b *entry.Batch) error {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return build(b)
	})
}

// await takes a place as soon as there is one, or returns why it could not.
func (l *lane) await(ctx context.Context) error {
	if l.ledger.Unconfirmed() > ledger.StaleAfter {
		return cutOff() // the callers ahead are stuck
	}
	l.waiting.Add(1)
	defer l.waiting.Add(-1)
	timeout := time.NewTimer(laneWait)
	defer timeout.Stop()
	select {
	case l.places <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-timeout.C:
		return problem.New(problem.Unavailable,
			"the log is not keeping up with this caller, which has %d entries waiting", cap(l.places)).
			Try("send fewer requests at once, and try again shortly").After(time.Second)
	}
}

// Sync is [Authority.Sync] in the lane of the session's agent.
func (s *Session) Sync(ctx context.Context) error {
	if !s.authority.store.Shared() {
		return nil
	}
	return s.shares.lane.append(ctx, nil)
}
