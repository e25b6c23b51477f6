package fake

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"html"
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/behalf-iam/behalf/internal/dev/must"
)

// What the fake clouds trust.
const (
	Issuer         = "https://id.example.test/behalf"
	Role           = "arn:aws:iam::123456789012:role/agents"
	Provider       = "projects/123456789/locations/global/workloadIdentityPools/behalf/providers/behalf"
	ServiceAccount = "agents@acme.iam.gserviceaccount.com"
	Tenant         = "11111111-2222-3333-4444-555555555555"
	AzureClient    = "66666666-7777-8888-9999-000000000000"
)

// Clouds are the token exchanges of AWS, Google and Entra, at /sts, /google and /entra.
type Clouds struct {
	service
	// Keys returns what is published at Issuer.
	Keys func() jose.JSONWebKeySet
	// Subjects are those that the trust configuration names.
	Subjects []string
	// Failures are the codes with which the next exchanges fail.
	Failures []string
	// Sessions are AWS's, by their access key.
	Sessions map[string]*Session
	// Tokens has what each of Google's and Entra's is good for.
	Tokens map[string]string
}

// A Session is what AssumeRoleWithWebIdentity made.
type Session struct {
	Secret, Token, Name, SourceIdentity string
	Tags                                map[string][]string
	Policy                              struct {
		Version   string
		Statement []struct {
			Effect           string
			Action, Resource []string
			Condition        any
		}
	}
}

// NewClouds starts them, trusting the leases for the named tools.
func NewClouds(t testing.TB, keys func() jose.JSONWebKeySet, tools ...string) *Clouds {
	c := &Clouds{Keys: keys, Sessions: map[string]*Session{}, Tokens: map[string]string{}}
	for _, tool := range tools {
		c.Subjects = append(c.Subjects, "tool:"+tool)
	}
	c.start(t)
	c.route("POST /sts", c.assumeRole)
	c.route("POST /google", c.federate)
	c.route("POST /v1/projects/-/serviceAccounts/{call}", c.impersonate)
	c.route("POST /entra", c.entra)
	return c
}

// Secrets returns every credential that has been issued.
func (c *Clouds) Secrets() (secrets []string) {
	c.With(func() {
		secrets = slices.Collect(maps.Keys(c.Tokens))
		for _, s := range c.Sessions {
			secrets = append(secrets, s.Secret, s.Token)
		}
	})
	return secrets
}

func (c *Clouds) nextFailure() (code string) {
	if len(c.Failures) > 0 {
		code, c.Failures = c.Failures[0], c.Failures[1:]
	}
	return code
}

func awsError(status int, code, message string) refusal {
	return refusal{status, "<ErrorResponse><Error><Type>Sender</Type><Code>" + code + "</Code><Message>" + html.EscapeString(message) + "</Message></Error></ErrorResponse>"}
}

func (c *Clouds) assumeRole(_ http.ResponseWriter, r *http.Request) any {
	failure, token, policy := c.nextFailure(), r.PostFormValue("WebIdentityToken"), r.PostFormValue("Policy")
	require(failure == "", awsError(http.StatusBadRequest, failure, "could not use "+token))
	name := regexp.MustCompile(`^[\w+=,.@-]{2,64}$`).MatchString
	seconds, _ := strconv.Atoi(r.PostFormValue("DurationSeconds"))
	require(r.PostFormValue("Action") == "AssumeRoleWithWebIdentity" && r.PostFormValue("Version") == "2011-06-15" && !r.PostForm.Has("ProviderId") &&
		name(r.PostFormValue("RoleSessionName")) && 900 <= seconds && seconds <= 3600 && len(token) <= 20000 &&
		len(policy) <= 2048 && regexp.MustCompile(`^[\t\r\n\x{20}-\x{ff}]*$`).MatchString(policy), awsError(http.StatusBadRequest, "ValidationError", "a parameter is out of its bounds"))
	claims := Verify(token, c.Keys(), jose.RS256, jose.ES256)
	require(claims["iss"] == Issuer && claims["aud"] == "sts.amazonaws.com" && claims["azp"] == nil && len(claims.Text("sub")) >= 6 && len(claims.Text("sub")) <= 255,
		awsError(http.StatusBadRequest, "InvalidIdentityToken", "the token could not be verified"))
	require(claims.valid(), awsError(http.StatusBadRequest, "ExpiredTokenException", "the token is expired"))
	require(r.PostFormValue("RoleArn") == Role && slices.Contains(c.Subjects, claims.Text("sub")), awsError(http.StatusForbidden, "AccessDenied", "Not authorized to perform sts:AssumeRoleWithWebIdentity"))

	s := &Session{Secret: "secret/" + rand.Text(), Token: "session+" + rand.Text() + "==", Name: r.PostFormValue("RoleSessionName"), SourceIdentity: claims.Text("https://aws.amazon.com/source_identity")}
	var tags struct {
		Principal map[string][]string `json:"principal_tags"`
	}
	require(json.Unmarshal(must.Get(json.Marshal(claims["https://aws.amazon.com/tags"])), &tags) == nil && len(tags.Principal) <= 50 && name(s.SourceIdentity),
		awsError(http.StatusBadRequest, "InvalidIdentityToken", "malformed tags or source identity"))
	size := len(policy)
	for key, values := range tags.Principal {
		require(len(key) <= 128 && len(values) == 1 && len(values[0]) <= 256, awsError(http.StatusBadRequest, "InvalidIdentityToken", "malformed tag"))
		size += len(key) + len(values[0])
	}
	require(size <= 4096, awsError(http.StatusBadRequest, "PackedPolicyTooLarge", "the session token would be too large"))
	decoder := json.NewDecoder(strings.NewReader(policy))
	decoder.DisallowUnknownFields()
	require(decoder.Decode(&s.Policy) == nil && s.Policy.Version == "2012-10-17" && len(s.Policy.Statement) > 0, awsError(http.StatusBadRequest, "MalformedPolicyDocument", "syntax errors in policy"))
	id := "ASIA" + rand.Text()[:16]
	s.Tags, c.Sessions[id] = tags.Principal, s
	return fmt.Sprintf(`<AssumeRoleWithWebIdentityResponse xmlns="https://sts.amazonaws.com/doc/2011-06-15/"><AssumeRoleWithWebIdentityResult><Credentials>
<AccessKeyId>%s</AccessKeyId><SecretAccessKey>%s</SecretAccessKey><SessionToken>%s</SessionToken><Expiration>%s</Expiration>
</Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`, id, s.Secret, s.Token, time.Now().Add(time.Duration(seconds)*time.Second).Format(time.RFC3339))
}

// Allows reports whether the session's policy lets an action be taken on an ARN.
func (s *Session) Allows(action, arn string) bool {
	matches := func(value string) func(string) bool {
		return func(pattern string) bool {
			pattern = strings.NewReplacer(`\$\{\?\}`, `\?`, `\$\{\$\}`, `\$`, `\*`, ".*", `\?`, ".").Replace(regexp.QuoteMeta(pattern))
			return regexp.MustCompile("(?s)^" + pattern + "$").MatchString(value)
		}
	}
	for _, st := range s.Policy.Statement {
		if st.Effect == "Allow" && st.Condition == nil && slices.ContainsFunc(st.Action, matches(action)) && slices.ContainsFunc(st.Resource, matches(arn)) {
			return true
		}
	}
	return false
}

func (c *Clouds) newToken(prefix, use string) string {
	token := prefix + rand.Text()
	c.Tokens[token] = use
	return token
}

func (c *Clouds) federate(_ http.ResponseWriter, r *http.Request) any {
	require(r.Header.Get("Authorization") == "" && r.PostFormValue("grant_type") == grantType+"token-exchange" && r.PostFormValue("scope") != "" && !r.PostForm.Has("client_id") &&
		r.PostFormValue("requested_token_type") == tokenType+"access_token" && r.PostFormValue("subject_token_type") == tokenType+"jwt", oauthError("invalid_request", ""))
	require(r.PostFormValue("audience") == "//iam.googleapis.com/"+Provider, oauthError("invalid_target", "The provider does not exist."))
	claims := Verify(r.PostFormValue("subject_token"), c.Keys(), jose.RS256, jose.ES256)
	require(claims.valid() && claims.seconds("exp") < 3600 && claims["iss"] == Issuer && strings.TrimPrefix(claims.Text("aud"), "https:") == r.PostFormValue("audience") &&
		len(claims.Text("sub")) <= 127, oauthError("invalid_grant", "Unable to verify the ID token."))
	require(slices.Contains(c.Subjects, claims.Text("sub")), oauthError("unauthorized_client", "The given credential is rejected by the attribute condition."))
	return object{"access_token": c.newToken("ya29.d.", "federated"), "issued_token_type": tokenType + "access_token", "token_type": "Bearer", "expires_in": claims.seconds("exp")}
}

func (c *Clouds) impersonate(_ http.ResponseWriter, r *http.Request) any {
	var asked struct {
		Scope    []string
		Lifetime string
	}
	denied := refusal{http.StatusForbidden, object{"error": object{"code": 403, "message": "Permission denied on resource", "status": "PERMISSION_DENIED"}}}
	require(c.Tokens[strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")] == "federated" && r.PathValue("call") == ServiceAccount+":generateAccessToken", denied)
	require(json.NewDecoder(r.Body).Decode(&asked) == nil && len(asked.Scope) > 0 && regexp.MustCompile(`^\d+s$`).MatchString(asked.Lifetime) &&
		must.Get(time.ParseDuration(asked.Lifetime)) <= time.Hour, denied)
	return object{"accessToken": c.newToken("ya29.c.", "google"), "expireTime": time.Now().Add(must.Get(time.ParseDuration(asked.Lifetime))).Format(time.RFC3339)}
}

func (c *Clouds) entra(_ http.ResponseWriter, r *http.Request) any {
	require(c.nextFailure() == "", oauthError("invalid_request", "AADSTS70021: No matching federated identity record found for presented assertion."))
	require(r.PostFormValue("grant_type") == "client_credentials" && r.PostFormValue("client_id") == AzureClient &&
		r.PostFormValue("client_assertion_type") == "urn:ietf:params:oauth:client-assertion-type:jwt-bearer", oauthError("unauthorized_client", "AADSTS700016: Application was not found."))
	require(r.PostFormValue("scope") == "https://storage.azure.com/.default", oauthError("invalid_scope", "AADSTS70011: The scope is not valid."))
	claims := Verify(r.PostFormValue("client_assertion"), c.Keys(), jose.RS256)
	require(claims.valid() && claims["iss"] == Issuer && claims["aud"] == "api://AzureADTokenExchange", oauthError("invalid_client", "AADSTS700027: Client assertion failed validation."))
	require(slices.Contains(c.Subjects, claims.Text("sub")), oauthError("invalid_client", "AADSTS700213: No matching federated identity record found for presented assertion subject."))
	return object{"access_token": c.newToken("entra.", "azure"), "token_type": "Bearer", "expires_in": 3599}
}

// Guard starts a server that lets only requests with a token for "google" or "azure" reach next, and returns its URL.
func (c *Clouds) Guard(t testing.TB, cloud string, next http.HandlerFunc) string {
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var use string
		if c.With(func() { use = c.Tokens[strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")] }); use != cloud {
			http.Error(w, "invalid credentials", http.StatusUnauthorized)
			return
		}
		w.Header().Set(map[string]string{"google": "X-Guploader-Uploadid", "azure": "X-Ms-Request-Id"}[cloud], cloud+"-request-"+rand.Text())
		next(w, r)
	}))
	t.Cleanup(s.Close)
	return s.URL
}
