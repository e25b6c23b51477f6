package watch

import (
	"fmt"
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
)

// A Profile is what is known of one agent's habits. Its size is bounded, and its JSON is what outlasts a restart.
type Profile struct {
	Counters map[string]*Counter `json:"counters,omitempty"`
	// Used is by TOOL:ACTION.
	Used map[string]*Use `json:"used,omitempty"`
	// Granted is the scope of the agent's last grant.
	Granted scope.Set `json:"granted,omitempty"`
}

// Clone returns what is to be kept of p, with the windows that are open counted as closed.
func (p *Profile) Clone() *Profile {
	clone := &Profile{Counters: map[string]*Counter{}, Used: map[string]*Use{}, Granted: p.Granted}
	for name, c := range p.Counters {
		kept := &Counter{
			Since:      c.Since,
			Windows:    c.Windows,
			Peak:       c.Peak,
			PeakAt:     c.PeakAt,
			Unaccepted: c.Unaccepted,
			start:      c.start,
			value:      c.value,
			found:      c.found,
		}
		kept.turn(&Rule{}, c.start)
		kept.start = time.Time{}
		clone.Counters[name] = kept
	}
	for name, u := range p.Used {
		clone.Used[name] = new(*u)
	}
	return clone
}

func (p *Profile) count(rules Rules, detector, unit string, now time.Time, add func(*Counter)) []Finding {
	r := rules[detector]
	if r == nil {
		return nil
	}
	c := p.Counters[detector]
	if c == nil {
		c = new(Counter)
		if p.Counters == nil {
			p.Counters = map[string]*Counter{}
		}
		p.Counters[detector] = c
	}

	c.turn(r, now)
	add(c)
	if !c.exceeded() {
		return nil
	}

	usual := ""
	if c.limit == r.Max {
		usual = ", which is the most for any agent"
	} else if r.Times > 0 {
		usual = fmt.Sprintf(", since its most in that time was %d", c.peak(now))
	}
	return rules.Found(detector, c.value, c.limit, "%d %s within %s, where up to %d were expected%s",
		c.value, unit, text.Duration(r.Within), c.limit, usual)
}

// Request takes in a request that the grants and the rules allow, perhaps only with approval.
func (p *Profile) Request(rules Rules, now time.Time, tool, action, resource string) []Finding {
	var found []Finding
	u := p.Use(now, tool, action, resource)
	if r := rules[FirstUse]; !u.Own && r != nil && holdsAction(r.Actions, tool, action) {
		found = rules.Found(FirstUse, 1, 0, "its first use of %s:%s", tool, action)
	}
	u.Own = true

	// To have sent nothing is a habit too.
	found = append(found, p.count(rules, Volume, "bytes sent", now, func(*Counter) {})...)
	found = append(found, p.count(rules, Rate, "calls", now, func(c *Counter) { c.value++ })...)
	seeResource := func(c *Counter) { c.see(tool, action, resource) }
	return append(found, p.count(rules, Spread, "different resources", now, seeResource)...)
}

// Denial takes in a request that was denied. A client that retries one thing is not probing.
func (p *Profile) Denial(rules Rules, now time.Time, host, action, resource string) []Finding {
	return p.count(rules, Denials, "different requests denied", now, func(c *Counter) { c.see(host, action, resource) })
}

// Sent takes in the bytes of requests' bodies.
func (p *Profile) Sent(rules Rules, now time.Time, n int64) []Finding {
	if n == 0 {
		return nil
	}
	return p.count(rules, Volume, "bytes sent", now, func(c *Counter) { c.value += n })
}

// Delegated takes in a grant that the agent, or one of the agent's sub-agents, has handed down.
func (p *Profile) Delegated(rules Rules, now time.Time) []Finding {
	return p.count(rules, Delegation, "delegations", now, func(c *Counter) { c.value++ })
}

// Accept has what led to a detector's finding count as usual, and starts a new window.
func (p *Profile) Accept(detector string, now time.Time) {
	if c := p.Counters[detector]; c != nil {
		c.Peak = max(c.peak(now), c.Unaccepted)
		c.PeakAt = now
		c.Unaccepted = 0
		c.start = time.Time{}
		c.value = 0
	}
}

// Rearm has findings that were not raised found again, when their counters next count.
func (p *Profile) Rearm(unraised []Finding) {
	for _, f := range unraised {
		if c := p.Counters[f.Detector]; c != nil {
			c.found = false
		}
	}
}
