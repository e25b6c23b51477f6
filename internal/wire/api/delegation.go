package api

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
)

// A HandOver is how a run submits a grant that it has signed.
type HandOver struct {
	grant.Delegation
	Enrolment
}

// A Lookup asks for the identifier of the agent with a name, and is answered with it.
type Lookup struct {
	Agent      string `json:"agent"`
	Identifier string `json:"identifier,omitzero"`
}

// A Proof is all that it takes to check a run's authority without the server.
type Proof struct {
	Server     []byte `json:"server"` // its change history
	Credential []byte `json:"credential"`
	Receipt    []byte `json:"receipt"`
	Chain      []Link `json:"chain"` // from the person's grant down
}

// A Link is a grant with its signature: a person's, or else an agent's.
type Link struct {
	SignOff    *signoff.SignOff  `json:"signoff,omitzero"`
	Delegation *grant.Delegation `json:"delegation,omitzero"`
	// Signer is that agent's change history, as it was when the grant was accepted.
	Signer []byte `json:"signer,omitzero"`
}

// Statement returns the grant's statement.
func (l *Link) Statement() string {
	switch {
	case l.SignOff != nil:
		return l.SignOff.Statement
	case l.Delegation != nil:
		return l.Delegation.Statement
	}
	return ""
}

// SignOffHash covers the whole of the link's sign-off, with its proof.
func (l *Link) SignOffHash() string {
	encoded, _ := codec.Marshal(l.SignOff) // it was decoded from JSON
	return codec.Hash(encoded)
}

// A Caller is what the gateway tells an agent about a call to it.
type Caller struct {
	Agent, Identifier, Person string
	Chain                     []string // the agents, from the person down to Agent
	Grant                     string
	Entry                     int64
}

// CallerPrefix starts the names of the headers that carry a Caller.
const CallerPrefix = "Behalf-"

// Write puts c into the header of a request.
func (c *Caller) Write(h http.Header) {
	for name, value := range map[string]string{
		"Agent": c.Agent, "Identifier": c.Identifier, "Person": c.Person, "Chain": strings.Join(c.Chain, " "),
		"Grant": c.Grant, "Entry": strconv.FormatInt(c.Entry, 10),
	} {
		h.Set(CallerPrefix+name, value)
	}
}

// ReadCaller is the inverse of Write.
func ReadCaller(h http.Header) Caller {
	get := func(name string) string { return h.Get(CallerPrefix + name) }
	entry, _ := strconv.ParseInt(get("Entry"), 10, 64) // without one, there is no caller either
	return Caller{get("Agent"), get("Identifier"), get("Person"), strings.Fields(get("Chain")), get("Grant"), entry}
}
