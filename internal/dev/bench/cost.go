package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"
)

// The parties among which processor time is divided.
const (
	clientParty   = "client"
	sidecarParty  = "sidecar"
	serverParty   = "server"
	postgresParty = "PostgreSQL"
	toolParty     = "tool"
	proxyParty    = "plain proxy"
)

// count has the time of a process, and of those below it, count as a party's.
func (b *bench) count(party string, p *process) *process {
	b.parties[p.pid] = party
	return p
}

// spent returns the processor time of each party so far.
func (b *bench) spent() map[string]time.Duration {
	all, spent := processes(), map[string]time.Duration{}
	for pid, p := range all {
		for pid != 0 && b.parties[pid] == "" {
			pid = all[pid].parent
		}
		switch party := b.parties[pid]; {
		case party == sidecarParty && p.name == all[os.Getpid()].name: // the agent that it runs
			spent[clientParty] += p.spent
		case party != "":
			spent[party] += p.spent
		}
	}
	return spent
}

// A cost is what some rounds of load achieved, and took.
type cost struct {
	rates    []float64
	requests int
	spent    map[string]time.Duration
}

// charge adds one round to c.
func (b *bench) charge(c *cost, round func() result) {
	if c.spent == nil {
		c.spent = map[string]time.Duration{}
	}
	before := b.spent()
	r := round()
	for party, after := range b.spent() {
		c.spent[party] += after - before[party]
	}
	c.rates, c.requests = append(c.rates, r.PerSecond), c.requests+r.Requests
}

// sample takes short rounds after one to warm up, so that they lengthen the log by little.
func (b *bench) sample(load func(time.Duration) result) *cost {
	c, each := new(cost), scaled(b, roundTime)/2
	load(each)
	for range rounds {
		b.charge(c, func() result { return load(each) })
	}
	return c
}

// perRequest lists those of the parties that were there.
func (c *cost) perRequest(parties ...string) string {
	var parts []string
	for _, party := range parties {
		if spent, there := c.spent[party]; there {
			parts = append(parts, fmt.Sprintf("%s %d µs", party, spent.Microseconds()/int64(c.requests)))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "not measured without /proc")
}

func (c *cost) String() string {
	return fmt.Sprintf("%.0f requests a second (%.0f-%.0f); processor time per request: %s",
		median(c.rates), slices.Min(c.rates), slices.Max(c.rates), c.perRequest(serverParty, postgresParty))
}
