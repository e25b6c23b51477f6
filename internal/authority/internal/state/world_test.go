package state_test

// These tests run the rules in memory, with no server, database, network or real clock.
//
// The harness is in four files. This file has the world and what people do in it, runs_test.go has what agents do,
// log_test.go has the log, and policy_test.go has the policy. To test a new rule, add a row to a table in
// decide_test.go or approvals_test.go. If the rule keeps anything in the state, also add a move to history_test.go,
// so that the properties in properties_test.go cover the rule.
//
// The rules take an agent's evidence, a sign-off and its presence as verified, and so does the harness.

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"

	"github.com/behalf-iam/behalf/internal/authority/internal/secrets"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// A world is a state with a log, a clock, people and agents. Its methods do what package authority does around
// each rule. A method that a rule may refuse returns the refusal, and [world.must] fails the test on a refusal.
type world struct {
	t      *testing.T
	now    time.Time
	state  *state.State
	log    memoryLog
	server ockam.Identifier

	// touches has the people whose sign-offs prove presence.
	touches map[string]bool
	agents  map[string]*agent
	runs    []*run

	serial int      // makes nonces and names, in place of randomness
	story  []string // what has happened, which is printed if the test fails
}

// newWorld returns a world in which olga has signed the first policy and stored the bank's secret.
func newWorld(t *testing.T) *world {
	w := &world{
		t:       t,
		now:     time.Date(2030, time.January, 1, 9, 0, 0, 0, time.UTC),
		state:   state.New(engines()),
		server:  ockam.Identifier{1},
		touches: map[string]bool{},
		agents:  map[string]*agent{},
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("what happened:\n" + strings.Join(w.story, "\n"))
		}
	})
	v, so := w.draft("olga", firstPolicy())
	w.state.Activate(w.batch(), v, state.Act[api.Manifest]{SignOff: so, Person: v.People.Named("olga")}, nil)
	w.must(w.setSecret("olga", "bank-token"))
	return w
}

func (w *world) check(err error) {
	if err != nil {
		w.t.Helper()
		w.t.Fatal(err)
	}
}

func (w *world) must(refusal *problem.Problem) {
	if refusal != nil {
		w.t.Helper()
		w.t.Fatalf("refused: %s: %s", refusal.Code, refusal.Detail)
	}
}

func (w *world) note(format string, a ...any) {
	w.story = append(w.story, w.now.Format(time.TimeOnly)+" "+fmt.Sprintf(format, a...))
}

// noteResult notes something that was tried, and passes its refusal on.
func (w *world) noteResult(refusal *problem.Problem, format string, a ...any) *problem.Problem {
	w.note("%s: %v", fmt.Sprintf(format, a...), resultOf(refusal))
	return refusal
}

func (w *world) unique() string {
	w.serial++
	return strconv.Itoa(w.serial)
}

// wait moves the clock, and does nothing else. In particular, no run is admitted again.
func (w *world) wait(d time.Duration) {
	w.note("%v pass", d)
	w.now = w.now.Add(d)
}

// sweep records what has become due.
func (w *world) sweep() {
	w.note("the server sweeps")
	w.recordDue(w.batch())
}

func (w *world) recordDue(b *entry.Batch) {
	online := map[string]*run{}
	for _, r := range w.runs {
		if !r.offline {
			online[r.caller.Run] = r
		}
	}
	live := state.Liveness{
		HasChannel: func(id string) bool { return online[id] != nil },
		SeenLately: func(string) bool { return false },
		Lapse:      func(id, _ string) *problem.Problem { return w.whyNotAdmitted(online[id], w.now) },
	}
	for _, chore := range w.state.Due(w.now, live) {
		chore(b)
	}
}

// tidy forgets and prunes what expired long enough ago. It returns how many entries are no longer retained.
func (w *world) tidy() int {
	w.note("the server tidies")
	before := w.now.Add(-state.Remember)
	w.state.KeepMeters(w.batch())
	w.state.Forget(before)
	return w.log.prune(before)
}

func (w *world) statement(body signoff.Body) string {
	header := signoff.Header{Version: 1, Kind: body.Kind(), Server: w.server, Time: w.now, Nonce: w.unique()}
	statement, err := codec.Marshal(signoff.Statement[signoff.Body]{Header: header, Body: body})
	w.check(err)
	return string(statement)
}

func (w *world) sign(person string, body signoff.Body) *signoff.SignOff {
	statement := w.statement(body)
	key, err := ssh.NewSignerFromKey(keyOf(person))
	w.check(err)
	signature, err := sshsig.Sign(strings.NewReader(statement), key, sshsig.HashSHA512, signoff.Namespace)
	w.check(err)
	return &signoff.SignOff{Statement: statement, SSH: string(sshsig.Armor(signature)), Presence: w.touches[person]}
}

// signer returns a person as the server has them once it has verified their sign-off.
func (w *world) signer(person string, so *signoff.SignOff) *state.Signer {
	active := w.state.Policy()
	return &state.Signer{Person: active.People.Named(person), Under: active, SignOff: so, Made: w.now}
}

// enact has a person sign a statement, and runs the rule for that statement.
func enact[B signoff.Body](w *world, person string, body B, rule state.Rule[B]) *problem.Problem {
	_, refusal := state.Enact(w.state, w.batch(), w.signer(person, w.sign(person, body)), body, rule)
	return w.noteResult(refusal, "%s signs the %s %+v", person, body.Kind(), body)
}

func (w *world) draft(person string, files policy.Files) (*policy.Version, *signoff.SignOff) {
	// Reading YAML is the slowest thing in these tests, so the files are read only once.
	loaded, err := engines().Load(files)
	w.check(err)
	manifest := w.state.Policy().Next(nil)
	manifest.Files, manifest.Owners = files.Hashes(), loaded.OwnerKeys()

	so := w.sign(person, manifest)
	v, err := policy.NewVersion(so.Statement, files, func(policy.Files) (*policy.Policy, error) { return loaded, nil })
	w.check(err)
	return v, so
}

func (w *world) signPolicy(person string, files policy.Files) *problem.Problem {
	v, so := w.draft(person, files)
	rule := state.SignPolicy(state.Draft{Version: v})
	_, refusal := state.Enact(w.state, w.batch(), w.signer(person, so), api.Manifest{}, rule)
	return refusal
}

// amend has olga sign the policy with one value changed. See [world.edited] for the path and the value.
func (w *world) amend(path, value string) {
	w.t.Helper()
	w.note("olga sets %s to %q", path, value)
	w.must(w.signPolicy("olga", w.edited(path, value)))
}

func (w *world) renew(person string) *problem.Problem {
	return enact(w, person, api.Renewal{Policy: w.state.Policy().Hash}, (*state.State).Renew)
}

func (w *world) setSecret(person, name string) *problem.Problem {
	value := secrets.Value{Box: []byte("sealed"), Length: 6, Signed: true}
	return enact(w, person, api.Secret{Name: name}, state.SetSecretTo(value))
}

func (w *world) revoke(person string, what api.Revocation) *problem.Problem {
	return enact(w, person, what, (*state.State).Revoke)
}

func (w *world) reinstate(person, name string) *problem.Problem {
	return enact(w, person, api.Reinstatement{Agent: name}, (*state.State).Reinstate)
}

// retire frees an agent's name. The next grant to that name enrols a new identity.
func (w *world) retire(person, name string) *problem.Problem {
	retirement := api.Retirement{Agent: name, Identifier: w.agent(name).identifier()}
	refusal := enact(w, person, retirement, (*state.State).Retire)
	if refusal == nil {
		delete(w.agents, name)
	}
	return refusal
}

// review keeps an agent, with owner as its owner.
func (w *world) review(person, name, owner string) *problem.Problem {
	review := api.Review{Agent: name, Identifier: w.agent(name).identifier(), Owner: owner}
	return enact(w, person, review, (*state.State).Review)
}

// vouch says that an agent's key is in hardware, which counts from the agent's next admission.
func (w *world) vouch(person, name string) *problem.Problem {
	key := keys.Fingerprint(w.agent(name).identity.History())
	return enact(w, person, api.Vouching{Agent: name, Key: key, Holder: keyHolder}, (*state.State).Vouch)
}

func (w *world) clearFinding(person string, raised *entry.Entry) *problem.Problem {
	return enact(w, person, api.Clearance{Agent: raised.Agent, Finding: raised.Index}, (*state.State).ClearFinding)
}

func (w *world) approve(person string, req *request) *problem.Problem {
	return w.answer(person, req, true)
}

func (w *world) deny(person string, req *request) *problem.Problem {
	return w.answer(person, req, false)
}

func (w *world) answer(person string, req *request, approve bool) *problem.Problem {
	w.t.Helper()
	if req.awaited == nil {
		w.t.Fatalf("the request was never held: it is %v", req.result)
	}
	answer := api.Answer{Approval: req.awaited.ID, Fingerprint: req.fingerprint, Approve: approve}
	return enact(w, person, answer, state.AnswerWith(state.Confirmation{}, nil))
}

// A result is what became of a request, an admission or a signed act.
type result struct {
	outcome state.Outcome
	code    problem.Code
	// words are the detail of a denial. In an expected result, they are any part of that detail.
	words string
}

func allowed() result         { return result{outcome: state.Allowed} }
func held() result            { return result{outcome: state.Held} }
func overtaken() result       { return result{outcome: state.Overtaken} }
func needsCredential() result { return result{outcome: state.NeedsCredential} }

func denied(code problem.Code, words string) result {
	return result{outcome: state.Denied, code: code, words: words}
}

func resultOf(refusal *problem.Problem) result {
	if refusal == nil {
		return allowed()
	}
	return denied(refusal.Code, refusal.Detail)
}

// kind returns the outcome in a word, or the code of a denial.
func (r result) kind() string {
	switch r.outcome {
	case state.Allowed:
		return "allowed"
	case state.Held:
		return "held"
	case state.Overtaken:
		return "overtaken"
	case state.NeedsCredential:
		return "in need of a credential"
	default:
		return string(r.code)
	}
}

func (r result) String() string {
	if r.outcome == state.Denied {
		return fmt.Sprintf("%s (%s)", r.code, r.words)
	}
	return r.kind()
}

func (w *world) expect(got, want result) {
	if got.outcome != want.outcome || got.code != want.code || !strings.Contains(got.words, want.words) {
		w.t.Helper()
		w.t.Fatalf("got %v, want %v", got, want)
	}
}

// expectEntries checks how many entries of a type the log has.
func (w *world) expectEntries(entryType string, want int) {
	if got := len(w.entries(entryType)); got != want {
		w.t.Helper()
		w.t.Fatalf("the log has %d entries of the type %s, want %d", got, entryType, want)
	}
}

// A scenario is a row of a table. It is played in a new world.
type scenario struct {
	name string
	play func(w *world) result
	want result
}

func playAll(t *testing.T, table []scenario) {
	t.Parallel()
	for _, s := range table {
		t.Run(s.name, func(t *testing.T) {
			w := newWorld(t)
			w.expect(s.play(w), s.want)
		})
	}
}
