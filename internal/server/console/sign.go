package console

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file has a person sign: begin makes the statement that a form describes, the browser gets
// its proof, and finish hands both to the authority as the API would.

const signInKind = "signin"

func (c *console) begin(v *visit) (any, error) {
	kind, secret := v.PostFormValue("kind"), rand.Text()
	var body signoff.Body = api.SignIn{Secret: codec.Hash([]byte(secret))}
	if kind != signInKind {
		var err error
		if v.who == nil {
			return nil, v.anonymous
		} else if body, err = c.statementOf(v, kind); err != nil {
			return nil, err
		}
	}
	statement, err := signoff.NewStatement(c.Authority.Identity().Identifier(), v.now, body)
	if err != nil || len(statement) > signoff.MaxStatement {
		return nil, invalid(errors.New("the form has too much text, or some that is not UTF-8"))
	}
	c.setCookie(v, attemptCookie, secret, signoff.MaxAge)
	if login := c.Authority.Provider(); v.PostFormValue("how") == "login" && login != nil {
		page, err := login.Begin(v.Context(), c.attempt(secret, statement))
		return step{Statement: statement, Go: page}, err
	}
	allowed := []any{} // which is any, and tells a stranger nothing
	if kind != signInKind {
		allowed = c.descriptors(v)
	}
	return step{Statement: statement, Passkey: map[string]any{"challenge": signoff.Challenge(statement), "rpId": c.Origin.Hostname(),
		"allowCredentials": allowed, "userVerification": "required", "timeout": signoff.MaxAge.Milliseconds()}}, nil
}

func (c *console) attempt(secret, statement string) *idp.Attempt {
	derive := func(purpose string) string { return codec.Hash([]byte(purpose + " " + secret + " " + statement)) }
	return &idp.Attempt{Statement: statement, Redirect: c.Origin.String() + Path + "callback", State: derive("state"), Verifier: derive("verifier")}
}

func (c *console) finish(v *visit) (any, error) {
	secret, statement := c.cookie(v, attemptCookie), v.PostFormValue("statement")
	header, err := signoff.ParseHeader(statement)
	switch {
	case err != nil || secret == "":
		return nil, problem.New(problem.BadRequest, "this browser began no signing, or it took over %s", text.Duration(signoff.MaxAge)).Try("start again")
	case header.Kind != signInKind && v.who == nil:
		return nil, v.anonymous
	}
	so, err := c.proofOf(v, secret, statement)
	if err != nil {
		return nil, err
	}
	_ = http.NewResponseController(v.w).SetReadDeadline(time.Time{}) // or ReadTimeout would end the wait for a push
	result, err := c.submit(v, header.Kind, so)
	if err != nil {
		return nil, err
	}
	back, err := url.Parse(v.PostFormValue("back"))
	if err != nil || back.Scheme != "" || back.Host != "" || !strings.HasPrefix(back.EscapedPath(), Path) {
		back = &url.URL{Path: Path}
	}
	if header.Kind == signInKind {
		return step{Go: back.RequestURI()}, c.takeUp(v, secret)
	}
	return step{Go: back.EscapedPath() + "?done=" + strconv.FormatInt(result.Entry, 10)}, nil
}

func (c *console) proofOf(v *visit, secret, statement string) (*signoff.SignOff, error) {
	if login := c.Authority.Provider(); v.PostForm.Has("answer") && login != nil {
		answer, _ := url.ParseQuery(v.PostFormValue("answer")) // Finish refuses what lacks the state
		so, _, err := login.Finish(v.Context(), c.attempt(secret, statement), answer)
		return so, err
	}
	proof := &signoff.Assertion{ClientData: v.bytes("client_data"), AuthenticatorData: v.bytes("authenticator_data"), Signature: v.bytes("signature")}
	for _, person := range c.Authority.Policy().People {
		for _, key := range person.Passkeys {
			if proof.Key = key; key.ID != v.PostFormValue("credential") {
				continue
			}
			if proof.Origin() != c.Origin.String() {
				return nil, problem.New(problem.Unauthenticated, "the passkey did not sign for this console").Try("start again")
			}
			return &signoff.SignOff{Statement: statement, Passkey: proof}, nil
		}
	}
	return nil, problem.New(problem.Unauthenticated, "that passkey is not in the active policy").Try("an owner must add it first: run behalf console, and see Keys")
}

// bytes reads a field in base64url. What does not decode does not verify.
func (v *visit) bytes(name string) []byte {
	b, _ := base64.RawURLEncoding.DecodeString(v.PostFormValue(name))
	return b
}
