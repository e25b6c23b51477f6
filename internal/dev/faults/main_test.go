//go:build linux || darwin

package faults

import (
	"flag"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/behalf-iam/behalf/internal/cli"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
)

var (
	seedFlag  = flag.Uint64("seed", 1, "the seed of every choice; 0 picks one")
	soakFlag  = flag.Duration("soak", 0, "go on for this long, with faults that overlap and come in random order")
	faultFlag = flag.String("fault", "", "use only the faults that match this `regexp`, even the slow ones")
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"behalf": func() { os.Exit(cli.Main(os.Args[1:], Integrations())) }, "behalf-node": nodeMain, "behalf-agent": agentMain})
}

func TestFaults(t *testing.T) {
	seed := *seedFlag
	for seed == 0 {
		seed = uint64(rand.Uint32())
	}
	t.Logf("to make the same choices again: go test ./internal/dev/faults -v -timeout 0 -seed %d -soak %v -fault '%s'", seed, *soakFlag, *faultFlag)
	// Homes are founded in this process, which must know of no key service but the test's.
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "VAULT_") {
			t.Setenv(name, "")
		}
	}
	keys := newKeyService(t)
	t.Setenv("VAULT_ADDR", keys.url)

	for name, nodes := range map[string]int{"sqlite": 1, "postgres": 2} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			faults := slices.DeleteFunc(allFaults(), func(f fault) bool {
				return f.postgres && nodes == 1 || f.slow && *soakFlag == 0 && *faultFlag == "" || !Must(regexp.MatchString(*faultFlag, f.name))
			})
			if len(faults) == 0 {
				t.Skip("no fault matches")
			}
			if *soakFlag > 0 && nodes > 1 {
				nodes++
			}
			w := newWorld(t, keys.mount(name), nodes, rand.New(rand.NewPCG(seed, uint64(nodes))))
			if *soakFlag > 0 {
				w.soak(faults, *soakFlag)
			} else {
				for _, f := range faults {
					w.play(max(f.least, 300*time.Millisecond), f)
				}
			}
			w.finish()
		})
	}
}

// soak shuffles the faults and does not draw them, so that each has its turn.
func (w *world) soak(faults []fault, length time.Duration) {
	for end := time.Now().Add(length); ; {
		for _, i := range w.rand.Perm(len(faults)) {
			if time.Now().After(end) {
				return
			}
			chosen := []fault{faults[i]}
			for range w.rand.IntN(3) {
				if f := faults[w.rand.IntN(len(faults))]; !slices.ContainsFunc(chosen, func(other fault) bool { return other.part == f.part }) {
					chosen = append(chosen, f)
				}
			}
			// Some outlast the times after which a node is given up, and hangs up its channels.
			longest := []time.Duration{time.Second, time.Second, 3 * time.Second, 12 * time.Second}[w.rand.IntN(4)]
			w.play(faults[i].least+w.within(longest), chosen...)
		}
	}
}
