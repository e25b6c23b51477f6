package agent_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/agent"
	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// TestMain does what the examples say that a person has done.
func TestMain(m *testing.M) {
	Outside(func(k *Kit) {
		Must(k.Grant("alice", "reporter", "", time.Hour, "shop:read /docs/**", "translator:read"))
		Must(k.Grant("alice", "translator", "", time.Hour, "translator:serve"))
		os.Setenv("BEHALF_HOME", string(k.Config.Home))
		os.Setenv("SERVER_IDENTIFIER", k.As("alice").Identity.Identifier().String())
		m.Run()
	})
}

func open(k *Kit, name string, scopes ...string) *agent.Agent {
	id := Must(k.Grant("alice", name, "", time.Hour, scopes...))
	a := Must(agent.Open(k.T.Context(), agent.Config{Name: name, Home: string(k.Config.Home), Grant: id, Serve: true}))
	k.T.Cleanup(func() { a.Close() })
	return a
}

func TestCallsBetweenAgents(t *testing.T) {
	t.Parallel()
	k := New(t)
	caller := k.RunFor("bob", "a", time.Hour, "translator:read /public/**", "translator:read /stream").Sub("b", "translator:read /public/**", "translator:read /stream")
	const url = "https://translator.agent"
	open(k, "impostor", "translator:serve")
	open(k, "translator", "shop:read")
	caller.Get(url+"/public/a").Want(problem.Unavailable, "--expose")

	k.Upstream.HandleFunc("/public/", func(w http.ResponseWriter, r *http.Request) {
		c := agent.CallerOf(r)
		fmt.Fprint(w, c.Agent, c.Chain, c.Person, r.Header["Behalf_person"], r.Header["Behalf-Role"], r.Header["Authorization"], c.Grant == caller.Grant)
	})
	go http.Serve(open(k, "translator", "translator:serve").Listener(), k.Upstream.ServeMux)
	forged := []string{"Behalf-Person: alice", "Behalf_Person: alice", "Behalf-Role: owner", "Connection: Behalf-Agent", "Authorization: mine"}
	if got := caller.Get(url+"/public/a", forged...).WantOK().Text; got != "b[a b]bob[] [] [] true" {
		t.Errorf("the callee was told %s", got)
	}
	if e := k.Await(entry.RequestAllowed); e.Agent != "b" || e.Callee == "" {
		t.Errorf("it is recorded as %+v", e)
	}
	caller.Get(url+"/private").Want(problem.OutOfScope, "")

	stream := caller.Stream(url + "/stream")
	Check(k.Do("alice", api.Revocation{Agent: "translator", Reason: "a private matter"}))
	if <-stream == nil {
		t.Error("the cut stream looks as if it had ended well")
	}
	if r := caller.Get(url+"/public/a").Want(problem.Unavailable, "no admitted run"); strings.Contains(r.Text, "private matter") {
		t.Errorf("the caller was told %s", r.Text)
	}
}

func TestRefusalsAreErrorsThatCanBeRead(t *testing.T) {
	t.Parallel()
	k := New(t)
	_, missing := agent.Open(t.Context(), agent.Config{Name: "nobody", Home: string(k.Config.Home)})
	final := Must(open(k, "a", "shop:read").Delegate(t.Context(), agent.Delegation{Name: "b", Allow: []string{"shop:read"}, Final: true}))
	defer final.Close()
	_, deeper := final.Delegate(t.Context(), agent.Delegation{Name: "c", Allow: []string{"shop:read"}})
	for code, err := range map[string]error{"not_found": missing, "forbidden": deeper} {
		if refusal, ok := errors.AsType[*agent.Refusal](err); !ok || refusal.Code != code || refusal.Hint == "" {
			t.Errorf("got %#v, want %s", err, code)
		}
	}
}

// A proven is a chain of three agents, and the proof of the last.
type proven struct {
	*Kit
	proof           []byte
	server, subject ockam.Identifier
}

func prove(t testing.TB) proven {
	k := New(t)
	a := open(k, "a", "shop:read")
	for _, d := range []agent.Delegation{{Name: "b", Allow: []string{"shop:read /docs/**"}}, {Name: "c", Allow: []string{"shop:read /docs/c/*"}}} {
		child := Must(a.Delegate(t.Context(), d))
		t.Cleanup(func() { child.Close() })
		a = child
	}
	return proven{k, Must(a.Proof(t.Context())), k.As("alice").Identity.Identifier(), a.Identifier()}
}

func TestVerify(t *testing.T) {
	t.Parallel()
	p, now := prove(t), time.Now()
	got := Must(agent.Verify(p.proof, p.server, p.subject, now.Add(-20*time.Second)))
	if len(got.Chain) != 3 || got.PersonKey != p.Signer("alice").Key.Public || got.Catalog != p.As("alice").Server.Policy.Catalog ||
		!got.Allows("shop", "read", "/docs/c/1") || got.Allows("shop", "read", "/docs/1") || got.Expires.After(now.Add(time.Minute)) {
		t.Errorf("got %+v", got)
	}
	refused := func(words string, proof []byte, server, subject ockam.Identifier, now time.Time) {
		t.Helper()
		if _, err := agent.Verify(proof, server, subject, now); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
	refused("clocks differ", p.proof, p.server, p.subject, now.Add(-10*time.Minute))
	refused("expired", p.proof, p.server, p.subject, got.Expires.Add(time.Second))
	refused("another server", p.proof, p.subject, p.subject, now)
	refused("", p.proof, p.server, got.Chain[1].Identifier, now)

	var other api.Proof
	Check(json.Unmarshal(Must(open(p.Kit, "other", "shop:read").Proof(t.Context())), &other))
	for _, change := range []func(*api.Proof){
		func(p *api.Proof) { p.Chain = p.Chain[:2] },
		func(p *api.Proof) { p.Chain = slices.Delete(p.Chain, 1, 2) },
		func(p *api.Proof) { p.Chain[0] = other.Chain[0] },
		func(p *api.Proof) { p.Chain[0].SignOff.SSH = other.Chain[0].SignOff.SSH },
		func(p *api.Proof) { p.Chain[2].Delegation.Signature[0] ^= 1 },
		func(p *api.Proof) { p.Chain[2].Signer = p.Chain[1].Signer },
		func(p *api.Proof) { p.Receipt = other.Receipt },
		func(p *api.Proof) { p.Receipt = p.Credential },
	} {
		var changed api.Proof
		Check(json.Unmarshal(p.proof, &changed))
		change(&changed)
		refused("", Must(json.Marshal(changed)), p.server, p.subject, now)
	}
}

func FuzzVerify(f *testing.F) {
	p, now := prove(f), time.Now()
	f.Add(p.proof, uint16(0), []byte{})
	f.Fuzz(func(t *testing.T, proof []byte, at uint16, patch []byte) {
		// Each worker has a chain of its own, which a patch keeps nearly valid.
		patched := slices.Clone(p.proof)
		copy(patched[int(at)%len(patched):], patch)
		for _, proof := range [][]byte{proof, patched} {
			if got, err := agent.Verify(proof, p.server, p.subject, now); err == nil && (len(got.Chain) != 3 || got.Allows("shop", "read", "/docs/1")) {
				t.Errorf("%s proves %+v", proof, got)
			}
		}
	})
}
