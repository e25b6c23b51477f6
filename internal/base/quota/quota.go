// Package quota counts what a node has in use, for all agents and for each, and refuses at once what is over a limit.
package quota

import (
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
)

// A Pool is a node's supply of one thing.
type Pool struct {
	what        string
	limit, each int64
	used        atomic.Int64
}

// NewPool returns a pool of which one agent may use one part in parts. what names its unit, in the plural.
func NewPool(what string, limit, parts int) *Pool {
	return &Pool{what: what, limit: int64(limit), each: int64(max(limit/parts, 1))}
}

// Used returns how much is taken.
func (p *Pool) Used() int64 { return p.used.Load() }

// Full returns the refusal that anyone would get now, or nil.
func (p *Pool) Full() *problem.Problem {
	if p.Used() < p.limit {
		return nil
	}
	return p.refusal()
}

func (p *Pool) refusal() *problem.Problem {
	return problem.New(problem.Unavailable, "this node is at its limit of %d %s", p.limit, p.what).
		Try("try again in a moment; if it lasts, the server needs another node").After(time.Second)
}

// Share returns a new one, for an agent.
func (p *Pool) Share() *Share { return &Share{pool: p} }

// A Share is what one agent has of a Pool. A nil Share has no limit.
type Share struct {
	pool *Pool
	used atomic.Int64
}

// Take takes n until Give, or takes nothing and says why.
func (s *Share) Take(n int64) *problem.Problem {
	switch {
	case s == nil:
	case !add(&s.used, n, s.pool.each):
		return problem.New(problem.RateLimited, "an agent, with its runs and sub-agents, may have %d %s on a node", s.pool.each, s.pool.what).
			Try("wait for some of its work to finish").After(time.Second)
	case !add(&s.pool.used, n, s.pool.limit):
		s.used.Add(-n)
		return s.pool.refusal()
	}
	return nil
}

// Give undoes a Take that succeeded.
func (s *Share) Give(n int64) {
	if s != nil {
		s.pool.used.Add(-n)
		s.used.Add(-n)
	}
}

// add never overshoots, even for a moment, so that one who is refused gets nobody else refused.
func add(used *atomic.Int64, n, limit int64) bool {
	for {
		before := used.Load()
		if before+n > limit {
			return false
		}
		if used.CompareAndSwap(before, before+n) {
			return true
		}
	}
}
