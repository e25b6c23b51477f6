package launch

import (
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func TestSuggestedPatternsAreNoWiderThanNeedBe(t *testing.T) {
	for resources, want := range map[string][]string{
		"/a /b":                                 {"/a", "/b"},
		"/orders/1 /orders/2 /users/1 /users/2": {"/orders/1", "/orders/2", "/users/1", "/users/2"},
		"/a/1 /a/2 /a/3 /a/4 /b/1":              {"/a/**", "/b/1"},
		"/acme/r.git/info/refs":                 {"/acme/r.git/**"},
		"/docs/*/x":                             {"/docs/**"},
		"/1 /2 /3 /4 /5 /6 /7":                  {""},
	} {
		if got := cover(strings.Fields(resources), false); !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", resources, got, want)
		}
	}
}

func TestTheSummary(t *testing.T) {
	var tally api.Tally
	tally.Add(api.CallKind{Tool: "openai", Action: "model"}, 4)
	tally.Add(api.CallKind{Code: problem.OutOfScope, Tool: "github", Action: "read", Resource: "/openai/plugins.git/info/refs"}, 2)
	tally.Add(api.CallKind{Code: problem.OutOfScope, Tool: "github", Action: "read", Resource: "/acme/app.git/info/refs"}, 1)
	tally.Add(api.CallKind{Code: problem.UnknownTool, Host: "ab.chatgpt.com", Resource: "/otlp"}, 5)
	tally.Add(api.CallKind{Code: problem.UnknownTool, Host: "pypi.org", Resource: "/simple/a/"}, 1)
	tally.Note(api.Note{Kind: api.Hidden, Tool: "notes", Name: "erase"})

	s := Summarize(tally, preset.Agents()["codex"])
	advice := strings.Join(s.Advice, "\n")
	if s.Headline != "the run has ended: 4 calls allowed, 2 denied" || !strings.Contains(advice, "7 background requests") || !strings.Contains(advice, "--allow notes:erase") {
		t.Errorf("got %+v", s)
	}
	const want = "behalf tool add pypi && behalf run --env 'MY_TOKEN=...' --allow 'github:read /acme/app.git/**' --allow pypi:read -- " +
		"codex exec -m fast resume --last 'mend it'"
	if got := s.Resume([]string{"run", "--env", "MY_TOKEN=hunter2"}, []string{"codex", "exec", "-m", "fast", "mend it"}); got != want {
		t.Errorf("got %s", got)
	}
	// The same requests are the task's own when another program makes them.
	if s := Summarize(tally, nil); !strings.Contains(s.Headline, "9 denied") {
		t.Errorf("got %+v", s)
	}
}

func TestNoticesWaitForAFullScreenProgram(t *testing.T) {
	var taken atomic.Bool
	printed := make(chan string, 2*maxWaiting)
	n := &notices{print: func(line string) { printed <- line }, taken: taken.Load}
	n.setRunning(true)
	taken.Store(true)
	if n.say("first"); len(printed) > 0 {
		t.Fatal("it wrote over the screen")
	}
	taken.Store(false)
	if line := <-printed; !strings.HasSuffix(line, "first") {
		t.Errorf("got %q", line)
	}
	taken.Store(true)
	for range maxWaiting + 3 {
		n.say("more")
	}
	if n.setRunning(false); len(printed) != maxWaiting+1 {
		t.Errorf("at the end it printed %d lines", len(printed))
	}
}

func TestTheRemedyForAppArmorIsOneCommand(t *testing.T) {
	const want = "/usr/bin/behalf apparmor | sudo tee /etc/apparmor.d/behalf | sudo apparmor_parser -r"
	if got := appArmorRemedy(isolate.PackagedPath); !strings.HasSuffix(got, "run: "+want) {
		t.Error(got)
	}
	packaged, err := os.ReadFile("../../../deploy/debian/apparmor")
	if err != nil || string(packaged) != isolate.AppArmorProfile(isolate.PackagedPath) {
		t.Errorf("the package's profile is not what the command prints (%v)", err)
	}
}
