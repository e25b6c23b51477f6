package fake

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/behalf-iam/behalf/internal/dev/must"
)

func apiError(status int, code, summary string) refusal {
	return refusal{status, object{"errorCode": code, "errorSummary": summary}}
}

func (o *Okta) api(pattern, scope string, handle func(http.ResponseWriter, *http.Request, *User) any) {
	o.route(pattern, func(w http.ResponseWriter, r *http.Request) any {
		refused := apiError(http.StatusUnauthorized, "E0000011", "Invalid token provided")
		token, bound := strings.CutPrefix(r.Header.Get("Authorization"), "DPoP ")
		thumbprint, proof := o.proof(r, refused)
		require(bound && o.Issued[token]["jkt"] == thumbprint && proof["ath"] == digest(token), refused)
		require(slices.Contains(strings.Fields(o.Issued[token].Text("scope")), scope), apiError(http.StatusForbidden, "E0000006", "You do not have permission"))
		u := o.Users[r.PathValue("user")]
		require(u != nil || r.PathValue("user") == "", apiError(http.StatusNotFound, "E0000007", "Not found"))
		return handle(w, r, u)
	})
}

func (o *Okta) addAPI() {
	o.api("GET /api/v1/users/{user}/risk", "okta.userRisk.read", func(w http.ResponseWriter, _ *http.Request, u *User) any {
		if o.RiskCalls--; o.RiskCalls < 0 {
			o.OverLimit++
		}
		w.Header().Set("X-Rate-Limit-Limit", "600")
		w.Header().Set("X-Rate-Limit-Remaining", strconv.Itoa(max(o.RiskCalls, 0)))
		w.Header().Set("X-Rate-Limit-Reset", fmt.Sprint(o.Reset.Unix()))
		require(o.RiskCalls >= 0, apiError(http.StatusTooManyRequests, "E0000047", "API call exceeded rate limit due to too many requests."))
		return object{"riskLevel": u.Risk}
	})
	o.api("GET /api/v1/users/{user}/factors", "okta.users.read", func(http.ResponseWriter, *http.Request, *User) any {
		return []object{{"id": "sms1", "factorType": "sms", "status": "ACTIVE"}, {"id": "opf1", "factorType": "push", "status": "ACTIVE"}}
	})
	o.api("POST /api/v1/users/{user}/factors/opf1/verify", "okta.users.manage", func(_ http.ResponseWriter, r *http.Request, u *User) any {
		require(r.ContentLength == 0, apiError(http.StatusBadRequest, "E0000003", "The request body was not well-formed."))
		return object{"factorResult": "WAITING", "_links": object{"poll": object{"href": o.URL + "/api/v1/users/" + u.ID + "/factors/opf1/transactions/v2mst.1"}}}
	})
	o.api("GET /api/v1/users/{user}/factors/opf1/transactions/v2mst.1", "okta.users.read", func(_ http.ResponseWriter, _ *http.Request, u *User) any {
		return object{"factorResult": u.Device}
	})
	o.api("POST /api/v1/ssf/stream", "ssf.manage", func(_ http.ResponseWriter, r *http.Request, _ *User) any {
		var asked struct {
			Events   []string `json:"events_requested"`
			Format   string
			Delivery struct {
				Method string
				URL    string `json:"endpoint_url"`
			}
		}
		require(json.NewDecoder(r.Body).Decode(&asked) == nil && asked.Delivery.Method == "urn:ietf:rfc:8935" && asked.Format == "iss_sub" &&
			slices.Contains(asked.Events, caep+"session-revoked"), apiError(http.StatusBadRequest, "E0000001", "Api validation failed"))
		require(o.stream == "", apiError(http.StatusConflict, "E0000001", "A stream already exists for this client"))
		o.stream = asked.Delivery.URL
		panic(refusal{http.StatusCreated, object{"stream_id": "esc1", "iss": o.URL, "aud": o.stream}})
	})
	o.api("POST /api/v1/ssf/stream/verification", "ssf.manage", func(w http.ResponseWriter, _ *http.Request, _ *User) any {
		w.WriteHeader(http.StatusNoContent)
		return nil
	})
}

// Event returns a security event token about a user, as Okta writes one.
func (o *Okta) Event(audience, kind string, u *User) string {
	return o.Token("secevent+jwt", object{"aud": audience, "exp": nil, "events": object{caep + kind: object{
		"subject": object{"format": "iss_sub", "iss": o.URL, "sub": u.ID}, "event_timestamp": time.Now().UnixMilli()}}})
}

// Post sends a body, with a bearer token unless that is empty, and returns the status.
func Post(url, contentType, body, bearer string) int {
	req := must.Get(http.NewRequest(http.MethodPost, url, strings.NewReader(body)))
	if req.Header.Set("Content-Type", contentType); bearer != "" {
		req.Header.Set("Authorization", "Bearer "+bearer)
	}
	req.Close = true
	reply := must.Get(http.DefaultClient.Do(req))
	reply.Body.Close()
	return reply.StatusCode
}

// EndSession tells the stream that a user has logged out, and returns the status of the answer.
func (o *Okta) EndSession(u *User) int {
	var stream string
	o.With(func() { stream = o.stream })
	return Post(stream, "application/secevent+jwt", o.Event(stream, "session-revoked", u), "")
}

// A Resource is a tool with an authorization server of its own, which takes an Okta's ID-JAGs once each.
type Resource struct {
	service
	// Issued has the claims of the ID-JAG behind each token that is still good.
	Issued map[string]Claims
	// Refuse, if it is set, is its answer to every ID-JAG.
	Refuse string
}

// ResourceClient is the client that a Resource knows.
const ResourceClient = "behalf-at-the-resource"

// NewResource starts one, and connects it. Its API at /me says whose a token is, and echoes that.
func NewResource(t testing.TB, o *Okta) *Resource {
	s, spent := &Resource{Issued: map[string]Claims{}}, map[string]bool{}
	s.start(t)
	o.With(func() { o.Resources[s.URL] = ResourceClient })
	s.route("GET /.well-known/oauth-authorization-server", func(http.ResponseWriter, *http.Request) any {
		return object{"issuer": s.URL, "token_endpoint": s.URL + "/token", "revocation_endpoint": s.URL + "/revoke"}
	})
	s.route("POST /token", func(_ http.ResponseWriter, r *http.Request) any {
		client, token := assertedClient(r, o.ClientKeys(), s.URL, spent, ResourceClient), "resource-access-"+rand.Text()
		c := Verify(r.PostFormValue("assertion"), KeySet(o.URL+"/oauth2/v1/keys"), jose.RS256)
		require(s.Refuse == "", oauthError(s.Refuse, ""))
		require(r.PostFormValue("grant_type") == grantType+"jwt-bearer" && c.valid() && c["iss"] == o.URL && c["aud"] == s.URL && c["client_id"] == client &&
			!spent[c.Text("jti")], oauthError("invalid_grant", ""))
		spent[c.Text("jti")], s.Issued[token] = true, c
		return object{"access_token": token, "token_type": "Bearer", "expires_in": 3600}
	})
	s.route("POST /revoke", func(_ http.ResponseWriter, r *http.Request) any {
		assertedClient(r, o.ClientKeys(), s.URL, spent, ResourceClient)
		delete(s.Issued, r.PostFormValue("token"))
		return object{}
	})
	s.route("GET /me", func(_ http.ResponseWriter, r *http.Request) any {
		token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
		require(s.Issued[token] != nil, refusal{http.StatusUnauthorized, object{}})
		return object{"user": s.Issued[token]["sub"], "act": s.Issued[token]["act"], "token": token}
	})
	return s
}
