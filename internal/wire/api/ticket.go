package api

import (
	"encoding/base64"
	"errors"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/ockam"
)

// An Invitation lets whoever holds its ticket enrol one agent, once.
type Invitation struct {
	Agent   string    `json:"agent"`
	Secret  string    `json:"secret_hash"`
	Expires time.Time `json:"expires"`
}

// Kind implements [signoff.Body].
func (Invitation) Kind() string { return "invitation" }

// A Ticket is what a person carries to the machine that is to join.
type Ticket struct {
	Server  ockam.Identifier `json:"server"`
	Channel string           `json:"channel"`
	Join
}

// A Join redeems a ticket, for the identity of the channel that it comes over.
type Join struct {
	Agent  string `json:"agent"`
	Secret string `json:"secret"`
}

const ticketPrefix = "behalf-ticket-1."

// Encode returns the ticket as one word.
func (t *Ticket) Encode() (string, error) {
	b, err := codec.Marshal(t)
	return ticketPrefix + base64.RawURLEncoding.EncodeToString(b), err
}

// ParseTicket is the inverse of Encode. It forgives line breaks, which mail adds.
func ParseTicket(s string) (*Ticket, error) {
	encoded, ok := strings.CutPrefix(strings.Join(strings.Fields(s), ""), ticketPrefix)
	b, err := base64.RawURLEncoding.DecodeString(encoded)
	t := new(Ticket)
	if !ok || err != nil || codec.UnmarshalExact(b, t) != nil || !text.IsName(t.Agent) {
		return nil, errors.New("that is not a whole ticket: copy all of the line that behalf agent invite printed")
	}
	return t, nil
}
