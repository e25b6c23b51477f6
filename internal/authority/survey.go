package authority

import (
	"context"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
)

// This file answers questions about the whole log, a page at a time.

// A Page is some of the entries that a filter picks, the latest first.
type Page struct {
	Entries []*entry.Entry
	// Next is the index before which to look for more, unless Next equals Archived.
	// Archived is the number of entries that are in archives.
	Next, Archived int64
}

// Page returns up to n entries from before an index, of those that r may see and f picks.
func (a *Authority) Page(ctx context.Context, r *Reader, f *ledger.Filter, before int64, n int) (p Page, err error) {
	var found []int64
	visible := visibleTo(&r.signer)
	p.Next, err = a.ledger.Search(ctx, before, func(b *ledger.Brief) bool {
		if f.Match(b) && visible(b) {
			found = append(found, b.Index)
		}
		return len(found) <= n
	})
	if err != nil {
		return p, err
	}
	if len(found) > n {
		found = found[:n]
		p.Next = found[n-1]
	}

	p.Archived, err = a.ledger.Archived(ctx)
	if err == nil {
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

// Traffic counts the decisions of the last steps. The very last step has only begun.
func (a *Authority) Traffic(ctx context.Context, r *Reader, step time.Duration, steps int) (*Traffic, error) {
	t := &Traffic{
		Start:   a.now().UTC().Truncate(step).Add(-step * time.Duration(steps-1)),
		Step:    step,
		Allowed: make([]int64, steps),
		Denied:  make([]int64, steps),
	}
	visible := visibleTo(&r.signer)
	start := t.Start.UnixMicro()
	reached, err := a.ledger.Search(ctx, ledger.End, func(b *ledger.Brief) bool {
		into := b.Time.UnixMicro() - start
		i := into / step.Microseconds()
		switch {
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

// Versions returns the entries that signed the last n versions of the policy, as far as those are not archived, and
// the entry of the active version's last renewal, if any. All who sign under the policy may read these.
func (a *Authority) Versions(
	ctx context.Context, _ *Reader, n int,
) (signed []*entry.Entry, renewal *entry.Entry, err error) {
	var renewed int64
	a.view(func(st *state.State) {
		signed = []*entry.Entry{st.PolicyEntry()}
		renewed = st.LastRenewal()
	})
	for last := signed[0]; len(signed) < n && last.Version > 1; last = signed[len(signed)-1] {
		before, err := a.ledger.Fetch(ctx, last.Follows)
		if err != nil {
			return nil, nil, err
		}
		if len(before) == 0 {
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
