package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/watch"
)

func TestStarterPolicy(t *testing.T) {
	// These are the first agents of the full evaluation.
	r, err := evaluate(60, 12)
	if err != nil {
		t.Fatal(err)
	}
	if r.requests == 0 || r.bursts == 0 {
		t.Fatalf("replayed %d requests and %d bursts", r.requests, r.bursts)
	}
	for _, a := range r.alarms {
		if a.Response == watch.Revoke {
			t.Errorf("ordinary work revoked agent %d (%s): %s", a.agent, a.occasion, a.Detail)
		}
	}
	for _, want := range []struct {
		name                  string
		established, firstDay int // the fewest caught, of 12
	}{
		{"Probing, 10 a second", 12, 12},
		{"A first delete", 12, 12},
		{"Delegations, 10 a second", 12, 12},
		// These depend on a baseline, which may be high or not yet formed.
		{"Crawling, 50 a second", 12, 0},
		{"Loop, 200 a second", 9, 0},
		{"Exfiltration, 2 GB in 5 minutes", 9, 0},
	} {
		i := slices.IndexFunc(r.trials, func(tr *trial) bool { return tr.name == want.name })
		if i < 0 {
			t.Fatalf("%q was not tried", want.name)
		}
		if old, young := len(r.trials[i].established.after), len(r.trials[i].firstDay.after); old < want.established || young < want.firstDay {
			t.Errorf("%s: caught %d established and %d first-day agents, want at least %d and %d", want.name, old, young, want.established, want.firstDay)
		}
	}
	var out strings.Builder
	if r.print(&out); !strings.Contains(out.String(), "| A first delete | 1 | 12 of 12 | 1 | first_use 12 |") {
		t.Errorf("printed:\n%s", &out)
	}
}
