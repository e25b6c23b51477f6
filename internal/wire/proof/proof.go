// Package proof checks a run's authority without its server: the credential, the receipt, and each grant of its chain.
package proof

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

const (
	maxLinks  = 17
	maxScopes = 64
)

// A Verified is what a proof shows.
type Verified struct {
	// Server is the history with which the credential and the receipt were verified.
	Server *ockam.History
	// Credential and Receipt are their attributes.
	Credential, Receipt map[string]string
	// Scope is the credential's.
	Scope scope.Set
	// Chain runs from the person's grant down.
	Chain []*grant.Grant
	// Expires is the last second at which the proof holds.
	Expires time.Time
}

// Verify checks that the proof's server admitted the agent subject, and that this holds now. Whether
// that server is to be believed is for the caller to say.
func Verify(p *api.Proof, subject ockam.Identifier, now time.Time) (*Verified, error) {
	server, err := ockam.ParseHistory(p.Server)
	if err != nil || len(p.Chain) == 0 || len(p.Chain) > maxLinks {
		return nil, errors.New("it is malformed")
	}
	credential, err1 := open(p.Credential, api.CredentialSchema, server, subject, now)
	receipt, err2 := open(p.Receipt, api.ReceiptSchema, server, subject, now)
	if err1 != nil || err2 != nil {
		return nil, cmp.Or(err1, err2)
	}
	v := &Verified{Server: server, Credential: credential.Attributes, Receipt: receipt.Attributes, Expires: credential.Expires}
	if v.Receipt["run"] != v.Credential["run"] || v.Receipt["chain"] != v.Credential["chain"] {
		return nil, errors.New("its credential and its receipt are of different runs")
	}
	if receipt.Expires.Before(v.Expires) {
		v.Expires = receipt.Expires
	}
	for line := range strings.Lines(v.Credential["scope"]) {
		s, err := scope.Parse(strings.TrimSuffix(line, "\n"))
		if err != nil || len(v.Scope) == maxScopes {
			return nil, errors.New("its credential's scope is malformed, or too long")
		}
		v.Scope = append(v.Scope, s)
	}
	// Anyone can sign the first statement again, with a key of their own.
	if p.Chain[0].SignOffHash() != v.Credential["signoff"] {
		return nil, errors.New("its sign-off is not the one that the credential names")
	}
	var hashes []string
	var above *grant.Grant
	for i, link := range p.Chain {
		if above, err = VerifyLink(&link, above, server.Identifier(), now); err != nil {
			return nil, fmt.Errorf("grant %d: %w", i+1, err)
		}
		v.Chain, hashes = append(v.Chain, above), append(hashes, above.Hash)
	}
	if strings.Join(hashes, " ") != v.Credential["chain"] || above.Identifier != subject {
		return nil, errors.New("its grants are not those that the credential names")
	}
	return v, nil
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

// VerifyLink checks the grant that follows above, which is nil for the first. That the key which
// signed the first is a person's is the server's word.
func VerifyLink(link *api.Link, above *grant.Grant, server ockam.Identifier, now time.Time) (*grant.Grant, error) {
	g, err := grant.Parse(link.Statement())
	if err != nil {
		return nil, err
	}
	header, _ := signoff.ParseHeader(link.Statement()) // Parse has read it
	switch {
	case header.Server != server || !now.Before(g.Expires) || g.Signed.After(now.Add(2*signoff.MaxSkew)): // the signer's clock, and then that server's
		err = errors.New("it is for another server, has expired, or is dated ahead")
	case link.SignOff != nil && (link.Delegation != nil || link.SignOff.IDToken != "" && (link.SignOff.SSH != "" || link.SignOff.Passkey != nil)):
		err = errors.New("it has more than one proof")
	case above == nil && link.SignOff != nil && g.Parent == "" && link.SignOff.IDToken != "":
		err = link.SignOff.Binds()
	case above == nil && link.SignOff != nil && g.Parent == "":
		_, err = link.SignOff.VerifyKey()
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
	return g, err
}

// ScopeAt returns those of some scopes that are for the tools of another server.
// The rest are for the issuer's own tools, whose names that server may also use.
func (v *Verified) ScopeAt(server ockam.Identifier, scopes scope.Set) scope.Set {
	abroad := strings.Split(v.Credential["partners"], "\n")
	return slices.DeleteFunc(slices.Clone(scopes), func(s scope.Scope) bool { return !slices.Contains(abroad, s.Tool()+" "+server.String()) })
}
