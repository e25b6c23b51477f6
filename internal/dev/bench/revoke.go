package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/agent"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// A family is a root and 10 + 90 + 900 descendants, of which some make calls without pause.
const (
	descendants = 1000
	callers     = 64
	families    = 5
)

// family is the root's process. It says when every descendant has a stream open, and
// then prints the times at which those ended.
func family(root string) {
	ctx := context.Background()
	level := []*agent.Agent{must(agent.Open(ctx, agent.Config{Name: root}))}
	var all []*agent.Agent
	for _, children := range []int{10, 9, 10} {
		parents := level
		level = nil
		for _, parent := range parents {
			for range children {
				name := fmt.Sprint(root, "-", len(all)+len(level))
				level = append(level, must(parent.Delegate(ctx, agent.Delegation{Name: name, Allow: []string{"api:read /docs/**"}})))
			}
		}
		all = append(all, level...)
	}

	ended := make([]time.Time, len(all))
	var streams, busy sync.WaitGroup
	for i, a := range all {
		resp := must(a.RoundTrip(must(http.NewRequest(http.MethodGet, "https://api.test/docs/stream", nil)))) //nolint:bodyclose // it is read until it is cut
		if resp.StatusCode != http.StatusOK {
			panic("a stream got " + resp.Status)
		}
		streams.Go(func() {
			_, _ = io.Copy(io.Discard, resp.Body) // it ends with an error
			ended[i] = time.Now()
		})
	}
	for _, a := range level[:callers] {
		busy.Add(1)
		go func() {
			for calls := 1; call(a); calls++ {
				if calls == 20 {
					busy.Done()
				}
			}
		}()
	}
	busy.Wait()
	fmt.Println("ready")
	streams.Wait()
	check(json.NewEncoder(os.Stdout).Encode(ended))
}

// call reports whether a call was allowed.
func call(a *agent.Agent) bool {
	resp, err := a.RoundTrip(must(http.NewRequest(http.MethodGet, "https://api.test/docs/a", nil)))
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return err == nil && resp.StatusCode == http.StatusOK
}

// revocation measures how soon a revocation reaches every descendant. The detectors
// stay off, since they would hold a thousand sub-agents that start at once.
func (b *bench) revocation() {
	cuts := b.revokeFamilies()
	reportRevocations(b.export(), cuts)
}

// revokeFamilies returns, for each root, the times at which its descendants' streams ended.
func (b *bench) revokeFamilies() map[string][]time.Time {
	cuts := map[string][]time.Time{}
	for i := range max(scaled(b, families), 1) {
		root := fmt.Sprint("root", i)
		b.do("", "grant", root, "--allow", "api:read /docs/**", "--yes")
		p := b.start(b.self, "family", root)
		p.line()
		b.do("", "revoke", root)
		var ended []time.Time
		check(json.Unmarshal([]byte(p.line()), &ended))
		cuts[root] = ended
	}
	return cuts
}

// reportRevocations counts from each revocation's entry, whose time is taken before it is written.
func reportRevocations(export string, cuts map[string][]time.Time) {
	revoked, late := map[string]time.Time{}, 0
	for e := range entries(export) {
		if root, _, _ := strings.Cut(e.Agent, "-"); e.Type == entry.AgentRevoked {
			revoked[root] = e.Time
		} else if e.Type == entry.RequestAllowed && !revoked[root].IsZero() {
			late++
		}
	}
	var p50, p99 []time.Duration
	for root, ended := range cuts {
		slices.SortFunc(ended, time.Time.Compare)
		if len(ended) != descendants || revoked[root].IsZero() || ended[0].Before(revoked[root]) {
			panic("a stream ended before its revocation")
		}
		p50, p99 = append(p50, ended[len(ended)/2].Sub(revoked[root])), append(p99, ended[len(ended)*99/100].Sub(revoked[root]))
	}
	round := func(d time.Duration) time.Duration { return d.Round(time.Millisecond) }
	fmt.Printf("revoking the root of %d descendants, %d of them calling: %d calls allowed afterwards\n", descendants, callers, late)
	fmt.Printf("their streams end after %v at p50, and %v at p99 (%v-%v in %d rounds)\n",
		round(median(p50)), round(median(p99)), round(slices.Min(p99)), round(slices.Max(p99)), len(cuts))
}
