package demo

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/agent"
)

// firstNumber is where the numbers of tickets, invoices and pages begin.
const firstNumber = 1000

// work has an agent and its sub-agents make each of their calls, checks the outcomes,
// and leaves them working. From then on any outcome will do, since the person may
// revoke an agent or change the policy.
func (c *company) work(a *agent.Agent, j job) error {
	for i, call := range slices.Concat(j.once, j.routine) {
		if err := call.send(c.ctx, a, firstNumber+i); err != nil {
			return fmt.Errorf("%s: %s %s: %w", j.agent, call.method, call.url, err)
		}
	}
	for _, sub := range j.subs {
		child, err := a.Delegate(c.ctx, agent.Delegation{Name: sub.agent, Allow: sub.allow, Purpose: sub.purpose})
		if err != nil {
			return fmt.Errorf("starting %s: %w", sub.agent, err)
		}
		c.running = append(c.running, child)
		if err := c.work(child, sub); err != nil {
			return err
		}
	}
	if j.routine != nil {
		c.working.Go(func() { c.keepBusy(a, j.routine) })
	}
	if j.held != nil {
		c.working.Go(func() { c.keepAsking(a, *j.held) })
	}
	return nil
}

// keepBusy makes calls in short bursts, with longer rests between, as an agent that thinks does.
func (c *company) keepBusy(a *agent.Agent, routine []call) {
	for c.pause(2*time.Second + rand.N(20*time.Second)) {
		for burst := 1 + rand.N(4); burst > 0 && c.pause(rand.N(time.Second)); burst-- {
			_ = routine[rand.N(len(routine))].send(c.ctx, a, firstNumber+rand.N(900)) // the log has the outcome
		}
	}
}

// keepAsking keeps one request held. Each has a new number, because a copy of one
// that was denied would only be denied again.
func (c *company) keepAsking(a *agent.Agent, held call) {
	for n := 2 * firstNumber; ; n++ {
		_ = held.send(c.ctx, a, n) // the log has the outcome
		if !c.pause(3 * time.Second) {
			return
		}
	}
}

// pause waits, and reports whether the demo goes on.
func (c *company) pause(d time.Duration) bool {
	select {
	case <-c.ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// send makes the call with the number n. Any outcome but the expected one is an error.
func (c call) send(ctx context.Context, a *agent.Agent, n int) error {
	numbered := strings.NewReplacer("#", strconv.Itoa(n))
	req, err := http.NewRequestWithContext(ctx, c.method, numbered.Replace(c.url), strings.NewReader(numbered.Replace(c.body)))
	if err != nil {
		return err
	}
	if c.body != "" {
		req.Header.Set("Content-Type", "application/json")
	}
	resp, err := a.RoundTrip(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	refusal := agent.ReadRefusal(resp)
	body, err := io.ReadAll(resp.Body)
	if c.denial == "" && resp.StatusCode == http.StatusOK || refusal != nil && refusal.Code == string(c.denial) {
		return err
	}
	return fmt.Errorf("unexpected reply: %d %s", resp.StatusCode, body)
}
