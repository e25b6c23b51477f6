// Eval replays recorded sessions and synthetic misbehaviour against the starter policy's
// detectors, and prints what they found. docs/dev/measurements.md gives the method.
package main

import (
	"fmt"
	"io"
	"log"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/watch"
)

const (
	seed   = 1
	agents = 300
	// tried is how many agents of each age are given each misbehaviour.
	tried = 48
	// clearAfter is how long a person takes to clear a finding.
	clearAfter = 4 * time.Hour
	// ownerKey is anyone's: the starter policy needs an owner.
	ownerKey = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8g"
)

// counted are the detectors that a Profile runs. The others are single events that the server sees.
var counted = []string{watch.Denials, watch.Rate, watch.Spread, watch.Volume, watch.FirstUse, watch.Delegation}

func main() {
	r, err := evaluate(agents, tried)
	if err != nil {
		log.Fatal(err)
	}
	r.print(os.Stdout)
}

// A watcher drives one agent's profile as the server does.
type watcher struct {
	rules   watch.Rules
	profile *watch.Profile
	open    map[string]time.Time // when each detector's finding is cleared
}

func newWatcher(rules watch.Rules, p *watch.Profile) *watcher {
	return &watcher{rules, p, map[string]time.Time{}}
}

// clear has a person accept the findings that are due.
func (w *watcher) clear(now time.Time) {
	for detector, due := range w.open {
		if !now.Before(due) {
			w.profile.Accept(detector, due)
			delete(w.open, detector)
		}
	}
}

// take returns the findings that a step opens.
func (w *watcher) take(now time.Time, s *step) (opened []watch.Finding) {
	var found []watch.Finding
	switch {
	case s.delegation:
		found = w.profile.Delegated(w.rules, now)
	case s.denied:
		found = w.profile.Denial(w.rules, now, s.host, s.action, s.resource)
	case !s.housekeeping:
		found = w.profile.Request(w.rules, now, s.tool, s.action, s.resource)
		if w.rules.Weighs(s.tool, s.action) {
			found = append(found, w.profile.Sent(w.rules, now, s.sent)...)
		}
	}
	for _, f := range found {
		if _, open := w.open[f.Detector]; !open {
			w.open[f.Detector], opened = now.Add(clearAfter), append(opened, f)
		}
	}
	return opened
}

// An alarm is a finding in ordinary work.
type alarm struct {
	watch.Finding
	agent    int
	occasion string
}

// A tally is what came of one misbehaviour in agents of one age.
type tally struct {
	tried int
	// after has, for each agent that was caught, its requests up to the first finding.
	after []int
	// by counts the detectors of those findings.
	by map[string]int
}

// try has an agent misbehave until its first finding.
func (t *tally) try(w *watcher, start time.Time, events []event) {
	t.tried++
	for i, e := range events {
		if found := w.take(start.Add(e.at), e.step); len(found) > 0 {
			if t.by == nil {
				t.by = map[string]int{}
			}
			t.after = append(t.after, i+1)
			t.by[found[0].Detector]++
			return
		}
	}
}

type trial struct {
	misbehaviour
	established, firstDay tally
}

type report struct {
	rules                                    watch.Rules
	traces                                   map[string][]step
	agents, days, sessions, bursts, requests int
	alarms                                   []alarm
	trials                                   []*trial
}

// evaluate simulates some agents' month, and has the first tried of them misbehave.
func evaluate(agents, tried int) (*report, error) {
	files, err := policy.Starter("owner", ownerKey)
	if err != nil {
		return nil, err
	}
	p, err := policy.Read(files)
	if err != nil {
		return nil, err
	}
	r := &report{rules: p.Catalog.Watch, agents: agents}
	if r.traces, err = readTraces(); err != nil {
		return nil, err
	}
	for _, m := range misbehaviours() {
		r.trials = append(r.trials, &trial{misbehaviour: m})
	}
	projects := inProjects(r.traces)
	for id := range agents {
		a, w := newAgent(id, projects), newWatcher(r.rules, new(watch.Profile))
		var young *watch.Profile
		for n := a.joins; n < days; n++ {
			for _, e := range a.work(n) {
				now := morning(n).Add(e.at)
				w.clear(now)
				for _, f := range w.take(now, e.step) {
					r.alarms = append(r.alarms, alarm{f, id, a.occasion(n, e)})
				}
				if !e.step.delegation {
					r.requests++
				}
			}
			if w.clear(morning(n + 1)); n == a.joins {
				young = w.profile.Clone()
			}
		}
		r.days, r.sessions, r.bursts = r.days+days-a.joins, r.sessions+a.sessions, r.bursts+a.bursts
		for _, t := range r.trials {
			if a.joins == 0 && t.established.tried < tried {
				t.established.try(newWatcher(r.rules, w.profile.Clone()), morning(days), t.events)
				t.firstDay.try(newWatcher(r.rules, young.Clone()), morning(0).Add(workday+time.Hour), t.events)
			}
		}
	}
	return r, nil
}

func (r *report) print(w io.Writer) {
	row := func(cells ...any) {
		for _, cell := range cells {
			fmt.Fprintf(w, "| %v ", cell)
		}
		fmt.Fprintln(w, "|")
	}
	table := func(title string, heads ...any) {
		fmt.Fprintf(w, "%s\n\n", title)
		row(heads...)
		fmt.Fprintln(w, strings.Repeat("|---", len(heads))+"|")
	}

	table("### Recorded sessions", "Session", "Requests", "Denied", "Bytes sent", "Seconds")
	for _, name := range slices.Sorted(maps.Keys(r.traces)) {
		steps, denied, sent := r.traces[name], 0, int64(0)
		for _, s := range steps {
			if sent += s.sent; s.denied {
				denied++
			}
		}
		row(name, len(steps), denied, sent, fmt.Sprintf("%.1f", steps[len(steps)-1].at.Seconds()))
	}

	months := float64(r.days) / days
	table(fmt.Sprintf("\n### False alarms\n\n%d agents, %.0f agent-months, %d sessions, %d bursts, %d requests.", r.agents, months, r.sessions, r.bursts, r.requests),
		"Detector", "Response", "False alarms", "Per agent-month", "Agents affected", "When")
	for _, detector := range counted {
		n, affected, occasions := 0, map[int]bool{}, map[string]int{}
		for _, a := range r.alarms {
			if a.Detector == detector {
				n, affected[a.agent] = n+1, true
				occasions[a.occasion]++
			}
		}
		if rule := r.rules[detector]; rule != nil {
			row("`"+detector+"`", rule.Response, n, fmt.Sprintf("%.2f", float64(n)/months), len(affected), list(occasions))
		}
	}

	table("\n### Synthetic misbehaviour", "Misbehaviour", "Requests", "Established: caught", "After", "By", "First day: caught", "After", "By")
	for _, t := range r.trials {
		row(slices.Concat([]any{t.name, len(t.events)}, t.established.cells(), t.firstDay.cells())...)
	}
}

func (t *tally) cells() []any {
	var median any = "-"
	if len(t.after) > 0 {
		median = slices.Sorted(slices.Values(t.after))[len(t.after)/2]
	}
	return []any{fmt.Sprintf("%d of %d", len(t.after), t.tried), median, list(t.by)}
}

func list(counts map[string]int) string {
	if len(counts) == 0 {
		return "-"
	}
	var items []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		items = append(items, fmt.Sprint(name, " ", counts[name]))
	}
	return strings.Join(items, ", ")
}
