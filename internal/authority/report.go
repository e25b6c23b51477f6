package authority

import (
	"context"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/describe"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file answers people's questions about agents and the policy.

// States lists the conditions that an agent can be in.
func States() []string { return []string{"running", "idle", "lapsed", "revoked"} }

// Due picks, in place of one of [States], the agents whose review is due or near.
const Due = describe.ReviewDue

// A Census counts the agents that a reader may see, and describes a page of them.
type Census = describe.Census

// PolicyStatus identifies the active version. That is no secret.
func (a *Authority) PolicyStatus() (status api.Policy) {
	a.view(func(st *state.State) { status = st.PolicyStatus() })
	return status
}

// SignedPolicy returns the content of the active version, which all who sign under that version may read.
func (a *Authority) SignedPolicy(*Reader) (signed *api.SignedPolicy) {
	a.view(func(st *state.State) {
		e := st.PolicyEntry()
		signed = &api.SignedPolicy{
			Statement: e.SignOff.Statement,
			Signer:    e.Person,
			Files:     st.Policy().Files,
			SignOff:   e.SignOff,
			Bundles:   e.PolicyBundles(),
		}
	})
	return signed
}

// Agents describes the agents that a reader may see, or else the agent with a name and all that it has delegated.
func (a *Authority) Agents(ctx context.Context, r *Reader, name string) (agents []api.Agent, err error) {
	if name == "" {
		a.view(func(st *state.State) { agents = describe.Agents(st, &r.signer, false, a.now()) })
		return agents, nil
	}
	var agent api.Agent
	var refusal *problem.Problem
	a.view(func(st *state.State) { agent, refusal = describe.Agent(st, &r.signer, name, a.now()) })
	if refusal != nil {
		return nil, refusal
	}
	// Only an update may read a profile. If the log is failing, the rest is still worth showing.
	var fit []watch.Fit
	err = a.update(ctx, nil, func(st *state.State, _ *entry.Batch) error {
		fit = st.Fit(&agent)
		return nil
	})
	if err == nil {
		agent.Fit = fit
	}
	return []api.Agent{agent}, nil
}

// Status describes the agents that have a run, of those that a reader may see, and what needs attention.
func (a *Authority) Status(r *Reader) (status *api.Status, err error) {
	a.view(func(st *state.State) { status = describe.Status(st, &r.signer, a.now()) })
	return status, nil
}

// Census looks for the agents whose name, owner or identifier has some text, and that are in a condition if one is
// given.
func (a *Authority) Census(r *Reader, search, condition string, skip, n int) (census *Census) {
	a.view(func(st *state.State) {
		census = describe.TakeCensus(st, &r.signer, search, condition, skip, n, a.now())
	})
	return census
}

// Findings returns the open findings of the agents that a reader may see, the latest first.
func (a *Authority) Findings(r *Reader) (findings []api.Finding) {
	a.view(func(st *state.State) { findings = describe.Findings(st, &r.signer, a.now()) })
	return findings
}

// OnlyOwners refuses a reader who is not an owner. to completes "only an owner may".
func (a *Authority) OnlyOwners(r *Reader, to string) (refusal *problem.Problem) {
	a.view(func(st *state.State) { refusal = st.OnlyOwners(r.Person(), to) })
	return refusal
}

func onlyAuditors(r *Reader, to string) error {
	if SeesAll(r) {
		return nil
	}
	return problem.New(problem.Forbidden, "only owners and auditors may %s, and %s is neither", to, r.Person().Name).
		Try("ask %s", r.signer.Under.OwnerNames())
}

// Vitals are figures that anyone may know.
type Vitals struct {
	Entries               int64
	Writable              bool
	Unconfirmed           time.Duration
	Nodes, Held, Findings int
}

// Vitals returns the figures as they are now.
func (a *Authority) Vitals() Vitals {
	var counts state.Counts
	a.view(func(st *state.State) { counts = st.Counts(a.now()) })
	return Vitals{
		Entries:     a.ledger.Size(),
		Writable:    a.ledger.Fault() == nil,
		Unconfirmed: a.ledger.Unconfirmed(),
		Nodes:       counts.Nodes,
		Held:        counts.Pending,
		Findings:    counts.Findings,
	}
}
