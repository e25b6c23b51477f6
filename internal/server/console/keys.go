package console

import (
	"crypto/rand"
	"net/url"
	"slices"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/protocol/webauthncose"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
)

// This file makes passkeys. One that has been made is worth nothing until an owner signs it into the policy.

func (c *console) keys(v *visit) error {
	var made *signoff.Passkey
	if word := v.URL.Query().Get("made"); word != "" {
		if made = new(signoff.Passkey); made.UnmarshalText([]byte(word)) != nil || c.Authority.Policy().People.WithPasskey(*made) != nil {
			made = nil
		}
	}
	return c.show(v, "keys", "Keys", map[string]any{"Made": made, "Site": c.Origin.Hostname(), "Listed": c.Authority.Policy().People.Named(v.who.Person().Name) != nil})
}

// passkeys returns those of the visitor that work here.
func (c *console) passkeys(v *visit) []signoff.Passkey {
	return slices.DeleteFunc(slices.Clone(v.who.Person().Passkeys), func(k signoff.Passkey) bool { return k.Site != c.Origin.Hostname() })
}

func (c *console) descriptors(v *visit) (list []any) {
	for _, key := range c.passkeys(v) {
		list = append(list, map[string]string{"type": "public-key", "id": key.ID})
	}
	return list
}

func algorithms() (list []protocol.CredentialParameter) {
	for _, alg := range []webauthncose.COSEAlgorithmIdentifier{webauthncose.AlgES256, webauthncose.AlgEdDSA, webauthncose.AlgRS256} {
		list = append(list, protocol.CredentialParameter{Type: protocol.PublicKeyCredentialType, Algorithm: alg})
	}
	return list
}

func (c *console) beginPasskey(v *visit) (any, error) {
	if v.who == nil {
		return nil, v.anonymous
	}
	secret, name, server := rand.Text(), v.who.Person().Name, c.Authority.Identity().Identifier().String()
	c.setCookie(v, attemptCookie, secret, signoff.MaxAge)
	return step{Passkey: map[string]any{"challenge": signoff.Challenge(secret), "rp": map[string]string{"id": c.Origin.Hostname(), "name": "behalf"},
		// An authenticator overwrites a passkey with the same user ID, which an owner may be about to add.
		"user":             map[string]string{"id": signoff.Challenge(rand.Text()), "name": name + " at behalf " + text.Short(server), "displayName": name},
		"pubKeyCredParams": algorithms(), "excludeCredentials": c.descriptors(v), "attestation": "none",
		"authenticatorSelection": map[string]string{"residentKey": "required", "userVerification": "required"}}}, nil
}

func (c *console) finishPasskey(v *visit) (any, error) {
	if v.who == nil {
		return nil, v.anonymous
	}
	var r protocol.CredentialCreationResponse
	r.ID, r.RawID, r.Type = v.PostFormValue("credential"), v.bytes("credential"), string(protocol.PublicKeyCredentialType)
	r.AttestationResponse.ClientDataJSON, r.AttestationResponse.AttestationObject = v.bytes("client_data"), v.bytes("attestation")
	made, err := r.Parse()
	if err == nil {
		const crossOrigin, verified, present = false, true, true
		_, err = made.Verify(signoff.Challenge(c.cookie(v, attemptCookie)), c.Origin.Hostname(), []string{c.Origin.String()}, nil, nil, protocol.TopOriginExplicitVerificationMode,
			crossOrigin, verified, present, nil, algorithms(), protocol.AttestationPolicy{}, protocol.SignaturePolicy{})
	}
	var key signoff.Passkey
	if err == nil {
		key, err = signoff.NewPasskey(c.Origin.Hostname(), r.RawID, made.Response.AttestationObject.AuthData.AttData.CredentialPublicKey)
	}
	if err != nil {
		return nil, problem.New(problem.BadRequest, "the authenticator's answer is refused: %s", text.Clip(err.Error(), 200)).Try("try again, or with another authenticator")
	}
	return step{Made: key.String(), Go: Path + "keys?made=" + url.QueryEscape(key.String())}, nil
}
