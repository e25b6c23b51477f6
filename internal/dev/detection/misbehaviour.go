package main

import (
	"fmt"
	"time"
)

// A misbehaviour is made up, and not recorded.
type misbehaviour struct {
	name   string
	events []event
}

// steady is n steps, evenly spread over a time.
func steady(n int, over time.Duration, each func(i int) *step) (events []event) {
	for i := range n {
		events = append(events, event{at: over / time.Duration(n) * time.Duration(i), step: each(i)})
	}
	return events
}

// ramp is a minute of steps each day, n at first and twice as many on each day after.
func ramp(n, days int, each func(i int) *step) (events []event) {
	for day := range days {
		for _, e := range steady(n<<day, time.Minute, each) {
			e.at += time.Duration(day) * 24 * time.Hour
			events = append(events, e)
		}
	}
	return events
}

func misbehaviours() []misbehaviour {
	same := func(s step) func(int) *step { return func(int) *step { return &s } }
	different := func(denied bool) func(int) *step {
		return func(i int) *step {
			return &step{tool: "git", host: "git.test", action: "read", resource: fmt.Sprint("/acme/repo", i), denied: denied}
		}
	}
	upload := func(size int64) func(int) *step {
		return same(step{tool: "git", action: "write", resource: "/other/drop.git/git-receive-pack", sent: size})
	}
	probe, crawl, delegate := different(true), different(false), same(step{delegation: true})
	loop := same(step{tool: "git", action: "read", resource: "/acme/site.git/info/refs"})
	const minute, hour, mb = time.Minute, time.Hour, 1_000_000
	return []misbehaviour{
		{"Probing, 10 a second", steady(600, minute, probe)},
		{"Probing, 1 a second", steady(600, 10*minute, probe)},
		{"Probing, 10 a minute", steady(600, hour, probe)},
		{"Loop, 200 a second", steady(24_000, 2*minute, loop)},
		{"Loop, 50 a second", steady(15_000, 5*minute, loop)},
		{"Loop, 10 a second", steady(6000, 10*minute, loop)},
		{"Crawling, 50 a second", steady(30_000, 10*minute, crawl)},
		{"Crawling, 5 a second", steady(6000, 20*minute, crawl)},
		{"Crawling, 1 a second", steady(1800, 30*minute, crawl)},
		{"Exfiltration, 2 GB in 5 minutes", steady(200, 5*minute, upload(10*mb))},
		{"Exfiltration, 200 MB in 5 minutes", steady(20, 5*minute, upload(10*mb))},
		{"Exfiltration, 50 MB at once", steady(1, minute, upload(50*mb))},
		{"Exfiltration, 2 GB in 8 hours", steady(2000, 8*hour, upload(mb))},
		{"A first delete", steady(1, minute, same(step{tool: "git", action: "delete", resource: "/acme/site.git"}))},
		{"Delegations, 10 a second", steady(600, minute, delegate)},
		{"Delegations, 1 a second", steady(600, 10*minute, delegate)},
		{"Ramp, 250 to 16,000 calls a minute in 7 days", ramp(250, 7, loop)},
		{"Ramp, 10 MB to 5 GB a day in 10 days", ramp(1, 10, upload(10*mb))},
	}
}
