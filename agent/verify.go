package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/proof"
	"github.com/behalf-iam/behalf/ockam"
)

const maxProof = 4 << 20

// Proof returns the run's credential and receipt, with each grant of its chain, for
// [Verify]. It holds nothing secret, and lasts as long as the receipt.
func (a *Agent) Proof(ctx context.Context) ([]byte, error) {
	p, err := a.handle.Proof(ctx)
	if err != nil {
		return nil, export(err)
	}
	return codec.Marshal(p)
}

// A Verified is what a proof shows that an agent may do.
type Verified struct {
	// Person is the name that the server gives to the holder of PersonKey, the SSH
	// key or passkey, written as in people.yaml, that signed the first grant.
	// PersonKey is empty if they signed it by logging in: that it was their IdP's key
	// which signed the login is then the server's word.
	Person, PersonKey string
	// Chain runs from the person's grant down to that of the agent whose proof it is.
	Chain []Grant
	// Expires is the last second at which the proof holds.
	Expires time.Time
	// Policy, Matrix and Catalog are the hashes of the rules that it was issued under.
	Policy, Matrix, Catalog string
	// Assurance is that of the last agent's key: "software", "hardware_key" or "attested".
	Assurance string

	scopes []scope.Set
}

// A Grant is one link of a chain.
type Grant struct {
	Agent      string
	Identifier ockam.Identifier
	Allow      []string
	Purpose    string
	Expires    time.Time
}

// Allows reports whether a request lies within the credential and every grant of
// the chain. That is all that can be known offline: the catalog, relations,
// approvals and limits on use are the server's to apply.
func (a *Verified) Allows(tool, action, resource string) bool {
	return len(a.scopes) > 0 && !slices.ContainsFunc(a.scopes, func(s scope.Set) bool { return !s.Match(tool, action, resource) })
}

// Verify checks, without the network, that server admitted the agent subject and
// that the proof is valid now: the credential, the receipt, the person's signature
// of the first grant, and each agent's signature of the next.
//
// A proof is no bearer token, since anyone can copy it. subject must be someone whom
// the caller has authenticated, as the peer of an [ockam.Conn] or by [CallerOf].
// A revocation shows only when the proof expires, within five minutes.
func Verify(encoded []byte, server, subject ockam.Identifier, now time.Time) (*Verified, error) {
	a, err := verify(encoded, server, subject, now)
	if err != nil {
		return nil, fmt.Errorf("agent: the proof does not hold: %w", err)
	}
	return a, nil
}

func verify(encoded []byte, server, subject ockam.Identifier, now time.Time) (*Verified, error) {
	var p api.Proof
	if len(encoded) > maxProof || codec.UnmarshalLoose(encoded, &p) != nil || len(p.Chain) == 0 {
		return nil, errors.New("it is not what Agent.Proof returns")
	}
	if issuer, err := ockam.ParseHistory(p.Server); err != nil || issuer.Identifier() != server {
		return nil, errors.New("it is from another server")
	}
	v, err := proof.Verify(&p, subject, now)
	if err != nil {
		return nil, err
	}
	said := v.Credential
	a := &Verified{Person: said["person"], Policy: said["policy"], Matrix: said["matrix"], Catalog: said["catalog"],
		Assurance: v.Receipt["assurance"], Expires: v.Expires, scopes: []scope.Set{v.Scope}}
	if first := p.Chain[0].SignOff; first.IDToken == "" && first.Passkey != nil {
		a.PersonKey = first.Passkey.Key.String()
	} else if key, err := first.Key(); first.IDToken == "" && err == nil {
		a.PersonKey = signoff.FormatSSHKey(key)
	}
	for _, g := range v.Chain {
		described := Grant{Agent: g.Agent, Identifier: g.Identifier, Purpose: g.Purpose, Expires: g.Expires}
		for _, s := range g.Scope {
			described.Allow = append(described.Allow, s.String())
		}
		a.Chain, a.scopes = append(a.Chain, described), append(a.scopes, g.Scope)
	}
	return a, nil
}
