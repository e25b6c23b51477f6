//go:build unix

package main

import (
	"bufio"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/creack/pty"

	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// browse follows a page's redirects, and returns the address at which they end. With stop set, it does not load that.
func browse(address, stop string) string {
	page := Must((&http.Client{Jar: Must(cookiejar.New(nil)), Transport: &http.Transport{DisableKeepAlives: true}, CheckRedirect: func(next *http.Request, _ []*http.Request) error {
		if next.URL.Path == stop {
			return http.ErrUseLastResponse
		}
		return nil
	}}).Get(address))
	return page.Header.Get("Location")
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
	if out := output(t, behalf("status")); !strings.Contains(out, "as erin@acme.test, until ") {
		t.Errorf("status does not say who is logged in:\n%s", out)
	}
	wantOutput(t, behalf("run", "--yes", "--allow", "shop:read", "--", "fetch", "http://shop.test/docs/a"), "200 ok\n")
	output(t, behalf("policy", "renew", "--yes"))
	if e := k.Await(entry.PolicyRenewed); e.Person != "erin@acme.test" || !e.SignOff.Presence {
		t.Errorf("the log has %+v", e)
	}
	output(t, behalf("logout"))
	wantFailure(t, behalf("status"), "behalf login")

	elsewhere := behalf("login", "--no-browser")
	terminal, tty, err := pty.Open()
	Check(err)
	defer terminal.Close()
	defer tty.Close()
	elsewhere.Stdin = tty
	said, all := bufio.NewScanner(Must(elsewhere.StderrPipe())), ""
	for Check(elsewhere.Start()); said.Scan(); all += said.Text() + "\n" {
		if _, page, ok := strings.Cut(said.Text(), "with a browser, at "); ok {
			fmt.Fprintln(terminal, browse(page, "/callback"))
		}
	}
	if err := elsewhere.Wait(); err != nil || !strings.Contains(output(t, behalf("agent", "list")), "erin@acme.test") {
		t.Errorf("pasting gave %v: %s", err, all)
	}
}
