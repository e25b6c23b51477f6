package authority

import (
	"cmp"
	"context"
	"errors"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file has what owners sign about the policy and the log.

// Bootstrap starts the log with the first version of the policy, which one of that version's own owners signs.
// Such a signature proves nothing, so no route leads here: whoever can call Bootstrap has the server's keys.
func (a *Authority) Bootstrap(ctx context.Context, so *signoff.SignOff, files policy.Files) error {
	engines := a.config.Engines
	v, err := policy.NewVersion(so.Statement, files, engines.Check)
	if err != nil {
		return err
	}
	person, err := so.Verify(v.People)
	if err != nil {
		return err
	}
	if err := cmp.Or(v.MaySign(person, so), engines.CheckBundles(nil, v.Policy, files, nil)); err != nil {
		return err
	}
	return a.update(ctx, nil, func(st *state.State, b *entry.Batch) error {
		if st.Policy() != nil || v.Follows(nil) != nil {
			return errors.New("the log already has a policy")
		}
		st.Activate(b, v, state.Act[api.Manifest]{SignOff: so, Person: person}, nil)
		return nil
	})
}

// SignPolicy makes a draft the active version. It calls content only for an owner.
func (a *Authority) SignPolicy(
	ctx context.Context, s *Signed[api.Manifest], content func() (*api.SignedPolicy, error),
) (*api.Result, error) {
	who := &s.signer
	draft := state.Draft{Invalid: who.Under.MaySign(who.Person, who.SignOff)}
	if draft.Invalid == nil {
		signed, err := content()
		if err != nil {
			return nil, err
		}
		draft = a.compile(who, signed) // this is slow, so it comes before the turn in the log
	}
	return enact(ctx, a, s, state.SignPolicy(draft))
}

func (a *Authority) compile(who *state.Signer, signed *api.SignedPolicy) state.Draft {
	engines := a.config.Engines
	v, err := policy.NewVersion(who.SignOff.Statement, signed.Files, engines.Check)
	if err != nil {
		return state.Draft{Invalid: err}
	}
	draft := state.Draft{Version: v, Bundles: signed.Bundles}
	// If another version has come first since then, this version does not follow that one either.
	err = cmp.Or(engines.CheckBundles(who.Under.Policy, v.Policy, v.Files, signed.Bundles), v.Follows(who.Under))
	if err != nil {
		draft.Unfit = problem.New(problem.Forbidden, "%v", err).
			Try("have it signed as docs/git.md says, and give that with --bundle")
	} else {
		draft.Unfit = a.checkStrict(v.Policy)
	}
	return draft
}

// Renew records that an owner still stands by the active version.
func (a *Authority) Renew(ctx context.Context, s *Signed[api.Renewal]) (*api.Result, error) {
	return enact(ctx, a, s, (*state.State).Renew)
}

// Acknowledge records an owner's word that the log has been restored from a backup.
func (a *Authority) Acknowledge(ctx context.Context, s *Signed[api.Restoration]) (*api.Result, error) {
	if tree, err := a.ledger.TreeAt(ctx, s.body.Size); err != nil || tree.Hash != s.body.Root {
		return nil, problem.New(problem.Conflict,
			"the log does not begin with the %d entries that were acknowledged", s.body.Size).
			Try("try again")
	}
	return enact(ctx, a, s, (*state.State).Acknowledge)
}
