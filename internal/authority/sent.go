package authority

import (
	"context"
	"sync"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// This file counts the bytes that agents send, until the detectors hear of them. That is mostly at the agent's next
// request, so that a request which ends needs no turn in the log.

// weighedAtOnce is how many bytes do not wait for the agent's next request.
const weighedAtOnce = 256 << 10

type sentBytes struct {
	mu      sync.Mutex
	byAgent map[string]int64 // by identifier
}

// add returns the agent's count after the addition, which may be negative.
func (s *sentBytes) add(agent string, n int64) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	total := s.byAgent[agent] + n
	if total == 0 {
		delete(s.byAgent, agent)
	} else {
		s.byAgent[agent] = total
	}
	return total
}

func (s *sentBytes) peek(agent string) int64 { return s.add(agent, 0) }

// noteSent counts the bytes of a request that has finished.
func (p *Permit) noteSent(n int64) {
	s := p.session
	if !p.assessment.Policy.Catalog.Watch.Weighs(p.entry.Tool, p.entry.Action) {
		return
	}
	if s.authority.unweighed.add(p.watched, n) < weighedAtOnce {
		return
	}
	// The ledger reports its own faults.
	_ = s.update(context.Background(), func(st *state.State, b *entry.Batch) error {
		s.weigh(st, b)
		return nil
	})
}

// weigh tells the detectors of the bytes that the run's agent has sent.
func (s *Session) weigh(st *state.State, b *entry.Batch) {
	c := s.caller.Load()
	unweighed := &s.authority.unweighed
	if g := st.Grant(c.Grant); g != nil {
		sent := unweighed.peek(g.Watched())
		unweighed.add(g.Watched(), -sent)
		st.ObserveSent(b, c, sent)
	}
}
