package server_test

import (
	"crypto/ecdh"
	"crypto/rand"
	"fmt"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/story"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

const abroad = "https://orders.test"

// twoOrganisations returns acme, and a host whose tool orders acme's agents may read and write in part.
func twoOrganisations(t *testing.T) (acme, host *Kit) {
	acme, host = New(t), New(t)
	acme.Edit(policy.ToolsFile, "", fmt.Sprintf("  orders: {kind: partner, host: orders.test, server: %s, channel: '%s'}\n", host.As("alice").Server.Identifier, host.Channel()))
	host.Edit(policy.ToolsFile, "", "  orders: {host: orders.test, upstream: '"+host.Upstream.URL+"', credential: {secret: orders}}\n")
	Check(host.SetSecret("alice", "orders", "the-hosts-own-secret"))
	host.Edit(policy.PeopleFile, "", fmt.Sprintf("partners:\n  acme: {server: %s, person: bob, allow: ['orders:read /docs/**', 'orders:read /staff/**', 'orders:read /stream', 'shop:read']}\n", acme.As("alice").Server.Identifier))
	return acme, host
}

func TestAnAgentCallsAPartnersTool(t *testing.T) {
	t.Parallel()
	acme, host := twoOrganisations(t)
	a := acme.Run("bot", "orders:read", "orders:write", "shop:read")
	a.Get(abroad + "/docs/a").WantOK()
	if got := host.Upstream.Last().Header.Get("Authorization"); got != "Bearer the-hosts-own-secret" {
		t.Errorf("the tool got the credential %q", got)
	}
	if r := a.Get(abroad+"/admin").Want(problem.OutOfScope, ""); !strings.Contains(r.Problem.Hint, "no grant can allow it") {
		t.Errorf("the hint is %s", r.Problem.Hint)
	}
	a.Post(abroad+"/docs/a", jsonType, "{}").Want(problem.OutOfScope, "")
	a.Get(abroad+"/staff/1").Want(problem.Constraint, "off limits")
	a.Get("http://orders.test/docs/a").Want(problem.UnknownTool, "only https")
	acme.Run("other", "shop:read").Get(abroad+"/docs/a").Want(problem.UnknownTool, "partner's tool")

	// Both have a tool named shop, and the grant is for acme's own.
	a.Get("/docs/a").WantOK()
	if e := host.Await(entry.GrantIssued); e.Scopes.Names("shop") || e.Partner != "acme" || len(host.Upstream.Seen()) != 1 {
		t.Errorf("the host has the grant %+v", e)
	}
	allowed := host.Await(entry.RequestAllowed)
	if allowed.Agent != "bot@acme" || allowed.Person != "bob" || allowed.Grant != a.Grant || allowed.Identifier != acme.Identity("bot").Identifier().String() {
		t.Errorf("the host's log has %+v", allowed)
	}
	var told story.Story
	Check(host.As("alice").Get(t.Context(), fmt.Sprintf("/v1/log/%d/story", allowed.Index), &told))
	if words := fmt.Sprint(told.Steps); !strings.Contains(words, "by a person of the partner acme") || !strings.Contains(words, "bob answers for it") {
		t.Errorf("its story is %s", words)
	}
	err := host.Do("alice", grant.Terms{Agent: "bot@acme", Identifier: acme.Identity("bot").Identifier(), Scope: Scopes("shop:write"), Expires: host.Now().UTC().Add(time.Hour)})
	WantProblem(t, err, problem.Forbidden, "another organisation")

	if tally := Must(a.End(t.Context())); !slices.ContainsFunc(tally.Calls, func(c api.Calls) bool { return c.Tool == "orders" && c.Code == "" }) {
		t.Errorf("the run's summary lacks its calls abroad: %+v", tally)
	}
	host.Await(entry.GrantEnded)
	_, err = host.Grant("alice", "twin@acme", "", time.Hour, "shop:read")
	WantProblem(t, err, problem.Forbidden, "a name for a partner's agent")
}

func TestRevocationAtHomeEndsAVisit(t *testing.T) {
	t.Parallel()
	acme, host := twoOrganisations(t)
	a := acme.Run("bot", "orders:read")
	sub := a.Sub("reader", "orders:read /stream")
	stream := sub.Stream(abroad + "/stream")
	a.Get(abroad + "/docs/a").WantOK()
	Check(acme.Do("alice", api.Revocation{Agent: "bot"}))
	if err := <-stream; err == nil {
		t.Error("the stream was not cut")
	}
	Eventually(t, "the visit lapses", func() bool { return a.Get(abroad+"/docs/a").Code() == problem.Inadmissible })
	if e := host.Await(entry.RunLapsed); !strings.Contains(e.Detail, "proof") {
		t.Errorf("it lapsed because %s", e.Detail)
	}
}

func TestAnAgentVisitsAfterItsSubAgent(t *testing.T) {
	t.Parallel()
	acme, _ := twoOrganisations(t)
	a := acme.Run("bot", "orders:read", "shop:read")
	a.Sub("reader", "orders:read /docs/a").Get(abroad + "/docs/a").WantOK()
	a.Get(abroad + "/docs/b").WantOK()
}

// A sidecar that has been taken over tells the host nothing, and shows its old proof for as long as it can.
func TestAVisitLastsNoLongerThanItsReceipt(t *testing.T) {
	t.Parallel()
	acme, host := twoOrganisations(t)
	acme.Edit(policy.MatrixFile, "recheck_every: 60s", "recheck_every: 40s")
	a := acme.Run("bot", "orders:read")
	a.Get(abroad + "/docs/a").WantOK()
	if receipt, visit := acme.Await(entry.RunAdmitted).Expires, host.Await(entry.RunAdmitted).Expires; visit.After(receipt) {
		t.Errorf("the visit lasts until %v, and the receipt until %v", visit, receipt)
	}
	acme.Stop()
	a.Get(abroad + "/docs/a").WantOK()
	host.Advance(40 * time.Second)
	a.Get(abroad+"/docs/a").Want(problem.Inadmissible, "")

	// Nor does its grant admit it without a proof.
	r := host.NewRun(acme.Identity("bot"))
	WantProblem(t, r.Start(t.Context(), a.Grant), problem.Inadmissible, "shows no proof")
}

func TestAHostEndsVisits(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(host *Kit){
		"by revoking the agent above": func(host *Kit) { Check(host.Do("bob", api.Revocation{Agent: "bot@acme"})) },
		"by narrowing":                func(host *Kit) { host.Edit(policy.PeopleFile, "'orders:read /stream', ", "") },
		"by naming another person":    func(host *Kit) { host.Edit(policy.PeopleFile, "person: bob", "person: alice") },
		"by naming another server": func(host *Kit) {
			host.Edit(policy.PeopleFile, regexp.MustCompile(`server: I\w+`).FindString(string(host.Files[policy.PeopleFile])), "server: I"+strings.Repeat("ab", 32))
		},
		"by dropping the partner": func(host *Kit) { host.Edit(policy.PeopleFile, "\npartners:\n", "\n#") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			acme, host := twoOrganisations(t)
			a := acme.Run("bot", "orders:read")
			sub := a.Sub("reader", "orders:read /stream")
			stream := sub.Stream(abroad + "/stream")
			if e := host.Await(entry.RequestAllowed); e.Depth != 1 || !strings.HasPrefix(e.Agent, "reader-") {
				t.Errorf("the host's log has %+v", e)
			}
			if end(host); <-stream == nil {
				t.Error("the stream was not cut")
			}
			host.Stop()
			host.Start()
			acme.Edit(policy.ToolsFile, regexp.MustCompile(`channel: '.*'`).FindString(string(acme.Files[policy.ToolsFile])), "channel: '"+host.Channel()+"'")
			if r := a.Sub("another", "orders:read /stream").Get(abroad + "/stream"); r.Problem == nil || r.StatusCode != http.StatusForbidden {
				t.Errorf("after a restart, a new sub-agent got %d %s", r.StatusCode, r.Text)
			}
		})
	}
}

func TestAStrangersAgentLeavesNoEntry(t *testing.T) {
	t.Parallel()
	_, host := twoOrganisations(t)
	stranger, before := New(t), len(host.Entries())
	stranger.Edit(policy.ToolsFile, "", fmt.Sprintf("  orders: {kind: partner, host: orders.test, server: %s, channel: '%s'}\n", host.As("alice").Server.Identifier, host.Channel()))
	stranger.Run("bot", "orders:read").Get(abroad+"/docs/a").Want(problem.Forbidden, "no partner of this one")
	if after := len(host.Entries()); after != before {
		t.Errorf("the log grew from %d to %d entries", before, after)
	}
}

func TestAStolenProofOrAReplacedKeyProvesNothing(t *testing.T) {
	t.Parallel()
	acme, host := twoOrganisations(t)
	old := Must(acme.Run("early", "orders:read").Proof(t.Context()))
	show := func(agent string) error {
		key := Must(acme.Identity(agent).NewChannelKey(Must(ecdh.X25519().GenerateKey(rand.Reader)), host.Now(), host.Now().Add(time.Hour)))
		conn := Must(ockam.Client(t.Context(), Must(net.Dial("tcp", host.Channel())), ockam.Config{Key: key, Service: channel.Service, MaxFrame: channel.MaxFrame, VerifyPeer: func(*ockam.History) error { return nil }}))
		defer conn.Close()
		Must(conn.Write([]byte{channel.ForVisit}))
		Check(channel.Send(conn, old, nil))
		return channel.Receive(conn, 4<<10, new(string))
	}
	genuine := old.Chain[0].SignOff
	old.Chain[0].SignOff = Must(acme.Signer("carol").Sign(genuine.Statement))
	WantProblem(t, show("early"), problem.Inadmissible, "not the one that the credential names")
	old.Chain[0].SignOff = genuine
	Check(show("early"))
	WantProblem(t, show("thief"), problem.Inadmissible, "does not hold")

	acme.Stop()
	Check(admin.RotateKey(acme.Config.Home, KeyServices(), admin.AuthorityKey, "", acme.Now()))
	acme.Start()
	acme.Run("late", "orders:read").Get(abroad + "/docs/a").WantOK()
	WantProblem(t, show("early"), problem.Inadmissible, "has replaced")
}

func TestMistakesInPartnersAndEnforcers(t *testing.T) {
	t.Parallel()
	acme, host := twoOrganisations(t)
	host.Enforce()
	for _, c := range []struct {
		k                     *Kit
		file, old, new, words string
	}{
		{host, policy.PeopleFile, "person: bob", "person: carol", "carol is not accountable"},
		{host, policy.PeopleFile, "person: bob", "person: nobody", "not listed"},
		{host, policy.PeopleFile, "server: I", "server: X", "is an identifier"},
		{host, policy.PeopleFile, "'shop:read'", "'*:read'", "tool"},
		{host, policy.ToolsFile, "tools: [shop]", "tools: [translator]", "only before a tool of the kind http"},
		{host, policy.ToolsFile, "issuer: ", "#", "needs issuer"},
		{host, policy.ToolsFile, "{secret: shop-token}", "{form: jwt, audience: 'https://shop.test'}", "give that another"},
		{host, policy.ToolsFile, "host: blog.test", "host: self.behalf", "asks about itself"},
		{acme, policy.ToolsFile, "kind: partner,", "kind: partner, credential: {secret: x},", "its own organisation"},
		{acme, policy.ToolsFile, "kind: partner,", "", "the kind is not partner"},
	} {
		if _, err := Engines().Load(c.k.Draft(c.file, c.old, c.new)); err == nil || !strings.Contains(err.Error(), c.words) {
			t.Errorf("with %q, got %v, want %q", c.new, err, c.words)
		}
	}
}
