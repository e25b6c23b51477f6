package api

import (
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/behalf-iam/behalf/internal/base/scope"
)

// SelfHost is the name at which an agent asks the server about itself, through its proxy.
const SelfHost = "self.behalf"

// The typ of each token that an agent holds itself.
const (
	VerifiableType = "vc+jwt"
	BoundLeaseType = "at+jwt"
)

// A VerifiableCredential is a run's credential in the W3C's Data Model 2.0, as the claims of a JWT.
type VerifiableCredential struct {
	Context    []string          `json:"@context"`
	ID         string            `json:"id"`
	Type       []string          `json:"type"`
	Issuer     string            `json:"issuer"`
	ValidFrom  time.Time         `json:"validFrom"`
	ValidUntil time.Time         `json:"validUntil"`
	Subject    CredentialSubject `json:"credentialSubject"`

	// These repeat some of the above for those who check a JWT.
	Iss string `json:"iss"`
	Sub string `json:"sub"`
	Jti string `json:"jti"`
	Iat int64  `json:"iat"`
	Exp int64  `json:"exp"`

	Confirmation Confirmation `json:"cnf,omitzero"`
}

// A CredentialSubject is an agent, and what its run may do.
type CredentialSubject struct {
	ID          string    `json:"id"` // the agent's DID
	Agent       string    `json:"agent"`
	Identifier  string    `json:"identifier"`
	Person      string    `json:"person"`
	Chain       []string  `json:"chain"` // the agents, from the person down
	Grant       string    `json:"grant"`
	Run         string    `json:"run"`
	Scopes      scope.Set `json:"scopes"`
	Assurance   string    `json:"assurance"`
	Attestation string    `json:"attestation"`
	Policy      string    `json:"policy"`
	Matrix      string    `json:"matrix"`
	Catalog     string    `json:"catalog"`
}

// A Confirmation names the key that a token is bound to, as in RFC 9449.
type Confirmation struct {
	Thumbprint string `json:"jkt"`
}

// NewVerifiableCredential returns a credential with a new ID.
func NewVerifiableCredential(
	issuer string, from, until time.Time, thumbprint string, subject CredentialSubject,
) *VerifiableCredential {
	from = from.UTC().Truncate(time.Second)
	until = until.UTC().Truncate(time.Second)
	subject.ID = DID(issuer, subject.Identifier)
	id := "urn:uuid:" + uuid.NewString()
	return &VerifiableCredential{
		Context: []string{
			"https://www.w3.org/ns/credentials/v2",
			"https://www.w3.org/ns/credentials/undefined-terms/v2",
		},
		ID:         id,
		Type:       []string{"VerifiableCredential", "AgentCredential"},
		Issuer:     issuer,
		ValidFrom:  from,
		ValidUntil: until,
		Subject:    subject,

		Iss: issuer,
		Sub: subject.ID,
		Jti: id,
		Iat: from.Unix(),
		Exp: until.Unix(),

		Confirmation: Confirmation{thumbprint},
	}
}

// DID returns an agent's did:web, which resolves to ISSUER/agents/IDENTIFIER/did.json.
func DID(issuer, identifier string) string {
	_, below, _ := strings.Cut(issuer, "://")
	return "did:web:" + strings.NewReplacer(":", "%3A", "/", ":").Replace(below) + ":agents:" + identifier
}
