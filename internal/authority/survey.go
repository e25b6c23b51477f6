package authority

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file answers questions about all agents, or the whole log, a page at a time.

// States lists those that an agent can be in.
func States() []string { return []string{"running", "idle", "lapsed", "revoked"} }

// Due picks, in place of a state, the agents whose review is due or near.
const Due = "due"

// A Census counts the agents that a reader may see, and describes a page of them.
type Census struct {
	// ByState also counts those that are Due.
	ByState map[string]int
	// Matched counts those that were looked for, of which Agents are some.
	Matched int
	Agents  []api.Agent
}

// Census looks for the agents whose name, owner or identifier has some text, and that are in a state if one is given.
func (a *Authority) Census(r *Reader, search, state string, skip, n int) *Census {
	a.mu.RLock()
	defer a.mu.RUnlock()
	s, now, search := a.state, a.now(), strings.ToLower(search)
	c := &Census{ByState: map[string]int{}}
	var matched []*agent
	for _, ag := range s.agents {
		if ag.ephemeral() || !ag.shownTo(r, now) ||
			!slices.ContainsFunc([]string{ag.name, ag.owner, ag.identifier}, func(v string) bool { return strings.Contains(strings.ToLower(v), search) }) {
			continue
		}
		is, _ := s.stateOf(ag, now)
		due := s.needsReview(ag, now)
		if c.ByState[is]++; due {
			c.ByState[Due]++
		}
		if state == "" || state == is || state == Due && due {
			matched = append(matched, ag)
		}
	}
	slices.SortFunc(matched, func(x, y *agent) int { return cmp.Compare(x.name, y.name) })
	c.Matched = len(matched)
	for _, ag := range matched[min(skip, len(matched)):min(skip+n, len(matched))] {
		c.Agents = append(c.Agents, s.describe(ag, now, false))
	}
	return c
}

// Findings returns the open ones of the agents that r may see, the latest first.
func (a *Authority) Findings(r *Reader) (findings []api.Finding) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	now := a.now()
	for _, ag := range a.state.agents {
		if len(ag.findings) > 0 && ag.shownTo(r, now) {
			findings = append(findings, ag.describeFindings()...)
		}
	}
	slices.SortFunc(findings, func(x, y api.Finding) int { return cmp.Compare(y.ID, x.ID) })
	return findings
}

// A Page is some of the entries that a filter picks, the latest first.
type Page struct {
	Entries []*entry.Entry
	// Next is the index before which to look for more, unless it is Archived: the number of entries that are in archives.
	Next, Archived int64
}

// Page returns up to n entries from before an index, of those that r may see and f picks.
func (a *Authority) Page(ctx context.Context, r *Reader, f *ledger.Filter, before int64, n int) (p Page, err error) {
	var found []int64
	visible := visibleTo(r)
	if p.Next, err = a.ledger.Search(ctx, before, func(b *ledger.Brief) bool {
		if f.Match(b) && visible(b) {
			found = append(found, b.Index)
		}
		return len(found) <= n
	}); err != nil {
		return p, err
	}
	if len(found) > n {
		found, p.Next = found[:n], found[n-1]
	}
	if p.Archived, err = a.ledger.Archived(ctx); err == nil {
		p.Entries, err = a.ledger.Fetch(ctx, found...)
	}
	// The index is not signed, so it is not left to say who sees what.
	p.Entries = slices.DeleteFunc(p.Entries, func(e *entry.Entry) bool { return !visible(ledger.BriefOf(e)) })
	return p, err
}

// Traffic counts the decisions that a reader may see, in steps of time.
type Traffic struct {
	Start           time.Time
	Step            time.Duration
	Allowed, Denied []int64
	// Since is when the counts begin, if earlier entries were too many or are archived.
	Since time.Time
}

// Traffic counts those of the last steps, of which the last has begun.
func (a *Authority) Traffic(ctx context.Context, r *Reader, step time.Duration, steps int) (*Traffic, error) {
	t := &Traffic{Start: a.now().UTC().Truncate(step).Add(-step * time.Duration(steps-1)), Step: step, Allowed: make([]int64, steps), Denied: make([]int64, steps)}
	visible, start := visibleTo(r), t.Start.UnixMicro()
	reached, err := a.ledger.Search(ctx, ledger.End, func(b *ledger.Brief) bool {
		into := b.Time.UnixMicro() - start
		switch i := into / step.Microseconds(); {
		case into < 0 || i >= int64(steps) || !visible(b):
		case b.Type == entry.RequestAllowed:
			t.Allowed[i]++
		case b.Type == entry.RequestDenied:
			t.Denied[i]++
		}
		t.Since = b.Time
		return into >= 0
	})
	if reached == 0 || t.Since.Before(t.Start) {
		t.Since = time.Time{}
	}
	return t, err
}

// Versions returns the entries that signed the last n versions of the policy, as far as they are not archived, and
// that of the active one's last renewal, if any. All who sign under the policy may read them.
func (a *Authority) Versions(ctx context.Context, _ *Reader, n int) (signed []*entry.Entry, renewal *entry.Entry, err error) {
	a.mu.RLock()
	signed, renewed := []*entry.Entry{a.state.policyEntry}, a.state.renewal
	a.mu.RUnlock()
	for last := signed[0]; len(signed) < n && last.Version > 1; last = signed[len(signed)-1] {
		before, err := a.ledger.Fetch(ctx, last.Follows)
		if err != nil {
			return nil, nil, err
		} else if len(before) == 0 {
			break
		}
		signed = append(signed, before[0])
	}
	found, err := a.ledger.Fetch(ctx, renewed)
	if renewed > 0 && len(found) > 0 {
		renewal = found[0]
	}
	return signed, renewal, err
}

// Founded returns when the log began, or zero if that is archived or cannot be read.
func (a *Authority) Founded(ctx context.Context) time.Time {
	if first, _ := a.ledger.Fetch(ctx, 0); len(first) > 0 {
		return first[0].Time
	}
	return time.Time{}
}
