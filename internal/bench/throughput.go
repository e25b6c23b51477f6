package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	rounds    = 5
	roundTime = 3 * time.Second
)

// throughput measures what the path of a request costs.
func (b *bench) throughput() {
	plain := b.start(b.self, "proxy", b.tool).line()
	direct, agent := b.start(b.self, "client"), b.startLoad()

	// Memory comes first, while the high-water marks are still those of the start.
	b.bulk(agent, b.server)
	b.watch(true) // they would have held what follows an upload of that size
	b.startUp()
	b.compare([]path{
		{"plain reverse proxy, HTTP", direct, order{Plain: plain}},
		{"behalf, HTTP", agent, order{}},
		{"behalf, HTTPS", agent, order{TLS: true}},
	})
	b.detectors(agent)
}

type path struct {
	name   string
	client *process
	order  order
}

// compare takes the paths in turn within each round, so that a busy moment of the
// machine falls on all alike.
func (b *bench) compare(paths []path) {
	rates, ratios := make([][]float64, len(paths)), make([][]float64, len(paths))
	for round := range rounds + 1 {
		for i, p := range paths {
			p.order.Connections, p.order.For = 64, roundTime
			if rate := p.client.order(p.order).PerSecond; round > 0 { // the first warms up
				rates[i] = append(rates[i], rate)
				ratios[i] = append(ratios[i], rate/rates[0][round-1])
			}
		}
	}
	fmt.Printf("\n%-26s %26s %20s %20s\n", "", "requests/s, 64 connections", "of plain (range)", "p50, p99 at one")
	for i, p := range paths {
		p.order.Connections, p.order.For = 1, roundTime
		one := p.client.order(p.order)
		fmt.Printf("%-26s %26.0f %8.2f (%.2f-%.2f) %10v, %8v\n", p.name, median(rates[i]), median(ratios[i]), slices.Min(ratios[i]), slices.Max(ratios[i]),
			one.P50.Round(time.Microsecond), one.P99.Round(time.Microsecond))
	}
}

func (b *bench) bulk(agent, server *process) {
	sidecar, gateway := memory(agent, "VmRSS"), memory(server, "VmRSS")
	down, up := agent.order(order{TLS: true, Bulk: "GET"}), agent.order(order{TLS: true, Bulk: "PUT"})
	fmt.Printf("1 GiB down at %.0f MB/s, and up at %.0f MB/s\n", down.PerSecond/1e6, up.PerSecond/1e6)
	if sidecar > 0 {
		fmt.Printf("peak memory grew by %.1f MB in the sidecar, and %.1f MB in the server\n", memory(agent, "VmHWM")-sidecar, memory(server, "VmHWM")-gateway)
	}
}

func (b *bench) startUp() {
	var times []time.Duration
	var out string
	for range 21 {
		start := time.Now()
		out = b.do("", "run", "--yes", "--allow", "api:read", "--", "true")
		times = append(times, time.Since(start))
	}
	fmt.Printf("run -- true takes %v, and at most %v (isolated: %v)\n",
		median(times).Round(time.Millisecond), slices.Max(times).Round(time.Millisecond), !strings.Contains(out, "not isolated"))
}
