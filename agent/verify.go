package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/api"
	"github.com/behalf-iam/behalf/internal/codec"
	"github.com/behalf-iam/behalf/internal/grant"
	"github.com/behalf-iam/behalf/internal/scope"
	"github.com/behalf-iam/behalf/internal/signoff"
	"github.com/behalf-iam/behalf/ockam"
)

const (
	maxProof = 4 << 20
	maxLinks = 17
)

// Proof returns the run's credential and receipt, with each grant of its chain, for
// [Verify]. It holds nothing secret, and lasts as long as the receipt.
func (a *Agent) Proof(ctx context.Context) ([]byte, error) {
	proof, err := a.handle.Proof(ctx)
	if err != nil {
		return nil, export(err)
	}
	return codec.Marshal(proof)
}

// An Authority is what a proof shows that an agent may do.
type Authority struct {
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
	Scopes     []string
	Purpose    string
	Expires    time.Time
}

// Allows reports whether a request lies within the credential and every grant of
// the chain. That is all that can be known offline: the catalog, relations,
// approvals and limits on use are the server's to apply.
func (a *Authority) Allows(tool, action, resource string) bool {
	return len(a.scopes) > 0 && !slices.ContainsFunc(a.scopes, func(s scope.Set) bool { return !s.Match(tool, action, resource) })
}

// Verify checks, without the network, that server admitted the agent subject and
// that the proof is valid now: the credential, the receipt, the person's signature
// of the first grant, and each agent's signature of the next.
//
// A proof is no bearer token, since anyone can copy it. subject must be someone whom
// the caller has authenticated, as the peer of an [ockam.Conn] or by [CallerOf].
// A revocation shows only when the proof expires, within five minutes.
func Verify(proof []byte, server, subject ockam.Identifier, now time.Time) (*Authority, error) {
	a, err := verify(proof, server, subject, now)
	if err != nil {
		return nil, fmt.Errorf("agent: the proof does not hold: %w", err)
	}
	return a, nil
}

func verify(encoded []byte, server, subject ockam.Identifier, now time.Time) (*Authority, error) {
	var p api.Proof
	if len(encoded) > maxProof || codec.UnmarshalLoose(encoded, &p) != nil || len(p.Chain) == 0 || len(p.Chain) > maxLinks {
		return nil, errors.New("it is not what Agent.Proof returns")
	}
	issuer, err := ockam.ParseHistory(p.Server)
	if err != nil || issuer.Identifier() != server {
		return nil, errors.New("it is from another server")
	}
	credential, err1 := open(p.Credential, api.CredentialSchema, issuer, subject, now)
	receipt, err2 := open(p.Receipt, api.ReceiptSchema, issuer, subject, now)
	if err1 != nil || err2 != nil {
		return nil, cmp.Or(err1, err2)
	}
	said := credential.Attributes
	if receipt.Attributes["run"] != said["run"] || receipt.Attributes["chain"] != said["chain"] {
		return nil, errors.New("its credential and its receipt are of different runs")
	}
	a := &Authority{Person: said["person"], Policy: said["policy"], Matrix: said["matrix"], Catalog: said["catalog"],
		Assurance: receipt.Attributes["assurance"], Expires: credential.Expires, scopes: make([]scope.Set, 1)}
	if receipt.Expires.Before(a.Expires) {
		a.Expires = receipt.Expires
	}
	for line := range strings.Lines(said["scope"]) {
		s, err := scope.Parse(strings.TrimSuffix(line, "\n"))
		if err != nil {
			return nil, err
		}
		a.scopes[0] = append(a.scopes[0], s)
	}

	var hashes []string
	var above *grant.Grant
	for i, link := range p.Chain {
		if above, err = a.add(link, above, server, now); err != nil {
			return nil, fmt.Errorf("grant %d: %w", i+1, err)
		}
		hashes = append(hashes, above.Hash)
	}
	if strings.Join(hashes, " ") != said["chain"] || above.Identifier != subject {
		return nil, errors.New("its grants are not those that the credential names")
	}
	return a, nil
}

func open(encoded []byte, schema uint64, issuer *ockam.History, subject ockam.Identifier, now time.Time) (*ockam.Claims, error) {
	c, err := ockam.ParseCredential(encoded)
	if err != nil {
		return nil, err
	}
	claims, err := c.Verify(issuer, subject, now)
	if err == nil && claims.Schema != schema {
		return nil, errors.New("a credential is of the wrong kind")
	}
	return claims, err
}

// add verifies the link that follows above, which is nil for the first.
func (a *Authority) add(link api.Link, above *grant.Grant, server ockam.Identifier, now time.Time) (*grant.Grant, error) {
	g, err := grant.Parse(link.Statement())
	if err != nil {
		return nil, err
	}
	header, _ := signoff.ParseHeader(link.Statement()) // Parse has read it
	switch {
	case header.Server != server || !now.Before(g.Expires):
		err = errors.New("it is for another server, or has expired")
	case above == nil && link.SignOff != nil && g.Parent == "" && link.SignOff.IDToken != "":
		err = link.SignOff.Binds()
	case above == nil && link.SignOff != nil && g.Parent == "":
		if _, err = link.SignOff.VerifyKey(); link.SignOff.Passkey != nil {
			a.PersonKey = link.SignOff.Passkey.Key.String()
		} else if key, unreadable := link.SignOff.Key(); unreadable == nil {
			a.PersonKey = signoff.FormatSSHKey(key)
		}
	case above != nil && link.SignOff == nil && g.Parent == above.Hash:
		var signer *ockam.History
		if signer, err = ockam.ParseHistory(link.Signer); err == nil && signer.Identifier() != above.Identifier {
			err = errors.New("it was not signed by the agent above it")
		} else if err == nil {
			err = link.Delegation.Verify(signer)
		}
	default:
		err = errors.New("it does not follow from the one before it")
	}
	described := Grant{Agent: g.Agent, Identifier: g.Identifier, Purpose: g.Purpose, Expires: g.Expires}
	for _, s := range g.Scope {
		described.Scopes = append(described.Scopes, s.String())
	}
	a.Chain, a.scopes = append(a.Chain, described), append(a.scopes, g.Scope)
	return g, err
}
