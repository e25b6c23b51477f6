package authority

import (
	"context"
	"io"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/story"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file lets people and witnesses read the log.

// followEvery is how often a list that follows the log looks for more.
const followEvery = 250 * time.Millisecond

// visibleTo returns the test of whether a reader may see an entry.
func visibleTo(who *state.Signer) func(*ledger.Brief) bool {
	seesAll := who.SeesAll()
	name := who.Person.Name
	return func(e *ledger.Brief) bool { return seesAll || e.Person == name || e.By == name }
}

// List writes the entries that a reader may see and a filter picks, one a line: the last n, or all if n is 0.
// If caughtUp is set, List calls it whenever there are no more entries, and goes on until ctx ends.
func (a *Authority) List(
	ctx context.Context, r *Reader, f *ledger.Filter, n int, w io.Writer, caughtUp func() error,
) (err error) {
	if err := a.ledger.Sync(ctx); err != nil {
		return err
	}
	visible := visibleTo(&r.signer)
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
		// The reader may have lost a role, or their login, since they signed.
		var now state.Signer
		var refusal *problem.Problem
		a.view(func(st *state.State) {
			now.Under = st.Policy()
			now.Person, refusal = st.Recognise(&r.signer, a.now())
		})
		if refusal != nil {
			return refusal
		}
		visible = visibleTo(&now)
	}
}

// Export writes the whole log to w, for [ledger.SaveExport].
func (a *Authority) Export(ctx context.Context, r *Reader, w io.Writer) error {
	if err := onlyAuditors(r, "export the log"); err != nil {
		return err
	}
	return a.ledger.Export(ctx, w)
}

// Entry returns an entry that r may see.
func (a *Authority) Entry(ctx context.Context, r *Reader, index int64) (*entry.Entry, error) {
	if err := a.ledger.Sync(ctx); err != nil {
		return nil, err
	}
	e, err := ledger.Get(ctx, a.ledger, index)
	if err == nil && !visibleTo(&r.signer)(ledger.BriefOf(e)) {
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

// LogState answers a witness. Nothing in the answer is a secret.
func (a *Authority) LogState(ctx context.Context, seen api.Seen) (*api.LogState, error) {
	var active *policy.Version
	var ownerChanges []*signoff.SignOff
	var restored *signoff.SignOff
	a.view(func(st *state.State) {
		active = st.Policy()
		ownerChanges, restored = st.ForWitnesses()
	})
	head, size, err := a.ledger.Recent(ctx, seen.Size)
	if err != nil {
		return nil, err
	}
	answer := &api.LogState{Key: a.LogSigner().FirstKey(), Checkpoint: head.Checkpoint, Successions: head.Successions}
	if seen.Size == 0 {
		answer.Owners = active.OwnerKeys()
	}
	// A witness could not check a sign-off that is a login, and may not see the login's token.
	for _, so := range ownerChanges {
		header, _ := signoff.ParseHeader(so.Statement) // it was read when it was accepted
		answer.OwnersTime = header.Time
		if seen.Size > 0 && header.Time.After(seen.Owners) && so.IDToken == "" {
			answer.Changes = append(answer.Changes, so)
		}
	}
	answer.Proof, err = a.ledger.Consistency(ctx, seen.Size, size)
	if err != nil || restored == nil {
		return answer, err
	}
	if restored.IDToken == "" {
		answer.Restored = restored
	}
	restoration, _ := signoff.Parse[api.Restoration](restored.Statement) // as above
	answer.RestoredProof, err = a.ledger.Consistency(ctx, restoration.Body.Size, size)
	return answer, err
}
