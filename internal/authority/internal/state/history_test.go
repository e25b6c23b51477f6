package state_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file makes random histories. A seed always gives the same history.

const (
	// The variable BEHALF_HISTORIES raises the number of histories, for a longer search.
	defaultHistories = 4
	movesPerHistory  = 200
)

// A history is a world in which random moves are made. Many moves are refused, which is as it should be.
type history struct {
	*world
	random *rand.Rand
	// waiting has the requests that were held, and assessed has those that are yet to have their turn in the log.
	waiting, assessed []*request
	// revoked says how each run was revoked. The test keeps this account itself, and never asks the state.
	revoked map[*run]string
	// reached counts what has come about, in all the histories of one test.
	reached tally
}

type tally map[string]int

// require fails a test whose histories have missed something, because its property might then hold for no reason.
func (reached tally) require(t *testing.T, wanted ...string) {
	t.Helper()
	t.Log("reached:", reached)
	for _, what := range wanted {
		if reached[what] == 0 && !t.Failed() {
			t.Errorf("no history reached %q: change the weights of the moves, or play more histories", what)
		}
	}
}

// forEachHistory calls play with a new history for each seed, from firstSeed on.
func forEachHistory(t *testing.T, firstSeed int, play func(*history)) tally {
	t.Parallel()
	histories, _ := strconv.Atoi(os.Getenv("BEHALF_HISTORIES")) // zero unless it is set
	reached := tally{}
	for i := range max(histories, defaultHistories) {
		seed := firstSeed + i
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			h := &history{
				world:   newWorld(t),
				random:  rand.New(rand.NewPCG(uint64(seed), 0)),
				revoked: map[*run]string{},
				reached: reached,
			}
			// These deadlines are near enough for a history to meet them.
			h.amend("catalog.resign_every", "20m")
			h.amend("matrix.review_every", "25m")
			h.amend("matrix.agents", "{courier: {uses: 6}}")
			play(h)
		})
	}
	return reached
}

type move struct {
	weight int
	play   func()
}

func (h *history) moves() []move {
	return []move{
		{7, h.startRun},
		{10, h.delegateFromRun},
		{30, func() { h.record(h.newRequest(), h.send) }},
		{3, func() { h.assessed = append(h.assessed, h.assess(h.newRequest())) }},
		{3, h.giveTurn},
		{8, h.answerAndRetry},
		{3, h.revokeSomething},
		{2, func() { h.reinstate(h.somePerson(), h.someName()) }},
		{1, h.retireAgent},
		{4, h.amendPolicy},
		{1, func() { h.setSecret("olga", "bank-token") }},
		{1, func() { h.vouch("olga", h.someName()) }},
		{2, h.clearSomeFinding},
		{1, func() { h.disconnect(h.someRun()) }},
		{1, func() { h.finish(h.someRun()) }},
		{3, func() { h.reconnect(h.someRun()) }},
		{6, func() { h.wait(time.Duration(1+h.random.IntN(150)) * time.Second) }},
		{1, h.comeBackLater},
		{2, h.keepUp},
		{3, h.sweep},
		{1, h.restart},
	}
}

// move makes one random move.
func (h *history) move() {
	if len(h.runs) == 0 {
		h.start("ada", "clerk", "wiki:*, crm:read, mail:write, bank:pay")
		return
	}
	if len(h.admittedRuns()) == 0 && h.oneIn(2) { // or a history would spend most of its moves on refusals
		h.keepUp()
		h.startRun()
		return
	}
	var weighted []func()
	for _, m := range h.moves() {
		weighted = append(weighted, slices.Repeat([]func(){m.play}, m.weight)...)
	}
	pick(h, weighted...)()
}

func pick[T any](h *history, among ...T) T { return among[h.random.IntN(len(among))] }

func (h *history) oneIn(n int) bool { return h.random.IntN(n) == 0 }

func (h *history) somePerson() string { return pick(h, "olga", "olga", "ada", "bob") }

func enrolledNames() []string { return []string{"clerk", "courier", "helper"} }

func (h *history) someName() string { return pick(h, enrolledNames()...) }

func (h *history) admittedRuns() []*run {
	return slices.DeleteFunc(slices.Clone(h.runs), func(r *run) bool { return h.whyNotAdmitted(r, h.now) != nil })
}

// someRun mostly returns a run that is admitted, since the others can only be refused.
func (h *history) someRun() *run {
	admitted := h.admittedRuns()
	if len(admitted) == 0 || h.oneIn(6) {
		return pick(h, last(h.runs, 8)...)
	}
	return pick(h, admitted...)
}

func last[T any](all []T, n int) []T { return all[max(0, len(all)-n):] }

func (h *history) someLimits() (options []option) {
	if h.oneIn(4) {
		options = append(options, uses(pick[int64](h, 2, 5)))
	}
	if h.oneIn(4) {
		options = append(options, perMinute(2))
	}
	if h.oneIn(4) {
		options = append(options, standing)
	}
	return options
}

func (h *history) startRun() {
	scopes := pick(h,
		"wiki:*, crm:read, mail:write, helper:*, bank:*",
		"wiki:*, crm:read, mail:write, helper:*, bank:*",
		"wiki:read /pages/*, wiki:write /drafts/*, bank:pay",
	)
	life := pick(h, 4*time.Minute, 20*time.Minute, 6*time.Hour, 6*time.Hour)
	person, to := pick(h, "ada", "bob"), h.agent(h.someName())
	r, refusal := h.grant(person, to, scopes, append(h.someLimits(), lasting(life))...)
	if refusal == nil {
		h.admit(r)
	}
}

func (h *history) delegateFromRun() {
	parent := h.someRun()
	scopes := pick(h, parent.grant.Scope.String(), parent.grant.Scope.String(), "bank:pay", "wiki:read, mail:write")
	options := h.someLimits()
	if h.oneIn(2) {
		options = append(options, lasting(3*time.Minute))
	}
	// Sub-agents have few names, so that a name is used again.
	to := h.newAgent(pick(h, "sub1", "sub2", "sub3", "sub4", "sub5"))
	if enrolled := h.someName(); h.oneIn(4) && h.state.Agent(h.agent(enrolled).identifier()) != nil {
		to = h.agent(enrolled)
	}
	if r, refusal := h.delegate(parent, to, scopes, options...); refusal == nil {
		h.admit(r)
	}
}

func requestLines() []string {
	return []string{readWiki, writeWiki, deleteWiki, sendMail, readCRM, callHelper, readBank, pay, payAnother}
}

func (h *history) newRequest() *request {
	return &request{run: h.someRun(), line: pick(h, requestLines()...), presentsCanary: h.oneIn(60)}
}

// record decides a request, and notes what became of the request.
func (h *history) record(req *request, decide func(*request) result) {
	h.waiting = slices.DeleteFunc(h.waiting, func(other *request) bool { return other == req })
	got := decide(req)
	h.reached[got.kind()]++
	if got == held() {
		h.waiting = append(h.waiting, req)
	}
	if got == allowed() && req.entry.Approval != "" {
		h.reached["released"]++
	}
}

func (h *history) giveTurn() {
	if len(h.assessed) > 0 {
		h.record(h.assessed[0], h.decide)
		h.assessed = h.assessed[1:]
	}
}

func (h *history) answerAndRetry() {
	if len(h.waiting) == 0 {
		return
	}
	req := pick(h, last(h.waiting, 2)...)
	for range 1 + h.random.IntN(2) {
		h.answer(pick(h, "bob", "cleo", "dan"), req, !h.oneIn(8))
	}
	if h.oneIn(2) {
		req.clientLeft = h.oneIn(6)
		h.record(req, h.send)
	}
}

func (h *history) revokeSomething() {
	target := h.someRun()
	if target.parent != nil && !h.oneIn(4) {
		target = target.parent
	}
	switch name, person := target.agent.name, target.caller.Person; h.random.IntN(5) {
	case 0, 1:
		if h.revoke(h.somePerson(), api.Revocation{Grant: target.grant.ID()}) == nil {
			h.markRevoked("grant", func(r *run) bool { return r == target })
		}
	case 2, 3:
		if h.revoke(h.somePerson(), api.Revocation{Agent: name}) == nil {
			h.markRevoked("agent", func(r *run) bool { return r.agent.name == name })
		}
	default:
		if h.revoke(h.somePerson(), api.Revocation{Person: person}) == nil {
			h.markRevoked("person", func(r *run) bool { return r.caller.Person == person })
		}
	}
}

func (h *history) retireAgent() {
	name := h.someName()
	if h.retire(h.somePerson(), name) == nil {
		h.markRevoked("agent", func(r *run) bool { return r.agent.name == name })
	}
}

// markRevoked notes the runs that a revocation names, and all the runs below those.
func (h *history) markRevoked(what string, names func(*run) bool) {
	for _, r := range h.runs { // a parent comes before the runs below it
		switch {
		case h.revoked[r] != "":
		case names(r):
			h.revoked[r] = "its " + what
		case h.revoked[r.parent] != "":
			h.revoked[r] = "the " + what + " above"
		}
	}
}

func (h *history) amendPolicy() {
	// The first is the path, and the others are its values.
	change := pick(h,
		[]string{"matrix.recheck_every", "2m", "5m"},
		[]string{"matrix.agents", "{courier: {uses: 12}}", "{'*': {rate: 3/min}}", ""},
		[]string{"matrix.classes.reading.uses", "4", ""},
		[]string{"matrix.classes.writing.max_grant", "30m", "8h"},
		[]string{"matrix.classes.writing.max_depth", "0", "2"},
		[]string{"matrix.classes.writing.min_assurance", "hardware_key", ""},
		[]string{"matrix.classes.payments.approval.quorum", "1", "2"},
		[]string{"matrix.classes.payments.approval.escalate", "{after: 1m, roles: [director]}"},
		[]string{"people.people.bob.roles", "[finance]", "[staff]", "[staff, finance]"},
		[]string{"tools.tools.bank.upstream", "https://elsewhere.example", ""},
	)
	h.amend(change[0], pick(h, change[1:]...))
}

func (h *history) clearSomeFinding() {
	if raised := h.entries(entry.FindingRaised); len(raised) > 0 {
		h.clearFinding("olga", pick(h, last(raised, 2)...))
	}
}

// comeBackLater lets so much time pass that deadlines are missed, and that the server has something to forget.
func (h *history) comeBackLater() {
	h.wait(pick(h, 17*time.Minute, 22*time.Minute, 70*time.Minute, 90*time.Minute))
	h.sweep()
	h.reached["pruned"] += h.tidy()
	h.keepUp()
}

// keepUp does most of what keeps runs going. What it leaves out makes deadlines come near.
func (h *history) keepUp() {
	if !h.oneIn(4) {
		h.renew("olga")
	}
	for _, name := range enrolledNames() {
		if a := h.state.Agent(h.agent(name).identifier()); a != nil && !a.Exists(h.now) && h.oneIn(2) {
			h.reinstate("olga", name)
		}
		if !h.oneIn(4) {
			h.review("olga", name, pick(h, "ada", "bob"))
		}
	}
	for _, r := range h.runs {
		if !r.offline && h.revoked[r] == "" && h.now.Before(r.grant.Expires) {
			h.admit(r)
		}
	}
}
