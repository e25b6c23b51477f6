package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/policy"
)

// watch signs the policy with the starter's detectors, or with none.
func (b *bench) watch(on bool) {
	catalog := string(must(policyFiles.ReadFile("policy/" + policy.CatalogFile)))
	if on {
		catalog += regexp.MustCompile(`(?m)^watch:\n(  .*\n)+`).FindString(string(must(policy.Starter("nobody"))[policy.CatalogFile]))
	}
	check(os.WriteFile(filepath.Join(b.home().Draft(), policy.CatalogFile), []byte(catalog), 0o600))
	b.do("", "policy", "sign", "--yes")
}

// detectors compares short rounds with and without them, in the order on, off, off, on, which a drift of the machine does not favour.
func (b *bench) detectors(agent *process) {
	var ratios []float64
	for range 7 {
		rates := map[bool]float64{}
		for _, on := range []bool{true, false} {
			rates[on] += agent.order(order{Connections: 64, For: scaled(b, time.Second)}).PerSecond
			b.watch(!on)
			rates[!on] += agent.order(order{Connections: 64, For: scaled(b, time.Second)}).PerSecond
		}
		ratios = append(ratios, rates[true]/rates[false])
	}
	fmt.Printf("with the detectors, throughput is %.3f of that without (%.3f-%.3f)\n", median(ratios), slices.Min(ratios), slices.Max(ratios))
}
