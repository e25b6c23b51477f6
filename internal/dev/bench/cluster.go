package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/log/entry"
)

const (
	clusterNodes  = 3
	clusterAgents = 21 * clusterNodes // that make the load, and are never revoked
	revocations   = 1000
)

// cluster measures nodes that share a log, and how soon one acts on a revocation that another took.
func (b *bench) cluster() {
	b.watch(true)
	nodes := []*node{b.server}
	for len(nodes) < clusterNodes {
		nodes = append(nodes, b.startNode(anyPort, anyPort))
	}
	recruits := b.enrol(clusterAgents+scaled(b, revocations), owner)
	var others []string
	for i := range recruits {
		recruits[i].Channel = nodes[i%clusterNodes].channel
		others = append(others, nodes[(i+1)%clusterNodes].url)
	}
	fleet := b.startFleet()
	fleet(fleetOrder{Join: recruits[:clusterAgents]})
	fmt.Printf("%d nodes and %d agents, in all: %v\n", clusterNodes, clusterAgents,
		b.sample(func(d time.Duration) result { return fleet(fleetOrder{Load: d}).Load }))

	r := fleet(fleetOrder{Revoke: &purge{Agents: recruits[clusterAgents:], Through: others[clusterAgents:], KeyFile: b.key(owner)}})
	fmt.Printf("during the revocations, those agents made %.0f requests a second\n", r.Load.PerSecond)
	reportCuts(b.export(), r.Cuts)
}

// reportCuts counts from each revocation's entry, whose time is taken before it is written.
func reportCuts(export string, cuts map[string]cut) {
	revoked, serving, late := map[string]time.Time{}, map[string]bool{}, 0
	for e := range entries(export) {
		switch {
		case e.Type == entry.AgentRevoked:
			revoked[e.Agent] = e.Time
		case e.Type == entry.RunAdmitted:
			serving[e.Node] = true
		case e.Type == entry.RequestAllowed && !revoked[e.Agent].IsZero():
			late++
		}
	}
	if len(serving) != clusterNodes {
		panic(fmt.Sprintf("the log has admissions by %d nodes", len(serving)))
	}
	var delays []time.Duration
	for agent, c := range cuts {
		at := revoked[agent]
		if at.IsZero() || c.Stream.Before(at) || c.Call.Before(at) {
			panic(agent + " was cut before its revocation")
		}
		delays = append(delays, c.Stream.Sub(at).Round(100*time.Microsecond))
	}
	slices.Sort(delays)
	fmt.Printf("%d revocations, each through another node than its agent's: %d calls allowed afterwards\n", len(delays), late)
	fmt.Printf("their streams end after %v at p50, %v at p99, and %v at most\n", percentile(delays, 50), percentile(delays, 99), slices.Max(delays))
}
