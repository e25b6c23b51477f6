package authority

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"maps"
	"time"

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

// challengeLife is the time within which a nonce must be answered.
const challengeLife = 30 * time.Second

const nonceSize = 32

// evidence is the side record of an admission: enough to check it again.
type evidence struct {
	api.Application
	Nonce      []byte `json:"nonce"`
	ChannelKey []byte `json:"channel_key"`
	// Unchanged has the hashes of the files that are left out, because an earlier
	// admission on this channel has them.
	Unchanged map[string]string `json:"unchanged,omitempty"`

	history *ockam.History
	asked   []attest.Kind
	binding []byte
	hashes  map[string]string // of its files
}

func (ev *evidence) record(earlier map[string]string) []byte {
	short := *ev
	if ev.Evidence != nil {
		short.Evidence, short.Unchanged = &attest.Evidence{Kind: ev.Evidence.Kind, Files: maps.Clone(ev.Evidence.Files)}, map[string]string{}
		for name, hash := range ev.hashes {
			if earlier[name] == hash {
				short.Unchanged[name] = hash
				delete(short.Evidence.Files, name)
			}
		}
	}
	record, _ := codec.Marshal(short) // it was decoded from JSON
	return record
}

// newNonce starts with the time, so that an auditor can tell that an answer to it was fresh.
func newNonce(now time.Time) []byte {
	nonce := binary.BigEndian.AppendUint64(make([]byte, 0, nonceSize), uint64(now.UnixMicro()))[:nonceSize]
	rand.Read(nonce[8:])
	return nonce
}

func (ev *evidence) challenged() time.Time {
	return time.UnixMicro(int64(binary.BigEndian.Uint64(ev.Nonce)))
}

// late returns why the evidence answers no challenge that is open, or nil.
func (ev *evidence) late(now time.Time) *problem.Problem {
	if len(ev.Nonce) != nonceSize || now.Sub(ev.challenged()).Abs() > challengeLife {
		return inadmissible("the application answers no open challenge").Try("ask for a new challenge")
	}
	return nil
}

// bind checks that the identity key signed the challenge, the channel and the claims.
func (ev *evidence) bind(handshake [32]byte) *problem.Problem {
	var err error
	ev.binding, err = api.Binding(ev.Nonce, ev.history.PublicKey(), ev.ChannelKey, handshake, ev.Claims)
	if err != nil || ev.history.Verify(api.AdmissionLabel, ev.binding, ev.Signature) != nil {
		return inadmissible("the identity key did not sign this challenge and channel").Try("ask for a new challenge")
	}
	return nil
}

// Challenge returns a nonce for the next admission, and voids the one before.
func (s *Session) Challenge() *api.Challenge {
	a := s.authority
	a.mu.RLock()
	kinds := a.state.platformsOf(a.state.byIdentifier[s.caller.Load().identifier]).Kinds()
	private := a.state.policy.Matrix.PrivateHome
	a.mu.RUnlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nonce, s.asked = newNonce(a.now()), kinds
	return &api.Challenge{Nonce: s.nonce, Evidence: kinds, PrivateHome: private}
}

// prove uses up the nonce, and checks that the identity key answered it.
func (s *Session) prove(app *api.Application) (*evidence, *problem.Problem) {
	s.mu.Lock()
	ev := &evidence{Application: *app, Nonce: s.nonce, ChannelKey: s.channel.PeerKey(), history: s.channel.Peer(), asked: s.asked, hashes: map[string]string{}}
	s.nonce = nil
	s.mu.Unlock()
	if p := ev.late(s.authority.now()); p != nil {
		return nil, p
	}
	if err := cmp.Or(grant.CheckWorkload(app.Claims.Workload), app.Claims.Declared.Check(), app.Claims.Box.Check()); err != nil || len(app.Claims.Holder)+len(app.Claims.Software) > 256 {
		return nil, inadmissible("the application's claims are over their limits").Try("measure fewer paths, with shorter names")
	}
	if app.History != "" {
		rotated, err := keys.ParseHistory(app.History)
		if err != nil || rotated.Compare(ev.history) != ockam.Newer {
			return nil, inadmissible("the application's history does not continue that of its channel").Try("start the run again")
		}
		ev.history = rotated
	}
	if p := ev.bind(s.channel.HandshakeHash()); p != nil {
		return nil, p
	}
	// What was not asked for is neither read nor kept.
	if ag := s.authority.agentWith(ev.history.Identifier()); ag == nil || ag.partner == "" {
		ev.Proof = nil
	}
	if ev.NoEvidence = text.Clip(ev.NoEvidence, 500); len(ev.asked) == 0 {
		ev.Evidence, ev.NoEvidence = nil, ""
	} else if ev.Evidence != nil {
		for name, content := range ev.Evidence.Files {
			ev.hashes[name] = codec.Hash(content)
		}
	}
	return ev, nil
}

// Admit checks that the run may exist now, and issues its credential and receipt.
func (s *Session) Admit(ctx context.Context, app *api.Application) (admission *api.Admission, err error) {
	a := s.authority
	issuer, err := a.purposeKeys()
	if err != nil {
		a.log.Error("the server's identity key did not sign", "error", err)
		return nil, err
	}
	ev, unproved := s.prove(app)
	for range 10 {
		var sh *showing
		if unproved == nil {
			sh = ev.authenticate(a.Policy(), a.Identity().Identifier(), a.testRoot, attest.Challenge{ActivationKey: s.activationKey})
		}
		if err = s.append(ctx, func(b *entry.Batch) error {
			c := s.name(app.Claims.Grant)
			if unproved != nil {
				return s.refuse(b, c, unproved)
			}
			if sh.policy != a.state.policy {
				return errOvertaken
			}
			admission, err = s.consider(b, c, ev, sh, issuer)
			return err
		}); !errors.Is(err, errOvertaken) {
			break
		}
	}
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.recorded = nil // a commit that reports failure may have been saved
		if problem.From(err).Code == problem.Unavailable {
			s.refusal = "" // or it may not
		}
		return nil, err
	}
	s.admitted.Store(true)
	admission.Tally = s.takeTally()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.recorded = ev.hashes
	return admission, nil
}

// consider completes an admission at its place in the log.
func (s *Session) consider(b *entry.Batch, c *caller, ev *evidence, sh *showing, issuer *purposeKeys) (*api.Admission, error) {
	st := s.authority.state
	refusal := cmp.Or(st.byIdentifier[c.identifier].checkHistory(b, ev.history), ev.late(b.Now))
	var g *held
	if refusal == nil {
		g, refusal = st.grantOf(c, b.Now)
	}
	r := st.runs[c.run]
	if refusal == nil && (c.grant != ev.Claims.Grant || r != nil && r.grant != g) {
		refusal = inadmissible("a run has one grant for its whole life").Try("start a new run")
	}
	if refusal == nil {
		refusal = st.checkPrivate(g, ev.Claims.Box.Private)
	}
	if refusal != nil {
		return nil, s.refuse(b, c, refusal)
	}
	var f finding
	until, refusal := st.vouchedUntil(b, g, ev, sh)
	if refusal == nil {
		f, refusal = st.appraise(b, g, r, ev, sh)
	}
	if refusal == nil {
		refusal = s.authority.runBelowStrict(g, f)
	}
	if refusal != nil {
		// Its receipt may have time left, but what that rested on is gone.
		if r.admitted(b.Now) && g.over() == nil {
			b.Add(g.entry(entry.RunLapsed, r.id, refusal.Detail))
		}
		return nil, s.refuse(b, c, refusal)
	}
	g.agent.note(b, f)
	return s.admit(b, c, g, ev, issuer, until)
}

// name ties the session to the first grant of its agent's that it names, so that
// even its refusals say whose they are.
func (s *Session) name(grant string) *caller {
	c := *s.caller.Load()
	if g := s.authority.state.grants[grant]; c.grant == "" && g != nil && g.agent.identifier == c.identifier {
		c.grant, c.person, c.depth, c.canary = grant, g.person, g.depth, s.authority.canaryOf(g)
		s.caller.Store(&c)
	}
	return &c
}

// refuse records a refusal, but not the same one again each time a sidecar retries.
func (s *Session) refuse(b *entry.Batch, c *caller, why *problem.Problem) error {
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
	e := c.entry(entry.RunRefused)
	e.Node, e.Code, e.Rule, e.Detail = s.authority.node, why.Code, why.Rule, why.Detail
	b.Add(e)
	return why.At(e.Index)
}

func (s *Session) admit(b *entry.Batch, c *caller, g *held, ev *evidence, issuer *purposeKeys, until time.Time) (_ *api.Admission, err error) {
	a, f := s.authority, g.agent.found
	s.mu.Lock()
	record := ev.record(s.recorded)
	s.mu.Unlock()
	e := c.entry(entry.RunAdmitted)
	e.Channel, e.Assurance, e.Basis, e.Platform, e.Evidence = c.channel, string(f.assurance), f.basis, f.platform, e.Attach(record)
	e.Node, e.Address, e.Expires = a.node, s.channel.Address(), earliest(b.Now.Add(a.state.policy.Matrix.RecheckEvery), until)

	r := &run{id: c.run, grant: g, channel: c.channel, expires: e.Expires, evidence: e.Evidence, isolated: ev.Claims.Isolated, assurance: f.assurance}
	e.Isolated, e.Serves, e.Measurements, e.Declared = &r.isolated, ev.Claims.Serves, f.state, ev.Claims.Declared
	e.Box = ev.Claims.Box
	admission := &api.Admission{Identifier: g.Identifier, Assurance: e.Assurance, LifeMillis: e.Expires.Sub(b.Now).Milliseconds(),
		Basis: f.basis, Meaning: f.meaning, RotationDue: a.state.rotationDue(g.agent, b.Now), Grant: g.summary(), Tools: a.state.policy.Tools.Hints(g.Scope)}
	if admission.Credential, err = a.credential(issuer, r, b.Now); err != nil {
		return nil, err
	}
	if admission.Receipt, err = a.receipt(issuer, r, b.Now); err != nil {
		return nil, err
	}
	e.Credential, e.Receipt = codec.Hash(admission.Credential), codec.Hash(admission.Receipt)
	before := a.state.runs[c.run]
	if before != nil {
		e.Touched, e.Peers = before.touched, before.peers // since this entry replaces those that say so
	}
	if b.Add(e); a.state.runs[c.run] != nil {
		a.state.observeAdmission(b, before, a.state.runs[c.run])
	}
	if rule := a.state.policy.Catalog.Watch[watch.Canary]; rule != nil {
		admission.Plant = map[string]string{rule.Variable: c.canary}
	}
	admission.Warnings = a.state.warnings(c, b.Now)
	if g.agent.partner == "" {
		admission.WithPorts = a.state.policy.Tools.WithPorts()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refusal, s.issuer, s.credential, s.receipt = "", issuer, admission.Credential, admission.Receipt
	return admission, nil
}
