package main

import (
	"cmp"
	"embed"
	"encoding/csv"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	days    = 30
	workday = 8 * time.Hour
	// maxBurst is the most sessions at once, and the number of projects.
	maxBurst = 16
)

// morning is when work starts on a day. Day 0 is a Monday.
func morning(day int) time.Time { return time.Date(2026, time.June, 1+day, 9, 0, 0, 0, time.UTC) }

// A step is a request, or a delegation.
type step struct {
	at                               time.Duration // in its trace
	tool, host, action, resource     string
	sent                             int64
	denied, housekeeping, delegation bool
}

// An event is a step at a time after some start.
type event struct {
	at    time.Duration
	step  *step
	burst bool
}

// traceFiles are written by TestRecord in cmd/behalf, and never by hand.
//
//go:embed traces/*.tsv
var traceFiles embed.FS

func readTraces() (map[string][]step, error) {
	files, err := traceFiles.ReadDir("traces")
	if err != nil {
		return nil, err
	}
	traces := map[string][]step{}
	for _, file := range files {
		if traces[strings.TrimSuffix(file.Name(), ".tsv")], err = readTrace("traces/" + file.Name()); err != nil {
			return nil, fmt.Errorf("reading %s: %w", file.Name(), err)
		}
	}
	return traces, nil
}

func readTrace(name string) (steps []step, err error) {
	file, err := traceFiles.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	r := csv.NewReader(file)
	r.Comma, r.FieldsPerRecord = '\t', 8
	rows, err := r.ReadAll()
	if err != nil {
		return nil, err
	}
	if len(rows) < 2 {
		return nil, errors.New("it has no requests")
	}
	for _, f := range rows[1:] {
		at, badTime := time.ParseDuration(f[0] + "ms")
		sent, badSize := strconv.ParseInt(f[5], 10, 64)
		if err := errors.Join(badTime, badSize); err != nil {
			return nil, err
		}
		steps = append(steps, step{at: at, tool: f[1], host: f[2], action: f[3], resource: f[4], sent: sent, denied: f[6] == "1", housekeeping: f[7] == "1"})
	}
	return steps, nil
}

// inProjects copies the traces for each project, so that no two projects share a resource.
func inProjects(traces map[string][]step) (projects []map[string][]step) {
	for n := range maxBurst {
		project := map[string][]step{}
		for name, steps := range traces {
			project[name] = slices.Clone(steps)
			for i, s := range steps {
				if s.resource != "" {
					project[name][i].resource = fmt.Sprint("/project", n, s.resource)
				}
			}
		}
		projects = append(projects, project)
	}
	return projects
}

type share struct {
	trace   string
	percent int
}

// mixes are the kinds of work: Python, JavaScript, notes over MCP, builds, releases, and installing only.
var mixes = [][]share{
	{{"git-fetch", 35}, {"git-push", 25}, {"git-clone", 8}, {"pip-30", 15}, {"pip-150", 4}, {"mcp-15", 10}, {"git-push-large", 1}, {"git-push-denied", 2}},
	{{"git-fetch", 35}, {"git-push", 25}, {"git-clone", 8}, {"npm-40", 18}, {"npm-400", 4}, {"npm-ci-400", 6}, {"git-push-large", 1}, {"git-push-denied", 2}, {"npm-ci-denied", 1}},
	{{"mcp-15", 70}, {"mcp-150", 15}, {"mcp-denied", 5}, {"git-fetch", 10}},
	{{"git-clone", 50}, {"npm-ci-400", 30}, {"pip-150", 19}, {"npm-ci-denied", 1}},
	{{"git-fetch", 40}, {"git-push", 25}, {"git-push-large", 10}, {"npm-ci-400", 15}, {"npm-publish", 10}},
	{{"pip-30", 80}, {"pip-150", 20}},
}

// An agent draws its days of ordinary work.
type agent struct {
	rand     *rand.Rand
	projects []map[string][]step
	// It has mix from the day that it joins, and other as well from the day that it changes.
	mix, other     []share
	joins, changes int
	perDay         int
	weekends       bool

	sessions, bursts int
}

func newAgent(id int, projects []map[string][]step) *agent {
	r := rand.New(rand.NewPCG(seed, uint64(id)))
	a := &agent{rand: r, projects: projects, mix: mixes[id%len(mixes)], changes: days, perDay: 2 + r.IntN(15), weekends: r.IntN(3) == 0}
	switch r.IntN(4) {
	case 0:
		a.joins = 1 + r.IntN(days-1)
	case 1:
		a.changes, a.other = 10+r.IntN(15), mixes[(id+1+r.IntN(len(mixes)-1))%len(mixes)]
	}
	return a
}

func (a *agent) pick(day int) string {
	mix := a.mix
	if day >= a.changes && a.rand.IntN(2) == 0 {
		mix = a.other
	}
	i := 0
	for n := a.rand.IntN(100); n >= mix[i].percent; i++ {
		n -= mix[i].percent
	}
	return mix[i].trace
}

func (a *agent) within(d time.Duration) time.Duration { return time.Duration(a.rand.Int64N(int64(d))) }

// work returns the events of a day, in order.
func (a *agent) work(day int) (events []event) {
	if day != a.joins && (day%7 >= 5 && !a.weekends || a.rand.IntN(100) < 15) {
		return nil
	}
	session := func(trace string, project int, start time.Duration, burst bool) {
		steps, pace := a.projects[project][trace], 0.5+1.5*a.rand.Float64()
		for i := range steps {
			events = append(events, event{start + time.Duration(pace*float64(steps[i].at)), &steps[i], burst})
		}
		a.sessions++
	}
	for range 1 + a.rand.IntN(2*a.perDay-1) {
		session(a.pick(day), a.rand.IntN(3), a.within(workday), false)
	}
	// In a burst, sub-agents all do one thing, in one project or each in its own.
	if a.rand.IntN(10) == 0 {
		trace, start, apart := a.pick(day), a.within(workday), a.rand.IntN(2)
		for i := range 4 + a.rand.IntN(maxBurst-3) {
			at := start + a.within(5*time.Second)
			events = append(events, event{at, &step{delegation: true}, true})
			session(trace, i*apart, at, true)
		}
		a.bursts++
	}
	slices.SortFunc(events, func(x, y event) int { return cmp.Compare(x.at, y.at) })
	return events
}

// occasion says what the agent was doing at an event.
func (a *agent) occasion(day int, e event) string {
	switch {
	case day == a.joins:
		return "first day"
	case e.burst:
		return "burst"
	case day >= a.changes:
		return "new work"
	}
	return "other"
}
