package server_test

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/browser"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A visitor does what the console's pages and script would, and what they would not.
type visitor struct {
	*Kit
	client *http.Client
	origin string
	secret string
}

func stranger(k *Kit) *visitor {
	return &visitor{Kit: k, origin: strings.TrimSuffix(k.As("alice").Server.Console, "/console/"), client: &http.Client{Jar: Must(cookiejar.New(nil)),
		Transport: &http.Transport{DisableKeepAlives: true}, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}}
}

func linkFor(k *Kit, person string) (secret string) {
	secret = rand.Text()
	Check(k.Do(person, api.SignIn{Secret: codec.Hash([]byte(secret))}))
	return secret
}

func signedIn(k *Kit, person string) *visitor {
	v := stranger(k)
	v.secret = linkFor(k, person)
	Must(v.post("enter", "secret", v.secret))
	return v
}

func (v *visitor) send(req *http.Request) (*http.Response, string) {
	resp := Must(v.client.Do(req))
	defer resp.Body.Close()
	return resp, string(Must(io.ReadAll(resp.Body)))
}

// sees checks a page's status, and that it has each of some words, or lacks one that starts with "!".
func (v *visitor) sees(status int, path string, words ...string) string {
	v.T.Helper()
	resp, page := v.send(NewRequest("GET", v.origin+"/console/"+path, nil))
	if resp.StatusCode != status {
		v.T.Errorf("%s: got %s, want %d\n%s", path, resp.Status, status, page)
	}
	for _, word := range words {
		if word, absent := strings.CutPrefix(word, "!"); strings.Contains(page, word) == absent {
			v.T.Errorf("%s: showing %q is %v", path, word, absent)
		}
	}
	return page
}

type step struct{ Go, Statement string }

func (v *visitor) post(path string, fields ...string) (s step, _ error) {
	form := url.Values{}
	for pair := range slices.Chunk(fields, 2) {
		form.Add(pair[0], pair[1])
	}
	resp, body := v.send(NewRequest("POST", v.origin+"/console/"+path, strings.NewReader(form.Encode()), "Origin: "+v.origin, "Content-Type: application/x-www-form-urlencoded"))
	if resp.StatusCode != http.StatusOK {
		p := new(problem.Problem)
		Check(codec.Unmarshal([]byte(body), p))
		return s, p
	}
	return s, json.Unmarshal([]byte(body), &s)
}

func (v *visitor) finish(statement string, a *signoff.Assertion, fields ...string) (step, error) {
	encode := base64.RawURLEncoding.EncodeToString
	return v.post("finish", append(fields, "statement", statement, "credential", a.Key.ID,
		"client_data", encode(a.ClientData), "authenticator_data", encode(a.AuthenticatorData), "signature", encode(a.Signature))...)
}

func (v *visitor) sign(key *fake.Passkey, fields ...string) error {
	s, err := v.post("begin", fields...)
	if err == nil {
		_, err = v.finish(s.Statement, key.Assert(v.origin, s.Statement, ""), fields...)
	}
	return err
}

func passkeyOf(k *Kit, person string) *fake.Passkey {
	key := fake.NewPasskey("localhost")
	Check(k.Sign("alice", Must(preset.AddPasskey(k.Files, person, key.Passkey))))
	return key
}

func TestConsoleTakesOnlyASoundAssertion(t *testing.T) {
	t.Parallel()
	k := New(t)
	a, key, bobs, v := k.Run("bot", "shop:read"), passkeyOf(k, "alice"), passkeyOf(k, "bob"), signedIn(k, "alice")
	begin := func() string { return Must(v.post("begin", "kind", "revocation", "agent", "bot")).Statement }
	s, untouched, unverified := begin(), *key, *key
	untouched.Flags, unverified.Flags = 0b100, 0b001
	borrowed := fake.NewPasskey("localhost").Assert(v.origin, s, "")
	borrowed.Key = key.Passkey
	for name, a := range map[string]*signoff.Assertion{
		"the session alone": {Key: key.Passkey}, "another statement": key.Assert(v.origin, begin(), ""), "another key": borrowed,
		"an unlisted passkey": fake.NewPasskey("localhost").Assert(v.origin, s, ""), "another port": key.Assert("http://localhost:3000", s, ""),
		"a frame": key.Assert(v.origin, s, `,"crossOrigin":true`), "no touch": untouched.Assert(v.origin, s, ""), "no PIN": unverified.Assert(v.origin, s, ""),
	} {
		if _, err := v.finish(s, a); !problem.Is(err, problem.Unauthenticated) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	_, err := k.As("alice").Submit(t.Context(), "revocation", &signoff.SignOff{Statement: s, Passkey: key.Assert("http://localhost:3000", s, "")}, nil)
	WantProblem(t, err, problem.Unauthenticated, "console only")
	WantProblem(t, v.sign(bobs, "kind", "revocation", "agent", "bot"), problem.Forbidden, "bob is not one") // it is the key that counts, not the session
	a.Get("/docs").WantOK()

	if done := Must(v.finish(s, key.Assert(v.origin, s, ""), "back", "///elsewhere.test/../console/")); !strings.HasPrefix(done.Go, "/console/?done=") {
		t.Errorf("it goes on to %s", done.Go)
	}
	a.Get("/docs").Want(problem.Inadmissible, "revoked by alice")
	_, err = v.finish(s, key.Assert(v.origin, s, ""))
	WantProblem(t, err, problem.Unauthenticated, "used before")
}

func TestConsoleSignsWhatTheCommandLineDoes(t *testing.T) {
	t.Parallel()
	k := New(t)
	key, v := passkeyOf(k, "alice"), signedIn(k, "alice")
	reply := pay(t.Context(), k.Run("bot", "shop:pay"), 70)
	held, id := awaitApproval(k, 1), k.Identity("bot").Identifier().String()
	Check(v.sign(key, "kind", "answer", "approval", held.ID, "fingerprint", held.Fingerprint, "reason", "wrong account"))
	(<-reply).Want(problem.ApprovalDenied, "wrong account")

	k.Edit(policy.MatrixFile, "    max_grant: 48h", "    require_presence: true\n    max_grant: 48h")
	grant := []string{"kind", "grant", "agent", "bot", "identifier", id, "scope", "shop:read /docs/**\r\n\r\nblog:read", "for"}
	WantProblem(t, v.sign(key, append(grant, "3d")...), problem.Forbidden, "last at most 48h")
	Check(v.sign(key, append(grant, "48h")...))
	issued := k.Entries(entry.GrantIssued)
	Must(k.StartRun("bot", issued[len(issued)-1].Grant)).Get("/docs/a").WantOK()

	// A draft that changes after it was shown is not signed.
	draft := k.Draft(policy.CatalogFile, "24h", "23h")
	for name, content := range draft {
		Check(durable.Write(filepath.Join(k.Config.Home.Draft(), name), content))
	}
	shown := regexp.MustCompile(`name="draft" value="(\w+)"`).FindStringSubmatch(v.sees(200, "policy/replay", "resign_every: 23h"))[1]
	path := filepath.Join(k.Config.Home.Draft(), policy.ToolsFile)
	Check(durable.Write(path, append(draft[policy.ToolsFile], "# more\n"...)))
	WantProblem(t, v.sign(key, "kind", "policy", "draft", shown), problem.Conflict, "has changed")
	Check(durable.Write(path, draft[policy.ToolsFile]))
	Check(v.sign(key, "kind", "policy", "draft", shown))
	v.sees(200, "policy", "every 23h", "with a passkey for localhost", "!The draft changes")

	for _, kind := range []string{"revocation", "reinstatement", "retirement"} {
		Check(v.sign(key, "kind", kind, "agent", "bot", "identifier", id))
	}
	v.sees(404, "agents/bot")
	WantProblem(t, v.sign(key, "kind", "secret"), problem.BadRequest, "no such thing")
}

func TestConsoleSessionsEnd(t *testing.T) {
	t.Parallel()
	k := New(t)
	v, other := signedIn(k, "bob"), signedIn(k, "bob")
	_, err := stranger(k).post("enter", "secret", v.secret)
	WantProblem(t, err, problem.Unauthenticated, "has been used")
	if resp, _ := v.send(NewRequest("GET", k.URL()+"/v1/status", nil, "Authorization: Bearer "+v.secret)); resp.StatusCode != http.StatusUnauthorized {
		t.Errorf("a link's secret got %s from the API", resp.Status)
	}
	at := Must(url.Parse(v.origin + "/console/"))
	cookie, thief := v.client.Jar.Cookies(at)[0], stranger(k)
	thief.client.Jar.SetCookies(at, []*http.Cookie{{Name: cookie.Name, Value: codec.Hash([]byte(v.secret)) + "." + v.secret}})
	thief.sees(401, "")
	thief.client.Jar.SetCookies(at, []*http.Cookie{cookie})
	thief.sees(200, "")

	Must(v.post("leave"))
	k.Stop()
	k.Start()
	thief.origin, other.origin = stranger(k).origin, stranger(k).origin
	thief.sees(401, "")
	other.sees(200, "")
	Check(k.Do("alice", api.Revocation{Person: "bob"}))
	other.sees(401, "")

	v = signedIn(k, "bob")
	k.Edit(policy.PeopleFile, k.Signer("bob").Key.Public, k.Signer("spare").Key.Public)
	v.sees(401, "")
	k.Edit(policy.PeopleFile, k.Signer("spare").Key.Public, k.Signer("bob").Key.Public)
	v.sees(401, "")

	v, late := signedIn(k, "carol"), linkFor(k, "carol")
	k.Advance(authority.LinkLife + time.Second)
	_, err = stranger(k).post("enter", "secret", late)
	WantProblem(t, err, problem.Unauthenticated, "expired")
	v.sees(200, "")
	k.Advance(authority.SessionLife)
	v.sees(401, "")
}

func TestConsoleShowsEachTheirOwn(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.RunFor("bob", "bobs-bot", time.Hour, "shop:read").Get("/docs/bobs").WantOK()
	pay(t.Context(), k.Run("alices-bot", "shop:pay"), 70)
	held, bob, carol, nobody := awaitApproval(k, 1), signedIn(k, "bob"), signedIn(k, "carol"), stranger(k)
	private := map[string]int{"agents/alices-bot": 404, "approvals/" + held.ID: 404, fmt.Sprint("log/", held.Entry): 404, "policy/change": 403, "policy/replay": 403}
	for path, status := range private {
		bob.sees(status, path, "!/payments")
		carol.sees(200, path, `!name="approve"`, `!id="deny"`, `!id="revoke"`)
		nobody.sees(401, path, "!/payments")
	}
	for _, path := range []string{"", "agents", "agents?q=BOT", "log"} {
		bob.sees(200, path, "bobs-bot", "!alices-bot", "!Conformance")
		carol.sees(200, path, "bobs-bot", "alices-bot")
		nobody.sees(401, path, "!-bot")
	}
	bob.sees(200, "approvals", "No request is waiting")
	bob.sees(200, "policy", "Staff files are off limits.", `!id="renew"`)
	before := len(k.Entries())
	for _, path := range []string{"begin", "finish", "enter", "keys/begin", "keys/finish"} {
		if _, err := nobody.post(path, "kind", "renewal"); err == nil {
			t.Errorf("a stranger may %s", path)
		}
	}
	if nobody.sign(fake.NewPasskey("localhost"), "kind", "signin") == nil || len(k.Entries()) != before {
		t.Error("a stranger signed in, or grew the log")
	}
}

func TestConsoleGuards(t *testing.T) {
	t.Parallel()
	k := New(t)
	v := signedIn(k, "alice")
	for _, origin := range []string{"X-None: none", "Origin: null", "Origin: http://localhost:3000", "Origin: https://elsewhere.test"} {
		if resp, _ := v.send(NewRequest("POST", v.origin+"/console/leave", nil, origin)); resp.StatusCode != http.StatusForbidden {
			t.Errorf("%s got %s", origin, resp.Status)
		}
	}
	for _, path := range []string{"/console/", "/v1/server", "/metrics"} {
		req := NewRequest("GET", v.origin+path, nil)
		req.Host = "rebound.test"
		if resp, _ := v.send(req); resp.StatusCode != http.StatusForbidden {
			t.Errorf("%s under another name got %s", path, resp.Status)
		}
	}
	if resp, _ := v.send(NewRequest("GET", k.URL()+"/console/", nil)); resp.Header.Get("Location") != v.origin+"/console/" {
		t.Errorf("at its address, the console sends %v", resp.Header)
	}
	for _, path := range []string{"", "enter", "nothing", "static/console.js"} {
		resp, _ := v.send(NewRequest("GET", v.origin+"/console/"+path, nil))
		if policy := resp.Header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || !strings.Contains(policy, "frame-ancestors 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("%q has the policy %q", path, policy)
		}
	}
	for _, path := range []string{"log?outcome=fine", "log?before=x", "log?since=x", "log/x", "policy/change?person=alice&passkey=x"} {
		v.sees(400, path, "Next:")
	}
	for _, path := range []string{"log?before=-5", "agents?page=99999999999999999999", "agents?page=9&state=x", "?period=x&done=-1", "keys?made=x"} {
		v.sees(200, path, "!passkey add")
	}
}

func TestConsoleKeepsAgentsWordsAsText(t *testing.T) {
	t.Parallel()
	k := New(t)
	const markup = `</pre></title><img src=x onerror=alert(1)>`
	a := k.Run("bot", "shop:read", "shop:delete")
	sub := Must(a.SubUnder(run.Delegation{Agent: "sub", Scope: Scopes("shop:read /<img>/**"), Purpose: markup}))
	sub.Get("/" + url.PathEscape("<img src=x>\u202e"))
	go a.Do(NewRequest("DELETE", "/docs/1?q=%3Cimg%3E", strings.NewReader(markup+"\u202e\x1b\xff\r\ufe0f\u3164"), "Content-Type: text/<img>").WithContext(t.Context()))
	held, v := awaitApproval(k, 1), signedIn(k, "alice")
	v.sees(200, "approvals/"+held.ID, `&lt;img src=x onerror=alert(1)&gt;\u202e\x1b\xff\r\ufe0f\u3164`)
	v.sees(200, "agents/sub", "&lt;img src=x onerror")
	for _, path := range []string{"", "approvals", "approvals/" + held.ID, "agents", "agents/bot", "agents/sub", "agents?q=" + url.QueryEscape(markup), "log",
		"log?agent=" + url.QueryEscape(`">`+markup), fmt.Sprint("log/", k.Await(entry.RequestDenied).Index)} {
		v.sees(200, path, "!<img src=x", "!<img>", "!\u202e", "!\x1b")
	}
}

func TestConsolePagesThroughTheLog(t *testing.T) {
	t.Parallel()
	k := New(t)
	a, v := k.Run("bot", "shop:read"), signedIn(k, "alice")
	for i := range 120 {
		a.Get(fmt.Sprint([]string{"/docs/", "/staff/"}[i%2], i))
	}
	var got, want []string
	for _, e := range slices.Backward(k.Entries(entry.RequestDenied)) {
		want = append(want, fmt.Sprint(e.Index))
	}
	for next := []string{"", "?outcome=denied&agent=+bot"}; next != nil; {
		page := v.sees(200, "log"+html.UnescapeString(next[1]))
		for _, m := range regexp.MustCompile(`href="/console/log/(\d+)"`).FindAllStringSubmatch(page, -1) {
			got = append(got, m[1])
		}
		next = regexp.MustCompile(`href="([^"]+)" rel="next"`).FindStringSubmatch(page)
	}
	if !slices.Equal(got, want) || len(want) != 60 {
		t.Errorf("the pages have %v, want %v", got, want)
	}
	v.sees(200, "", "60 requests allowed and 60 denied")
	signedIn(k, "bob").sees(200, "", "No agent has made a call")
}

func TestConsoleSignsByLogin(t *testing.T) {
	t.Parallel()
	b, k := browser.Start(t), New(t)
	o := k.Okta("")
	user := o.Add("dana@example.test", "Security")
	b.Open(k.As("alice").Server.Console + "policy")
	b.Press("button[value=login]")
	b.Await("dana@example.test")

	o.With(func() { user.OneFactor = true })
	b.Press("#renew button")
	b.Await("unmet_authentication_requirements")
	o.With(func() { user.OneFactor = false })
	b.Open("/console/policy")
	b.Press("#renew button")
	b.Await("records policy.renewed")
	if renewed := k.Entries(entry.PolicyRenewed); len(renewed) != 1 || renewed[0].Person != "dana@example.test" || renewed[0].SignOff.IDToken == "" {
		t.Errorf("got the renewals %v", renewed)
	}
	Check(k.Do("alice", api.Revocation{Person: "dana@example.test"}))
	b.Open("/console/")
	b.Await("No passkey yet?")
}

func TestPasskeysConvinceAuditorsAndWitnesses(t *testing.T) {
	t.Parallel()
	k, seen := New(t), t.TempDir()
	Check(observe(k, seen))
	key, v := passkeyOf(k, "alice"), signedIn(k, "alice")
	Check(v.sign(key, "kind", "renewal", "policy", k.As("alice").Server.Policy.Hash))
	f := newForger(k)
	log, e := f.upTo(entry.PolicyRenewed)
	Must(f.audit(log))
	e.SignOff.Statement = strings.Replace(e.SignOff.Statement, `"nonce":"`, `"nonce":"x`, 1)
	f.caught("another statement", log, "signoff", "did not sign this statement")
	e.SignOff.Passkey = fake.NewPasskey("localhost").Assert(v.origin, e.SignOff.Statement, "")
	f.caught("the server's own passkey", log, "signoff", "belongs to nobody")
	e.SignOff.Passkey = key.Assert("https://elsewhere.test", e.SignOff.Statement, "")
	f.caught("another site", log, "signoff", "asked for it")
	log, e = f.upTo(entry.PersonLoggedIn)
	e.Login = codec.Hash([]byte("the server's own"))
	f.caught("another session", log, "signoff", "other than what was signed")

	// The passkey makes bob an owner, and a witness then takes his word.
	for name, content := range k.Draft(policy.PeopleFile, "roles: [developer]", "roles: [owner]") {
		Check(durable.Write(filepath.Join(k.Config.Home.Draft(), name), content))
	}
	Check(v.sign(key, "kind", "policy", "draft", regexp.MustCompile(`draft=(\w+)`).FindStringSubmatch(v.sees(200, "policy/change"))[1]))
	restore := backUp(k)
	fill(k, 3)
	Check(observe(k, seen))
	restore()
	WantProblem(t, observe(k, seen), problem.Forbidden, "rolled back")
	Check(acknowledge(k, "bob"))
	Check(observe(k, seen))
}
