package api

import (
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
)

// An IdP is what a command needs to know to have its person log in.
type IdP struct {
	signoff.Provider
	CA       string   `json:"ca,omitzero"`
	Redirect string   `json:"redirect"`
	Scopes   []string `json:"scopes"`
	// Offline says that the server has a use for a refresh token.
	Offline bool `json:"offline,omitzero"`
}

// A Login lets a key read as the person who logs in for it. That key can change nothing.
type Login struct {
	Key string `json:"key"` // as in authorized_keys
}

// Kind implements [signoff.Body].
func (Login) Kind() string { return "login" }

// Offline is the body that goes with a [Login].
type Offline struct {
	RefreshToken string `json:"refresh_token,omitzero"`
}

// A Logout ends its person's logins, and none of their grants.
type Logout struct{}

// Kind implements [signoff.Body].
func (Logout) Kind() string { return "logout" }

// A Subscription has the IdP send its signals to the server.
type Subscription struct{}

// Kind implements [signoff.Body].
func (Subscription) Kind() string { return "subscription" }

// LoggedIn says who a login is for.
type LoggedIn struct {
	Person  string    `json:"person"`
	Groups  []string  `json:"groups,omitzero"`
	Expires time.Time `json:"expires"`
}

// A Lease is the claims of a token that the server issues for one audience.
type Lease struct {
	Issuer   string `json:"iss"`
	Subject  string `json:"sub"`
	Audience string `json:"aud"`
	ID       string `json:"jti"`
	IssuedAt int64  `json:"iat"`
	Expires  int64  `json:"exp"`

	Person string `json:"person"`
	Act    *Actor `json:"act"`
	Depth  int    `json:"depth"`
	Grant  string `json:"grant"`
	Tool   string `json:"tool"`
	// Scopes is what the grant allows on the tool.
	Scopes      scope.Set `json:"scopes"`
	Assurance   string    `json:"assurance"`
	Attestation string    `json:"attestation"` // the hash of the admission's evidence
	Policy      string    `json:"policy"`
	Matrix      string    `json:"matrix"`
	Catalog     string    `json:"catalog"`
	Entry       int64     `json:"entry"` // that records the lease

	// More are the claims that one audience wants.
	More map[string]any `json:",embed"`
}

// An Actor is an agent, as in RFC 8693. Act is the agent that delegated to this agent.
type Actor struct {
	Subject    string `json:"sub"`
	Identifier string `json:"identifier"`
	Act        *Actor `json:"act,omitzero"`
}

// KeySetPath is where the keys of leases are, below the issuer and on the server.
const KeySetPath = "/.well-known/jwks.json"
