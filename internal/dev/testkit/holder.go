package testkit

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// What [Kit.Enforce] sets.
const (
	OwnIssuer      = "https://behalf.example.test"
	EnforcerSecret = "edge+secret/0123456789abcdef"
)

// Enforce has the enforcer edge stand before the shop.
func (k *Kit) Enforce() {
	files := k.Draft(policy.ToolsFile, "", "enforcers: {edge: {secret: edge, tools: [shop]}}\n")
	if !bytes.Contains(files[policy.ToolsFile], []byte("issuer:")) {
		files[policy.ToolsFile] = append(files[policy.ToolsFile], "issuer: "+OwnIssuer+"\n"...)
	}
	Check(k.Sign("alice", files))
	k.Files = files
	Check(k.SetSecret("alice", "edge", EnforcerSecret))
}

// A Holder is an agent with a key of its own, as DPoP needs.
type Holder struct {
	*Agent
	Key *jwt.Signer
}

// Holder gives a a new key.
func (a *Agent) Holder() Holder {
	return Holder{a, Must(jwt.NewSigner(Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))))}
}

// Credential fetches the run's, bound to the key.
func (h Holder) Credential() string {
	h.t.Helper()
	return h.Get("https://" + api.SelfHost + "/credential?jkt=" + h.Key.Public.KeyID).WantOK().Text
}

// Prove returns a DPoP proof, for a token unless that is empty.
func (h Holder) Prove(method, target, token string) string {
	claims := map[string]any{"jti": rand.Text(), "htm": method, "htu": target, "iat": h.kit.Now().Unix()}
	if hash := sha256.Sum256([]byte(token)); token != "" {
		claims["ath"] = base64.RawURLEncoding.EncodeToString(hash[:])
	}
	return Must(h.Key.Prove(claims))
}

// ExchangeForm returns the body and the headers that ask for a lease.
func (h Holder) ExchangeForm(credential, tool string) (string, []string) {
	issuer := Must(policy.Read(h.kit.Files)).Tools.Issuer
	return url.Values{"grant_type": {oauth.TokenExchange}, "subject_token": {credential}, "subject_token_type": {oauth.TokenType + "jwt"}, "audience": {tool}}.Encode(),
		[]string{"Content-Type: application/x-www-form-urlencoded", "DPoP: " + h.Prove("POST", issuer+authority.TokenPath, "")}
}

// Exchange returns a lease, or else the refusal's code and words.
func (h Holder) Exchange(credential, tool string) (lease, refusal string) {
	form, headers := h.ExchangeForm(credential, tool)
	var answer map[string]any
	Check(json.Unmarshal([]byte(h.Direct(NewRequest("POST", h.kit.URL()+authority.TokenPath, strings.NewReader(form), headers...)).Text), &answer))
	if lease, ok := answer["access_token"].(string); ok {
		return lease, ""
	}
	return "", fmt.Sprint(answer["error"], ": ", answer["error_description"])
}

// Lease returns one for the shop.
func (h Holder) Lease() string {
	h.t.Helper()
	lease, refusal := h.Exchange(h.Credential(), "shop")
	if refusal != "" {
		h.t.Fatal(refusal)
	}
	return lease
}

// Direct sends a request past the sidecar.
func (a *Agent) Direct(req *http.Request) Reply {
	req.Close = true
	return a.read(http.DefaultTransport.RoundTrip(req))
}
