package authority

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/claims"
	"github.com/behalf-iam/behalf/internal/authority/internal/evidence"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// This file admits runs. As with a request, the slow checks come first, and the state decides in its turn in the log.

func newNonce(now time.Time) []byte {
	var random [evidence.NonceSize - 8]byte
	rand.Read(random[:])
	return evidence.NewNonce(now, random)
}

// Challenge returns a nonce for the next admission, and voids the nonce before.
func (s *Session) Challenge() *api.Challenge {
	a := s.authority
	challenge := &api.Challenge{Nonce: newNonce(a.now())}
	a.view(func(st *state.State) {
		challenge.Evidence = st.EvidenceWanted(s.caller.Load().Identifier)
		challenge.PrivateHome = st.Policy().Matrix.PrivateHome
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nonce, s.asked = challenge.Nonce, challenge.Evidence
	return challenge
}

// Activate challenges a TPM to show that it holds an attestation key.
func (s *Session) Activate(e *attest.Endorsement) (*attest.Activation, error) {
	activation, objection := attest.NewActivation(s.activationKey, e)
	if objection != nil {
		return nil, evidence.Refused(objection)
	}
	return activation, nil
}

// Admit checks that the run may exist now, and issues its credential and receipt.
func (s *Session) Admit(ctx context.Context, app *api.Application) (*api.Admission, error) {
	issuer, err := s.authority.purposeKeys()
	if err != nil {
		s.authority.log.Error("the server's identity key did not sign", "error", err)
		return nil, err
	}
	var admission *api.Admission
	ev, refusal := s.checkAnswer(app)
	if refusal == nil {
		admission, err = s.admit(ctx, ev, issuer)
	} else {
		err = s.update(ctx, func(st *state.State, b *entry.Batch) error {
			return s.recordRefusal(b, s.nameGrant(st, app.Claims.Grant), refusal)
		})
	}

	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		// A commit that reports failure may or may not have been saved. So nothing is taken to be in the log.
		s.recorded = nil
		if problem.From(err).Code == problem.Unavailable {
			s.lastRefusal = ""
		}
		return nil, err
	}
	s.everAdmitted.Store(true)
	admission.Tally = s.takeTally()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.recorded = ev.Hashes
	return admission, nil
}

// checkAnswer uses up the open challenge, and checks that the identity key has answered that challenge.
func (s *Session) checkAnswer(app *api.Application) (*evidence.Evidence, *problem.Problem) {
	s.mu.Lock()
	nonce, asked := s.nonce, s.asked
	s.nonce = nil
	s.mu.Unlock()

	ev := &evidence.Evidence{
		Application: *app,
		Nonce:       nonce,
		ChannelKey:  s.channel.PeerKey(),
		Presented:   s.channel.Peer(),
		Hashes:      map[string]string{},
	}
	if refusal := cmp.Or(ev.CheckFresh(s.authority.now()), checkClaims(&app.Claims)); refusal != nil {
		return nil, refusal
	}
	if app.History != "" {
		rotated, err := keys.ParseHistory(app.History)
		if err != nil || rotated.Compare(ev.Presented) != ockam.Newer {
			return nil, state.Inadmissible("the application's history does not continue that of its channel").
				Try("start the run again")
		}
		ev.Presented = rotated
	}
	if refusal := ev.CheckBinding(s.channel.HandshakeHash()); refusal != nil {
		return nil, refusal
	}
	s.dropUnasked(ev, len(asked) > 0)
	return ev, nil
}

func checkClaims(claimed *api.Claims) *problem.Problem {
	err := cmp.Or(grant.CheckWorkload(claimed.Workload), claimed.Declared.Check(), claimed.Box.Check())
	if err != nil || len(claimed.Holder)+len(claimed.Software) > 256 {
		return state.Inadmissible("the application's claims are over their limits").
			Try("measure fewer paths, with shorter names")
	}
	return nil
}

// dropUnasked takes out of an application what was not asked for, so that it is neither read nor kept.
func (s *Session) dropUnasked(ev *evidence.Evidence, askedForEvidence bool) {
	s.authority.view(func(st *state.State) {
		if agent := st.Agent(ev.Presented.Identifier().String()); agent == nil || agent.Partner() == "" {
			ev.Proof = nil
		}
	})
	if !askedForEvidence {
		ev.Evidence, ev.NoEvidence = nil, ""
	}
	ev.NoEvidence = text.Clip(ev.NoEvidence, 500)
	if ev.Evidence != nil {
		for name, content := range ev.Evidence.Files {
			ev.Hashes[name] = codec.Hash(content)
		}
	}
}

// admit verifies the evidence under the active policy, and has the state decide.
func (s *Session) admit(
	ctx context.Context, ev *evidence.Evidence, issuer *purposeKeys,
) (admission *api.Admission, err error) {
	a := s.authority
	for range maxAssessments {
		activation := attest.Challenge{ActivationKey: s.activationKey}
		app := state.Application{
			Evidence: ev,
			Verified: ev.Verify(a.Policy(), a.Identity().Identifier(), a.config.TestRoot, activation),
			Strict:   a.strict != "",
		}
		err = s.update(ctx, func(st *state.State, b *entry.Batch) (err error) {
			admission, err = s.recordAdmission(st, b, app, issuer)
			return err
		})
		if !errors.Is(err, errOvertaken) {
			break
		}
	}
	return admission, err
}

// recordAdmission completes an admission in its turn in the log.
func (s *Session) recordAdmission(
	st *state.State, b *entry.Batch, app state.Application, issuer *purposeKeys,
) (*api.Admission, error) {
	a := s.authority
	c := s.nameGrant(st, app.Evidence.Claims.Grant)
	if app.Verified.Policy() != st.Policy() {
		return nil, errOvertaken
	}
	e, refusal := st.Admit(b, c, app)
	if refusal != nil {
		return nil, s.recordRefusal(b, c, refusal)
	}

	s.mu.Lock()
	e.Evidence = e.Attach(app.Evidence.Record(s.recorded))
	s.mu.Unlock()
	e.Node, e.Address = a.node, s.channel.Address()

	r := st.AdmittedBy(e)
	credential, err := issuer.sign(claims.Credential(st, r, b.Now))
	if err != nil {
		return nil, err
	}
	receipt, err := issuer.sign(claims.Receipt(st, r, b.Now))
	if err != nil {
		return nil, err
	}
	e.Credential, e.Receipt = codec.Hash(credential), codec.Hash(receipt)

	admission := st.RecordAdmission(b, c, e, a.secrets.fetched())
	admission.Credential, admission.Receipt = credential, receipt
	s.issuer = issuer
	s.mu.Lock()
	defer s.mu.Unlock()
	s.credential, s.receipt = credential, receipt
	s.lastRefusal = ""
	return admission, nil
}

// nameGrant ties the session to the first grant of its own agent that the session names, so that even the
// session's refusals say whose they are.
func (s *Session) nameGrant(st *state.State, id string) *state.Caller {
	c := *s.caller.Load()
	g := st.Grant(id)
	if c.Grant == "" && g != nil && g.Grantee() == st.Agent(c.Identifier) {
		c.Grant, c.Person, c.Depth = id, g.Person(), g.Depth()
		c.Canary = s.authority.canaryOf(g)
		s.caller.Store(&c)
	}
	return &c
}

// canaryOf returns a credential that opens nothing. It is planted in the environment of the grant's agent.
func (a *Authority) canaryOf(g *state.Grant) string {
	identifier, rootHash := g.CanaryParts()
	return watch.CanaryPrefix + a.vault.Tag("canary", identifier, rootHash)
}

// recordRefusal records a refusal, but not the same refusal again each time that a sidecar retries.
func (s *Session) recordRefusal(b *entry.Batch, c *state.Caller, why *problem.Problem) error {
	key := why.Detail
	if why.Code == problem.StalePolicy { // whose words count the seconds
		key = string(why.Code)
	}
	s.mu.Lock()
	repeated := s.lastRefusal == key
	s.lastRefusal = key
	s.mu.Unlock()
	if repeated {
		return why
	}
	e := c.Entry(entry.RunRefused)
	e.Node = s.authority.node
	e.SetProblem(why)
	b.Add(e)
	return why.At(e.Index)
}

// Introduce takes note of the history with which the channel was opened, so that a rotation need not wait for a run.
// Doing so twice changes nothing.
func (s *Session) Introduce(ctx context.Context) error {
	return s.update(ctx, func(st *state.State, b *entry.Batch) error {
		return errorOf(st.Introduce(b, s.caller.Load().Identifier, s.channel.Peer()))
	})
}
