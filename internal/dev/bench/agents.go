package main

import (
	"database/sql"
	"fmt"
	"strings"
	"time"

	_ "modernc.org/sqlite" // the driver

	"github.com/behalf-iam/behalf/internal/log/entry"
)

const manyAgents = 10_000

// agents measures one node with many agents connected, which apply for admission at their own pace throughout.
func (b *bench) agents() {
	b.watch(true)
	recruits, fleet := b.enrol(scaled(b, manyAgents), owner), b.startFleet()
	few := len(recruits) / 10
	var c *cost
	load := func() { c = b.sample(func(d time.Duration) result { return fleet(fleetOrder{Load: d}).Load }) }

	fleet(fleetOrder{Join: recruits[:few]})
	busy := b.span(load)
	fmt.Printf("%d agents connected: %v\n", few, c)

	fleet(fleetOrder{Join: recruits[few:]})
	idle := b.span(func() { fleet(fleetOrder{Readmit: true}) })
	idlePeak := memory(b.server.process, "VmHWM")
	crowded := b.span(load)
	fmt.Printf("%d agents connected: %v\n", len(recruits), c)
	if idlePeak > 0 {
		fmt.Printf("the server's peak memory: %.0f MB once each was admitted again, and %.0f MB after that load\n", idlePeak, memory(b.server.process, "VmHWM"))
	}

	killed := time.Now()
	b.server.kill()
	b.server = b.startNode(strings.TrimPrefix(b.server.url, "http://"), b.server.channel)
	serving := time.Since(killed)
	fleet(fleetOrder{BackSince: killed})
	fmt.Printf("after kill -9 the server serves in %v, and all %d are admitted again in %v\n",
		serving.Round(time.Millisecond), len(recruits), time.Since(killed).Round(time.Millisecond))

	lapses := 0
	for e := range entries(b.export()) {
		idle.note(e)
		busy.note(e)
		crowded.note(e)
		if e.Type == entry.RunLapsed && e.Time.Before(killed) { // which lapses them all
			lapses++
		}
	}
	fmt.Printf("admissions that lapsed before the kill: %d\n", lapses)
	reportSpans(idle, busy)
	if idle.spent > 0 {
		fmt.Printf("without the admissions that fell among them, a request takes the server %d µs with %d agents, and %d µs with %d\n",
			busy.perRequest(idle).Microseconds(), few, crowded.perRequest(idle).Microseconds(), len(recruits))
	}
}

// A span is what the server did and used in a stretch of time.
type span struct {
	from, to     time.Time
	spent        time.Duration
	stored       int64          // the database's growth
	count, bytes map[string]int // of its entries, by type
}

func (b *bench) span(during func()) *span {
	stored, spent := b.stored(), b.spent()[serverParty]
	s := &span{from: time.Now(), count: map[string]int{}, bytes: map[string]int{}}
	during()
	s.to, s.spent, s.stored = time.Now(), b.spent()[serverParty]-spent, b.stored()-stored
	return s
}

func (s *span) note(e listedEntry) {
	if e.Time.After(s.from) && e.Time.Before(s.to) {
		s.count[e.Type]++
		s.bytes[e.Type] += e.size
	}
}

// perRequest takes an admission to cost what one did in idle.
func (s *span) perRequest(idle *span) time.Duration {
	admitting := idle.spent * time.Duration(s.count[entry.RunAdmitted]) / time.Duration(idle.count[entry.RunAdmitted])
	return (s.spent - admitting) / time.Duration(s.count[entry.RequestAllowed])
}

// stored asks SQLite for the bytes in use, since the file's size lags behind its write-ahead log.
func (b *bench) stored() (size int64) {
	db := must(sql.Open("sqlite", "file:"+b.home().Server("behalf.db")+"?mode=ro&_pragma=busy_timeout(5000)"))
	defer db.Close()
	check(db.QueryRow("SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size").Scan(&size))
	return size
}

// reportSpans charges admissions with all that the server did while no agent called, which includes keeping the channels.
func reportSpans(idle, busy *span) {
	admissions, requests := idle.count[entry.RunAdmitted], busy.count[entry.RequestAllowed]
	fmt.Printf("with no calls, %d admissions in %v", admissions, idle.to.Sub(idle.from).Round(time.Second))
	if idle.spent > 0 {
		fmt.Printf(", each with %d µs of the server's processor time", idle.spent.Microseconds()/int64(admissions))
	}
	each := idle.stored / int64(admissions)
	fmt.Printf("\nan admission adds %d bytes to the database, of which %d are its entry\n", each, idle.bytes[entry.RunAdmitted]/admissions)
	fmt.Printf("a request adds %d bytes, of which %d are its two entries\n", (busy.stored-each*int64(busy.count[entry.RunAdmitted]))/int64(requests),
		(busy.bytes[entry.RequestAllowed]+busy.bytes[entry.RequestFinished])/requests)
}
