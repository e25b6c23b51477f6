//go:build unix

package main

import (
	"bufio"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/net/html"

	"github.com/behalf-iam/behalf/internal/ledger"
	"github.com/behalf-iam/behalf/internal/need"
	"github.com/behalf-iam/behalf/internal/policy"
	. "github.com/behalf-iam/behalf/internal/testkit"
	"github.com/behalf-iam/behalf/internal/testkit/fake"
)

// browse visits a page as a person would who agrees to everything: it sends each form that it is shown.
func browse(address string) {
	client := &http.Client{Jar: Must(cookiejar.New(nil)), Transport: &http.Transport{DisableKeepAlives: true}}
	for page := Must(client.Get(address)); ; {
		action, fields := "", url.Values{}
		for n := range Must(html.Parse(page.Body)).Descendants() {
			attributes := map[string]string{}
			for _, a := range n.Attr {
				attributes[a.Key] = a.Val
			}
			if n.Data == "form" {
				action = attributes["action"]
			} else if n.Data == "input" && attributes["type"] == "hidden" {
				fields.Set(attributes["name"], attributes["value"])
			}
		}
		if action == "" {
			return
		}
		page = Must(client.PostForm(Must(page.Request.URL.Parse(action)).String(), fields))
	}
}

// laptop returns the command line of someone who has no key, and a home of their own.
func laptop(k *Kit) func(args ...string) *exec.Cmd {
	dir := k.T.TempDir()
	return func(args ...string) *exec.Cmd {
		cmd := command(k)
		cmd.Args = append([]string{"behalf", "--server", k.URL()}, args...)
		cmd.Env = append(cmd.Env, "BEHALF_HOME="+filepath.Join(dir, "home"), "HOME="+dir, "BROWSER=browser")
		return cmd
	}
}

func wantFailure(t *testing.T, cmd *exec.Cmd, words string) {
	t.Helper()
	if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), words) {
		t.Errorf("%v gave %v, want a failure with %q:\n%s", cmd.Args, err, words, out)
	}
}

func TestLoggingInAtARealProvider(t *testing.T) {
	t.Parallel()
	module := filepath.Join(need.Root(t), ".tools", "lib", "node_modules", "oidc-provider", "lib", "index.js")
	if _, err := os.Stat(module); err != nil {
		need.Missing(t, "oidc-provider (scripts/install-test-tools installs it)")
	}
	issuer, k := fake.StartProgram(t, need.Tool(t, "node"), "testdata/peers/provider.mjs", module), New(t)
	behalf := laptop(k)
	wantFailure(t, behalf("login"), "names no identity provider")
	k.Edit(policy.PeopleFile, "", "idp: {issuer: '"+issuer+"', client_id: behalf, redirect: 'http://127.0.0.1:0/callback', groups: {Security: [owner]}}\n")
	wantFailure(t, behalf("status"), "behalf login")

	output(t, behalf("login"))
	wantOutput(t, behalf("run", "--yes", "--allow", "shop:read", "--", "fetch", "http://shop.test/docs/a"), "200 ok\n")
	output(t, behalf("policy", "renew", "--yes"))
	if e := k.Await(ledger.PolicyRenewed); e.Person != "erin@acme.test" || !e.SignOff.Presence {
		t.Errorf("the log has %+v", e)
	}
	output(t, behalf("logout"))
	wantFailure(t, behalf("status"), "behalf login")

	device := behalf("login", "--device")
	said := bufio.NewScanner(Must(device.StderrPipe()))
	Check(device.Start())
	last := ""
	for ; said.Scan(); last = said.Text() {
		if _, rest, ok := strings.Cut(said.Text(), "on any device, open "); ok {
			browse(strings.Fields(rest)[0])
		}
	}
	if err := device.Wait(); err != nil || !strings.Contains(output(t, behalf("agent", "list")), "erin@acme.test") {
		t.Errorf("the device flow gave %v: %s", err, last)
	}
}
