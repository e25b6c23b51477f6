// Package cloud exchanges a lease for a cloud's own short-lived credential, and says
// what a cloud must be told to allow that.
package cloud

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"golang.org/x/net/http/httpguts"

	"github.com/behalf-iam/behalf/internal/base/oauth"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	iam "github.com/behalf-iam/behalf/internal/wire/aws"
)

// A Mint records and signs a new lease, after letting adapt add to it, unless that is nil.
type Mint func(adapt func(*api.Lease)) (string, *api.Lease, error)

// AWSLife is the shortest that STS allows.
const AWSLife = 900 * time.Second

// AssumeRole returns keys that can do no more than the lease's scopes say.
func AssumeRole(ctx context.Context, sts *oauth.Service, c *policy.Credential, mint Mint) (keys aws.Credentials, err error) {
	err = oauth.Retry(ctx, func() error {
		token, lease, err := mint(forAWS)
		if err != nil {
			return err
		}
		session, refusal := iam.SessionPolicy(lease.Scopes)
		if refusal != nil {
			return refusal
		}
		name := lease.Grant + "-" + lease.Act.Subject
		body, _, err := sts.Send(ctx, oauth.Call{URL: c.TokenURL.String(), Refusal: stsRefusal, Header: http.Header{"Accept": {"text/xml"}}, Form: url.Values{
			"Action": {"AssumeRoleWithWebIdentity"}, "Version": {"2011-06-15"}, "RoleArn": {c.Role}, "RoleSessionName": {name[:min(len(name), 64)]},
			"WebIdentityToken": {token}, "DurationSeconds": {fmt.Sprint(AWSLife.Seconds())}, "Policy": {session}}})
		if err != nil {
			return err
		}
		var reply struct {
			ID     string `xml:"AssumeRoleWithWebIdentityResult>Credentials>AccessKeyId"`
			Secret string `xml:"AssumeRoleWithWebIdentityResult>Credentials>SecretAccessKey"`
			Token  string `xml:"AssumeRoleWithWebIdentityResult>Credentials>SessionToken"`
		}
		if xml.Unmarshal(body, &reply) != nil || reply.ID == "" || reply.Secret == "" || reply.Token == "" || !httpguts.ValidHeaderFieldValue(reply.ID+reply.Token) {
			return errors.New("its reply holds no keys")
		}
		keys = aws.Credentials{AccessKeyID: reply.ID, SecretAccessKey: reply.Secret, SessionToken: reply.Token}
		return nil
	}, "IDPCommunicationError", "InvalidIdentityToken", "ExpiredTokenException", "Throttling")
	return keys, err
}

// forAWS puts the person and the hashes where CloudTrail and IAM's conditions see them.
func forAWS(l *api.Lease) {
	tags := map[string][]string{}
	for name, value := range map[string]string{"agent": l.Act.Subject, "grant": l.Grant, "assurance": l.Assurance, "policy": l.Policy, "matrix": l.Matrix, "catalog": l.Catalog} {
		tags["behalf-"+name] = []string{value}
	}
	identity := l.Person
	if len(identity) < 2 { // STS wants two characters, and no name has a plus
		identity += "+"
	}
	l.More = map[string]any{"https://aws.amazon.com/source_identity": identity, "https://aws.amazon.com/tags": map[string]any{"principal_tags": tags}}
}

func stsRefusal(body []byte) (code, description string) {
	var reply struct {
		Code    string `xml:"Error>Code"`
		Message string `xml:"Error>Message"`
	}
	_ = xml.Unmarshal(body, &reply) // the status says enough
	return reply.Code, reply.Message
}

const (
	googleScope = "https://www.googleapis.com/auth/cloud-platform"
	// googleLife is the shortest that Google's own libraries ask for.
	googleLife = 600
)

// Google returns a token by workload identity federation, and then by impersonation if c names a service account.
func Google(ctx context.Context, sts, accounts *oauth.Service, c *policy.Credential, mint Mint) (t *oauth.Token, err error) {
	scopes := c.Scopes
	if len(scopes) == 0 {
		scopes = []string{googleScope}
	}
	err = oauth.Retry(ctx, func() error {
		token, _, err := mint(nil)
		if err != nil {
			return err
		}
		scope := googleScope // which impersonation needs
		if c.ServiceAccount == "" {
			scope = strings.Join(scopes, " ")
		}
		t, err = sts.Token(ctx, oauth.Client{}, oauth.Call{URL: c.TokenURL.String(), Form: url.Values{"grant_type": {oauth.TokenExchange}, "audience": {"//iam.googleapis.com/" + c.Provider},
			"requested_token_type": {oauth.TokenType + "access_token"}, "subject_token": {token}, "subject_token_type": {oauth.TokenType + "jwt"}, "scope": {scope}}})
		return err
	})
	if err != nil || c.ServiceAccount == "" {
		return t, err
	}
	var reply struct {
		Token string `json:"accessToken"`
	}
	err = oauth.Retry(ctx, func() error {
		return accounts.Do(ctx, oauth.Call{URL: c.ImpersonationURL.JoinPath("v1/projects/-/serviceAccounts", c.ServiceAccount+":generateAccessToken").String(),
			Header: http.Header{"Authorization": {"Bearer " + t.Access}}, JSON: map[string]any{"scope": scopes, "lifetime": fmt.Sprint(googleLife, "s")}}, &reply)
	})
	if err == nil && (reply.Token == "" || !httpguts.ValidHeaderFieldValue(reply.Token)) {
		err = errors.New("its reply holds no usable token")
	}
	if err != nil {
		return nil, fmt.Errorf("impersonating %s: %w", c.ServiceAccount, err)
	}
	return &oauth.Token{Access: reply.Token, Seconds: googleLife}, nil
}

// Azure returns a token of Entra's, for which a lease stands in as the client's assertion.
func Azure(ctx context.Context, entra *oauth.Service, c *policy.Credential, mint Mint) (t *oauth.Token, err error) {
	err = oauth.Retry(ctx, func() error {
		token, _, err := mint(nil)
		if err != nil {
			return err
		}
		t, err = entra.Token(ctx, oauth.Client{ID: c.ClientID}, oauth.Call{URL: c.TokenURL.String(), Form: url.Values{"grant_type": {"client_credentials"},
			"scope": c.Scopes, "client_assertion_type": {oauth.AssertionType}, "client_assertion": {token}}})
		// A new federated credential is unknown to some of Entra's servers for minutes.
		if refusal, ok := errors.AsType[*oauth.Error](err); ok && strings.HasPrefix(refusal.Description, "AADSTS70021:") {
			refusal.Code = "no_matching_credential"
		}
		return err
	}, "no_matching_credential")
	return t, err
}

// RequestID returns the name by which a cloud's own logs know a request, or "".
func RequestID(request *http.Request, reply http.Header) string {
	id := cmp.Or(reply.Get("X-Amz-Request-Id"), reply.Get("X-Amzn-Requestid"), reply.Get("X-Ms-Request-Id"), reply.Get("X-Goog-Request-Id"), reply.Get("X-Request-Id"))
	// That of a resumable upload is also the key to it.
	if id == "" && reply["Location"] == nil && reply["X-Goog-Upload-Url"] == nil && !strings.Contains(request.URL.RawQuery, "upload_id") {
		id = reply.Get("X-Guploader-Uploadid")
	}
	return id
}
