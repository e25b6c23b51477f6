package signoff

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/text"
)

// maxGroups is the most groups that an ID token may name.
const maxGroups = 1000

// A Provider says which ID tokens are proofs.
type Provider struct {
	Issuer   string `json:"issuer"`
	ClientID string `json:"client_id"`
	// ACR, if it is set, lists the only values of acr that show MFA.
	ACR []string `json:"acr,omitzero"`
	// TrustEmail says that the IdP vouches for an address even without email_verified.
	TrustEmail bool `json:"trust_email,omitzero"`
	// GroupsClaim names the claim that lists a person's groups.
	GroupsClaim string `json:"groups_claim"`
}

// oktaMFA are Okta's values of acr that never end up as one factor.
func oktaMFA() []string { return []string{"urn:okta:loa:2fa:any", "phr", "phrh"} }

// WantedACR returns what a login should ask for.
func (p *Provider) WantedACR() string { return slices.Concat(p.ACR, oktaMFA())[0] }

// An Account is someone as the IdP knows them.
type Account struct {
	Subject string
	// Email is empty unless the IdP vouches for the address.
	Email  string
	Groups []string
	// Authenticated is when they logged in.
	Authenticated time.Time
}

// VerifyLogin checks that the proof is a login with MFA, made for this statement. It needs no
// network and no clock. Whoever set IDPKey must have checked that the key is the provider's.
func (s *SignOff) VerifyLogin(p *Provider) (*Account, error) {
	account, err := s.verifyLogin(p)
	s.Presence = err == nil
	if err != nil {
		return nil, fmt.Errorf("the ID token is no sign-off: %w", err)
	}
	return account, nil
}

// Binds checks only that IDPKey signed the ID token, and that the token's nonce is the statement's hash.
func (s *SignOff) Binds() error {
	_, err := s.boundToken()
	return err
}

func (s *SignOff) boundToken() (*jwt.Token, error) {
	token, err := jwt.Parse(s.IDToken)
	if err != nil {
		return nil, err
	}
	var claims struct {
		Nonce string `json:"nonce"`
	}
	err = cmp.Or(token.Verify(s.IDPKey), token.Decode(&claims))
	if err == nil && claims.Nonce != s.Hash() {
		err = errors.New("its nonce is not the statement's hash")
	}
	return token, err
}

func (s *SignOff) verifyLogin(p *Provider) (*Account, error) {
	header, err := ParseHeader(s.Statement)
	if err != nil {
		return nil, err
	}
	token, err := s.boundToken()
	if err != nil {
		return nil, err
	}

	var claims struct {
		Party    string   `json:"azp"`
		AuthTime int64    `json:"auth_time"`
		ACR      string   `json:"acr"`
		AMR      []string `json:"amr"`
		Email    string   `json:"email"`
		Verified any      `json:"email_verified"`
	}
	var all map[string]any
	err = cmp.Or(token.Check(p.Issuer, p.ClientID, header.Time), token.Decode(&claims), token.Decode(&all))
	if err != nil {
		return nil, err
	}

	account := &Account{Subject: token.Subject, Email: claims.Email, Authenticated: time.Unix(claims.AuthTime, 0)}
	emailVerified := claims.Verified == true || claims.Verified == "true"
	emailTrusted := claims.Verified == nil && p.TrustEmail
	if !emailVerified && !emailTrusted {
		account.Email = ""
	}
	groups, _ := all[p.GroupsClaim].([]any)
	for _, group := range groups {
		if name, ok := group.(string); ok {
			account.Groups = append(account.Groups, name)
		}
	}

	otherType := token.Type != "" && token.Type != "jwt"
	otherClient := claims.Party != "" && claims.Party != p.ClientID
	validSubject := account.Subject != "" && len(account.Subject) <= 255 && text.Plain(account.Subject)
	switch {
	case s.SSH != "" || s.Passkey != nil:
		return nil, errors.New("it comes with a second proof")
	case otherType || otherClient:
		return nil, errors.New("it is another kind of token, or was issued to another client")
	case account.Authenticated.Before(header.Time.Add(-jwt.Skew)):
		return nil, errors.New(
			"its auth_time is missing or before the statement, so the login was not fresh, or a clock is wrong")
	case !p.showsMFA(claims.ACR, claims.AMR):
		return nil, fmt.Errorf("the login had no MFA that the policy accepts (acr is %q)", text.Clip(claims.ACR, 64))
	case !validSubject || len(groups) > maxGroups:
		return nil, errors.New("its subject or its groups are over their limits")
	}
	return account, nil
}

// showsMFA reports whether an ID token's claims acr and amr show MFA that the provider's settings accept.
func (p *Provider) showsMFA(acr string, amr []string) bool {
	if len(p.ACR) > 0 {
		return slices.Contains(p.ACR, acr)
	}
	return slices.Contains(oktaMFA(), acr) || slices.Contains(amr, "mfa")
}
