package api

import (
	"crypto"
	"crypto/sha512"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/attest"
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

	ActivationPath     = "/v1/run/activation"
	IntroductionPath   = "/v1/run/introduction"
	ServerEvidencePath = "/v1/run/server-evidence"
)

// A Challenge is good for one admission, on the channel that asked for it.
type Challenge struct {
	Nonce []byte `json:"nonce"`
	// Evidence lists kinds of evidence. The policy requires one of these kinds.
	Evidence []attest.Kind `json:"evidence,omitzero"`
	// Log answers the [Seen] with which it was asked for.
	Log *LogState `json:"log,omitzero"`
	// PrivateHome says that only a private run is admitted.
	PrivateHome bool `json:"private_home,omitzero"`
}

// Claims are what a run says about itself.
type Claims struct {
	Grant string `json:"grant"`
	// Isolated says that the agent can reach nothing but its sidecar.
	Isolated bool `json:"isolated"`
	Box      Box  `json:"box,omitzero"`
	// Serves says that it takes calls from other agents.
	Serves bool `json:"serves,omitzero"`
	// Holder is the kind of the key's holder, and Software why that is no hardware.
	// They can lower an assurance, and never raise it.
	Holder   string `json:"holder,omitzero"`
	Software string `json:"software,omitzero"`
	// Workload is the sidecar's hash of each thing that it measures.
	Workload map[string]string `json:"workload,omitempty"`
	Declared Labels            `json:"declared,omitzero"`
}

// A Box says how a run's isolation differs from the usual, on its sidecar's word.
type Box struct {
	// Private says that the agent sees only a listed part of its person's home.
	Private bool `json:"private,omitzero"`
	// Publish has the ports of the box that the machine can reach.
	// Reach has the ports of the machine that the box can reach.
	Publish []uint16 `json:"publish,omitempty"`
	Reach   []uint16 `json:"reach,omitempty"`
}

// MaxPorts is the most ports that a run may publish, and the most that it may reach.
const MaxPorts = 32

// IsZero reports whether the box is the usual one.
func (b Box) IsZero() bool { return b.Equal(Box{}) }

// Equal reports whether two boxes are the same.
func (b Box) Equal(other Box) bool {
	return b.Private == other.Private && slices.Equal(b.Publish, other.Publish) && slices.Equal(b.Reach, other.Reach)
}

// Check holds the box to its limits.
func (b Box) Check() error {
	if max(len(b.Publish), len(b.Reach)) > MaxPorts {
		return fmt.Errorf("a run can publish %d ports, and reach as many", MaxPorts)
	}
	return nil
}

// Labels say what a run is, on its own word. They are for the log, and no decision reads them.
type Labels struct {
	Model    string `json:"model,omitzero"`
	Workflow string `json:"workflow,omitzero"`
	Workload string `json:"workload,omitzero"`
}

// Check holds the labels to their limits.
func (l Labels) Check() error {
	if max(len(l.Model), len(l.Workflow), len(l.Workload)) > 128 || !text.Plain(l.Model+l.Workflow+l.Workload) {
		return errors.New("a model, a workflow or a workload is one line of at most 128 bytes")
	}
	return nil
}

// An Application asks for admission.
type Application struct {
	Claims    Claims `json:"claims"`
	Signature []byte `json:"signature"` // of the Binding, by the identity key
	// History is the agent's, if it has been rotated since the channel was opened.
	History  string           `json:"history,omitzero"`
	Evidence *attest.Evidence `json:"evidence,omitzero"`
	// NoEvidence says why there is none, although some was asked for.
	NoEvidence string `json:"no_evidence,omitzero"`
	// Proof is from the agent's own server, if this is a partner's.
	Proof *Proof `json:"proof,omitzero"`
}

// AdmissionLabel keeps an admission's signature from serving anything else.
const AdmissionLabel = "behalf admission v1"

// Binding returns what the identity key signs: a hash that ties the claims to
// one challenge, one key and one channel. Hardware evidence carries this hash too.
func Binding(
	nonce []byte, identityKey crypto.PublicKey, channelKey []byte, handshake [32]byte, claims Claims,
) ([]byte, error) {
	encoded, err := codec.Marshal(claims)
	if err != nil {
		return nil, err
	}
	return bind(AdmissionLabel, nonce, identityKey, channelKey, handshake[:], encoded)
}

// ServerBinding is what a server's own evidence carries.
func ServerBinding(nonce []byte, identityKey crypto.PublicKey, handshake [32]byte) ([]byte, error) {
	return bind("behalf server v1", nonce, identityKey, handshake[:])
}

func bind(label string, nonce []byte, identityKey crypto.PublicKey, rest ...[]byte) ([]byte, error) {
	spki, err := x509.MarshalPKIXPublicKey(identityKey)
	if err != nil {
		return nil, err
	}
	h := sha512.New()
	for _, part := range append([][]byte{[]byte(label), nonce, spki}, rest...) {
		h.Write(binary.BigEndian.AppendUint32(nil, uint32(len(part))))
		h.Write(part)
	}
	return h.Sum(nil), nil
}

// An Admission is what a successful application yields.
type Admission struct {
	Identifier  ockam.Identifier `json:"identifier"` // the agent's
	Credential  []byte           `json:"credential"`
	Receipt     []byte           `json:"receipt"`
	Assurance   string           `json:"assurance"`
	Basis       string           `json:"basis"`
	Meaning     string           `json:"meaning"` // who vouches for what
	RotationDue bool             `json:"rotation_due,omitzero"`
	Grant       Grant            `json:"grant"`
	Tools       []ToolHint       `json:"tools"`
	Warnings    []string         `json:"warnings,omitzero"`
	// WithPorts lists the policy's hosts that have a port of their own. A box listens there, so that
	// a client which ignores the proxy gets an answer, even if that is a denial.
	WithPorts []string `json:"with_ports,omitempty"`
	// Plant are variables for the agent's environment.
	Plant map[string]string `json:"plant,omitempty"`
	// LifeMillis is relative, so that the sidecar's clock does not matter.
	LifeMillis int64 `json:"life_ms"`
	Tally      Tally `json:"tally"`
}

// A ToolHint is what a sidecar needs to know of a tool to set its agent's variables.
type ToolHint struct {
	Name   string   `json:"name"`
	Host   string   `json:"host"`
	Also   []string `json:"also,omitempty"` // its further hosts
	Env    []string `json:"env"`
	Own    bool     `json:"own"` // the agent brings its own login
	MCP    bool     `json:"mcp,omitzero"`
	Tunnel bool     `json:"tunnel,omitzero"`
	// Cloud is aws, gcp or azure if that cloud's libraries need a login to stand in.
	Cloud  string `json:"cloud,omitzero"`
	Region string `json:"region,omitzero"`
	// Visit is set if it is a partner's.
	Visit *Visit `json:"visit,omitzero"`
}

// Hosts returns all of the tool's.
func (t ToolHint) Hosts() []string { return append([]string{t.Host}, t.Also...) }

// A Visit says which server has a partner's tool, and at which channel address.
type Visit struct {
	Server  ockam.Identifier `json:"server"`
	Channel string           `json:"channel"`
}

// Life returns the time within which the run must be admitted again.
func (a *Admission) Life() time.Duration { return time.Duration(a.LifeMillis) * time.Millisecond }

// The Ockam schema numbers of the two things that an admission yields.
const (
	CredentialSchema = 0x6265_6801
	ReceiptSchema    = 0x6265_6802
)
