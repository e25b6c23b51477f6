// Package evidence checks what a run shows when it applies for admission: that the application answers its challenge,
// what the hardware's evidence is worth, and that a partner's server still admits its agent.
//
// The package is pure, and knows nothing of the log. Package state decides what follows from the answers.
package evidence

import (
	"crypto/x509"
	"encoding/binary"
	"maps"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/proof"
	"github.com/behalf-iam/behalf/ockam"
)

// ChallengeLife is the time within which a nonce must be answered.
const ChallengeLife = 30 * time.Second

// NonceSize is the length of a challenge's nonce.
const NonceSize = 32

// NewNonce returns a nonce that starts with the time, so that an auditor can tell that an answer to it was fresh.
func NewNonce(now time.Time, random [NonceSize - 8]byte) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(now.UnixMicro())), random[:]...)
}

// Evidence is an application with its challenge. It is the side record of an admission: enough to check that again.
type Evidence struct {
	api.Application
	Nonce      []byte `json:"nonce"`
	ChannelKey []byte `json:"channel_key"`
	// Unchanged has the hashes of the files that are left out, because an earlier admission on this channel has them.
	Unchanged map[string]string `json:"unchanged,omitempty"`

	// Presented is the change history whose key signed the application.
	Presented *ockam.History `json:"-"`
	// Hashes has the hash of each file of the hardware's evidence.
	Hashes map[string]string `json:"-"`

	binding []byte
}

// Record returns the side record. earlier has the hashes of the files that need not be repeated.
func (ev *Evidence) Record(earlier map[string]string) []byte {
	short := *ev
	if ev.Evidence != nil {
		short.Evidence = &attest.Evidence{Kind: ev.Evidence.Kind, Files: maps.Clone(ev.Evidence.Files)}
		short.Unchanged = map[string]string{}
		for name, hash := range ev.Hashes {
			if earlier[name] == hash {
				short.Unchanged[name] = hash
				delete(short.Evidence.Files, name)
			}
		}
	}
	record, _ := codec.Marshal(short) // it was decoded from JSON
	return record
}

func (ev *Evidence) challengedAt() time.Time {
	return time.UnixMicro(int64(binary.BigEndian.Uint64(ev.Nonce)))
}

// CheckFresh returns why the evidence answers no challenge that is open, or nil.
func (ev *Evidence) CheckFresh(now time.Time) *problem.Problem {
	if len(ev.Nonce) != NonceSize || now.Sub(ev.challengedAt()).Abs() > ChallengeLife {
		return inadmissible("the application answers no open challenge").Try("ask for a new challenge")
	}
	return nil
}

// CheckBinding checks that the identity key signed the challenge, the channel and the claims.
func (ev *Evidence) CheckBinding(handshake [32]byte) *problem.Problem {
	var err error
	ev.binding, err = api.Binding(ev.Nonce, ev.Presented.PublicKey(), ev.ChannelKey, handshake, ev.Claims)
	if err != nil || ev.Presented.Verify(api.AdmissionLabel, ev.binding, ev.Signature) != nil {
		return inadmissible("the identity key did not sign this challenge and channel").Try("ask for a new challenge")
	}
	return nil
}

// Verified is what an application's evidence shows, under the roots of one version of the policy.
type Verified struct {
	policy    *policy.Version
	claims    *attest.Claims // nil unless they are authentic and answer the challenge
	objection *attest.Objection

	// A partner's agent brings a proof from its own server. unproved says why that proof shows nothing.
	proof    *proof.Verified
	unproved error
	server   ockam.Identifier // to which the proof is shown
}

// Policy returns the version whose roots were used.
func (v *Verified) Policy() *policy.Version { return v.policy }

// Verify checks certificates, which is too slow to do while the log is held.
func (ev *Evidence) Verify(
	v *policy.Version, server ockam.Identifier, testRoot *x509.Certificate, activation attest.Challenge,
) *Verified {
	verified := &Verified{policy: v, server: server}
	if ev.Proof != nil {
		verified.proof, verified.unproved = proof.Verify(ev.Proof, ev.Presented.Identifier(), ev.challengedAt())
	}
	if ev.Evidence != nil {
		challenge := activation
		challenge.Nonce = ev.Nonce
		challenge.Binding = ev.binding
		challenge.Key = ev.Presented.PublicKey()
		verifier := attest.Verifier{Roots: &v.Matrix.Attestation.Roots, Now: ev.challengedAt(), TestRoot: testRoot}
		verified.claims, verified.objection = verifier.Verify(ev.Evidence, challenge)
	}
	return verified
}

// Refused returns the refusal of a run to whose evidence there is an objection.
func Refused(o *attest.Objection) *problem.Problem {
	hint := "behalf attest measure, on that machine, shows its evidence and what an owner would add to the matrix"
	switch o.Code {
	case attest.Expired, attest.Missing, "no_crl":
		hint = "behalf attest refresh, on that machine, fetches the vendor's collateral"
	case "key_not_certified", "exportable_key":
		hint = "move the key into that machine's TPM: behalf agent rotate, with --holder tpm:"
	}
	return inadmissible("the evidence is refused: %s", text.Clip(o.Detail, 2000)).By(o.Code).Try("%s", hint)
}

func inadmissible(format string, a ...any) *problem.Problem {
	return problem.New(problem.Inadmissible, format, a...)
}
