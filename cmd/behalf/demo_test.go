//go:build unix

package main

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A consoleDemo is behalf demo --console, once it has printed how to get in.
type consoleDemo struct {
	t     *testing.T
	cmd   *exec.Cmd
	ended chan struct{}
	temp  string // its folder for temporary files
	link  *url.URL
	home  home.Home
}

func startConsoleDemo(t *testing.T) *consoleDemo {
	d := &consoleDemo{t: t, cmd: exec.Command("behalf", "demo", "--console", "--no-browser"), ended: make(chan struct{}), temp: t.TempDir()}
	out := Must(os.Create(filepath.Join(t.TempDir(), "out")))
	defer out.Close()
	d.cmd.Env, d.cmd.Stdout, d.cmd.Stderr = append(os.Environ(), "TMPDIR="+d.temp), out, out
	d.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	Check(d.cmd.Start())
	go func() {
		d.cmd.Wait()
		close(d.ended)
	}()
	t.Cleanup(func() {
		d.cmd.Process.Signal(syscall.SIGTERM)
		<-d.ended
	})
	var found []string
	Eventually(t, "the demo prints its link and its home", func() bool {
		ended, printed := d.hasEnded(), string(Must(os.ReadFile(out.Name())))
		if ended {
			t.Fatalf("the demo ended:\n%s", printed)
		}
		found = regexp.MustCompile(`(?s)(http://localhost:\S+).*BEHALF_HOME='?([^'\n]+)'?\n`).FindStringSubmatch(printed)
		return found != nil
	})
	d.link, d.home = Must(url.Parse(found[1])), home.Home(found[2])
	return d
}

func (d *consoleDemo) hasEnded() bool {
	select {
	case <-d.ended:
		return true
	default:
		return false
	}
}

// behalf runs a command as from another terminal.
func (d *consoleDemo) behalf(args ...string) []byte {
	d.t.Helper()
	var said strings.Builder
	cmd := exec.Command("behalf", args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "BEHALF_HOME="+string(d.home), "SSH_AUTH_SOCK="), &said
	out, err := cmd.Output()
	if err != nil {
		d.t.Fatalf("behalf %v: %v\n%s", args, err, &said)
	}
	return out
}

func (d *consoleDemo) held() (held []api.Approval) {
	Check(json.Unmarshal(d.behalf("approval", "list", "--json"), &held))
	return held
}

// enter redeems the link, and returns a function that checks a page for words.
func (d *consoleDemo) enter() func(path string, words ...string) {
	origin, browser := "http://"+d.link.Host, &http.Client{Jar: Must(cookiejar.New(nil))}
	form := url.Values{"secret": {d.link.Fragment}}.Encode()
	Must(browser.Do(NewRequest(http.MethodPost, origin+d.link.Path, strings.NewReader(form),
		"Origin: "+origin, "Content-Type: application/x-www-form-urlencoded"))).Body.Close()
	return func(path string, words ...string) {
		d.t.Helper()
		resp := Must(browser.Get(origin + path))
		defer resp.Body.Close()
		page := string(Must(io.ReadAll(resp.Body)))
		if resp.StatusCode != http.StatusOK {
			d.t.Fatalf("%s: %s\n%s", path, resp.Status, page)
		}
		for _, word := range words {
			if !strings.Contains(page, word) {
				d.t.Errorf("%s does not show %q", path, word)
			}
		}
	}
}

// stop signals a process or a group, and checks that the demo leaves nothing behind.
func (d *consoleDemo) stop(pid int, signal syscall.Signal) {
	d.t.Helper()
	Check(syscall.Kill(pid, signal))
	Eventually(d.t, "the demo ends", d.hasEnded)
	if !d.cmd.ProcessState.Success() {
		d.t.Errorf("the demo ended with %v", d.cmd.ProcessState)
	}
	if left := Must(os.ReadDir(d.temp)); len(left) > 0 {
		d.t.Errorf("the demo left %v", left)
	}
	if syscall.Kill(-d.cmd.Process.Pid, 0) == nil {
		d.t.Error("the demo left a process running")
	}
}

func TestConsoleDemoShowsACompany(t *testing.T) {
	t.Parallel()
	d := startConsoleDemo(t)
	shows := d.enter()
	shows("/console/agents", "researcher", "triage", "refunds", "janitor", "crawler", "importer", "month-end", "release-notes")
	shows("/console/agents/researcher", "doc-reader", "fact-checker")
	held := d.held()
	if len(held) != 2 {
		t.Fatalf("%d requests are held, want 2", len(held))
	}
	for _, h := range held {
		shows("/console/approvals", h.ID)
		shows("/console/approvals/"+h.ID, h.Request.Resource)
	}
	shows("/console/policy/change", "no-contracts")
	shows("/console/policy/replay", "/docs/contracts/")
	var findings []api.Finding
	if Check(json.Unmarshal(d.behalf("finding", "list", "--json"), &findings)); len(findings) != 1 {
		t.Errorf("got the findings %v, want one", findings)
	}
	d.stop(-d.cmd.Process.Pid, syscall.SIGINT) // as Ctrl-C does
}

func TestConsoleDemoOutlastsAnswersAndRevocations(t *testing.T) {
	t.Parallel()
	d := startConsoleDemo(t)
	d.behalf("revoke", "researcher")
	first := d.held()
	d.behalf("approve", first[0].ID, "--yes")
	d.behalf("deny", first[1].ID, "--yes")
	Eventually(t, "both agents ask anew", func() bool {
		return len(slices.DeleteFunc(d.held(), func(h api.Approval) bool { return h.ID == first[0].ID || h.ID == first[1].ID })) == 2
	})
	d.behalf("revoke", "janitor")
	d.stop(d.cmd.Process.Pid, syscall.SIGTERM)
}
