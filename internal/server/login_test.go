package server_test

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/agent"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func login(k *Kit, name, refresh string) error {
	_, err := k.As(name).Change(k.T.Context(), api.Login{Key: k.Signer(name).Key.Public}, api.Offline{RefreshToken: refresh})
	return err
}

func canRead(k *Kit, name string) error {
	return k.As(name).Get(k.T.Context(), "/v1/status", new(api.Status))
}

func TestAGroupsMemberGrantsByLoggingIn(t *testing.T) {
	t.Parallel()
	k := New(t)
	o := k.Okta("")
	dana := o.Add("Dana@acme.test", "Everyone", "Engineering")
	k.Through("dana", o, dana)
	k.Edit(policy.MatrixFile, "What is looked at.", "What is looked at.\n    require_presence: true")
	a := k.RunFor("dana", "bot", time.Hour, "shop:read")
	a.Sub("helper", "shop:read").Get("/docs/a").WantOK()
	_, err := k.Grant("dana", "bot", "", time.Hour, "shop:write")
	WantProblem(t, err, problem.Forbidden, "dana@acme.test is not accountable")

	// The export alone shows that she logged in for this very grant.
	e := k.Entries(entry.GrantIssued)[0]
	account, err := e.SignOff.VerifyLogin(&signoff.Provider{Issuer: o.URL, ClientID: fake.LoginClient, GroupsClaim: "groups"})
	if err != nil || account.Subject != dana.ID || e.Person != "dana@acme.test" || !e.SignOff.Presence || e.SignOff.IDPKey.KeyID != o.Keys[0].KeyID {
		t.Errorf("got %+v, %v from %+v", account, err, e)
	}
	proof := Must(codec.Marshal(Must(a.Proof(t.Context()))))
	if got, err := agent.Verify(proof, k.As("alice").Identity.Identifier(), k.Identity("bot").Identifier(), k.Now()); err != nil || got.Person != "dana@acme.test" {
		t.Errorf("her agent's proof gave %+v, %v", got, err)
	}
	k.Stop()
	k.Start()
	Eventually(t, "her groups have outlasted a restart", func() bool { return a.Get("/docs/a").OK() })

	k.Edit(policy.PeopleFile, "Security:", "Audit: [auditor], Security:")
	o.With(func() { dana.Groups = []string{"Audit"} })
	Check(login(k, "dana", ""))
	a.Get("/docs/a").Want(problem.Inadmissible, "no longer has a role")
}

func TestWhatIsNoLogin(t *testing.T) {
	t.Parallel()
	k := New(t)
	o := k.Okta("")
	dana, set := o.Add("dana@acme.test", "Security"), func(pairs ...any) func(map[string]any) {
		return func(claims map[string]any) {
			for pair := range slices.Chunk(pairs, 2) {
				claims[pair[0].(string)] = pair[1]
			}
		}
	}
	k.Through("dana", o, dana)
	Check(k.Do("dana", api.Revocation{Person: "bob"}))
	for words, change := range map[string]func(map[string]any){
		"nonce is not":           set("nonce", codec.Hash(nil)),
		"no MFA":                 set("acr", "urn:okta:loa:2fa:any:ifpossible", "amr", []string{"pwd"}),
		"was not fresh":          set("auth_time", time.Now().Add(-10*time.Minute).Unix()),
		"auth_time is missing":   set("auth_time", nil),
		"audience is not":        set("aud", []string{fake.LoginClient, "other"}),
		"another client":         set("azp", "other"),
		"not from":               set("iss", "https://other.test"),
		"expired":                set("exp", time.Now().Add(-2*time.Minute).Unix()),
		"no group that has":      set("groups", []string{"security"}),
		"no verified email":      set("email_verified", false),
		"account by its subject": set("email", "alice"),
		"was the account":        set("sub", "00uSomeoneElse"),
	} {
		k.Through("dana", o, dana, change)
		WantProblem(t, k.Do("dana", api.Revocation{Person: "bob"}), problem.Unauthenticated, words)
	}

	c := k.As("dana")
	submit := func(token func(claims map[string]any) string, key *jwt.Key) error {
		so := &signoff.SignOff{Statement: Must(signoff.NewStatement(c.Identity.Identifier(), k.Now(), api.Revocation{Person: "bob"})), IDPKey: key}
		so.IDToken = token(dana.LoginClaims(so.Hash()))
		_, err := c.Submit(t.Context(), "revocation", so, nil)
		return err
	}
	WantProblem(t, submit(func(claims map[string]any) string { return o.Token("oauth-id-jag+jwt", claims) }, nil), problem.Unauthenticated, "another kind of token")
	own := fake.NewKey()
	own.KeyID = o.Keys[0].KeyID
	WantProblem(t, submit(func(claims map[string]any) string {
		claims["iss"], claims["iat"] = o.URL, time.Now().Unix()
		return fake.Sign(own, "", claims)
	}, new(own.Public())), problem.Unauthenticated, "does not verify")

	k.Through("dana", o, dana)
	k.Edit(policy.PeopleFile, "trust_email: true", "trust_email: false")
	WantProblem(t, k.Do("dana", api.Revocation{Person: "bob"}), problem.Unauthenticated, "trust_email")
	k.Edit(policy.PeopleFile, "service:", "acr: [phrh], service:")
	WantProblem(t, k.Do("dana", api.Revocation{Person: "bob"}), problem.Unauthenticated, "no MFA")
}

func TestBeingLoggedInIsOnlyEnoughToRead(t *testing.T) {
	t.Parallel()
	k := New(t)
	o := k.Okta("")
	k.Through("dana", o, o.Add("dana@acme.test", "Security"))
	WantProblem(t, canRead(k, "dana"), problem.Unauthenticated, "behalf login")
	WantProblem(t, login(k, "alice", ""), problem.BadRequest, "only the IdP")
	Check(login(k, "dana", ""))
	k.Stop()
	k.Start()
	Check(canRead(k, "dana"))

	byKey := k.As("dana")
	byKey.Login = nil
	for _, statement := range []signoff.Body{api.Renewal{Policy: byKey.Server.Policy.Hash}, api.Revocation{Person: "bob"}, api.Login{Key: k.Signer("eve").Key.Public}} {
		_, err := byKey.Change(t.Context(), statement, nil)
		WantProblem(t, err, problem.Unauthenticated, "belongs to nobody")
	}
	if status := getWith(k, "/v1/status", string(Must(byKey.Signer.PublicKey()).Marshal()[4:15])); status != http.StatusUnauthorized {
		t.Errorf("a made-up token got %d", status)
	}
	Must(byKey.Change(t.Context(), api.Logout{}, nil))
	WantProblem(t, canRead(k, "dana"), problem.Unauthenticated, "behalf login")

	k.Advance(time.Second)
	Check(login(k, "dana", ""))
	k.Advance(12*time.Hour + time.Second)
	WantProblem(t, canRead(k, "dana"), problem.Unauthenticated, "behalf login")
}

func TestTheIdPRotatesItsKey(t *testing.T) {
	t.Parallel()
	k := New(t)
	o := k.Okta("")
	k.Through("dana", o, o.Add("dana@acme.test", "Security"))
	sign := func(fetches int) error {
		t.Helper()
		err := k.Do("dana", api.Revocation{Person: "bob"})
		if got := o.Calls("/keys"); got != fetches {
			t.Errorf("the keys have been fetched %d times, want %d", got, fetches)
		}
		return err
	}
	Check(sign(1))
	next, stranger := fake.NewKey(), fake.NewKey()
	o.With(func() { o.Keys = append(o.Keys, next) })
	Check(sign(2))

	for range 100 {
		stranger.KeyID = rand.Text()
		if status := fake.Post(k.URL()+idp.SignalsPath, "application/secevent+jwt", fake.Sign(stranger, "secevent+jwt", map[string]any{}), ""); status != http.StatusBadRequest {
			t.Fatalf("an unknown key got %d", status)
		}
	}
	Check(sign(2))

	// A key that is withdrawn is believed only for as long as Cache-Control said.
	o.With(func() { o.Keys = []jwt.Key{stranger} })
	k.Advance(31 * time.Second)
	Check(sign(3))
	o.With(func() { o.Keys = []jwt.Key{next} })
	old := fake.Sign(stranger, "secevent+jwt", map[string]any{"iss": o.URL, "aud": PublicURL, "jti": "1", "iat": k.Now().Unix()})
	for _, want := range []int{http.StatusAccepted, http.StatusBadRequest} {
		if status := fake.Post(k.URL()+idp.SignalsPath, "application/secevent+jwt", old, ""); status != want {
			t.Errorf("got %d, want %d", status, want)
		}
		k.Advance(time.Hour)
	}
}

func TestASignalRevokesThePersonsGrants(t *testing.T) {
	t.Parallel()
	k := New(t)
	o := k.Okta("")
	dana := o.Add("dana@acme.test", "Engineering")
	k.Through("dana", o, dana)
	Check(login(k, "dana", ""))
	a, other := k.RunFor("dana", "bot", time.Hour, "shop:read"), k.Run("other", "shop:read")
	stream := a.Sub("helper", "shop:read").Stream("/stream")
	send := func(token string, want int) {
		t.Helper()
		if got := fake.Post(k.URL()+idp.SignalsPath, "application/secevent+jwt", token, ""); got != want {
			t.Errorf("got %d, want %d", got, want)
		}
	}
	send(o.Event("https://other.test", "session-revoked", dana), http.StatusBadRequest)
	send(o.Token("", dana.LoginClaims("")), http.StatusBadRequest)
	send(o.Event(PublicURL, "device-compliance-change", dana), http.StatusAccepted)
	send(o.Event(PublicURL, "session-revoked", &fake.User{ID: "00uStranger"}), http.StatusAccepted)
	a.Get("/docs/a").WantOK()

	c := k.As("dana")
	inFlight, event := Must(c.Sign(api.Revocation{Agent: "bot"})), o.Event(PublicURL, "session-revoked", dana)
	send(event, http.StatusAccepted)
	a.Get("/docs/a").Want(problem.Inadmissible, "session-revoked")
	<-stream
	other.Get("/docs/a").WantOK()
	WantProblem(t, canRead(k, "dana"), problem.Unauthenticated, "behalf login")
	_, err := c.Submit(t.Context(), "revocation", inFlight, nil)
	WantProblem(t, err, problem.Unauthenticated, "logged out since")

	// A delivery that is repeated, even after a restart, does not end what she has granted since.
	k.Stop()
	k.Start()
	a = k.RunFor("dana", "bot", time.Hour, "shop:read")
	send(event, http.StatusAccepted)
	a.Get("/docs/a").WantOK()

	// This is the specifications' spelling. It needs no IdP that answers.
	token := o.Token("secevent+jwt", map[string]any{"aud": []string{PublicURL}, "exp": nil, "sub_id": map[string]any{"format": "email", "email": "DANA@acme.test"},
		"events": map[string]any{"https://schemas.openid.net/secevent/caep/event-type/credential-change": map[string]any{"event_timestamp": time.Now().Unix()}}})
	o.Close()
	k.Advance(2 * time.Hour)
	send(token, http.StatusAccepted)
	if revoked := k.Entries(entry.PersonRevoked); len(revoked) != 2 || revoked[1].Rule != "credential-change" || revoked[1].Evidence == "" {
		t.Errorf("the log has %+v", revoked)
	}
}

func TestUniversalLogout(t *testing.T) {
	t.Parallel()
	k := New(t)
	o := k.Okta("")
	k.Edit(policy.PeopleFile, "bob: {", "bob: {email: bob@acme.test, ")
	k.Edit(policy.PeopleFile, "alice: {", "alice: {subject: 00uAlice, ")
	a, other := k.RunFor("bob", "bot", time.Hour, "shop:read"), k.Run("other", "shop:read")
	token := func(typ, client, audience string) string {
		return o.Token(typ, map[string]any{"sub": client, "aud": audience, "nbf": time.Now().Add(-5 * time.Minute).Unix()})
	}
	const typ, audience, bob = "global-token-revocation+jwt", PublicURL + idp.LogoutPath, `{"sub_id": {"format": "email", "email": "bob@acme.test"}}`
	good, alice := token(typ, fake.LoginClient, audience), `{"sub_id": {"format": "iss_sub", "iss": "`+o.URL+`", "sub": "00uAlice"}}`
	for i, c := range []struct {
		body, token string
		want        int
	}{
		{bob, "", 401}, {bob, token("", fake.LoginClient, audience), 401}, {bob, token(typ, "other", audience), 401}, {bob, token(typ, fake.LoginClient, PublicURL), 401},
		{"{", good, 400}, {strings.Replace(bob, "bob", "eve", 1), good, 404}, {bob, good, 204}, {bob, good, 204}, {alice, good, 401},
	} {
		if got := fake.Post(k.URL()+idp.LogoutPath, jsonType, c.body, c.token); got != c.want || a.Get("/docs/a").OK() != (i < 6) {
			t.Errorf("case %d got %d, want %d", i, got, c.want)
		}
	}
	other.Get("/docs/a").WantOK()
	fake.Post(k.URL()+idp.LogoutPath, jsonType, alice, token(typ, fake.LoginClient, audience))
	other.Get("/docs/a").Want(problem.Inadmissible, "universal-logout")
}

func TestRiskAndAddressReachTheRules(t *testing.T) {
	t.Parallel()
	k := New(t)
	o := k.Okta("risk_every: 1s")
	dana := o.Add("dana@acme.test", "Engineering")
	k.Through("dana", o, dana)
	k.Edit(policy.MatrixFile, "What is looked at.", "What is looked at.\n    max_risk: medium")
	k.Edit(policy.CatalogFile, "", `  - {id: office, kind: mission, text: Only from the office at low risk., when: input.resource == "/safe",
     require: 'input.risk == "low"; net.cidr_contains("127.0.0.0/8", input.address)',
     examples: {denied: [{tool: shop, action: read, resource: /safe, risk: low, address: 10.0.0.1}], allowed: [{tool: shop, action: read, resource: /safe, risk: low}]}}
`)
	a := k.RunFor("dana", "bot", time.Hour, "shop:read")
	a.Get("/safe").WantOK()
	stream := a.Stream("/stream")

	o.With(func() { dana.Risk = "HIGH" })
	<-stream
	a.Get("/safe").Want(problem.Constraint, "Only from the office")
	held := make(chan Reply)
	go func() { held <- a.Get("/docs/a") }()
	ap := awaitApproval(k, 1)
	Check(k.Do("alice", yes(ap)))
	if (<-held).WantOK(); ap.Risk != "high" {
		t.Errorf("the approver was shown the risk %q", ap.Risk)
	}

	// Once Okta's limit is used up it is not called again, and the last reading does not stand for long.
	o.With(func() { dana.Risk, o.RiskCalls, o.Reset = "LOW", 1, time.Now().Add(time.Hour) })
	Eventually(t, "the risk is low", func() bool { return a.Get("/safe").OK() })
	Eventually(t, "it is unknown", func() bool { return a.Get("/safe").Code() == problem.Constraint })
	levels := ""
	for _, e := range k.Entries(entry.PersonRisk) {
		levels += " " + e.Risk
	}
	if o.With(func() {
		if o.OverLimit > 0 || !strings.HasSuffix(levels, "high low unknown") {
			t.Errorf("Okta refused %d calls, and the levels were%s", o.OverLimit, levels)
		}
	}); k.Entries(entry.RunAdmitted)[0].Address != "127.0.0.1" {
		t.Error("the admission lacks its address")
	}
}

func TestAConfirmationAddsToTheSignOff(t *testing.T) {
	t.Parallel()
	for _, way := range []string{policy.Push, policy.CIBA} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			k := New(t)
			o := k.Okta("ciba: {client_id: " + fake.CIBAClient + ", secret: ciba}")
			Check(k.SetSecret("alice", "ciba", fake.CIBASecret))
			setApproval(k, "{confirm: "+way+"}")
			reply := pay(t.Context(), k.Run("bot", "shop:pay"), 70)
			ap := awaitApproval(k, 1)
			WantProblem(t, k.Do("alice", yes(ap)), problem.Forbidden, "account of alice is not known")

			alice := o.Add("alice@acme.test")
			k.Edit(policy.PeopleFile, "alice: {", "alice: {email: alice@acme.test, subject: "+alice.ID+", ")
			o.With(func() { alice.Device = "REJECTED" })
			WantProblem(t, k.Do("alice", yes(ap)), problem.Forbidden, "rejected on the person's device")
			WantProblem(t, k.Do("bob", yes(ap)), problem.NotFound, "no request waits for you")
			if len(k.Upstream.Seen()) > 0 || !ap.Yours || o.Calls("/verify")+o.Calls("/bc/") != 1 {
				t.Fatal("the request went, or the wrong people were asked")
			}
			o.With(func() { alice.Device = "SUCCESS" })
			Check(k.Do("alice", yes(ap)))
			(<-reply).WantOK()
			if e := k.Await(entry.ApprovalGiven); !slices.Equal(e.Confirmed, []string{way}) || e.SignOff.SSH == "" || way == policy.CIBA && o.Messages[0] != "behalf-"+ap.ID {
				t.Errorf("the log has %+v", e)
			}
		})
	}
}

func getWith(k *Kit, path, token string) int {
	reply := Must(http.DefaultClient.Do(NewRequest("GET", k.URL()+path, nil, "Authorization: Bearer "+token, "Connection: close")))
	reply.Body.Close()
	return reply.StatusCode
}

func TestAnIDJAGProvesThePersonAndSignsNothing(t *testing.T) {
	t.Parallel()
	k, key := New(t), fake.NewKey()
	o := k.Okta("apps: {portal: {secret: portal}, keyed: {jwk: " + string(Must(key.Public().MarshalJSON())) + "}}")
	Check(k.SetSecret("alice", "portal", "portal-secret-0123"))
	dana := o.Add("dana@acme.test", "Security")
	k.Through("dana", o, dana)
	jag := func(change map[string]any) string {
		claims := map[string]any{"sub": dana.ID, "aud": PublicURL, "client_id": "portal", "resource": PublicURL}
		maps.Copy(claims, change)
		return o.Token("oauth-id-jag+jwt", claims)
	}
	bySecret := url.Values{"client_id": {"portal"}, "client_secret": {"portal-secret-0123"}}
	redeem := func(client url.Values, assertion, want string) string {
		t.Helper()
		form := url.Values{"grant_type": {"urn:ietf:params:oauth:grant-type:jwt-bearer"}, "assertion": {assertion}}
		maps.Copy(form, client)
		reply := Must(http.PostForm(k.URL()+"/oauth/token", form))
		defer reply.Body.Close()
		var got fake.Claims
		if Check(json.NewDecoder(reply.Body).Decode(&got)); got.Text("error") != want || reply.Header.Get("Cache-Control") != "no-store" {
			t.Errorf("got %v, want the error %q", got, want)
		}
		return got.Text("access_token")
	}
	redeem(bySecret, jag(nil), "access_denied")
	Check(login(k, "dana", ""))
	redeem(url.Values{"client_id": {"portal"}}, jag(nil), "invalid_client")
	redeem(url.Values{"client_id": {"keyed"}}, jag(nil), "invalid_client")
	redeem(bySecret, o.Token("", map[string]any{"sub": dana.ID, "aud": PublicURL, "client_id": "portal"}), "invalid_grant")
	for name, value := range map[string]any{"aud": []string{PublicURL, "x"}, "client_id": nil, "resource": "https://other.test", "cnf": map[string]string{"jkt": "x"}, "exp": 1, "iss": "x", "tenant": "t"} {
		redeem(bySecret, jag(map[string]any{name: value}), "invalid_grant")
	}
	byKey := url.Values{"client_assertion_type": {"urn:ietf:params:oauth:client-assertion-type:jwt-bearer"}, "client_assertion": {fake.Sign(key, "", map[string]any{
		"iss": "keyed", "sub": "keyed", "aud": PublicURL + "/oauth/token", "jti": "1", "iat": time.Now().Unix(), "exp": time.Now().Unix() + 60})}}
	redeem(byKey, jag(map[string]any{"client_id": "keyed"}), "")
	redeem(byKey, jag(map[string]any{"client_id": "keyed"}), "invalid_client")

	// It showed no MFA, so her group does not make it an owner's.
	first := jag(nil)
	token := redeem(bySecret, first, "")
	if getWith(k, "/v1/agents", token) != 200 || getWith(k, "/v1/log/export", token) != 403 || fake.Post(k.URL()+"/v1/renewals", jsonType, "", token) != 401 {
		t.Error("the token does not do just what it should")
	}
	Check(k.Do("alice", api.Revocation{Person: "dana@acme.test"}))
	if redeem(bySecret, first, "invalid_grant"); getWith(k, "/v1/agents", token) != 401 {
		t.Error("the token has outlived her logins")
	}
}

func TestANameThatPassesToAnotherAccount(t *testing.T) {
	t.Parallel()
	k := New(t)
	o := k.Okta("")
	k.Through("old", o, o.Add("dana@acme.test", "Engineering"))
	Check(login(k, "old", ""))
	a, next := k.RunFor("old", "bot", time.Hour, "shop:read"), o.Add("dana@acme.test", "Security")
	k.Edit(policy.PeopleFile, "people:", "people:\n  dana@acme.test: {subject: "+next.ID+"}")
	k.Through("new", o, next)
	Check(login(k, "new", ""))
	Check(canRead(k, "new"))
	WantProblem(t, canRead(k, "old"), problem.Unauthenticated, "behalf login")
	a.Get("/docs/a").Want(problem.Inadmissible, "")
}

func TestAVoteGoesWithItsGroupOrItsSession(t *testing.T) {
	t.Parallel()
	k := New(t)
	o := k.Okta("")
	dana, erin := o.Add("dana@acme.test", "Security", "Engineering"), o.Add("erin@acme.test", "Security")
	k.Through("dana", o, dana)
	k.Through("erin", o, erin)
	setApproval(k, "{quorum: 3}")
	pay(t.Context(), k.Run("bot", "shop:pay"), 70)
	ap := awaitApproval(k, 1)
	Check(errors.Join(k.Do("dana", yes(ap)), k.Do("erin", yes(ap))))
	o.With(func() { dana.Groups = dana.Groups[1:] })
	Check(login(k, "dana", ""))
	fake.Post(k.URL()+idp.SignalsPath, "application/secevent+jwt", o.Event(PublicURL, "session-revoked", erin), "")
	if by := awaitApproval(k, 1).Needs[0].ApprovedBy; len(by) > 0 {
		t.Errorf("it is still approved by %v", by)
	}
}
