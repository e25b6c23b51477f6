package run

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/witness"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// keyFailure returns a refusal, so that the channel is kept while the key's holder is away.
func keyFailure(err error) error {
	return problem.New(problem.Unavailable, "the agent's key cannot be used: %v", err).
		Try("the sidecar keeps trying")
}

// withKey calls use with the agent's present identity. If use fails and another process
// has rotated the identity meanwhile, withKey calls use again.
func (r *Run) withKey(use func(*keys.Identity) error) (err error) {
	var tried *keys.Identity
	for {
		id, failure := r.identity.Load().Latest()
		if failure != nil {
			return keyFailure(failure)
		}
		if id == tried {
			return err
		}
		r.identity.Store(id)
		tried = id
		if err = use(id); err == nil {
			return nil
		}
	}
}

// apply has the run admitted, and returns the life of the receipt.
func (r *Run) apply(ctx context.Context, l *link) (time.Duration, error) {
	// A second challenge would void the first challenge.
	r.applying.Lock()
	defer r.applying.Unlock()

	var workload map[string]string
	if r.config.Workload != nil {
		workload = r.config.Workload()
	}
	proof, err := r.proofFromHome(ctx)
	if err != nil {
		return 0, err
	}

	admission := new(api.Admission)
	err = r.withKey(func(id *keys.Identity) error {
		app, err := r.application(ctx, l, id, workload)
		if err != nil {
			return err
		}
		app.Proof = proof
		if err := l.call(ctx, api.AdmissionPath, app, admission); err != nil {
			return err
		}
		r.admitted.Store(id)
		return nil
	})
	if err != nil {
		return 0, err
	}

	before := r.admission.Swap(admission)
	if before != nil && before.Assurance != admission.Assurance {
		r.warn("the agent's assurance is now %s: %s", admission.Assurance, admission.Meaning)
	}
	r.count(admission.Tally)
	if admission.RotationDue && r.home == nil && r.config.Now().After(r.nextRotation) {
		r.rotateKey()
	}
	return max(admission.Life(), 0), nil
}

// rotationRetry is the least time between two rotations. Without it, a holder that fails would fill
// up with keys, and a server that always asks would fill the identity's history with changes.
const rotationRetry = time.Hour

// rotateKey gives the agent a new key, and has the run admitted again with it. The caller holds r.applying.
func (r *Run) rotateKey() {
	r.nextRotation = r.config.Now().Add(rotationRetry)
	if _, err := r.admitted.Load().Rotate("", r.config.Now()); err != nil {
		r.warn("the agent's key is due to be rotated, and that failed: %v", err)
		return
	}
	r.poke()
}

func (r *Run) warn(format string, a ...any) {
	if r.config.Warn != nil {
		r.config.Warn(fmt.Sprintf(format, a...))
	}
}

func (r *Run) isPrivate() bool { return r.config.Box.Private || r.madePrivate.Load() }

// challenge asks the server for a fresh challenge. The answer brings the log's checkpoint,
// which the witness holds to the last checkpoint that this machine saw.
func (r *Run) challenge(ctx context.Context, l *link) (api.Challenge, error) {
	var challenge api.Challenge
	w := witness.Witness{Dir: r.config.Witness, Server: r.config.Server.Identifier(), Now: r.config.Now}
	err := w.Observe(func(seen api.Seen) (*api.LogState, error) {
		err := l.call(ctx, api.ChallengePath, seen, &challenge)
		return challenge.Log, err
	})
	return challenge, err
}

// application answers a fresh challenge.
func (r *Run) application(
	ctx context.Context, l *link, id *keys.Identity, workload map[string]string,
) (*api.Application, error) {
	challenge, err := r.challenge(ctx, l)
	if err != nil {
		return nil, err
	}
	if challenge.PrivateHome && !r.isPrivate() && r.config.MakePrivate != nil && r.Admission() == nil {
		if err := r.config.MakePrivate(); err != nil {
			return nil, problem.New(problem.Inadmissible, "the matrix has private_home, and %v", err).
				Try("run the agent where it can be isolated")
		}
		r.madePrivate.Store(true)
	}

	box := r.config.Box
	box.Private = r.isPrivate()
	app := &api.Application{Claims: api.Claims{
		Grant:    r.grant,
		Isolated: r.config.Isolated,
		Box:      box,
		Serves:   r.config.Inbound != nil,
		Holder:   id.Key.Scheme(),
		Software: id.Key.Software,
		Workload: workload,
		Declared: r.config.Declared,
	}}
	if id.History().Compare(l.history) != ockam.Equal {
		app.History = keys.FormatHistory(id.History())
	}

	// The evidence and the signature both cover the binding, which ties the claims to this challenge and channel.
	key := id.History().PublicKey()
	binding, err := api.Binding(challenge.Nonce, key, r.key.PublicKey().Bytes(), l.handshake, app.Claims)
	if err != nil {
		return nil, err
	}
	if len(challenge.Evidence) > 0 {
		app.Evidence, err = r.config.Machine.Collect(challenge.Evidence, measure.Request{
			Challenge: attest.Challenge{Nonce: challenge.Nonce, Binding: binding, Key: key},
			Held:      id.Key,
			Activate:  l.activator(ctx),
		})
		if err != nil {
			// Without evidence the run applies all the same, so that the refusal is in the log.
			app.NoEvidence = err.Error()
		}
	}
	if app.Signature, err = id.Sign(api.AdmissionLabel, binding); err != nil {
		return nil, keyFailure(err)
	}
	return app, nil
}

// An activateFunc has the server make an activation for a TPM's keys, and returns the secret that open finds in it.
type activateFunc = func(e *attest.Endorsement, open func(*attest.Activation) ([]byte, error)) ([]byte, error)

// activator activates a TPM only once for a channel, since the endorsement key is slow.
func (l *link) activator(ctx context.Context) activateFunc {
	return func(e *attest.Endorsement, open func(*attest.Activation) ([]byte, error)) (_ []byte, err error) {
		if l.activated != nil && slices.Equal(l.activatedKey, e.AKPublic) {
			return l.activated, nil
		}
		activation := new(attest.Activation)
		if err := l.call(ctx, api.ActivationPath, e, activation); err != nil {
			return nil, err
		}
		l.activatedKey = e.AKPublic
		l.activated, err = open(activation)
		return l.activated, err
	}
}

// checkServer holds the server at the other end of a new channel to RequireServer.
func (r *Run) checkServer(ctx context.Context, l *link, server *ockam.History) error {
	required := r.config.RequireServer
	challenge := attest.Challenge{Nonce: make([]byte, 32), Key: server.PublicKey()}
	rand.Read(challenge.Nonce)
	var err error
	if challenge.Binding, err = api.ServerBinding(challenge.Nonce, challenge.Key, l.handshake); err != nil {
		return err
	}
	evidence := new(attest.Evidence)
	if err := l.call(ctx, api.ServerEvidencePath, api.Challenge{Nonce: challenge.Nonce}, evidence); err != nil {
		return err
	}

	verifier := attest.Verifier{Roots: &required.Roots, Now: r.config.Now(), TestRoot: r.config.TestRoot}
	claims, objection := verifier.Verify(evidence, challenge)
	if objection == nil {
		_, _, objection = required.Platforms.Accept(claims)
	}
	if objection == nil && !claims.Genuine() {
		objection = &attest.Objection{Detail: claims.Meaning()}
	}
	if objection != nil {
		return problem.New(problem.Forbidden, "the server's evidence is refused: %v", objection).
			Try("check the server, and the file given to --require-server")
	}
	return nil
}

// Introduce shows the server the agent's present history, without starting a run.
func Introduce(ctx context.Context, c Config) error {
	r, err := New(c)
	if err != nil {
		return err
	}
	l, err := r.connect(ctx)
	if err == nil {
		defer l.Close()
		err = l.call(ctx, api.IntroductionPath, nil, new(struct{}))
	}
	if err != nil {
		return noChannel(err)
	}
	return nil
}

// Admission implements [Handle].
func (r *Run) Admission() *api.Admission { return r.admission.Load() }

func (r *Run) count(t api.Tally) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tally.Merge(t)
}
