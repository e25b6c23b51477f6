package api

import (
	"crypto"
	"crypto/sha512"
	"crypto/x509"
	"encoding/binary"
	"time"

	"github.com/behalf-iam/behalf/internal/codec"
	"github.com/behalf-iam/behalf/ockam"
)

// The control calls that a sidecar makes over its channel.
const (
	ChallengePath = "/v1/run/challenge"
	AdmissionPath = "/v1/run/admission"
	StandingPath  = "/v1/run/standing"
	DelegatePath  = "/v1/run/delegate"
	LookupPath    = "/v1/run/lookup"
	ProofPath     = "/v1/run/proof"
	EndPath       = "/v1/run/end"
)

// A Challenge is good for one admission, on the channel that asked for it.
type Challenge struct {
	Nonce []byte `json:"nonce"`
}

// Claims are what a run says about itself.
type Claims struct {
	Grant string `json:"grant"`
	// Isolated says that the agent can reach nothing but its sidecar.
	Isolated bool `json:"isolated"`
	// Serves says that it takes calls from other agents.
	Serves bool `json:"serves,omitzero"`
}

// An Application asks for admission.
type Application struct {
	Claims    Claims `json:"claims"`
	Signature []byte `json:"signature"` // of the Binding, by the identity key
}

// AdmissionLabel keeps an admission's signature from serving anything else.
const AdmissionLabel = "behalf admission v1"

// Binding returns what the identity key signs: a hash that ties the claims to
// one challenge, one key and one channel. Hardware evidence can carry it too.
func Binding(nonce []byte, identityKey crypto.PublicKey, channelKey []byte, handshake [32]byte, claims Claims) ([]byte, error) {
	spki, err := x509.MarshalPKIXPublicKey(identityKey)
	if err != nil {
		return nil, err
	}
	encoded, err := codec.Marshal(claims)
	if err != nil {
		return nil, err
	}
	h := sha512.New()
	for _, part := range [][]byte{[]byte(AdmissionLabel), nonce, spki, channelKey, handshake[:], encoded} {
		h.Write(binary.BigEndian.AppendUint32(nil, uint32(len(part))))
		h.Write(part)
	}
	return h.Sum(nil), nil
}

// An Admission is what a successful application yields.
type Admission struct {
	Identifier ockam.Identifier `json:"identifier"` // the agent's
	Credential []byte           `json:"credential"`
	Receipt    []byte           `json:"receipt"`
	Assurance  string           `json:"assurance"`
	Grant      Grant            `json:"grant"`
	Tools      []ToolHint       `json:"tools"`
	Warnings   []string         `json:"warnings,omitzero"`
	// LifeMillis is relative, so that the sidecar's clock does not matter.
	LifeMillis int64 `json:"life_ms"`
	Tally      Tally `json:"tally"`
}

// A ToolHint is what a sidecar needs to know of a tool to set its agent's variables.
type ToolHint struct {
	Name string   `json:"name"`
	Host string   `json:"host"`
	Env  []string `json:"env"`
	Own  bool     `json:"own"` // the agent brings its own login
}

// Life returns the time within which the run must be admitted again.
func (a *Admission) Life() time.Duration { return time.Duration(a.LifeMillis) * time.Millisecond }

// The Ockam schema numbers of the two things that an admission yields.
const (
	CredentialSchema = 0x6265_6801
	ReceiptSchema    = 0x6265_6802
)
