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
	// allowance is the latency that behalf aims to add beyond one disk sync.
	allowance = 300 * time.Microsecond
)

// throughput measures what the path of a request costs.
func (b *bench) throughput() {
	agent := b.startLoad()

	// Memory comes first, while the high-water marks are still those of the start.
	b.bulk(agent, b.server.process)
	b.watch(true) // they would have held what follows an upload of that size
	b.startUp()
	b.compare(agent)
	b.detectors(agent)
}

// throughputOnPostgres repeats the comparison, which is the part that the database bears on.
func (b *bench) throughputOnPostgres() {
	agent := b.startLoad()
	b.watch(true)
	b.compare(agent)
}

type path struct {
	name   string
	client *process
	order  order
}

// compare takes the paths in turn within each round, so that a busy moment of the
// machine falls on all alike.
func (b *bench) compare(agent *process) {
	plain := b.count(proxyParty, b.start(b.self, "proxy", b.tool)).line()
	direct := b.count(clientParty, b.start(b.self, "client"))
	paths := []path{
		{"plain reverse proxy, HTTP", direct, order{Plain: plain}},
		{"behalf, HTTP", agent, order{}},
		{"behalf, HTTPS", agent, order{TLS: true}},
	}
	costs, ratios := make([]cost, len(paths)), make([][]float64, len(paths))
	for round := range rounds + 1 {
		for i, p := range paths {
			p.order.Connections, p.order.For = 64, scaled(b, roundTime)
			if round == 0 { // it warms up
				p.client.order(p.order)
				continue
			}
			b.charge(&costs[i], func() result { return p.client.order(p.order) })
			ratios[i] = append(ratios[i], costs[i].rates[round-1]/costs[0].rates[round-1])
		}
	}
	fmt.Printf("\n%-26s %26s %20s %20s\n", "", "requests/s, 64 connections", "of plain (range)", "p50, p99 at one")
	var p50 []time.Duration
	for i, p := range paths {
		p.order.Connections, p.order.For = 1, scaled(b, roundTime)
		one := p.client.order(p.order)
		p50 = append(p50, one.P50)
		fmt.Printf("%-26s %26.0f %8.2f (%.2f-%.2f) %10v, %8v\n", p.name, median(costs[i].rates), median(ratios[i]), slices.Min(ratios[i]), slices.Max(ratios[i]),
			one.P50.Round(time.Microsecond), one.P99.Round(time.Microsecond))
	}

	bare := direct.order(order{Plain: b.tool, Token: true, Connections: 1, For: scaled(b, roundTime) / 3}).P50
	fmt.Printf("\nlatency added at p50, one connection; one disk sync plus 0.3 ms is %v\n", diskSync()+allowance)
	for i := 1; i < len(paths); i++ {
		fmt.Printf("%-26s %v over the plain proxy, and %v over none\n", paths[i].name, (p50[i] - p50[0]).Round(time.Microsecond), (p50[i] - bare).Round(time.Microsecond))
	}
	fmt.Println("\nprocessor time per request, 64 connections")
	for i, p := range paths {
		fmt.Printf("%-26s %s\n", p.name, costs[i].perRequest(clientParty, sidecarParty, serverParty, postgresParty, toolParty, proxyParty))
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
