package authority

import "time"

// Vitals are figures that anyone may know.
type Vitals struct {
	Entries               int64
	Writable              bool
	Unconfirmed           time.Duration
	Nodes, Held, Findings int
}

// Vitals returns them as they are now.
func (a *Authority) Vitals() Vitals {
	v := Vitals{Entries: a.ledger.Size(), Writable: a.ledger.Fault() == nil, Unconfirmed: a.ledger.Unconfirmed()}
	a.mu.RLock()
	defer a.mu.RUnlock()
	now := a.now()
	v.Nodes = len(a.state.nodes)
	for _, ap := range a.state.approvals {
		if ap.pending(a.state.policy, now) {
			v.Held++
		}
	}
	for _, ag := range a.state.agents {
		v.Findings += len(ag.findings)
	}
	return v
}
