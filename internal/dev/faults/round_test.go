//go:build linux || darwin

package faults

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A blow is one fault, done to one node or its worker.
type blow struct {
	*world
	node   *node
	worker *agent
	begun  time.Time
	// alone says that no other fault is in force, which could hide this one's effects.
	alone bool

	// These are checks, to be made before another fault comes, and once service has resumed.
	whileAlone, afterwards []func()
	traces                 map[string]func(entry.Entry) bool
}

// expect waits for an effect of the fault, so that none passes by doing nothing.
func (b *blow) expect(what string, done func() bool) {
	b.t.Helper()
	if b.alone {
		b.await(what, done)
	} else {
		poll(time.Second, done)
	}
}

// expectEntry is expect for an entry that must be in the log afterwards.
func (b *blow) expectEntry(what string, match func(entry.Entry) bool) { b.traces[what] = match }

// expectOthersServed checks that the fault stays with its node.
func (b *blow) expectOthersServed() {
	now := time.Now()
	for _, n := range b.nodes {
		if n != b.node {
			b.expect(n.worker.name+" is served meanwhile", n.worker.has(2, now, call.ok))
		}
	}
}

func isUnavailable(c call) bool {
	return c.Status == http.StatusServiceUnavailable && c.Code == problem.Unavailable && c.RetryAfter != ""
}

// expectOutage checks that from now on the agents get no answer but a retryable 503.
func (b *blow) expectOutage(agents ...*agent) {
	now := time.Now()
	for _, a := range agents {
		b.expect(a.name+" is told to retry", a.has(2, now, isUnavailable))
		b.whileAlone = append(b.whileAlone, func() {
			for _, c := range a.since(now) {
				if c.Status != 0 && !isUnavailable(c) {
					b.t.Errorf("during the outage, got %+v", c.answer)
				}
			}
		})
	}
}

// play holds the first fault for a time, lays any others over it, and ends them in
// random order. A victim is revoked meanwhile. Then it checks the invariants.
func (w *world) play(hold time.Duration, faults ...fault) {
	victim, begun := w.victim, time.Now()
	var held string
	w.await(victim.name+" has a stream open", func() bool {
		if !victim.isCalling(held) {
			held = victim.call(stream)
			time.Sleep(callEvery) // or else refusals would flood the log
		}
		return w.tool.isAnswering(held)
	})

	w.resting.Store(false)
	revoked, delay := make(chan struct{}), w.within(hold*time.Duration(len(faults)))
	var first *blow
	var names []string
	var heals []func()
	for i, f := range faults {
		n := w.nodes[w.rand.IntN(len(w.nodes))]
		b := &blow{world: w, node: n, worker: n.worker, begun: time.Now(), alone: i == 0, traces: map[string]func(entry.Entry) bool{}}
		names = append(names, f.name+" ("+n.name+")")
		w.journal.note("FAULT %s", names[i])
		if b.alone {
			first = b
			w.running.Go(func() {
				time.Sleep(delay)
				w.revoke(victim)
				close(revoked)
			})
		}
		heals = append(heals, f.inject(b))
		time.Sleep(hold - time.Since(b.begun))
		if b.alone {
			for _, check := range b.whileAlone {
				check()
			}
		}
	}
	for _, i := range w.rand.Perm(len(heals)) {
		w.journal.note("OVER %s", names[i])
		heals[i]()
	}
	healed := time.Now()
	w.awaitService()
	resumed := time.Now()
	for _, check := range first.afterwards {
		check()
	}

	w.await(victim.name+" is revoked", func() bool { return isClosed(revoked) })
	w.rounds, w.injected, w.overlaid = w.rounds+1, w.injected+len(faults), w.overlaid+len(faults)-1
	w.victim = w.enrol(fmt.Sprint("victim-", w.rounds), w.balancer)
	w.await(victim.name+" is refused", victim.has(1, victim.revoked, func(c call) bool { return c.Code == problem.Inadmissible && strings.Contains(c.Detail, "revoked") }))
	w.await("the stream of "+victim.name+" is cut", func() bool { return !w.tool.isAnswering(held) })
	victim.sidecar.signal(syscall.SIGKILL)
	w.resting.Store(true)

	entries := w.check()
	w.audit(strings.Join(names, " + "))
	for what, match := range first.traces {
		if !slices.ContainsFunc(entries, match) {
			w.t.Errorf("the log does not show %s", what)
		}
	}
	w.t.Logf("%s: held %.1fs, resumed after %.1fs, %.1fs in all", strings.Join(names, " + "), healed.Sub(first.begun).Seconds(), resumed.Sub(healed).Seconds(), time.Since(begun).Seconds())
	if w.t.Failed() {
		w.t.FailNow()
	}
}

// revoke tries until it succeeds, as a person would.
func (w *world) revoke(a *agent) {
	for w.ctx.Err() == nil && !w.asOwner(func(c *client.Client) error {
		_, err := c.Change(w.ctx, api.Revocation{Agent: a.name}, nil)
		return err
	}) {
		time.Sleep(10 * time.Millisecond)
	}
	a.revoked = time.Now()
	a.call(plain) // at once, when a node that has not heard is likeliest
	w.journal.note("%s is revoked", a.name)
}
