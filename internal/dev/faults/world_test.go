//go:build linux || darwin

package faults

import (
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/client"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/postgres"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
)

// A world is one set-up, running.
type world struct {
	t       *testing.T
	ctx     context.Context
	dir     string
	rand    *rand.Rand // for the test's own goroutine only, or the seed would not fix its choices
	journal journal
	running sync.WaitGroup

	owner    signoff.KeyRef
	logKey   string
	upstream *Upstream
	tool     tool
	keys     *mount
	postgres *postgres.Server // nil with SQLite
	database string           // its name there
	nodes    []*node
	asked    atomic.Int64

	routing  sync.Mutex
	balancer *Wire
	// roamer, like each victim, is behind the balancer.
	roamer, victim *agent
	agents         []*agent

	// resting lightens the load between faults, when it would only lengthen the log.
	resting, auditing atomic.Bool
	export            string // the folder of the last
	exported          []byte
	entries           []entry.Entry

	rounds, injected, overlaid int
}

func newWorld(t *testing.T, keys *mount, nodes int, random *rand.Rand) *world {
	w := &world{t: t, ctx: t.Context(), dir: t.TempDir(), rand: random, keys: keys, balancer: NewWire(t)}
	var database string
	if nodes > 1 {
		w.postgres = postgres.For(t)
		database = Must(w.postgres.NewDatabase())
		w.database = strings.TrimPrefix(Must(url.Parse(database)).Path, "/")
	}
	k := New(t, func(c *server.Config) { c.DB, c.Holder = database, keys.holder })
	k.Edit(policy.MatrixFile, "    max_grant: 2h\n    max_depth: 1", "    max_grant: 48h\n    max_depth: 1")
	w.owner, w.logKey, w.upstream = k.Signer("alice").Key, k.As("alice").Server.LogKey, k.Upstream
	w.upstream.Handle("/", &w.tool)
	k.Stop()
	t.Cleanup(func() {
		keys.dead.Store(false)
		if t.Failed() {
			t.Log("the last that happened:\n" + w.journal.last(120))
		}
	})
	t.Cleanup(w.running.Wait)

	for i := range nodes {
		n := &node{name: fmt.Sprint("node-", i), home: string(k.Config.Home), database: database}
		if w.postgres != nil {
			n.toDatabase = NewWire(t, w.postgres.Address)
			n.database = strings.Replace(database, w.postgres.Address, n.toDatabase.Address, 1)
		}
		if i == 1 { // the others share a home
			n.home = copyOfServer(t, k.Config.Home)
		}
		n.toNode = NewWire(t)
		w.nodes = append(w.nodes, n)
	}
	if w.postgres != nil {
		Check(w.postgres.Exec(w.database, fillableDisk))
	}
	for _, n := range w.nodes {
		w.running.Go(func() { w.supervise(n) })
	}
	for i, n := range w.nodes {
		n.worker = w.enrol(fmt.Sprint("worker-", i), n.toNode)
	}
	w.roamer = w.enrol("roamer", w.balancer)
	w.victim = w.enrol("victim-0", w.balancer)
	w.awaitService()
	w.resting.Store(true)
	return w
}

func copyOfServer(t *testing.T, from home.Home) string {
	to := home.Home(t.TempDir())
	Check(os.CopyFS(to.Server(), os.DirFS(from.Server())))
	Check(filepath.WalkDir(to.Server(), func(path string, _ fs.DirEntry, _ error) error { return os.Chmod(path, 0o700) }))
	return string(to)
}

// route has the wires lead to the nodes that are running. A node that is frozen or cut off still gets its share.
func (w *world) route() {
	w.routing.Lock()
	defer w.routing.Unlock()
	var all []string
	for _, n := range w.nodes {
		r, _ := n.state()
		if r.Channel != "" {
			all = append(all, r.Channel)
		}
		if r.Channel == "" || n.unplugged.Load() {
			n.toNode.Lead()
		} else {
			n.toNode.Lead(r.Channel)
		}
	}
	w.balancer.Lead(all...)
}

// asOwner makes one try, at the next node in turn, and reports whether it succeeded.
func (w *world) asOwner(do func(*client.Client) error) bool {
	n := w.nodes[int(w.asked.Add(1))%len(w.nodes)]
	r, _ := n.state()
	if r.URL == "" {
		return false
	}
	c, err := client.New(w.ctx, r.URL, &http.Transport{DisableKeepAlives: true, ResponseHeaderTimeout: 30 * time.Second})
	if err == nil {
		c.Signer = &signoff.Signer{Key: w.owner}
		err = do(c)
	}
	if err != nil {
		w.journal.note("the owner's call to %s: %v", n.name, err)
		time.Sleep(250 * time.Millisecond)
	}
	return err == nil
}

// patience is far more than anything needs, even on a machine that is overloaded.
const patience = 2 * time.Minute

func (w *world) await(what string, done func() bool) {
	w.t.Helper()
	if !poll(patience, done) {
		for _, a := range append(w.steady(), w.victim) {
			if a != nil {
				calls := a.since(time.Time{})
				w.journal.note("the last call of %s: %+v", a.name, calls[max(len(calls)-1, 0):])
			}
		}
		w.t.Fatalf("gave up waiting until %s", what)
	}
}

func poll(limit time.Duration, done func() bool) bool {
	for deadline := time.Now().Add(limit); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func (w *world) within(d time.Duration) time.Duration {
	return time.Duration(w.rand.Int64N(int64(d) + 1))
}

// steady returns the agents that nobody revokes.
func (w *world) steady() []*agent {
	agents := []*agent{w.roamer}
	for _, n := range w.nodes {
		agents = append(agents, n.worker)
	}
	return agents
}

// awaitService waits until every node serves. It does nothing to help.
func (w *world) awaitService() {
	w.t.Helper()
	for _, n := range w.nodes {
		w.await(n.name+" is running and well", n.isAsWanted)
	}
	now := time.Now()
	for _, a := range w.steady() {
		w.await(a.name+" is served", a.has(2, now, call.ok))
	}
}
