package server_test

import (
	"crypto/rand"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func invite(k *Kit, person, agent string, life time.Duration) (*api.Ticket, error) {
	c := k.As(person)
	ticket := &api.Ticket{Server: c.Identity.Identifier(), Channel: c.Server.Channel, Join: api.Join{Agent: agent, Secret: rand.Text()}}
	return ticket, k.Do(person, api.Invitation{Agent: agent, Secret: codec.Hash([]byte(ticket.Secret)), Expires: k.Now().UTC().Add(life)})
}

func TestATicketIsGoodOnceForOneNameAtOneServer(t *testing.T) {
	t.Parallel()
	k, impostor := New(t), New(t)
	join := func(h home.Home, ticket api.Ticket) error {
		return errOf(run.Join(t.Context(), h, KeyServices(), &ticket, keys.File))
	}
	worker, thief := home.Home(t.TempDir()), home.Home(t.TempDir())
	WantProblem(t, errOf(invite(k, "carol", "worker", time.Hour)), problem.Forbidden, "accountable for nothing")
	ticket, brief := Must(invite(k, "bob", "worker", time.Hour)), Must(invite(k, "bob", "late", 10*time.Second))

	redirected, renamed := *ticket, *ticket
	redirected.Channel, renamed.Agent = impostor.As("alice").Server.Channel, "admin"
	WantProblem(t, join(worker, redirected), problem.Unavailable, "not the server that made the ticket")
	WantProblem(t, join(thief, renamed), problem.Forbidden, "never valid")
	Check(join(worker, *ticket))
	Check(join(worker, *ticket)) // as if the answer had been lost
	k.Stop()
	k.Advance(10 * time.Second)
	k.Start()
	ticket.Channel, brief.Channel = k.As("bob").Server.Channel, k.As("bob").Server.Channel
	WantProblem(t, join(thief, *ticket), problem.Forbidden, "has been used")
	WantProblem(t, join(thief, *brief), problem.Forbidden, "has expired")
	if e := k.Entries(entry.AgentEnrolled); len(e) != 1 || e[0].Person != "bob" {
		t.Errorf("the log has %+v", e)
	}
}

func TestAStandingGrant(t *testing.T) {
	t.Parallel()
	k := New(t)
	Must(k.Run("bot", "shop:read").End(t.Context()))
	start := func(id string) (*Agent, error) {
		r := k.NewRun(k.Identity("bot"))
		if err := r.StartStanding(t.Context(), id); err != nil {
			return nil, err
		}
		return k.Behind(r, id), nil
	}
	WantProblem(t, errOf(start("")), problem.NotFound, "behalf grant")
	Must(k.Grant("alice", "bot", "", time.Hour, "shop:read"))
	Must(Must(start("")).End(t.Context()))

	k.Stop()
	waiting := make(chan *Agent)
	go func() { waiting <- Must(start("")) }()
	k.Start()
	(<-waiting).Get("/docs/a").WantOK()

	blog := Must(k.Grant("alice", "bot", "", time.Hour, "blog:read"))
	WantProblem(t, errOf(start("")), problem.Conflict, "--grant ID")
	Must(start(blog)).Get("/docs/a").Want(problem.OutOfScope, "")
}

func TestClocksThatDiffer(t *testing.T) {
	t.Parallel()
	k := New(t)
	id := Must(k.Grant("alice", "bot", "", time.Hour, "shop:read"))
	behind := func(d time.Duration) *run.Run {
		return k.NewRun(k.Identity("bot"), func(c *run.Config) { c.Now = func() time.Time { return k.Now().Add(-d) } })
	}
	r := behind(20 * time.Second)
	Check(r.Start(t.Context(), id))
	k.Behind(r, id).Sub("helper", "shop:read").Get("/docs/a").WantOK()
	if err := behind(10*time.Minute).Start(t.Context(), id); err == nil || !strings.Contains(err.Error(), "clocks differ") {
		t.Errorf("got %v", err)
	}
}

func TestNamesThatAreMeantForAnotherAreNotTaken(t *testing.T) {
	t.Parallel()
	k := New(t)
	Must(invite(k, "alice", "nightly", time.Minute))
	_, err := k.Grant("alice", "nightly", "", time.Hour, "shop:read")
	WantProblem(t, err, problem.Conflict, "open ticket")
	a := k.Run("bot", "shop:read")
	for _, name := range []string{"nightly", "translator"} {
		if got := a.Sub(name, "shop:read").Admission().Grant.Agent; got == name {
			t.Errorf("a sub-agent took the name %s", got)
		}
	}
}
