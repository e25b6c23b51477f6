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

func (a *Authority) tryRequests(ctx context.Context, p *api.Preview, active, next *state.Trial) error {
	known := map[int64]*entry.Entry{}
	get := func(index int64) (e *entry.Entry, err error) {
		if known[index] == nil {
			if e, err = ledger.Get(ctx, a.ledger, index); err != nil {
				return nil, err
			}
			e.Records, known[index] = nil, e
		}
		return known[index], nil
	}
	return a.ledger.Scan(ctx, max(a.ledger.Size()-previewEntries, 0), ledger.End, true, func(s *ledger.Stored) error {
		e, err := s.Decode()
		if err != nil || e.RestsOn == nil || e.RestsOn.Admission == 0 || e.RestsOn.Grant == 0 || !triable(e) {
			return err
		}
		before, err := active.Outcome(e, get)
		if err != nil {
			return err
		}
		after, err := next.Outcome(e, get)
		if p.Requests++; p.Requests == 1 {
			p.Since = e.Time
		}
		if err == nil && before != after {
			note(p, api.Changed{Agent: e.Agent, Tool: cmp.Or(e.Tool, e.Host), Action: cmp.Or(e.Action, e.Method), Active: before, Draft: after}, e.Index)
		}
		return err
	})
}

// triable reports whether e is the end of a request that was read whole, from a run that stood.
func triable(e *entry.Entry) bool {
	switch e.Code {
	case problem.OutOfScope, problem.NoClass, problem.Assurance, problem.NoRelation, problem.UnknownTool:
		return true
	default:
		return e.Type != entry.RequestHeld && e.Assurance != "" && e.Code != problem.BadRequest && e.Code != problem.TooLarge
	}
}

func note(p *api.Preview, c api.Changed, index int64) {
	i := slices.IndexFunc(p.Changed, func(other api.Changed) bool {
		return other.Agent == c.Agent && other.Tool == c.Tool && other.Action == c.Action && other.Active == c.Active && other.Draft == c.Draft
	})
	if i < 0 && len(p.Changed) == maxChanged {
		p.More++
		return
	} else if i < 0 {
		i, p.Changed = len(p.Changed), append(p.Changed, c)
	}
	like := &p.Changed[i]
	like.Count, like.Entries = like.Count+1, append(like.Entries[max(len(like.Entries)-maxExamples+1, 0):], index)
}
