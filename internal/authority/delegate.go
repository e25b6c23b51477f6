package authority

import (
	"context"

	"github.com/behalf-iam/behalf/internal/authority/internal/describe"
	"github.com/behalf-iam/behalf/internal/authority/internal/evidence"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/proof"
	"github.com/behalf-iam/behalf/ockam"
)

// This file serves agents that hand authority on, and agents that come to be enrolled.

// Delegate accepts a grant that the session's agent has signed.
func (s *Session) Delegate(ctx context.Context, h *api.HandOver) (*api.Result, error) {
	history, _ := keys.ParseHistory(h.History) // it is needed only for a new agent
	handOver := state.HandOver{Server: s.authority.Identity().Identifier(), Delegation: &h.Delegation, History: history}

	var result *api.Result
	err := s.update(ctx, func(st *state.State, b *entry.Batch) error {
		c := s.caller.Load()
		refusal := st.CheckRoomToDelegate(c, b.Now)
		if refusal == nil {
			result, refusal = st.Delegate(b, c, handOver)
		}
		switch {
		case refusal == nil:
			st.ObserveDelegation(b, c)
			return nil
		case refusal.Code == problem.Conflict: // the sidecar tries another name
			return refusal
		}
		return s.recordRefusal(b, c, refusal)
	})
	if err != nil {
		return nil, err
	}
	return result, nil
}

// Lookup returns the identifier of an enrolled agent, to a run that may delegate to that agent.
func (s *Session) Lookup(l *api.Lookup) (found *api.Lookup, err error) {
	a := s.authority
	var refusal *problem.Problem
	a.view(func(st *state.State) { found, refusal = st.Lookup(s.caller.Load(), l.Agent, a.now()) })
	return found, errorOf(refusal)
}

// Standing returns the grants of the session's agent that were signed for no single run.
func (s *Session) Standing() (grants []api.Grant, err error) {
	a := s.authority
	var refusal *problem.Problem
	a.view(func(st *state.State) {
		grants, refusal = describe.StandingGrants(st, s.caller.Load().Identifier, a.now())
	})
	return grants, errorOf(refusal)
}

// Join enrols the identity that a channel has proved, if that identity holds an open ticket.
// Anyone can call Join, so a refusal is not recorded.
func (a *Authority) Join(ctx context.Context, history *ockam.History, j *api.Join) error {
	join := func(st *state.State, b *entry.Batch) error {
		return errorOf(st.Join(b, history, j.Agent, codec.Hash([]byte(j.Secret))))
	}
	err := a.Sync(ctx)
	if err != nil {
		return err
	}
	// Looking first keeps strangers out of the log's batches.
	var rehearsed []*entry.Entry
	a.view(func(st *state.State) {
		rehearsed = entry.Rehearse(a.now(), func(b *entry.Batch) { err = join(st, b) })
	})
	if len(rehearsed) == 0 {
		return err
	}
	return a.update(ctx, nil, join)
}

// AcceptPartnerChain accepts the chain of a partner's agent, which has opened a channel as peer.
// It returns the ID of the last grant. Doing so again changes nothing.
func (a *Authority) AcceptPartnerChain(ctx context.Context, peer *ockam.History, p *api.Proof) (id string, err error) {
	verified, err := proof.Verify(p, peer.Identifier(), a.now())
	if err != nil {
		return "", evidence.BadProof(err)
	}
	chain := state.PartnerChain{Proof: p, Verified: verified, Peer: peer, Server: a.Identity().Identifier()}
	// Refusals are not recorded, since anyone can get this far.
	err = a.update(ctx, a.strangers, func(st *state.State, b *entry.Batch) error {
		return errorOf(st.AcceptPartnerChain(b, chain))
	})
	return verified.Chain[len(verified.Chain)-1].ID(), err
}
