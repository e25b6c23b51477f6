package authority

import (
	"cmp"
	"context"
	"slices"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file says what a draft would change, before anyone signs the draft.

const (
	// previewEntries is how far back a draft is tried.
	previewEntries = 20_000
	maxChanged     = 200
	maxExamples    = 3
)

// Preview says which recent requests and active grants a draft would treat differently from the active version.
// It calls files only for someone who may see all of those.
func (a *Authority) Preview(ctx context.Context, r *Reader, files func() (policy.Files, error)) (*api.Preview, error) {
	if err := onlyAuditors(r, "try a draft on the log"); err != nil {
		return nil, err
	}
	draft, err := files()
	if err != nil {
		return nil, err
	}
	loaded, err := a.config.Engines.Load(draft)
	if err != nil {
		return nil, problem.New(problem.BadRequest, "%v", err).Try("behalf policy check lists the mistakes")
	}
	var active, next *state.Trial
	a.view(func(st *state.State) { active, next = st.Trials(loaded, a.now()) })
	p := &api.Preview{Grants: active.ChangedGrants(next, a.now())}
	return p, a.tryRequests(ctx, p, active, next)
}

// tryRequests adds to a preview the recent requests whose outcome differs between two trials.
func (a *Authority) tryRequests(ctx context.Context, p *api.Preview, active, next *state.Trial) error {
	get := a.entryCache(ctx)
	from := max(a.ledger.Size()-previewEntries, 0)
	return a.ledger.Scan(ctx, from, ledger.End, true, func(s *ledger.Stored) error {
		e, err := s.Decode()
		if err != nil || !triable(e) {
			return err
		}
		before, err := active.Outcome(e, get)
		if err != nil {
			return err
		}
		after, err := next.Outcome(e, get)
		p.Requests++
		if p.Requests == 1 {
			p.Since = e.Time
		}
		if err != nil || before == after {
			return err
		}

		change := api.Changed{
			Agent:  e.Agent,
			Tool:   cmp.Or(e.Tool, e.Host),
			Action: cmp.Or(e.Action, e.Method),
			Active: before,
			Draft:  after,
		}
		noteChange(p, change, e.Index)
		return nil
	})
}

// entryCache returns a function that gets an entry without its side records, and reads each entry only once.
func (a *Authority) entryCache(ctx context.Context) func(index int64) (*entry.Entry, error) {
	known := map[int64]*entry.Entry{}
	return func(index int64) (*entry.Entry, error) {
		if e := known[index]; e != nil {
			return e, nil
		}
		e, err := ledger.Get(ctx, a.ledger, index)
		if err != nil {
			return nil, err
		}
		e.Records = nil
		known[index] = e
		return e, nil
	}
}

// triable reports whether e is the end of a request that was read whole, from a run that was admitted.
func triable(e *entry.Entry) bool {
	if e.RestsOn == nil || e.RestsOn.Admission == 0 || e.RestsOn.Grant == 0 {
		return false
	}
	switch e.Code {
	case problem.OutOfScope, problem.NoClass, problem.Assurance, problem.NoRelation, problem.UnknownTool:
		return true
	default:
		wasRead := e.Code != problem.BadRequest && e.Code != problem.TooLarge
		return e.Type != entry.RequestHeld && e.Assurance != "" && wasRead
	}
}

// noteChange counts a changed request with the requests that are like it, and keeps the latest as examples.
func noteChange(p *api.Preview, c api.Changed, index int64) {
	i := slices.IndexFunc(p.Changed, func(other api.Changed) bool {
		sameRequest := other.Agent == c.Agent && other.Tool == c.Tool && other.Action == c.Action
		return sameRequest && other.Active == c.Active && other.Draft == c.Draft
	})
	if i < 0 && len(p.Changed) == maxChanged {
		p.More++
		return
	}
	if i < 0 {
		i = len(p.Changed)
		p.Changed = append(p.Changed, c)
	}

	like := &p.Changed[i]
	like.Count++
	oldest := max(len(like.Entries)-maxExamples+1, 0)
	like.Entries = append(like.Entries[oldest:], index)
}
