package authority

import (
	"context"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// checkHistory records a rotation, and revokes on a fork.
func (a *agent) checkHistory(b *entry.Batch, presented *ockam.History) *problem.Problem {
	if a == nil {
		return inadmissible("the sub-agent's grant expired long ago").Try(signAgain)
	}
	if a.revoked != nil {
		return a.revokedProblem()
	}
	e := a.entry("")
	switch presented.Compare(a.history) {
	case ockam.Older:
		return inadmissible("the agent's key has been replaced by a newer one").Try("start the run again with the current identity")
	case ockam.Newer:
		e.Type, e.History = entry.AgentRotated, keys.FormatHistory(presented)
		b.Add(e)
	case ockam.Conflict:
		// The other successor is in the entry that accepted it.
		e.Type, e.History = entry.AgentRevoked, keys.FormatHistory(presented)
		e.Rule, e.Detail = causeFork, "its identity forked: one key signed two successors"
		b.Add(e)
		return a.revokedProblem()
	}
	return nil
}

// Introduce takes note of the history with which the channel was opened, so that a
// rotation need not wait for a run. Doing it twice changes nothing.
func (s *Session) Introduce(ctx context.Context) error {
	return s.append(ctx, func(b *entry.Batch) error {
		if p := s.authority.state.byIdentifier[s.caller.Load().identifier].checkHistory(b, s.channel.Peer()); p != nil {
			return p
		}
		return nil
	})
}

// rotationDue leaves out a key that a person vouched for, since they would have to again.
func (s *state) rotationDue(a *agent, now time.Time) bool {
	every := s.policy.Matrix.RotateEvery
	return every > 0 && now.Sub(a.keyed) >= every && !a.ephemeral() && a.found.basis != basisStatement
}

// Retire revokes an identity for good, and frees its name for another.
func (a *Authority) Retire(ctx context.Context, s *Signed[api.Retirement]) (*api.Result, error) {
	return enact(ctx, a, s, (*state).retire)
}

func (s *state) retire(b *entry.Batch, person *signoff.Person, signed *Signed[api.Retirement]) (*api.Result, *problem.Problem) {
	ag, p := s.agentNamed(signed.body.Agent)
	// Or it would be a way round a revocation.
	if p == nil && (ag.owner != person.Name || ag.revoked != nil && ag.revoked.by != person.Name) {
		p = s.onlyOwners(person, "retire an agent that is someone else's, or that they did not revoke")
	}
	if p == nil && ag.identifier != signed.body.Identifier {
		p = problem.New(problem.Conflict, "the name %s belongs to another identity", ag.name).Try("see behalf agent show %s", ag.name)
	}
	if p != nil {
		return nil, p
	}
	e := ag.entry(entry.AgentRetired)
	e.By, e.Detail, e.SignOff = person.Name, "it is retired", signed.signOff
	b.Add(e)
	return &api.Result{Entry: e.Index}, nil
}
