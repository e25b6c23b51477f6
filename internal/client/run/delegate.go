package run

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// A Delegation is what an agent asks to hand over.
type Delegation struct {
	Agent string    `json:"agent"`
	Scope scope.Set `json:"scope"`
	// Optional scopes are added if the delegator has them.
	Optional scope.Set `json:"optional"`
	Purpose  string    `json:"purpose"`
	// Seconds is how long the delegation lasts. Zero is as long as the delegator's own grant.
	Seconds float64 `json:"seconds"`
	grant.Limits
	// Isolated is the delegator's word about the sub-agent.
	Isolated bool    `json:"isolated"`
	Box      api.Box `json:"box,omitzero"`
	// Workload is the delegator's word too, and is not measured again.
	Workload map[string]string `json:"workload,omitempty"`
	// Declared are the sub-agent's labels. The workflow is the delegator's unless it is given.
	Declared api.Labels `json:"declared,omitzero"`
}

// A Delegator can hand over a part of a run's authority.
type Delegator interface {
	// Delegate starts the run of a new sub-agent. If the sub-agent's name is taken, the name gets a suffix.
	Delegate(context.Context, *Delegation) (Handle, error)
	// Grant gives an enrolled agent a standing grant, and returns its ID.
	Grant(context.Context, *Delegation) (string, error)
}

// Delegate implements [Delegator]. The sub-agent's keys exist only in this process.
func (r *Run) Delegate(ctx context.Context, d *Delegation) (Handle, error) {
	_, key, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	identity, err := ockam.NewIdentity(key, r.config.Now())
	if err != nil {
		return nil, err
	}

	c := Config{
		Identity:      keys.InMemory(identity),
		Server:        r.server.Load(),
		Witness:       r.config.Witness,
		Declared:      d.Declared,
		RequireServer: r.config.RequireServer,
		TestRoot:      r.config.TestRoot,
		Workload:      func() map[string]string { return d.Workload },
		Held:          r.config.Held,
		Dial:          r.config.Dial,
		Isolated:      d.Isolated,
		Box:           d.Box,
		Now:           r.config.Now,
	}
	c.Declared.Workflow = cmp.Or(d.Declared.Workflow, r.config.Declared.Workflow)
	c.Box.Private = d.Box.Private || r.isPrivate() // a sub-agent sees no more than its parent
	child, err := New(c)
	if err != nil {
		return nil, err
	}

	terms := grant.Terms{Agent: d.Agent, Identifier: c.Identity.Identifier(), Run: child.ID()}
	enrolment := api.Enrolment{History: keys.FormatHistory(c.Identity.History())}
	id, err := r.handOver(ctx, d, terms, enrolment)
	if problem.Is(err, problem.Conflict) {
		terms.Agent = d.Agent[:min(len(d.Agent), 55)] + "-" + child.ID()[:8]
		id, err = r.handOver(ctx, d, terms, enrolment)
	}
	if err == nil {
		err = child.Start(ctx, id)
	}
	if err != nil {
		return nil, err
	}
	return child, nil
}

// Grant implements [Delegator].
func (r *Run) Grant(ctx context.Context, d *Delegation) (string, error) {
	var found api.Lookup
	if err := r.call(ctx, api.LookupPath, api.Lookup{Agent: d.Agent}, &found); err != nil {
		return "", err
	}
	identifier, err := ockam.ParseIdentifier(found.Identifier)
	if err != nil {
		return "", err
	}
	return r.handOver(ctx, d, grant.Terms{Agent: d.Agent, Identifier: identifier}, api.Enrolment{})
}

// handOver completes terms from d, and signs and submits them. It signs whatever it
// is asked to sign, since narrowing is for the server to enforce.
func (r *Run) handOver(ctx context.Context, d *Delegation, terms grant.Terms, enrolment api.Enrolment) (string, error) {
	own := r.Admission().Grant
	now := r.config.Now().UTC().Truncate(time.Millisecond)
	terms.Parent = own.Hash
	terms.ParentRun = r.ID()
	terms.Purpose = d.Purpose
	terms.Limits = d.Limits
	terms.Scope = slices.Clone(d.Scope)
	for _, s := range d.Optional {
		if own.Scope.CoversAll(scope.Set{s}) && !slices.ContainsFunc(terms.Scope, s.SharesAction) {
			terms.Scope = append(terms.Scope, s)
		}
	}

	// An hour asked under a grant of an hour is cut to what is left of that grant. More than
	// the grant ever had is plainly wider.
	life := time.Duration(d.Seconds * float64(time.Second))
	whole := own.Expires.Sub(own.Signed)
	if d.Seconds < 0 || d.Seconds > whole.Seconds()+1 {
		return "", problem.New(problem.Forbidden, "the grant of %s is for %s, so it cannot delegate for %s",
			own.Agent, text.Duration(whole), text.Duration(life)).
			Try("a delegation can only narrow: ask for less, or leave out --for")
	}
	terms.Expires = own.Expires
	if life > 0 && now.Add(life).Before(own.Expires) {
		terms.Expires = now.Add(life)
	}
	if err := terms.Check(); err != nil {
		return "", problem.New(problem.BadRequest, "%v", err).Try("correct the delegation")
	}

	h := api.HandOver{Enrolment: enrolment}
	var err error
	if h.Statement, err = signoff.NewStatement(r.config.Server.Identifier(), now, terms); err != nil {
		return "", err
	}
	var result api.Result
	err = r.withKey(func(id *keys.Identity) (err error) {
		// The server can check the signature only once it has heard of a rotation.
		if l := r.current(); l != nil && id.History().Compare(r.admitted.Load().History()) != ockam.Equal {
			if _, err := r.apply(ctx, l); err != nil {
				return err
			}
		}
		if h.Signature, err = id.Sign(grant.DelegationLabel, []byte(h.Statement)); err != nil {
			return keyFailure(err)
		}
		return r.call(ctx, api.DelegatePath, h, &result)
	})
	return result.Grant, err
}
