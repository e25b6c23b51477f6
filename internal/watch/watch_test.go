package watch

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
)

func TestAProfileIsBounded(t *testing.T) {
	var p Profile
	rules, now := Rules{Spread: {Over: MaxDistinct, Within: time.Hour}}, time.Unix(1e9, 0)
	var found []Finding
	for i := range 50_000 {
		found = append(found, p.Request(rules, now, "tool", fmt.Sprint("action", i%200), fmt.Sprint("/", strings.Repeat("long/", i%100), i))...)
	}
	if kept, _ := json.Marshal(p.Clone()); len(p.Used) != maxUsed || len(kept) > 64<<10 || len(found) != 1 {
		t.Errorf("it has %d actions in %d bytes, and found %v", len(p.Used), len(kept), found)
	}
}

func TestDifferentThingsAreCountedNearlyRight(t *testing.T) {
	var c Counter
	for n := 1; n <= MaxDistinct; n++ {
		c.see("tool", fmt.Sprint(n))
		if c.see("tool", "1"); math.Abs(float64(c.value)-float64(n)) > 1+0.03*float64(n) {
			t.Fatalf("%d count as %d", n, c.value)
		}
	}
}

func TestAFindingIsNotLearnedAndAPeakFades(t *testing.T) {
	var p Profile
	rules, now := Rules{Volume: {Over: 1, Within: time.Minute, Times: 2}}, time.Unix(1e9, 0)
	for i, step := range []struct {
		after time.Duration
		bytes int64
		found bool
	}{{0, 100, false}, {time.Hour, 1, false}, {time.Hour, 1, false}, {time.Hour, 250, true}, {time.Hour, 250, true}, {60 * 24 * time.Hour, 60, true}, {time.Hour, 50, false}} {
		if now = now.Add(step.after); (p.Sent(rules, now, step.bytes) != nil) != step.found {
			t.Errorf("step %d", i)
		}
	}
}

func FuzzAProposalCoversWhatWasUsed(f *testing.F) {
	f.Add("/a/b", "/a/c/d")
	f.Add("/a/*", "/a/*")
	f.Add("", "logs/x y")
	f.Add("/a/", "/a/ ")
	granted, _ := scope.Parse("t:read")
	f.Fuzz(func(t *testing.T, first, second string) {
		var p Profile
		p.Use(time.Time{}, "t", "read", first)
		p.Use(time.Time{}, "t", "read", second)
		if proposed := p.Fit(scope.Set{granted})[0].Narrower; !proposed.Match("t", "read", first) || !proposed.Match("t", "read", second) {
			t.Errorf("%s does not cover %q and %q", proposed, first, second)
		}
	})
}
