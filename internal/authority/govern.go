package authority

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// Found starts the log with the first policy version, which one of its own owners
// signs. That proves nothing, so no route leads here: whoever can call it has the
// server's keys.
func (a *Authority) Found(ctx context.Context, so *signoff.SignOff, files policy.Files) error {
	v, err := policy.NewVersion(so.Statement, files, a.engines.Check)
	if err != nil {
		return err
	}
	person, err := so.Verify(v.People)
	if err != nil {
		return err
	}
	if err := cmp.Or(v.MaySign(person, so), a.engines.CheckBundles(nil, v.Policy, files, nil)); err != nil {
		return err
	}
	return a.ledger.Append(ctx, func(b *entry.Batch) error {
		if a.state.policy != nil || v.Follows(nil) != nil {
			return errors.New("the log already has a policy")
		}
		a.activate(b, v, so, nil, person)
		return nil
	})
}

// SignPolicy makes a draft the active version. It calls content only for an owner.
func (a *Authority) SignPolicy(ctx context.Context, s *Signed[api.Manifest], content func() (*api.SignedPolicy, error)) (*api.Result, error) {
	// Compiling is slow, so it happens before the log is held.
	var v *policy.Version
	var draft *api.SignedPolicy
	invalid := s.under.MaySign(s.person, s.signOff)
	if invalid == nil {
		var err error
		if draft, err = content(); err != nil {
			return nil, err
		}
		v, invalid = policy.NewVersion(s.signOff.Statement, draft.Files, a.engines.Check)
	}
	var unfit *problem.Problem
	if invalid == nil {
		// If another version has come first, this one does not follow it either.
		if err := a.engines.CheckBundles(s.under.Policy, v.Policy, v.Files, draft.Bundles); err != nil || v.Follows(s.under) != nil {
			unfit = problem.New(problem.Forbidden, "%v", cmp.Or(err, v.Follows(s.under))).Try("have it signed as docs/git.md says, and give that with --bundle")
		} else {
			unfit = a.belowStrict(v.Policy)
		}
	}
	return act(ctx, a, s, func(b *entry.Batch, person *signoff.Person) (*api.Result, *problem.Problem) {
		if p := a.state.maySign(person, s.signOff); p != nil {
			return nil, p
		}
		if invalid != nil {
			return nil, problem.New(problem.BadRequest, "%v", invalid).Try("behalf policy check lists the mistakes")
		}
		if err := v.Follows(a.state.policy); err != nil {
			return nil, problem.New(problem.Conflict, "%v", err).Try("see what has changed with behalf policy diff, and sign again")
		}
		if unfit != nil {
			return nil, unfit
		}
		return a.activate(b, v, s.signOff, draft.Bundles, person), nil
	})
}

func (s *state) maySign(person *signoff.Person, so *signoff.SignOff) *problem.Problem {
	if err := s.policy.MaySign(person, so); err != nil {
		return problem.New(problem.Forbidden, "%v", err).Try("the owners are: %s", s.policy.OwnerNames())
	}
	return nil
}

func (a *Authority) activate(b *entry.Batch, v *policy.Version, so *signoff.SignOff, bundles [][]byte, person *signoff.Person) *api.Result {
	e := &entry.Entry{Type: entry.PolicySigned, Person: person.Name, Version: v.Number, SignOff: so, Files: map[string]string{}}
	for name, content := range v.Files {
		e.Files[name] = e.Attach(content)
	}
	for _, bundle := range bundles {
		e.Bundles = append(e.Bundles, e.Attach(bundle))
	}
	stamp(e, v)
	before := a.state.policy
	if a.state.loaded = v; before != nil {
		e.Follows = a.state.policyEntry.Index
	}
	if b.Add(e); before != nil && !slices.Equal(before.OwnerKeys(), v.OwnerKeys()) {
		b.Add(&entry.Entry{Type: entry.OwnersChanged, Person: person.Name, Version: v.Number, SignOff: so})
	}

	destinations := v.Destinations()
	for _, name := range slices.Sorted(maps.Keys(destinations)) {
		if sec := a.state.secrets[name]; sec != nil && len(sec.destinations) == 0 {
			b.Add(&entry.Entry{Type: entry.SecretPinned, Secret: name, Destinations: destinations[name]})
		}
	}
	a.state.endOrphanedSessions(b)
	a.state.endUnanswered(b)
	a.state.endConflicting(b)
	return &api.Result{Entry: e.Index, Warnings: a.state.secretFaults()}
}

// endUnanswered ends the grants whose person is no longer accountable for any of them. They
// end for good, so that they cannot revive under a later namesake.
func (s *state) endUnanswered(b *entry.Batch) {
	for _, g := range s.grants {
		if g.parent == nil && g.ended == nil && !answersFor(s.policy, s.personOf(g.signatory), g) {
			b.Add(g.entry(entry.GrantEnded, "", g.person+" no longer has a role that answers for it"))
		}
	}
}

func answersFor(v *policy.Version, person *signoff.Person, g *held) bool {
	return person != nil && slices.ContainsFunc(g.Scope, func(s scope.Scope) bool {
		return !slices.ContainsFunc(v.Matrix.ClassesIn(s), func(c *policy.Class) bool { return !person.HasRole(c.Accountable) })
	})
}

// Renew records that an owner still stands by the active version. It works on a
// stale policy too, and voids nothing.
func (a *Authority) Renew(ctx context.Context, s *Signed[api.Renewal]) (*api.Result, error) {
	return enact(ctx, a, s, (*state).renew)
}

func (s *state) renew(b *entry.Batch, person *signoff.Person, signed *Signed[api.Renewal]) (*api.Result, *problem.Problem) {
	if p := s.maySign(person, signed.signOff); p != nil {
		return nil, p
	}
	if signed.body.Policy != s.policy.Hash {
		return nil, problem.New(problem.Conflict, "the renewal is not of the active version, %d", s.policy.Number).
			Try("look at it with behalf policy show, and renew again")
	}
	e := &entry.Entry{Type: entry.PolicyRenewed, Person: person.Name, Version: s.policy.Number, SignOff: signed.signOff}
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}
