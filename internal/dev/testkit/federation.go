package testkit

import (
	"fmt"

	"github.com/go-jose/go-jose/v4"

	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// PublicURL is where the IdP takes a Kit's server to be.
const PublicURL = "https://behalf.example.test"

// KeySet returns the keys that the server publishes, or while it is down, those that it last did.
func (k *Kit) KeySet() jose.JSONWebKeySet {
	if address := k.Config.Home.Listening(); address != nil {
		k.published.Store(new(fake.KeySet(address.URL + api.KeySetPath)))
	}
	return *k.published.Load()
}

// Okta starts a fake one, and makes it the policy's IdP, with more settings in YAML's flow
// style. Its group Engineering has the role developer, and Security the role owner.
func (k *Kit) Okta(settings string) *fake.Okta {
	o := fake.NewOkta(k.T)
	o.With(func() { o.ClientKeys = k.KeySet })
	k.Edit(policy.PeopleFile, "", fmt.Sprintf("idp: {issuer: '%s', client_id: %s, trust_email: true, redirect: 'http://127.0.0.1:0/callback', public_url: '%s',\n"+
		"  service: {client_id: %s}, groups: {Engineering: [developer], Security: [owner]}, %s}\n", o.URL, fake.LoginClient, PublicURL, fake.ServiceClient, settings))
	return o
}

// Through has the named person sign by logging in as a user, from now on. change, if it
// is given, edits each ID token's claims.
func (k *Kit) Through(name string, o *fake.Okta, u *fake.User, change ...func(claims map[string]any)) {
	k.logins[name] = &client.Login{Sign: func(statement string) (*signoff.SignOff, error) {
		so := &signoff.SignOff{Statement: statement}
		var claims map[string]any
		o.With(func() { claims = u.LoginClaims(so.Hash()) })
		claims["auth_time"] = k.Now().Unix()
		for _, f := range change {
			f(claims)
		}
		so.IDToken = o.Token("", claims)
		return so, nil
	}}
}

// Clouds starts the fake ones, which trust the server for the named tools.
func (k *Kit) Clouds(tools ...string) *fake.Clouds {
	k.Edit(policy.ToolsFile, "tools:", "issuer: "+fake.Issuer+"\ntools:")
	return fake.NewClouds(k.T, k.KeySet, tools...)
}

// AddAWS adds the tool aws, with a class for all its actions. Requests that are sound reach backend.
func (k *Kit) AddAWS(c *fake.Clouds, backend string) {
	k.Edit(policy.ToolsFile, "", fmt.Sprintf("  aws: {kind: aws, regions: [eu-west-1], services: [s3, sts, sqs, sns, ssm, iam], upstream: '%s',\n"+
		"    credential: {role: '%s', token_url: '%s/sts'}}\n", c.AWS(k.T, backend), fake.Role, c.URL))
	k.Edit(policy.MatrixFile, "", "  cloud: {actions: ['aws:*:*'], accountable: [owner], humans_decide: What is done at AWS., autonomous: always, max_grant: 2h, max_depth: 1}\n")
}

// GoogleCredential returns a tool's credential for the fake Google, in YAML.
func GoogleCredential(c *fake.Clouds) string {
	return fmt.Sprintf("{provider: %s, service_account: %s, token_url: '%s/google', impersonation_url: '%[3]s'}", fake.Provider, fake.ServiceAccount, c.URL)
}

// AzureCredential is the same for the fake Entra.
func AzureCredential(c *fake.Clouds) string {
	return fmt.Sprintf("{tenant: %s, client_id: %s, scopes: ['https://storage.azure.com/.default'], token_url: '%s/entra'}", fake.Tenant, fake.AzureClient, c.URL)
}
