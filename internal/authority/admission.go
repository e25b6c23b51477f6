package authority

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/behalf-iam/behalf/internal/api"
	"github.com/behalf-iam/behalf/internal/codec"
	"github.com/behalf-iam/behalf/internal/keys"
	"github.com/behalf-iam/behalf/internal/ledger"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/ockam"
)

// challengeLife is the time within which a nonce must be answered.
const challengeLife = 30 * time.Second

// evidence is the side record of an admission: enough to check its signature again.
type evidence struct {
	api.Application
	Nonce      []byte `json:"nonce"`
	ChannelKey []byte `json:"channel_key"`
}

// Challenge returns a nonce for the next admission, and voids the one before.
func (s *Session) Challenge() *api.Challenge {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nonce, s.challenged = make([]byte, 32), s.authority.now()
	rand.Read(s.nonce)
	return &api.Challenge{Nonce: s.nonce}
}

// prove uses up the nonce, and checks that the identity key answered it.
func (s *Session) prove(history *ockam.History, app *api.Application) (*evidence, *problem.Problem) {
	s.mu.Lock()
	ev, age := &evidence{*app, s.nonce, s.channel.PeerKey()}, s.authority.now().Sub(s.challenged)
	s.nonce = nil
	s.mu.Unlock()
	if ev.Nonce == nil || age > challengeLife {
		return nil, inadmissible("the application answers no open challenge").Try("ask for a new challenge")
	}
	binding, err := api.Binding(ev.Nonce, history.PublicKey(), ev.ChannelKey, s.channel.HandshakeHash(), app.Claims)
	if err != nil || history.Verify(api.AdmissionLabel, binding, app.Signature) != nil {
		return nil, inadmissible("the identity key did not sign this challenge and channel").Try("ask for a new challenge")
	}
	return ev, nil
}

// Admit checks that the run may exist now, and issues its credential and receipt.
func (s *Session) Admit(ctx context.Context, app *api.Application) (admission *api.Admission, err error) {
	history := s.channel.Peer()
	ev, refusal := s.prove(history, app)
	err = s.authority.ledger.Append(ctx, func(b *ledger.Batch) error {
		st, c := s.authority.state, s.name(app.Claims.Grant)
		if refusal == nil {
			refusal = st.byIdentifier[c.identifier].checkHistory(b, history)
		}
		var g *held
		if refusal == nil {
			g, refusal = st.grantOf(c, b.Now)
		}
		if r := st.runs[c.run]; refusal == nil && (c.grant != app.Claims.Grant || r != nil && r.grant != g) {
			refusal = inadmissible("a run has one grant for its whole life").Try("start a new run")
		}
		if refusal != nil {
			return s.refuse(b, c, refusal)
		}
		admission, err = s.admit(b, c, g, ev)
		return err
	})
	if err != nil {
		return nil, err
	}
	s.admitted.Store(true)
	admission.Tally = s.takeTally()
	return admission, nil
}

// name ties the session to the first grant of its agent's that it names, so that
// even its refusals say whose they are.
func (s *Session) name(grant string) *caller {
	c := *s.caller.Load()
	if g := s.authority.state.grants[grant]; c.grant == "" && g != nil && g.agent.identifier == c.identifier {
		c.grant, c.person, c.depth = grant, g.person, g.depth
		s.caller.Store(&c)
	}
	return &c
}

// checkHistory records a rotation, and revokes on a fork.
func (a *agent) checkHistory(b *ledger.Batch, presented *ockam.History) *problem.Problem {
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
		e.Type, e.History = ledger.AgentRotated, keys.FormatHistory(presented)
		b.Add(e)
	case ockam.Conflict:
		e.Type, e.History = ledger.AgentRevoked, keys.FormatHistory(presented)
		e.Detail = "its identity forked: one key signed two successors"
		b.Add(e)
		return a.revokedProblem()
	}
	return nil
}

// refuse records a refusal, but not the same one again each time a sidecar retries.
func (s *Session) refuse(b *ledger.Batch, c *caller, why *problem.Problem) error {
	s.mu.Lock()
	// The words of stale_policy count the seconds, so its code alone tells it.
	key := string(why.Code)
	if why.Code != problem.StalePolicy {
		key = why.Detail
	}
	repeated := s.refusal == key
	s.refusal = key
	s.mu.Unlock()
	if repeated {
		return why
	}
	e := c.entry(ledger.RunRefused)
	e.Code, e.Rule, e.Detail = why.Code, why.Rule, why.Detail
	b.Add(e)
	return why.At(e.Index)
}

func (s *Session) admit(b *ledger.Batch, c *caller, g *held, ev *evidence) (*api.Admission, error) {
	a := s.authority
	record, err := codec.Marshal(ev)
	if err != nil {
		return nil, err
	}
	e := c.entry(ledger.RunAdmitted)
	e.Channel, e.Assurance, e.Evidence = c.channel, string(g.agent.assurance), e.Attach(record)
	e.Expires = earliest(b.Now.Add(a.state.policy.Matrix.RecheckEvery), g.Expires)

	r := &run{id: c.run, grant: g, channel: c.channel, expires: e.Expires, evidence: e.Evidence, isolated: ev.Claims.Isolated}
	e.Isolated, e.Serves = &r.isolated, ev.Claims.Serves
	admission := &api.Admission{Identifier: g.Identifier, Assurance: e.Assurance, LifeMillis: e.Expires.Sub(b.Now).Milliseconds(),
		Grant: g.summary(), Tools: a.state.policy.Tools.Hints(g.Scope)}
	if admission.Credential, err = a.credential(r, b.Now); err != nil {
		return nil, err
	}
	if admission.Receipt, err = a.receipt(r, b.Now); err != nil {
		return nil, err
	}
	e.Credential, e.Receipt = codec.Hash(admission.Credential), codec.Hash(admission.Receipt)
	b.Add(e)
	admission.Warnings = a.state.warnings(c, b.Now)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refusal, s.credential, s.receipt = "", admission.Credential, admission.Receipt
	return admission, nil
}
