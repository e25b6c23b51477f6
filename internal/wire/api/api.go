// Package api holds what the server and its clients say to each other.
//
// A person's call carries a sign-off in its Authorization header. For a call
// that changes something, the statement says what changes, and the log keeps the statement.
// For a call that reads, the statement is a [Call]. The server accepts each statement once,
// and checks the statement before reading any body.
package api

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/watch"
)

const authScheme = "Behalf "

// Authorization returns the header's value for a sign-off.
func Authorization(so *signoff.SignOff) (string, error) {
	b, err := codec.Marshal(so)
	return authScheme + base64.RawURLEncoding.EncodeToString(b), err
}

// ParseAuthorization is the inverse of Authorization.
func ParseAuthorization(header string) (*signoff.SignOff, error) {
	encoded, ok := strings.CutPrefix(header, authScheme)
	b, err := base64.RawURLEncoding.DecodeString(encoded)
	so := new(signoff.SignOff)
	if !ok || err != nil || codec.Unmarshal(b, so) != nil {
		return nil, errors.New("the call carries no sign-off")
	}
	// Any page on the console's host can ask for a passkey's assertion,
	// and only the console knows which page is its own.
	if so.Passkey != nil {
		return nil, errors.New("a passkey signs in the console only")
	}
	return so, nil
}

// Server is what anyone may know about a server.
type Server struct {
	Identifier string `json:"identifier"`
	History    string `json:"history"`          // of its identity, in hexadecimal
	Channel    string `json:"channel"`          // where sidecars connect
	Console    string `json:"console,omitzero"` // its URL
	LogKey     string `json:"log_key"`
	Policy     Policy `json:"policy"`
	IdP        *IdP   `json:"idp,omitzero"`
}

// Policy identifies the active version.
type Policy struct {
	Version int       `json:"version"`
	Hash    string    `json:"hash"`
	Matrix  string    `json:"matrix"`
	Catalog string    `json:"catalog"`
	Signed  time.Time `json:"signed"` // or last renewed
	Stale   time.Time `json:"stale"`  // when it starts to deny everything
}

// DueSoon reports whether the last quarter of the policy's time has begun.
func (p *Policy) DueSoon(now time.Time) bool { return p.Stale.Sub(now) < p.Stale.Sub(p.Signed)/4 }

// SignedPolicy is a version's content. A call that signs a version sends only the files and the bundles.
type SignedPolicy struct {
	Statement string            `json:"statement,omitzero"`
	Signer    string            `json:"signer,omitzero"`
	Files     map[string][]byte `json:"files"`
	SignOff   *signoff.SignOff  `json:"signoff,omitzero"`
	Bundles   [][]byte          `json:"bundles,omitempty"` // Sigstore's
}

// A Call is the statement of a call that only reads.
type Call struct {
	URI string `json:"uri"`
}

// Kind implements [signoff.Body].
func (Call) Kind() string { return "call" }

// A SignIn lets one browser, which has the secret, read the console as the person who signs.
type SignIn struct {
	Secret string `json:"secret_hash"`
}

// Kind implements [signoff.Body].
func (SignIn) Kind() string { return "signin" }

// A Revocation names one agent, grant or person.
type Revocation struct {
	Agent  string `json:"agent,omitzero"`
	Grant  string `json:"grant,omitzero"`
	Person string `json:"person,omitzero"`
	Reason string `json:"reason,omitzero"`
}

// Kind implements [signoff.Body].
func (Revocation) Kind() string { return "revocation" }

// A Reinstatement lets a revoked agent be given grants again.
type Reinstatement struct {
	Agent string `json:"agent"`
}

// Kind implements [signoff.Body].
func (Reinstatement) Kind() string { return "reinstatement" }

// A Retirement revokes an identity for good, and frees its name.
type Retirement struct {
	Agent      string `json:"agent"`
	Identifier string `json:"identifier"`
}

// Kind implements [signoff.Body].
func (Retirement) Kind() string { return "retirement" }

// A Vouching is a person's word that an agent's key cannot leave its holder's hardware.
type Vouching struct {
	Agent  string `json:"agent"`
	Key    string `json:"key"`    // the SHA-256 of the public key, in DER
	Holder string `json:"holder"` // its kind
}

// Kind implements [signoff.Body].
func (Vouching) Kind() string { return "vouching" }

// Vouchable names the kinds of holder that can be hardware, and cannot prove it.
func Vouchable() []string { return []string{"pkcs11", "awskms", "gcpkms", "azurekv"} }

// A Secret is the statement that stores a secret. It commits to the value under
// a salt that is thrown away, so the log says nothing about the value.
type Secret struct {
	Name       string `json:"name"`
	Commitment string `json:"commitment,omitzero"`
	// From, in place of a value, says where the server is to read it.
	From string `json:"from,omitzero"`
}

// Kind implements [signoff.Body].
func (Secret) Kind() string { return "secret" }

// MaxSecret is the size limit of a secret, in bytes.
const MaxSecret = 32 << 10

// SecretValue is the body that goes with a [Secret].
type SecretValue struct {
	Salt  string `json:"salt"`
	Value string `json:"value"`
}

// Commitment returns what the statement must say.
func (v *SecretValue) Commitment() string {
	mac := hmac.New(sha256.New, []byte(v.Salt))
	mac.Write([]byte(v.Value))
	return hex.EncodeToString(mac.Sum(nil))
}

// An Enrolment is the body that goes with a grant, in case its agent is new.
type Enrolment struct {
	History string `json:"history,omitzero"`
}

// A Result says what a call changed.
type Result struct {
	Entry        int64     `json:"entry"`
	Grant        string    `json:"grant,omitzero"`
	Enrolled     bool      `json:"enrolled,omitzero"`
	Grants       int       `json:"grants,omitzero"`   // how many were revoked
	Released     bool      `json:"released,omitzero"` // an approval has met its quorum
	Destinations []string  `json:"destinations,omitzero"`
	Warnings     []string  `json:"warnings,omitzero"`
	Login        *LoggedIn `json:"login,omitzero"`
}

// An Agent is a name, an owner and an identity.
type Agent struct {
	Name       string    `json:"name"`
	Identifier string    `json:"identifier"`
	Owner      string    `json:"owner"`
	Assurance  string    `json:"assurance"`
	Enrolled   time.Time `json:"enrolled"`
	// Key is the SHA-256 of its present public key, which it has had since Keyed.
	Key   string    `json:"key"`
	Keyed time.Time `json:"keyed"`
	// Basis is what its assurance rests on: none, evidence or statement. Meaning says who vouches for what.
	Basis        string            `json:"basis"`
	Meaning      string            `json:"meaning"`
	Platform     string            `json:"platform,omitzero"`
	Measurements map[string]string `json:"measurements,omitempty"`
	// Ephemeral says that the agent is a sub-agent, which exists for one grant.
	Ephemeral bool    `json:"ephemeral"`
	State     string  `json:"state"` // idle, running, lapsed or revoked
	Reason    string  `json:"reason,omitzero"`
	Grants    []Grant `json:"grants"` // the grants that are active

	ReviewDue time.Time `json:"review_due,omitzero"`
	OwnerLeft bool      `json:"owner_left,omitzero"`
	LastUsed  time.Time `json:"last_used,omitzero"`
	Findings  []Finding `json:"findings,omitempty"`
	// SubAgents counts the active sub-agents below the agent, which a list leaves out.
	SubAgents int `json:"sub_agents,omitzero"`
	// Fit is there for an agent that is asked for by name.
	Fit []watch.Fit `json:"fit,omitempty"`
}

// A Grant is a grant that is active.
type Grant struct {
	ID      string    `json:"id"`
	Hash    string    `json:"hash"`
	Agent   string    `json:"agent"`
	Person  string    `json:"person"`
	Scope   scope.Set `json:"scope"`
	Purpose string    `json:"purpose,omitzero"`
	Signed  time.Time `json:"signed"`
	Expires time.Time `json:"expires"`
	grant.Limits
	Used     int64             `json:"used,omitzero"`
	Standing bool              `json:"standing"`
	Pins     map[string]string `json:"pins,omitempty"` // of the workload
	// Through names the agents between the person and the grant's agent.
	Through []string `json:"through"`

	Runs      []Run   `json:"runs"`
	Delegated []Grant `json:"delegated,omitzero"`
}

// Chain draws the way from the person to the grant's agent.
func (g *Grant) Chain() string {
	return strings.Join(slices.Concat([]string{g.Person}, g.Through, []string{g.Agent}), " -> ")
}

// A Run is one agent working under one grant.
type Run struct {
	ID        string    `json:"id"`
	Receipt   time.Time `json:"receipt_expires"`
	Isolated  bool      `json:"isolated"`
	Assurance string    `json:"assurance"`
	Serves    bool      `json:"serves,omitzero"`
	Lapsed    string    `json:"lapsed,omitzero"` // why
}

// Status is what behalf status asks the server.
type Status struct {
	// Findings counts the open findings, and Reviews counts the agents that have lapsed or soon will.
	Findings int     `json:"findings"`
	Reviews  int     `json:"reviews"`
	Agents   []Agent `json:"agents"` // the agents that have a run
	Held     int     `json:"held"`   // requests that wait for approval
	// Secrets says what is wrong with the secrets that the policy names.
	Secrets []string `json:"secrets"`
	// Code says, to an owner, which local tools' files have changed.
	Code []string `json:"code,omitempty"`
}

// Code is a local tool's program and the hash of each path of its code, on the server's machine.
type Code struct {
	Program string            `json:"program"`
	Hashes  map[string]string `json:"hashes"`
	// Changed names the files that differ from the code which the tool has signed.
	Changed []string `json:"changed,omitempty"`
}
