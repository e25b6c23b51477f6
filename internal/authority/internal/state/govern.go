package state

import (
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file keeps the policy: its versions, their renewal, and an owner's word that the log was restored.

// PolicyEntry returns the entry that signed the active version.
func (s *State) PolicyEntry() *entry.Entry { return s.policyEntry }

// LastRenewal returns the index of the entry that last renewed the active version, or 0.
func (s *State) LastRenewal() int64 { return s.renewal }

// PolicyStatus identifies the active version.
func (s *State) PolicyStatus() api.Policy {
	v := s.policy
	return api.Policy{
		Version: v.Number,
		Hash:    v.Hash,
		Matrix:  v.MatrixHash,
		Catalog: v.CatalogHash,
		Signed:  s.signed,
		Stale:   s.staleAt(),
	}
}

// staleAt returns the moment from which the policy denies everything.
func (s *State) staleAt() time.Time { return s.signed.Add(s.policy.Catalog.ResignEvery) }

// Preload gives the state a compiled version, so that applying the version's entry need not compile it again.
func (s *State) Preload(v *policy.Version) { s.preloaded = v }

func (s *State) applyPolicy(e *entry.Entry) error {
	header, err := signoff.ParseHeader(e.SignOff.Statement)
	if err != nil {
		return err
	}
	if e.Type == entry.PolicyRenewed {
		s.renewal = e.Index
	} else {
		if s.preloaded == nil || s.preloaded.Hash != e.Policy {
			s.preloaded, err = policy.NewVersion(e.SignOff.Statement, e.PolicyFiles(), s.engines.Load)
			if err != nil {
				return err
			}
		}
		s.policy, s.policyEntry = s.preloaded, e
		s.renewal = 0
	}
	// Neither a slow courier nor a fast clock may stretch the catalog's life.
	s.signed = earliest(header.Time, e.Time)
	s.allDirty = true
	return nil
}

// maySign refuses a person who may not sign or renew the policy with this sign-off.
func (s *State) maySign(person *signoff.Person, so *signoff.SignOff) *problem.Problem {
	if err := s.policy.MaySign(person, so); err != nil {
		return problem.New(problem.Forbidden, "%v", err).Try("the owners are: %s", s.policy.OwnerNames())
	}
	return nil
}

// A Draft is a version that someone has signed, and that has been compiled and checked as far as takes no state.
type Draft struct {
	Version *policy.Version
	Bundles [][]byte
	// Invalid says why there is no Version. Unfit says why the version may not be used here.
	Invalid error
	Unfit   *problem.Problem
}

// SignPolicy returns the rule that makes a draft the active version.
func SignPolicy(draft Draft) Rule[api.Manifest] {
	return func(s *State, b *entry.Batch, act Act[api.Manifest]) (*api.Result, *problem.Problem) {
		if refusal := s.maySign(act.Person, act.SignOff); refusal != nil {
			return nil, refusal
		}
		if draft.Invalid != nil {
			return nil, problem.New(problem.BadRequest, "%v", draft.Invalid).
				Try("behalf policy check lists the mistakes")
		}
		if err := draft.Version.Follows(s.policy); err != nil {
			return nil, problem.New(problem.Conflict, "%v", err).
				Try("see what has changed with behalf policy diff, and sign again")
		}
		if draft.Unfit != nil {
			return nil, draft.Unfit
		}
		return s.Activate(b, draft.Version, act, draft.Bundles), nil
	}
}

// Activate makes a version the active one, and ends what the version no longer allows.
// The caller has checked that the person may sign the version, and that the version follows the active one.
func (s *State) Activate(b *entry.Batch, v *policy.Version, act Act[api.Manifest], bundles [][]byte) *api.Result {
	e := &entry.Entry{
		Type:    entry.PolicySigned,
		Person:  act.Person.Name,
		Version: v.Number,
		SignOff: act.SignOff,
		Files:   map[string]string{},
	}
	for name, content := range v.Files {
		e.Files[name] = e.Attach(content)
	}
	for _, bundle := range bundles {
		e.Bundles = append(e.Bundles, e.Attach(bundle))
	}
	stamp(e, v)
	before := s.policy
	if before != nil {
		e.Follows = s.policyEntry.Index
	}
	s.Preload(v)
	b.Add(e)

	if before != nil && !slices.Equal(before.OwnerKeys(), v.OwnerKeys()) {
		b.Add(&entry.Entry{Type: entry.OwnersChanged, Person: act.Person.Name, Version: v.Number, SignOff: act.SignOff})
	}
	s.secrets.Under(v).PinNew(b)
	s.People().EndOrphanedSessions(b)
	s.endUnaccountable(b)
	s.endConflicting(b)
	return &api.Result{Entry: e.Index, Warnings: s.Secrets().Faults()}
}

// endUnaccountable ends the grants whose person is no longer accountable for any of their scopes.
// The grants end for good, so that they cannot revive under a later namesake.
func (s *State) endUnaccountable(b *entry.Batch) {
	for _, g := range s.grants {
		if g.parent == nil && g.ended == nil && !answersFor(s.policy, s.personOf(g.signatory), g) {
			b.Add(g.entry(entry.GrantEnded, "", g.person+" no longer has a role that answers for it"))
		}
	}
}

// answersFor reports whether a person, who may be nil, is accountable for all the classes of any scope of a grant.
func answersFor(v *policy.Version, person *signoff.Person, g *Grant) bool {
	isOthers := func(c *policy.Class) bool { return !person.HasRole(c.Accountable) }
	return person != nil && slices.ContainsFunc(g.Scope, func(granted scope.Scope) bool {
		return !slices.ContainsFunc(v.Matrix.ClassesIn(granted), isOthers)
	})
}

// Renew records that an owner still stands by the active version. It works on a stale policy too, and voids nothing.
func (s *State) Renew(b *entry.Batch, act Act[api.Renewal]) (*api.Result, *problem.Problem) {
	if refusal := s.maySign(act.Person, act.SignOff); refusal != nil {
		return nil, refusal
	}
	if act.Body.Policy != s.policy.Hash {
		return nil, problem.New(problem.Conflict, "the renewal is not of the active version, %d", s.policy.Number).
			Try("look at it with behalf policy show, and renew again")
	}
	e := &entry.Entry{
		Type:    entry.PolicyRenewed,
		Person:  act.Person.Name,
		Version: s.policy.Number,
		SignOff: act.SignOff,
	}
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}

// Acknowledge records an owner's word that the log has been restored from a backup.
func (s *State) Acknowledge(b *entry.Batch, act Act[api.Restoration]) (*api.Result, *problem.Problem) {
	if refusal := s.maySign(act.Person, act.SignOff); refusal != nil {
		return nil, refusal
	}
	if !plainReason(act.Body.Reason) {
		return nil, badReason()
	}
	e := &entry.Entry{Type: entry.LogRestored, Person: act.Person.Name, Detail: act.Body.Reason, SignOff: act.SignOff}
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}

// ForWitnesses returns the sign-offs that changed the owners' keys, and the sign-off of the last restoration or nil.
func (s *State) ForWitnesses() (ownerChanges []*signoff.SignOff, restored *signoff.SignOff) {
	return s.ownerChanges, s.restored
}
