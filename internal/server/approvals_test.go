package server_test

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// pay sends a payment in the background.
func pay(ctx context.Context, a *Agent, total int) <-chan Reply {
	reply := make(chan Reply, 1)
	go func() {
		body := strings.NewReader(fmt.Sprintf(`{"total": %d}`, total))
		reply <- a.Do(NewRequest("POST", "/payments?memo=rent", body, "Content-Type: "+jsonType).WithContext(ctx))
	}()
	return reply
}

func approvals(k *Kit, person string) (list []api.Approval) {
	Check(k.As(person).Get(context.Background(), "/v1/approvals", &list))
	return list
}

// awaitApproval waits until n requests wait, and returns the last.
func awaitApproval(k *Kit, n int) api.Approval {
	var list []api.Approval
	Eventually(k.T, fmt.Sprint(n, " requests wait"), func() bool {
		list = approvals(k, "alice")
		return len(list) == n
	})
	return list[n-1]
}

func yes(ap api.Approval) api.Answer {
	return api.Answer{Approval: ap.ID, Fingerprint: ap.Fingerprint, Approve: true}
}

func setApproval(k *Kit, rule string) {
	k.Edit(policy.MatrixFile, "Payments over 50.", "Payments over 50.\n    approval: "+rule)
}

func TestOneApprovalReleasesThatRequestOnce(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.RunUnder("alice", time.Hour, grant.Terms{Agent: "bot", Scope: Scopes("shop:pay"), Purpose: "the rent"})
	(<-pay(t.Context(), a, 50)).WantOK()
	(<-pay(t.Context(), a, 501)).Want(problem.Constraint, "")

	impatient, giveUp := context.WithCancel(t.Context())
	first := pay(impatient, a, 60)
	ap := awaitApproval(k, 1)
	if r := ap.Request; string(r.Body) != `{"total": 60}` || r.Query != "memo=rent" || r.Action != "pay" || r.Fingerprint() != ap.Fingerprint ||
		ap.Chain[0].Person != "alice" || ap.Chain[0].Purpose != "the rent" || ap.Needs[0].HumansDecide != "Payments over 50." {
		t.Errorf("the approver sees %+v", ap)
	}
	giveUp()
	<-first
	retry, changed := pay(t.Context(), a, 60), pay(t.Context(), a, 61)
	other := awaitApproval(k, 2)
	WantProblem(t, k.Do("alice", api.Answer{Approval: ap.ID, Fingerprint: other.Fingerprint, Approve: true}), problem.NotFound, "")
	WantProblem(t, k.Do("bob", yes(ap)), problem.NotFound, "")
	if len(k.Upstream.Seen()) != 1 || len(approvals(k, "bob")) != 0 {
		t.Error("a held request was forwarded, or shown to someone whom it does not concern")
	}
	Check(k.Do("alice", yes(ap)))
	if (<-retry).WantOK(); k.Upstream.Last().Body != `{"total": 60}` || k.Entries(entry.RequestAllowed)[1].Approval != ap.ID {
		t.Errorf("the tool got %+v", k.Upstream.Last())
	}
	WantProblem(t, k.Do("alice", yes(ap)), problem.NotFound, "")

	again := pay(t.Context(), a, 60)
	Check(k.Do("alice", api.Answer{Approval: other.ID, Fingerprint: other.Fingerprint, Reason: "too much"}))
	(<-changed).Want(problem.ApprovalDenied, "too much")
	(<-pay(t.Context(), a, 61)).Want(problem.ApprovalDenied, "too much")
	awaitApproval(k, 1)
	k.Advance(5 * time.Minute)
	if r := <-again; r.OK() || len(k.Upstream.Seen()) != 2 {
		t.Errorf("got %s", r.Text)
	}
}

func TestCopiesOfARequestShareOneRelease(t *testing.T) {
	t.Parallel()
	k := New(t)
	setApproval(k, "{timeout: 50s}")
	a := k.Run("bot", "shop:pay")
	replies := make(chan Reply, 8)
	for range cap(replies) {
		go func() { replies <- <-pay(t.Context(), a, 60) }()
	}
	Check(k.Do("alice", yes(awaitApproval(k, 1))))
	k.Await(entry.RequestFinished)
	k.Advance(51 * time.Second) // for a copy that came too late to join
	released := 0
	for range cap(replies) {
		if r := <-replies; r.OK() {
			released++
		}
	}
	if released != 1 || len(k.Upstream.Seen()) != 1 {
		t.Errorf("%d were released, and the tool got %d", released, len(k.Upstream.Seen()))
	}
}

func TestQuorumEscalationAndTimeout(t *testing.T) {
	t.Parallel()
	k := New(t)
	setApproval(k, "{roles: [owner, developer], quorum: 2, exclude_grantor: true, timeout: 20s, escalate: {after: 10s, roles: [auditor]}}")
	k.Edit(policy.MatrixFile, "recheck_every: 60s", "recheck_every: 300s")
	a := k.Run("bot", "shop:pay")
	reply := pay(t.Context(), a, 60)
	ap := awaitApproval(k, 1)
	WantProblem(t, k.Do("alice", yes(ap)), problem.Forbidden, "they signed its grant")
	WantProblem(t, k.Do("carol", yes(ap)), problem.NotFound, "")
	Check(k.Do("bob", yes(ap)))
	WantProblem(t, k.Do("bob", yes(ap)), problem.Forbidden, "approved it already")
	k.Advance(10 * time.Second)
	if k.Await(entry.ApprovalEscalated); len(reply) > 0 {
		t.Fatalf("one vote gave %s", (<-reply).Text)
	}
	Check(k.Do("carol", yes(ap)))
	(<-reply).WantOK()

	reply = pay(t.Context(), a, 70)
	ap = awaitApproval(k, 1)
	k.Advance(20 * time.Second)
	(<-reply).Want(problem.ApprovalTimeout, "nobody approved it in time")
	WantProblem(t, k.Do("bob", yes(ap)), problem.NotFound, "timed out")
}

func TestAnApprovalSurvivesARestartAndOverridesNothing(t *testing.T) {
	t.Parallel()
	k := New(t)
	setApproval(k, "{roles: [developer]}")
	a := k.Run("bot", "shop:pay")
	ctx, giveUp := context.WithCancel(t.Context())
	var held []api.Approval
	for i := range 3 {
		reply := pay(ctx, a, 100*(i+1))
		held = append(held, awaitApproval(k, i+1))
		defer func() { <-reply }()
	}
	giveUp()
	k.Stop()
	k.Start()
	for _, ap := range held {
		Check(k.Do("bob", yes(ap)))
	}
	k.Stop()
	k.Start()
	Eventually(t, "the run is back", func() bool { return (<-pay(t.Context(), a, 1)).OK() })
	(<-pay(t.Context(), a, 100)).WantOK()
	k.Edit(policy.CatalogFile, "<= 500", "<= 250")
	(<-pay(t.Context(), a, 300)).Want(problem.Constraint, "")

	// A vote counts only while its person has the role, and a revocation does not wait.
	k.Edit(policy.PeopleFile, "[developer]", "[]")
	reply := pay(t.Context(), a, 200)
	awaitApproval(k, 2)
	Check(k.Do("alice", api.Revocation{Agent: "bot"}))
	if r := <-reply; r.OK() || len(approvals(k, "alice")) > 0 {
		t.Errorf("got %s", r.Text)
	}
}

func TestPendingApprovalsAreBounded(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.MatrixFile, "Payments over 50.", "Payments over 50.\n    max_depth: 1")
	a := k.Run("bot", "shop:pay")
	for i := range 16 {
		pay(t.Context(), a, 100+i)
	}
	awaitApproval(k, 16)
	(<-pay(t.Context(), a.Sub("helper", "shop:pay"), 99)).Want(problem.RateLimited, "16 requests waiting")
	pay(t.Context(), k.Run("other", "shop:pay"), 99)
	awaitApproval(k, 17)
	k.Run("big", "shop:delete").Do(NewRequest("DELETE", "/a", strings.NewReader(strings.Repeat("x", 2<<20)))).Want(problem.TooLarge, "")
}

func TestTheWebhook(t *testing.T) {
	t.Parallel()
	k, chat := New(t), NewUpstream(t)
	bodies, key := make(chan []byte, 4), []byte("a signing key")
	var tries atomic.Int64
	chat.HandleFunc("POST /hook", func(w http.ResponseWriter, r *http.Request) {
		if tries.Add(1) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		body, mac := Must(io.ReadAll(r.Body)), hmac.New(sha256.New, key)
		fmt.Fprintf(mac, "%s.%s.%s", r.Header.Get("Webhook-Id"), r.Header.Get("Webhook-Timestamp"), body)
		if r.Header.Get("Webhook-Signature") != "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)) || r.Header.Get("Content-Type") != jsonType {
			t.Errorf("the notice came with %v", r.Header)
		}
		bodies <- body
	})
	k.Edit(policy.MatrixFile, "classes:", "webhook: {url_secret: hook, signing_secret: hook-key}\nclasses:")
	Check(k.SetSecret("alice", "hook", chat.URL+"/hook"))
	Check(k.SetSecret("alice", "hook-key", "whsec_"+base64.StdEncoding.EncodeToString(key)))
	go k.Run("bot", "shop:delete").Do(NewRequest("DELETE", "/<!channel>*a*?private=query", strings.NewReader("private body")).WithContext(t.Context()))

	body := <-bodies
	var message struct {
		Text   string
		Blocks []struct {
			Type string
			Text struct{ Type, Text string }
		}
	}
	Check(json.Unmarshal(body, &message))
	if !strings.HasSuffix(message.Text, "behalf approve "+awaitApproval(k, 1).ID) || strings.Contains(string(body), "private") ||
		message.Blocks[1].Text.Text != "alice -&gt; bot: shop:delete /&lt;!channel&gt;*a*" {
		t.Errorf("the notice is %s", body)
	}
	for _, b := range message.Blocks {
		if b.Type != "section" || b.Text.Type != "plain_text" || len(b.Text.Text) > 3000 {
			t.Errorf("Slack would read markup in, or refuse, %+v", b)
		}
	}
}

func TestARequestThatCannotBeShownIsNotHeld(t *testing.T) {
	t.Parallel()
	k := New(t)
	// Neither half is UTF-8, though the two together are.
	k.Run("bot", "shop:delete").Raw("DELETE /a?q=\xc3", "Content-Type: \xa9").Want(problem.BadRequest, "cannot be shown")
}

func TestANewClassAsksPeopleAfresh(t *testing.T) {
	t.Parallel()
	k := New(t)
	reply := pay(t.Context(), k.Run("bot", "shop:pay"), 60)
	ap := awaitApproval(k, 1)
	k.Edit(policy.MatrixFile, "", "  big: {actions: [\"shop:pay\"], accountable: [owner], humans_decide: All., autonomous: never, max_grant: 2h, approval: {roles: [developer]}}\n")
	Eventually(t, "bob is asked", func() bool { return len(approvals(k, "bob")) == 1 })
	if Must(k.As("alice").Change(t.Context(), yes(ap), nil)).Released {
		t.Error("it was released without bob")
	}
	Check(k.Do("bob", yes(ap)))
	(<-reply).WantOK()
}

func TestAnApprovalCanBeWithdrawnUntilItIsUsed(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("bot", "shop:pay")
	reply := pay(t.Context(), a, 60)
	ap := awaitApproval(k, 1)
	k.Stop()
	(<-reply).Want(problem.Unavailable, "is kept")
	k.Start()
	Check(k.Do("alice", yes(ap)))
	Check(k.As("alice").Get(t.Context(), "/v1/approvals?id="+ap.ID, new([]api.Approval)))
	Check(k.Do("alice", api.Answer{Approval: ap.ID, Fingerprint: ap.Fingerprint}))
	Eventually(t, "it is denied", func() bool { return (<-pay(t.Context(), a, 60)).Code() == problem.ApprovalDenied })
}

func TestEndingSubAgentsMakesNoRoomForApprovals(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.MatrixFile, "Payments over 50.", "Payments over 50.\n    max_depth: 1")
	a := k.Run("bot", "shop:pay")
	for range 16 {
		sub := a.Sub("sub", "shop:pay")
		reply := pay(t.Context(), sub, 60)
		awaitApproval(k, 1)
		Must(sub.End(t.Context()))
		<-reply
	}
	(<-pay(t.Context(), a.Sub("sub", "shop:pay"), 60)).Want(problem.RateLimited, "16 requests")
}
