package authority

import (
	"context"
	"io"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/story"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file lets people and witnesses read the log.

// followEvery is how often a list that follows the log looks for more.
const followEvery = 250 * time.Millisecond

func visibleTo(r *Reader) func(*ledger.Brief) bool {
	all := SeesAll(r)
	return func(e *ledger.Brief) bool { return all || e.Person == r.person.Name || e.By == r.person.Name }
}

// List writes the entries that r may see and f picks to w, one a line: the last n, or all if n is 0.
// If caughtUp is set, it is called whenever there are no more, and List goes on until ctx ends.
func (a *Authority) List(ctx context.Context, r *Reader, f *ledger.Filter, n int, w io.Writer, caughtUp func() error) (err error) {
	if err := a.ledger.Sync(ctx); err != nil {
		return err
	}
	visible := visibleTo(r)
	match := func(e *ledger.Brief) bool { return visible(e) && f.Match(e) }
	from, to := int64(0), a.ledger.Size()
	if n > 0 {
		if from, err = ledger.StartOfLast(ctx, a.ledger, to, n, match); err != nil {
			return err
		}
	}
	for tick := time.Tick(followEvery); ; from, to = to, a.ledger.Size() {
		if err := ledger.Copy(ctx, w, a.ledger, from, to, match); err != nil || caughtUp == nil {
			return err
		}
		if err := caughtUp(); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-tick:
		}
		// They may have lost a role, or their login, since they signed.
		a.mu.RLock()
		person, refusal := r.signer(a.state, a.now())
		visible = visibleTo(&Reader{person: person, under: a.state.policy})
		a.mu.RUnlock()
		if refusal != nil {
			return refusal
		}
	}
}

func onlyAuditors(r *Reader, to string) error {
	if SeesAll(r) {
		return nil
	}
	return problem.New(problem.Forbidden, "only owners and auditors may %s, and %s is neither", to, r.person.Name).Try("ask %s", r.under.OwnerNames())
}

// Export writes the whole log to w, for [ledger.SaveExport].
func (a *Authority) Export(ctx context.Context, r *Reader, w io.Writer) error {
	if err := onlyAuditors(r, "export the log"); err != nil {
		return err
	}
	return a.ledger.Export(ctx, w)
}

// Entry returns one that r may see.
func (a *Authority) Entry(ctx context.Context, r *Reader, index int64) (*entry.Entry, error) {
	if err := a.ledger.Sync(ctx); err != nil {
		return nil, err
	}
	e, err := ledger.Get(ctx, a.ledger, index)
	if err == nil && !visibleTo(r)(ledger.BriefOf(e)) {
		return nil, ledger.NoEntry(index)
	}
	return e, err
}

// Explain tells the story of an entry that r may see.
func (a *Authority) Explain(ctx context.Context, r *Reader, index int64) (*story.Story, error) {
	if _, err := a.Entry(ctx, r, index); err != nil {
		return nil, err
	}
	return story.Tell(ctx, a.ledger, index)
}

// Prove returns the proof of an entry that r may see.
func (a *Authority) Prove(ctx context.Context, r *Reader, index int64) (*ledger.Proof, error) {
	if _, err := a.Entry(ctx, r, index); err != nil {
		return nil, err
	}
	return a.ledger.Prove(ctx, index)
}

// LogState answers a witness. Nothing in it is a secret.
func (a *Authority) LogState(ctx context.Context, seen api.Seen) (*api.LogState, error) {
	a.mu.RLock()
	v, changes, restored := a.state.policy, a.state.ownerChanges, a.state.restored
	a.mu.RUnlock()
	head, size, err := a.ledger.Recent(ctx, seen.Size)
	if err != nil {
		return nil, err
	}
	s := &api.LogState{Key: a.LogSigner().FirstKey(), Checkpoint: head.Checkpoint, Successions: head.Successions, Restored: restored}
	if seen.Size == 0 {
		s.Owners = v.OwnerKeys()
	}
	for _, so := range changes {
		header, _ := signoff.ParseHeader(so.Statement) // it was read when it was accepted
		if s.OwnersTime = header.Time; seen.Size > 0 && header.Time.After(seen.Owners) && so.IDToken == "" {
			s.Changes = append(s.Changes, so)
		}
	}
	if s.Proof, err = a.ledger.Consistency(ctx, seen.Size, size); err == nil && restored != nil {
		st, _ := signoff.Parse[api.Restoration](restored.Statement) // as above
		if s.RestoredProof, err = a.ledger.Consistency(ctx, st.Body.Size, size); restored.IDToken != "" {
			s.Restored = nil // a witness could not check a login, whose token is not for it to see
		}
	}
	return s, err
}

// Acknowledge records an owner's word that the log has been restored from a backup.
func (a *Authority) Acknowledge(ctx context.Context, s *Signed[api.Restoration]) (*api.Result, error) {
	if tree, err := a.ledger.TreeAt(ctx, s.body.Size); err != nil || tree.Hash != s.body.Root {
		return nil, problem.New(problem.Conflict, "the log does not begin with the %d entries that were acknowledged", s.body.Size).Try("try again")
	}
	return enact(ctx, a, s, (*state).acknowledge)
}

func (s *state) acknowledge(b *entry.Batch, person *signoff.Person, signed *Signed[api.Restoration]) (*api.Result, *problem.Problem) {
	if p := s.maySign(person, signed.signOff); p != nil {
		return nil, p
	}
	if !plainReason(signed.body.Reason) {
		return nil, badReason()
	}
	e := &entry.Entry{Type: entry.LogRestored, Person: person.Name, Detail: signed.body.Reason, SignOff: signed.signOff}
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}
