//go:build linux || darwin

package faults

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

const (
	callEvery = 125 * time.Millisecond
	// maxOpen has the load yield on a starved machine, where more calls would only make each one slower.
	maxOpen = 6
)

// An agent is the harness's end of one, with its sidecar and a home of its own.
type agent struct {
	name, grant string
	home        home.Home

	mu      sync.Mutex
	sidecar *process
	started bool
	calls   []*call
	open    map[string]*call
	// revoked is when its revocation returned.
	revoked time.Time
}

// A call has the harness's own times, which no fault steps.
type call struct {
	answer
	manner       manner
	begun, ended time.Time
}

func (c call) isOpen() bool { return c.ended.IsZero() }

// enrol gives a new agent a standing grant, and starts it behind a wire.
func (w *world) enrol(name string, wire *Wire) *agent {
	a := &agent{name: name, home: home.Home(w.t.TempDir()), open: map[string]*call{}}
	id := Must(run.EnsureIdentity(a.home, KeyServices(), name, keys.File))
	w.await(name+" has a grant", func() bool {
		return w.asOwner(func(c *client.Client) error {
			terms := grant.Terms{Agent: name, Identifier: id.Identifier(), Scope: Scopes("shop:read", "shop:write"), Expires: time.Now().UTC().Truncate(time.Second).Add(24 * time.Hour)}
			result, err := c.Change(w.ctx, terms, api.Enrolment{History: keys.FormatHistory(id.History())})
			if err == nil {
				a.grant = result.Grant
				Check(home.WriteJSON(a.home.JoinedFile(name), home.Joined{Server: c.Server.History, Channel: wire.Address}))
			}
			return err
		})
	})
	w.agents = append(w.agents, a)
	w.startSidecar(a)
	return a
}

func (w *world) startSidecar(a *agent) {
	a.mu.Lock()
	defer a.mu.Unlock()
	cmd := w.command(string(a.home), "behalf", "run", "--no-isolate", "--agent", a.name, "--grant", a.grant, "--", "behalf-agent")
	p := start(w, a.name, cmd, a.hear)
	a.sidecar, a.started = p, false
	clear(a.open)
	w.running.Go(func() {
		for turn := 0; !p.hasEnded() && w.ctx.Err() == nil; turn++ {
			if turn%8 == 0 || !w.resting.Load() {
				a.call(plain)
			}
			time.Sleep(callEvery)
		}
	})
}

func (a *agent) hear(got answer) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if c := a.open[got.Path]; c != nil {
		c.answer, c.ended = got, time.Now()
		delete(a.open, got.Path)
	}
	a.started = a.started || got.Path == ""
}

// call returns the path, which no other call has, or "" if the agent cannot call now.
func (a *agent) call(m manner) string {
	a.mu.Lock()
	defer a.mu.Unlock()
	waiting := 0
	for _, c := range a.open {
		if c.manner == plain {
			waiting++
		}
	}
	if !a.started || m == plain && waiting >= maxOpen {
		return ""
	}
	c := &call{answer: answer{Path: fmt.Sprintf("/%s/%s/%d", m, a.name, len(a.calls))}, manner: m, begun: time.Now()}
	a.calls, a.open[c.Path] = append(a.calls, c), c
	a.sidecar.send(order{Path: c.Path, Manner: m})
	return c.Path
}

func (a *agent) isCalling(path string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.open[path] != nil
}

func (a *agent) abandon(paths ...string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, path := range paths {
		a.sidecar.send(order{Path: path, Abandon: true})
	}
}

// since returns the calls that were begun after a time.
func (a *agent) since(t time.Time) (calls []call) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for i := len(a.calls) - 1; i >= 0 && a.calls[i].begun.After(t); i-- {
		calls = append(calls, *a.calls[i])
	}
	slices.Reverse(calls)
	return calls
}

// has returns the condition that at least n of the calls begun after a time match.
func (a *agent) has(n int, after time.Time, match func(call) bool) func() bool {
	return func() bool {
		return len(slices.DeleteFunc(a.since(after), func(c call) bool { return !match(c) })) >= n
	}
}

// isServed returns the condition that calls begun from now on succeed.
func (a *agent) isServed() func() bool { return a.has(2, time.Now(), call.ok) }
