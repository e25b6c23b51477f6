package server_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func lastLease(k *Kit, keys jose.JSONWebKeySet) fake.Claims {
	return fake.Verify(strings.TrimPrefix(k.Upstream.Last().Header.Get("Authorization"), "Bearer "), keys, jose.RS256)
}

func TestALeaseNamesItsChainAndItsRules(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Clouds()
	k.Edit(policy.ToolsFile, "{secret: shop-token}", "{form: jwt, audience: 'https://shop.test'}")
	k.Upstream.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get("Authorization")) })
	published := k.KeySet()
	helper := k.Run("bot", "shop:read", "blog:read").Sub("helper", "shop:read /echo", "blog:read")
	for range 3 {
		if got := helper.Get("/echo").WantOK().Text; !strings.HasSuffix(got, "********") {
			t.Errorf("the agent got %s", got)
		}
	}
	l, issued, rules := lastLease(k, published), k.Entries(entry.LeaseIssued), k.As("alice").Server.Policy
	got := fmt.Sprint(l["iss"], l["sub"], l["aud"], l["depth"], l["scopes"], l["assurance"], l["matrix"], l["catalog"], l["policy"], l["act"], l["attestation"], l["jti"])
	want := fmt.Sprint(fake.Issuer, "alice", "https://shop.test", 1, []string{"shop:read /echo"}, "software", rules.Matrix, rules.Catalog, rules.Hash, map[string]any{
		"sub": "helper", "identifier": helper.Admission().Identifier, "act": map[string]any{"sub": "bot", "identifier": k.Identity("bot").Identifier()},
	}, k.Entries(entry.RunAdmitted)[1].Evidence, issued[0].Lease)
	if life := l["exp"].(float64) - l["iat"].(float64); got != want || len(issued) != 1 || life > 70 || l["entry"] != float64(issued[0].Index) {
		t.Errorf("got  %s\nwant %s\nfor %v s, in %d entries", got, want, life, len(issued))
	}

	// What was published before a rotation verifies what is signed after it, and the other way round.
	before := k.Upstream.Last().Header.Get("Authorization")[len("Bearer "):]
	Check(admin.RotateKey(k.Config.Home, KeyServices(), admin.OIDCKey, "", k.Now()))
	k.Edit(policy.MatrixFile, "", "# another version\n")
	helper.Get("/echo").WantOK()
	if issued = k.Entries(entry.LeaseIssued); lastLease(k, published)["matrix"] != k.As("alice").Server.Policy.Matrix || issued[1].KeyID == issued[0].KeyID ||
		fake.Verify(before, k.KeySet(), jose.RS256) == nil {
		t.Errorf("after a rotation the leases are %+v", issued)
	}
	if k.Advance(time.Hour); fake.Verify(before, k.KeySet(), jose.RS256) != nil {
		t.Error("the old key is still published")
	}
}

const s3 = "https://s3.eu-west-1.amazonaws.com"

func TestAWSSessionsBelongToAGrant(t *testing.T) {
	t.Parallel()
	k := New(t)
	c := k.Clouds("aws")
	k.AddAWS(c, k.Upstream.URL)
	k.Upstream.HandleFunc("/logs/echo", func(w http.ResponseWriter, r *http.Request) {
		http.Error(w, fmt.Sprintf("%s% [1]x", r.Header.Get("X-Amz-Security-Token")), 400)
	})
	c.With(func() { c.Failures = []string{"IDPCommunicationError", "InvalidIdentityToken"} })
	a := k.Run("bot", "aws:s3:GetObject logs/**", "aws:s3:ListBucket logs/2026/**")
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			a.Get(s3+"/logs/a", "Authorization: AWS4-HMAC-SHA256 Credential=X", "X-Amz-Security-Token: own", "X-Amz-Date: 20200101T000000Z").WantOK()
		})
	}
	wg.Wait()
	a.Get("https://logs.s3.eu-west-1.amazonaws.com/?list-type=2&prefix=2026%2F+x").WantOK()
	if got := a.Get(s3 + "/logs/echo").Text; strings.Trim(got, "*\n") != "" || len(c.Sessions) != 1 {
		t.Errorf("the agent got %q, from one of %d sessions", got, len(c.Sessions))
	}
	for _, s := range c.Sessions {
		rules := k.As("alice").Server.Policy
		if s.SourceIdentity != "alice" || s.Name != a.Grant+"-bot" || s.Tags["behalf-matrix"][0] != rules.Matrix || s.Tags["behalf-catalog"][0] != rules.Catalog ||
			s.Allows("s3:PutObject", "arn:aws:s3:::logs/a") || s.Allows("s3:GetObject", "arn:aws:s3:::logs2/a") {
			t.Errorf("the session is %+v", s)
		}
	}
	if id := k.Await(entry.RequestFinished).RequestID; !strings.HasPrefix(id, "aws-request-") {
		t.Errorf("the request's ID is %q", id)
	}

	a.Sub("helper", "aws:s3:GetObject logs/b/**").Get(s3 + "/logs/b/1").WantOK()
	Check(k.Do("alice", api.Revocation{Agent: "bot"}))
	Eventually(t, "both sessions are dropped", func() bool { return len(k.Entries(entry.LeaseEnded)) == 2 })

	c.With(func() { c.Failures = []string{"MalformedPolicyDocument", "unused"} })
	refused := k.Run("other", "aws:s3:GetObject").Get(s3+"/logs/a").Want(problem.UpstreamFailed, "MalformedPolicyDocument")
	if everything := refused.Text + fmt.Sprint(k.Entries()); len(c.Failures) != 1 || strings.Contains(everything, "eyJ") ||
		slices.ContainsFunc(c.Secrets(), func(s string) bool { return strings.Contains(everything, s) }) {
		t.Errorf("STS was asked again, or a token got out: %s", refused.Text)
	}
	var many []string
	for i := range 40 {
		many = append(many, fmt.Sprintf("aws:s3:GetObject logs/%d/**", i))
	}
	_, err := k.Grant("alice", "wide", "", time.Hour, many...)
	WantProblem(t, err, problem.TooLarge, "fewer scopes")
}

func TestAllThatARequestToAWSDoesIsJudged(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.AddAWS(k.Clouds("aws"), k.Upstream.URL)
	k.Edit(policy.CatalogFile, "", "  - {id: keep, kind: legal, text: Those stay., when: input.resource == \"out/keep\",\n"+
		"     examples: {denied: [{tool: aws, action: x, resource: out/keep}], allowed: [{tool: aws, action: x}]}}\n")
	k.Edit(policy.MatrixFile, "", "  copying: {actions: ['aws:s3:GetObjectVersion'], accountable: [owner], humans_decide: Old versions., autonomous: never, max_grant: 2h}\n")
	a := k.Run("bot", "aws:s3:GetObject* logs/**", "aws:s3:PutObject out/**", "aws:s3:DeleteObject out/**", "aws:sts:*", "aws:iam:*", "aws:sqs:SendMessage")
	copyFrom := func(source string) Reply {
		return a.Do(NewRequest("PUT", s3+"/out/a", nil, "X-Amz-Copy-Source: "+source))
	}
	if copyFrom("/logs/a+b").WantOK(); k.Upstream.Last().Header.Get("X-Amz-Copy-Source") != "logs/a%2Bb" {
		t.Errorf("AWS got %v", k.Upstream.Last().Header)
	}
	copyFrom("payroll/a").Want(problem.OutOfScope, "aws:s3:GetObject payroll/a")
	a.Do(NewRequest("PUT", s3+"/out/a", nil, "X-Amz-Acl: public-read")).Want(problem.OutOfScope, "s3:PutObjectAcl")
	remove := func(second string) Reply {
		return a.Post(s3+"/out?delete", "application/xml", "<Delete><Object><Key>a</Key></Object><Object><Key>"+second+"</Key></Object></Delete>")
	}
	remove("b").WantOK()
	remove("&#107;eep").Want(problem.Constraint, "Those stay")
	if e := k.Entries(entry.RequestAllowed)[1]; e.Resource != "out/a" || len(e.Also) != 1 || e.Also[0].Resource != "out/b" {
		t.Errorf("the log has %+v", e)
	}

	// An approval is for one source, although that is in a header.
	for i, source := range []string{"logs/a?versionId=1", "logs/b?versionId=1"} {
		go copyFrom(source)
		if ap := awaitApproval(k, i+1); len(ap.Request.Also) != 1 || ap.Request.Also[0].Resource != source[:6] {
			t.Errorf("the approver is shown %+v", ap.Request)
		}
	}
	const form = "application/x-www-form-urlencoded"
	a.Post("https://sts.amazonaws.com/", form, "Action=GetCallerIdentity").WantOK()
	a.Post("https://sts.eu-west-1.amazonaws.com/", form, "Action=GetSessionToken").Want(problem.Constraint, "real credential")
	a.Get("https://iam.amazonaws.com/?Action=CreateAccessKey").Want(problem.Constraint, "real credential")
	a.Post("https://sqs.eu-west-1.amazonaws.com/", "application/x-amz-json-1.0", "{}", "X-Amz-Target: AmazonSQS.SendMessage").WantOK()
	a.Post("https://sqs.eu-west-1.amazonaws.com/", "application/x-amz-json-1.0", "{}", "X-Amz-Target: AmazonSQS.PurgeQueue").Want(problem.OutOfScope, "aws:sqs:PurgeQueue")
	a.Get("https://s3.us-west-2.amazonaws.com/logs/a").Want(problem.UnknownTool, "us-west-2")
	a.Do(NewRequest("PUT", s3+"/out/a", nil, "X-Amz-Content-Sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD")).Want(problem.BadRequest, "payload mode")
}

func TestGoogleAndAzure(t *testing.T) {
	t.Parallel()
	k := New(t)
	c := k.Clouds("google", "azure")
	var stored bytes.Buffer
	zipper := gzip.NewWriter(&stored)
	zipper.Close()
	object := func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		w.Header().Set("Echo", r.Header.Get("Authorization")+" "+r.Header.Get("X-Goog-Request-Reason"))
		w.Write(stored.Bytes())
	}
	k.Edit(policy.ToolsFile, "", fmt.Sprintf("  google: {host: google.test, upstream: '%s', credential: %s}\n"+
		"  azure: {host: azure.test, upstream: '%s', credential: %s, refuse_headers: [x-ms-copy-source]}\n  untrusted: {host: untrusted.test, credential: %[4]s}\n",
		c.Guard(t, "google", object), GoogleCredential(c), c.Guard(t, "azure", object), AzureCredential(c)))
	a := k.Run("bot", "google:read", "azure:read", "untrusted:read")
	c.With(func() { c.Failures = []string{"AADSTS70021"} })
	for _, cloud := range []string{"google", "azure", "google", "azure"} {
		r := a.Get("https://" + cloud + ".test/a").WantOK()
		if echo := r.Header.Get("Echo"); r.Text != stored.String() || !strings.HasPrefix(echo, "Bearer *******") || strings.Contains(echo, "behalf entry") != (cloud == "google") {
			t.Errorf("%s: the agent got %q and %q", cloud, echo, r.Text)
		}
	}
	Eventually(t, "all have finished", func() bool { return len(k.Entries(entry.RequestFinished)) == 4 })
	for _, e := range k.Entries(entry.RequestFinished) {
		if !strings.HasPrefix(e.RequestID, e.Tool+"-request-") || len(c.Secrets()) != 3 {
			t.Errorf("%+v, with %d tokens", e, len(c.Secrets()))
		}
	}
	a.Get("https://azure.test/a", "X-Ms-Copy-Source: https://azure.test/b").Want(problem.BadRequest, "x-ms-copy-source")
	a.Get("https://untrusted.test/a").Want(problem.UpstreamFailed, "AADSTS700213").Want(problem.UpstreamFailed, "behalf cloud setup azure")
}

func TestCrossAppAccess(t *testing.T) {
	t.Parallel()
	k := New(t)
	o := k.Okta("id_jag_quota: 5, exchange: {client_id: " + fake.ExchangeClient + "}, agents: {linked: {client_id: " + fake.AgentClient + "}}")
	wiki, dana := fake.NewResource(t, o), o.Add("dana@acme.test", "Engineering")
	k.Edit(policy.ToolsFile, "", fmt.Sprintf("  wiki: {host: wiki.test, upstream: '%s', credential: {form: xaa, audience: '%[1]s', client_id: %s, scopes: [read]}}\n", wiki.URL, fake.ResourceClient))
	const me = "https://wiki.test/me"
	k.Run("bot", "wiki:read").Get(me).Want(problem.Unavailable, "alice must run: behalf login")
	revoked := func() bool {
		left := 0
		wiki.With(func() { left = len(wiki.Issued) })
		return left == 0
	}

	// The login that signed the grant is proof enough, and one ID-JAG serves all its requests.
	k.Through("dana", o, dana)
	a := k.RunFor("dana", "bot2", time.Hour, "wiki:read")
	for range 3 {
		if got := a.Get(me).WantOK().Text; !strings.Contains(got, dana.ID) || !strings.Contains(got, fake.ExchangeClient) || strings.Contains(got, "resource-access") || o.IDJAGs != 1 {
			t.Errorf("got %s, for %d ID-JAGs", got, o.IDJAGs)
		}
	}
	Must(a.End(t.Context()))
	Eventually(t, "the token is revoked", revoked)

	// With a refresh token it outlasts her ID tokens. A linked agent asks as itself, and so does what it delegates to.
	refresh := o.RefreshToken(dana)
	k.Through("dana", o, dana, func(claims map[string]any) { claims["exp"] = time.Now().Unix() - 1 })
	Check(login(k, "dana", refresh))
	linked := k.RunFor("dana", "linked", time.Hour, "wiki:read")
	if got := linked.Sub("helper", "wiki:read").Get(me).WantOK().Text; !strings.Contains(got, fake.AgentClient) {
		t.Errorf("got %s", got)
	}
	k.Stop()
	if !revoked() {
		t.Error("the server stopped without revoking the token")
	}
	k.Start()

	// A refusal gets one fresh ID-JAG, and then no more.
	wiki.With(func() { wiki.Refuse = "invalid_grant" })
	a = k.RunFor("dana", "bot2", time.Hour, "wiki:read")
	for range 3 {
		a.Get(me).Want(problem.UpstreamFailed, "did not take the ID-JAG")
	}
	wiki.With(func() { wiki.Refuse = "" })
	if a = k.RunFor("dana", "bot2", time.Hour, "wiki:read"); !slices.Contains(a.Admission().Warnings, "dana@acme.test has used 4 of this month's 5 ID-JAGs for wiki") {
		t.Errorf("the warnings are %q", a.Admission().Warnings)
	}
	a.Get(me).WantOK()
	k.RunFor("dana", "bot2", time.Hour, "wiki:read").Get(me).Want(problem.RateLimited, "5 of this month's 5")
	if o.IDJAGs != 5 || strings.Contains(fmt.Sprint(k.Entries()), refresh) {
		t.Errorf("Okta issued %d, or the log has the refresh token", o.IDJAGs)
	}
}

func TestAnAgentsOwnRegistration(t *testing.T) {
	t.Parallel()
	k, key := New(t), fake.NewKey()
	o := k.Okta("agents: {linked: {client_id: " + fake.AgentClient + ", key: linked-key}}")
	o.With(func() {
		o.ClientKeys = func() jose.JSONWebKeySet { return jose.JSONWebKeySet{Keys: []jose.JSONWebKey{key.Public()}} }
	})
	Check(k.SetSecret("alice", "linked-key", string(Must(key.MarshalJSON()))))
	k.Edit(policy.ToolsFile, "{secret: shop-token}", "{form: registration, scopes: [shop.read]}")
	k.Run("bot", "shop:read").Get("/a").Want(problem.Unavailable, "bot has none")

	// Two runs share a standing grant's token, which goes with the last of them.
	id := Must(k.Grant("alice", "linked", "", time.Hour, "shop:read"))
	first, second := Must(k.StartRun("linked", id)), Must(k.StartRun("linked", id))
	good := func() (n int) {
		o.With(func() { n = len(o.Issued) })
		return n
	}
	first.Get("/a").WantOK()
	second.Get("/a").WantOK()
	Must(first.End(t.Context()))
	if second.Get("/a").WantOK(); good() != 1 || o.Calls("/token") != 1 || o.Issued[k.Upstream.Last().Header.Get("Authorization")[len("Bearer "):]]["scope"] != "shop.read" {
		t.Errorf("Okta has issued %v", o.Issued)
	}
	Check(k.Do("alice", api.Revocation{Grant: id}))
	if e := k.Await(entry.LeaseEnded); e.Detail != "revoked" || good() != 0 {
		t.Errorf("the log has %+v", e)
	}
}
