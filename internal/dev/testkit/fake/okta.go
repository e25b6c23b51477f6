package fake

import (
	"crypto"
	"crypto/rand"
	"encoding/json"
	"maps"
	"math"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/behalf-iam/behalf/internal/dev/must"
)

// The clients that a fake Okta knows. All but the first and the last authenticate with a key.
const (
	LoginClient    = "0oaLogin"
	ServiceClient  = "0oaService"
	ExchangeClient = "wlpExchange"
	AgentClient    = "wlpAgent"
	CIBAClient     = "0oaCIBA"
	CIBASecret     = "ciba-secret-0123456789"
)

const (
	grantType = "urn:ietf:params:oauth:grant-type:"
	tokenType = "urn:ietf:params:oauth:token-type:"
	caep      = "https://schemas.openid.net/secevent/caep/event-type/"
)

// A User is someone at the fake Okta.
type User struct {
	ID, Email string
	Groups    []string
	Risk      string
	// Device is how they answer there: SUCCESS, REJECTED or TIMEOUT.
	Device string
	// OneFactor says that they have no second.
	OneFactor bool
}

// An Okta is an organisation, with its org authorization server.
type Okta struct {
	service
	Keys  []jose.JSONWebKey // the last signs
	Users map[string]*User  // by ID
	// Browser is who sits at the browser.
	Browser *User
	// ClientKeys returns the keys of the clients that have those.
	ClientKeys func() jose.JSONWebKeySet
	// Resources has the client ID at each authorization server that an administrator has connected.
	Resources map[string]string
	// RiskCalls is what is left of that API's rate limit, and OverLimit counts the calls beyond it.
	RiskCalls, OverLimit int
	Reset                time.Time
	// Issued has each access token that is still good, with its client and scope.
	Issued map[string]Claims
	// IDJAGs counts those that were issued, and Messages has what CIBA was asked to show.
	IDJAGs   int
	Messages []string

	pending map[string]url.Values // codes, refresh tokens and CIBA's requests
	spent   map[string]bool
	stream  string
}

// NewOkta starts one with no users.
func NewOkta(t testing.TB) *Okta {
	o := &Okta{Keys: []jose.JSONWebKey{NewKey()}, Users: map[string]*User{}, Resources: map[string]string{}, RiskCalls: 1 << 20,
		Issued: map[string]Claims{}, pending: map[string]url.Values{}, spent: map[string]bool{}}
	o.start(t)
	o.route("GET /.well-known/openid-configuration", func(http.ResponseWriter, *http.Request) any {
		at := o.URL + "/oauth2/v1/"
		return object{"issuer": o.URL, "authorization_endpoint": at + "authorize", "token_endpoint": at + "token", "jwks_uri": at + "keys",
			"revocation_endpoint": at + "revoke", "backchannel_authentication_endpoint": at + "bc/authorize"}
	})
	o.route("GET /oauth2/v1/keys", func(w http.ResponseWriter, _ *http.Request) any {
		w.Header().Set("Cache-Control", "max-age=3600, must-revalidate")
		return o.publicKeys()
	})
	o.route("GET /oauth2/v1/authorize", o.authorize)
	o.route("POST /oauth2/v1/token", o.token)
	o.route("POST /oauth2/v1/revoke", func(_ http.ResponseWriter, r *http.Request) any {
		if token := r.PostFormValue("token"); o.client(r) == o.Issued[token].Text("cid") {
			delete(o.Issued, token)
		}
		return object{}
	})
	o.route("POST /oauth2/v1/bc/authorize", o.startCIBA)
	o.addAPI()
	return o
}

// Add adds a user, who also takes the browser.
func (o *Okta) Add(email string, groups ...string) *User {
	u := &User{ID: "00u" + rand.Text()[:17], Email: email, Groups: groups, Risk: "LOW", Device: "SUCCESS"}
	o.With(func() { o.Users[u.ID], o.Browser = u, u })
	return u
}

func (o *Okta) publicKeys() (set jose.JSONWebKeySet) {
	for _, key := range o.Keys {
		set.Keys = append(set.Keys, key.Public())
	}
	return set
}

// Token signs claims of a type, after adding the issuer, an ID, and a life of five minutes. A nil claim is left out.
func (o *Okta) Token(typ string, claims map[string]any) (token string) {
	o.With(func() { token = o.sign(typ, claims) })
	return token
}

func (o *Okta) sign(typ string, claims map[string]any) string {
	all := object{"iss": o.URL, "jti": rand.Text(), "iat": time.Now().Unix(), "exp": time.Now().Unix() + 300}
	maps.Copy(all, claims)
	maps.DeleteFunc(all, func(_ string, v any) bool { return v == nil })
	return Sign(o.Keys[len(o.Keys)-1], typ, all)
}

// LoginClaims returns those of the ID token for a login that has just happened.
func (u *User) LoginClaims(nonce string) map[string]any {
	claims := object{"sub": u.ID, "aud": LoginClient, "nonce": nonce, "auth_time": time.Now().Unix(), "exp": time.Now().Unix() + 3600,
		"email": u.Email, "groups": slices.Clone(u.Groups), "acr": "urn:okta:loa:2fa:any", "amr": []string{"mfa", "pwd", "okta_verify"}}
	if u.OneFactor {
		claims["acr"], claims["amr"] = "urn:okta:loa:1fa:pwd", []string{"pwd"}
	}
	return claims
}

func (o *Okta) authorize(w http.ResponseWriter, r *http.Request) any {
	q := r.URL.Query()
	require(q.Get("client_id") == LoginClient && regexp.MustCompile(`^http://(127\.0\.0\.1:|localhost:\d+/console/callback$)`).MatchString(q.Get("redirect_uri")), oauthError("invalid_request", "unknown client or redirect"))
	require(q.Get("response_type") == "code" && q.Get("code_challenge_method") == "S256" && q.Get("state") != "" && q.Get("max_age") == "0" &&
		slices.Contains(strings.Fields(q.Get("scope")), "openid"), oauthError("invalid_request", "not a fresh login by code with PKCE"))
	back := url.Values{"state": {q.Get("state")}, "error": {"unmet_authentication_requirements"}}
	if !o.Browser.OneFactor || q.Get("acr_values") == "" {
		back = url.Values{"state": {q.Get("state")}, "code": {rand.Text()}}
		q.Set("user", o.Browser.ID)
		o.pending[back.Get("code")] = q
	}
	http.Redirect(w, r, q.Get("redirect_uri")+"?"+back.Encode(), http.StatusFound)
	return nil
}

// client returns the ID of the one that has authenticated.
func (o *Okta) client(r *http.Request) string {
	refused := oauthError("invalid_client", "Client authentication failed.")
	if id, secret, ok := r.BasicAuth(); ok {
		require(id == CIBAClient && secret == CIBASecret, refused)
		return id
	}
	if r.PostFormValue("client_assertion") == "" {
		require(r.PostFormValue("client_id") == LoginClient, refused)
		return LoginClient
	}
	return assertedClient(r, o.ClientKeys(), o.URL, o.spent, ServiceClient, ExchangeClient, AgentClient)
}

func assertedClient(r *http.Request, keys jose.JSONWebKeySet, base string, spent map[string]bool, known ...string) string {
	c := Verify(r.PostFormValue("client_assertion"), keys, jose.RS256, jose.ES256)
	require(r.PostFormValue("client_assertion_type") == "urn:ietf:params:oauth:client-assertion-type:jwt-bearer" && c.valid() && c.seconds("exp") <= 3600 &&
		slices.Contains(known, c.Text("sub")) && c["iss"] == c["sub"] && c["aud"] == base+r.URL.Path && !spent[c.Text("jti")], oauthError("invalid_client", "The client_assertion is invalid."))
	spent[c.Text("jti")] = true
	return c.Text("sub")
}

func (o *Okta) issue(client, scope, thumbprint string) object {
	token, kind := "okta-access-"+rand.Text(), "Bearer"
	if o.Issued[token] = (Claims{"cid": client, "scope": scope, "jkt": thumbprint}); thumbprint != "" {
		kind = "DPoP"
	}
	return object{"access_token": token, "token_type": kind, "expires_in": 3600, "scope": scope}
}

func (o *Okta) token(w http.ResponseWriter, r *http.Request) any {
	switch client, form := o.client(r), r.PostForm; client + " " + form.Get("grant_type") {
	case LoginClient + " authorization_code":
		asked := o.pending[form.Get("code")]
		delete(o.pending, form.Get("code"))
		require(asked.Get("redirect_uri") == form.Get("redirect_uri") && asked.Get("code_challenge") == digest(form.Get("code_verifier")), oauthError("invalid_grant", "PKCE verification failed."))
		reply, claims, scopes := o.issue(client, asked.Get("scope"), ""), o.Users[asked.Get("user")].LoginClaims(asked.Get("nonce")), strings.Fields(asked.Get("scope"))
		maps.DeleteFunc(claims, func(name string, _ any) bool {
			return (name == "email" || name == "groups") && !slices.Contains(scopes, name)
		})
		if reply["id_token"] = o.sign("", claims); slices.Contains(scopes, "offline_access") {
			reply["refresh_token"] = o.refreshToken(o.Users[asked.Get("user")])
		}
		return reply
	case ServiceClient + " client_credentials":
		thumbprint, proof := o.proof(r, oauthError("invalid_dpop_proof", "The DPoP proof JWT header is missing."))
		w.Header().Set("Dpop-Nonce", "the-nonce")
		require(proof["nonce"] == "the-nonce", oauthError("use_dpop_nonce", "Authorization server requires nonce in DPoP proof."))
		return o.issue(client, form.Get("scope"), thumbprint)
	case AgentClient + " client_credentials":
		return o.issue(client, form.Get("scope"), "")
	case ExchangeClient + " " + grantType + "token-exchange", AgentClient + " " + grantType + "token-exchange":
		return o.exchange(client, form)
	case CIBAClient + " urn:openid:params:grant-type:ciba":
		u := o.Users[o.pending[form.Get("auth_req_id")].Get("user")]
		require(u != nil && u.Device != "TIMEOUT", oauthError("expired_token", ""))
		require(u.Device == "SUCCESS", oauthError("access_denied", ""))
		reply := o.issue(client, "openid", "")
		reply["id_token"] = o.sign("", object{"sub": u.ID, "aud": client})
		return reply
	}
	panic(oauthError("unauthorized_client", "The client is not authorized to use the provided grant type."))
}

func (o *Okta) refreshToken(u *User) string {
	token := "okta-refresh-" + rand.Text()
	o.pending[token] = url.Values{"user": {u.ID}}
	return token
}

// RefreshToken issues one.
func (o *Okta) RefreshToken(u *User) (token string) {
	o.With(func() { token = o.refreshToken(u) })
	return token
}

func (o *Okta) exchange(client string, form url.Values) any {
	require(form.Get("requested_token_type") == tokenType+"id-jag" && len(form["audience"]) == 1, oauthError("invalid_request", "One audience is required."))
	require(o.Resources[form.Get("audience")] != "", oauthError("invalid_target", "The audience is not connected."))
	require(!regexp.MustCompile(`\b(openid|profile|email)\b`).MatchString(form.Get("scope")), oauthError("invalid_scope", "That scope is not allowed."))
	subject := ""
	switch token := form.Get("subject_token"); form.Get("subject_token_type") {
	case tokenType + "refresh_token":
		subject = o.pending[token].Get("user")
	case tokenType + "id_token":
		if c := Verify(token, o.publicKeys(), jose.RS256); c.valid() && c["aud"] == LoginClient {
			subject = c.Text("sub")
		}
	}
	require(subject != "", oauthError("invalid_grant", "The subject token "+form.Get("subject_token")+" is invalid."))
	o.IDJAGs++
	return object{"issued_token_type": tokenType + "id-jag", "token_type": "N_A", "expires_in": 300, "access_token": o.sign("oauth-id-jag+jwt", object{
		"sub": subject, "aud": form.Get("audience"), "client_id": o.Resources[form.Get("audience")], "scope": form.Get("scope"), "resource": form.Get("resource"),
		"act": object{"sub": client, "sub_profile": "ai_agent"}})}
}

func (o *Okta) startCIBA(_ http.ResponseWriter, r *http.Request) any {
	expiry, _ := strconv.Atoi(r.PostFormValue("request_expiry"))
	require(o.client(r) == CIBAClient && r.PostFormValue("scope") == "openid" && 1 <= expiry && expiry <= 300, oauthError("invalid_request", ""))
	for _, u := range o.Users {
		if id := rand.Text(); u.Email == r.PostFormValue("login_hint") {
			o.pending[id], o.Messages = url.Values{"user": {u.ID}}, append(o.Messages, r.PostFormValue("binding_message"))
			return object{"auth_req_id": id, "expires_in": 300, "interval": 1} // Okta's is 5
		}
	}
	panic(oauthError("unknown_user_id", ""))
}

// proof checks a DPoP proof, and returns its key's thumbprint and its claims.
func (o *Okta) proof(r *http.Request, refused refusal) (thumbprint string, c Claims) {
	signed, err := jose.ParseSignedCompact(r.Header.Get("Dpop"), []jose.SignatureAlgorithm{jose.RS256, jose.ES256})
	require(err == nil && signed.Signatures[0].Header.JSONWebKey != nil && signed.Signatures[0].Header.ExtraHeaders["typ"] == "dpop+jwt", refused)
	key := signed.Signatures[0].Header.JSONWebKey
	payload, err := signed.Verify(key)
	require(err == nil && json.Unmarshal(payload, &c) == nil && c["htm"] == r.Method && c["htu"] == o.URL+r.URL.Path && math.Abs(c.seconds("iat")) < 60 && !o.spent[c.Text("jti")], refused)
	o.spent[c.Text("jti")] = true
	return string(must.Get(key.Thumbprint(crypto.SHA256))), c
}
