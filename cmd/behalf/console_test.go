//go:build unix

package main

import (
	"encoding/json"
	"fmt"
	"net/url"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/browser"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func TestConsoleInABrowser(t *testing.T) {
	t.Parallel()
	b, d := browser.Start(t), startConsoleDemo(t)
	signed := func(entry string) { t.Helper(); b.Await("records " + entry) }
	b.Open(d.link.String())
	b.Await("Register a passkey")

	if b.Open("/console/keys?made=" + fake.NewPasskey("localhost").String()); strings.Contains(b.Text("main"), "passkey add") {
		t.Error("a link has passed a passkey off as one that was made here")
	}
	b.Press("#register button")
	b.Await("One step is left")
	command := strings.Fields(b.Text("section[aria-labelledby=made] code"))
	b.Inspect("keys-made")
	d.behalf(append(command[1:], "--yes")...)

	held := d.held()
	held = slices.DeleteFunc(held, func(h api.Approval) bool { return len(h.Request.Body) == 0 })
	b.Press(".me button")
	b.Await("No passkey yet?")
	b.Open("/console/approvals/" + held[0].ID)
	b.Inspect("signin")
	b.Press("button[value=passkey]")
	b.Await("Exactly this request")
	b.Inspect("approval")

	for _, page := range [][3]string{{"overview", ""}, {"approvals", "approvals"}, {"agents", "agents"}, {"agent", "agents/researcher"}, {"finding", "agents/crawler"},
		{"policy", "policy"}, {"change", "policy/change", "would change."}, {"log", "log"}, {"keys", "keys"}} {
		b.Open("/console/" + page[1])
		b.Await(page[2])
		b.Inspect(page[0])
	}

	b.Open("/console/approvals")
	b.Press(`a[href$="` + held[0].ID + `"]`)
	b.Press("#approve button")
	signed("approval.given")
	b.Await("2 requests wait") // its agent has gone on to the next, and the page has heard of it

	b.Open("/console/policy")
	b.Press("#renew button")
	signed("policy.renewed")
	b.Open("/console/policy/change")
	b.Press("#sign button")
	signed("policy.signed")
	b.Await("no-contracts")

	b.Open("/console/agents/researcher")
	b.Press("#grant summary")
	b.Type("#grant textarea", "nowhere:read")
	b.Press("#grant button")
	b.Await(`has no tool "nowhere"`)
	b.Press("#review summary")
	b.Press("#revoke summary")
	b.Inspect("agent-forms")
	b.Eval(`document.querySelector("#grant textarea").value = "wiki:read /docs/a"`)
	b.Press("#grant button")
	signed("grant.issued")
	b.Press("#review summary")
	b.Press("#keep button")
	signed("agent.reviewed")
	b.Press("#revoke summary")
	b.Type("#revoke input[name=reason]", "no longer needed\r")
	signed("agent.revoked")
	b.Inspect("agent-revoked")

	export, key := filepath.Join(t.TempDir(), "export"), strings.TrimSpace(string(d.behalf("log", "key")))
	d.behalf("log", "export", export)
	var byPasskey []string
	var released int64
	for _, e := range ReadEntries(export) {
		if e.SignOff != nil && e.SignOff.Passkey != nil && e.SignOff.Presence {
			byPasskey = append(byPasskey, e.Type)
		}
		if e.Type == entry.RequestAllowed && e.Approval == held[0].ID {
			released = e.Index
		}
	}
	if want := strings.Fields("person.logged_in approval.given policy.renewed policy.signed grant.issued agent.reviewed agent.revoked"); !slices.Equal(byPasskey, want) {
		t.Errorf("the passkey signed %v, want %v", byPasskey, want)
	}
	b.Open(fmt.Sprint("/console/log/", released))
	b.Await("with a passkey for localhost")
	b.Inspect("entry")

	d.stop(d.cmd.Process.Pid, syscall.SIGTERM)
	var report struct{ Replayed struct{ SignOffs int } }
	verified, err := exec.Command("behalf", "log", "verify", export, "--key", key, "--json").Output()
	if err != nil || json.Unmarshal(verified, &report) != nil || report.Replayed.SignOffs < len(byPasskey) {
		t.Errorf("verifying offline: %v\n%s", err, verified)
	}
}

func TestEmptyConsoleSaysWhatToDo(t *testing.T) {
	t.Parallel()
	b, d, key := browser.Start(t), &consoleDemo{t: t, home: home.Home(filepath.Join(t.TempDir(), "home"))}, filepath.Join(t.TempDir(), "key")
	Must(signoff.GenerateKey(key))
	d.behalf("init", "--yes", "--name", "you", "--ssh-key", key)
	link := strings.TrimSpace(string(d.behalf("console", "--no-browser")))
	defer d.behalf("stop")
	b.Open(link)
	b.Await("Needs you now")
	for _, page := range [][3]string{{"overview", "", "behalf tool add"}, {"approvals", "approvals", "behalf approval watch"}, {"agents", "agents", "behalf run"},
		{"policy", "policy", "behalf policy renew"}, {"change", "policy/change", "behalf policy diff"}, {"log", "log?agent=nobody", "Clear the filters"},
		{"entry", "log/0", "behalf log prove 0"}, {"keys", "keys", "Register a passkey"}, {"missing", "agents/nobody", "no agent"}, {"link", "enter#" + Must(url.Parse(link)).Fragment, "has been used"}} {
		b.Open("/console/" + page[1])
		b.Await(page[2])
		b.Inspect("empty-" + page[0])
	}
}
