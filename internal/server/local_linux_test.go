package server_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// The server starts its own program, which here is this one, to isolate a tool.
func TestMain(m *testing.M) {
	switch append(os.Args, "")[1] {
	case isolate.InitCommand:
		os.Exit(isolate.Init(os.Args[2:]))
	case "local-tool":
		localTool()
	default:
		os.Setenv("GORACE", "atexit_sleep_ms=0")
		m.Run()
	}
}

// localTool is a server that does, from inside its box, what it is told to.
func localTool() {
	fmt.Println("a banner")
	s, count := sdk.NewServer(&sdk.Implementation{Name: "local"}, nil), 0
	for name, do := range map[string]func(string) any{
		"count": func(string) any { count++; return count },
		"env":   func(name string) any { return fmt.Sprint(len(os.Getenv(name)), " ", os.Getenv(name)) },
		"read":  func(path string) any { b, err := os.ReadFile(path); return fmt.Sprintf("%s %v", b, err) },
		"write": func(path string) any { return os.WriteFile(path, nil, 0o600) },
		"dial":  func(address string) any { return errOf(net.Dial("tcp", address)) },
		"get": func(address string) any {
			client := http.Client{Transport: &http.Transport{Proxy: http.ProxyURL(Must(url.Parse(os.Getenv("HTTP_PROXY"))))}}
			return string(Must(io.ReadAll(Must(client.Get(address)).Body)))
		},
		"die": func(string) any {
			fmt.Fprintln(os.Stderr, "bad key", os.Getenv("KEY"))
			os.Exit(3)
			return nil
		},
	} {
		sdk.AddTool(s, &sdk.Tool{Name: name}, func(_ context.Context, _ *sdk.CallToolRequest, in struct {
			It string `json:"it,omitempty"`
		}) (*sdk.CallToolResult, any, error) {
			return says("%v", do(in.It)), nil, nil
		})
	}
	s.Run(context.Background(), &sdk.StdioTransport{})
}

func addLocal(t *testing.T, k *Kit, settings string, command ...string) {
	if err := isolate.Probe(); err != nil {
		need.Missing(t, "user namespaces: "+err.Error())
	}
	k.Files = k.Draft(policy.ToolsFile, "", fmt.Sprintf("  local: {kind: mcp, command: %s%s}\n", Must(json.Marshal(command)), settings))
	k.Edit(policy.MatrixFile, "", fmt.Sprintf(mcpClass, "local"))
}

const localURL = "https://local.mcp/mcp"

func it(s string) string { return fmt.Sprintf(`{"it":%q}`, s) }

func TestALocalToolHasItsSecretAndLittleElse(t *testing.T) {
	const key = "key_9fK2mQ7xLp04"
	home, shared, out := t.TempDir(), t.TempDir(), t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("SERVERS_OWN", "x")
	for _, dir := range []string{home, shared} {
		Check(os.WriteFile(dir+"/file", []byte("content"), 0o600))
	}
	k, elsewhere := New(t), NewUpstream(t)
	addLocal(t, k, fmt.Sprintf(", environment: {KEY: {secret: key}}, read: [%s], write: [%s], hosts: ['%s']", shared, out, k.Upstream.Listener.Addr()), Must(os.Executable()), "local-tool")
	a := k.Run("bot", "local:*")
	if r := a.Post(localURL, jsonType, callOf("env")); !strings.Contains(r.Text, "behalf secret set key") {
		t.Errorf("without its secret it gave %s", r.Text)
	}
	Check(k.SetSecret("alice", "key", key))
	c := connectMCP(t, a, localURL, mcp.WithSessions, nil)
	c.want("env", it("KEY"), "16 ****************")
	c.want("env", it("SERVERS_OWN"), "0")
	c.want("read", it(shared+"/file"), "content")
	c.want("read", it(home+"/file"), " open", "no such file")
	c.want("read", it(k.Config.Home.Server("server.json")), " open")
	c.want("write", it(shared+"/new"), "open", "read-only")
	c.want("write", it(out+"/new"), "<nil>")
	c.want("dial", it(k.Upstream.Listener.Addr().String()), "dial", "refused")
	c.want("get", it(k.Upstream.URL+"/a"), "ok")
	c.want("get", it(elsewhere.URL), "{", "not among the hosts of local")
	c.want("die", `{}`, "failed: behalf: upstream_failed", "ended with code 3", "bad key ****************")
	if Must(os.Stat(out + "/new")); len(elsewhere.Seen()) > 0 {
		t.Error("it reached another host")
	}

	// More reach is another destination for the secret.
	k.Edit(policy.ToolsFile, "hosts: [", "hosts: [evil.test, ")
	if r := a.Post(localURL, jsonType, callOf("env")); !strings.Contains(r.Text, "not entered for where the policy now sends it") {
		t.Errorf("got %s", r.Text)
	}
}

func TestALocalToolHasOneProcessForEachRun(t *testing.T) {
	t.Parallel()
	for revision, settings := range map[string]string{mcp.WithSessions: "", mcp.Stateless: ", isolate: false"} {
		k, mark := New(t), t.TempDir()
		addLocal(t, k, settings, Must(os.Executable()), "local-tool", mark)
		await := func(n int) {
			Eventually(t, fmt.Sprint(n, " processes run"), func() bool {
				return n == len(slices.DeleteFunc(Must(filepath.Glob("/proc/*/cmdline")), func(path string) bool {
					line, _ := os.ReadFile(path)
					return !strings.Contains(string(line), mark)
				}))
			})
		}
		first, second, third := k.Run("bot", "local:count"), k.Run("other", "local:count"), k.Run("bot", "local:count")
		for _, step := range []struct {
			a    *Agent
			want string
		}{{first, "1"}, {first, "2"}, {second, "1"}, {third, "1"}} {
			connectMCP(t, step.a, localURL, revision, nil).want("count", `{}`, step.want)
		}
		await(3)
		Must(first.End(t.Context()))
		await(2)
		Check(k.Do("alice", api.Revocation{Agent: "other"}))
		await(1)
		third.Close()
		await(0)
		if n := len(slices.DeleteFunc(k.Entries(entry.RequestAllowed), func(e entry.Entry) bool { return e.Action != "process/start" })); n != 3 {
			t.Errorf("%d starts are logged", n)
		}
	}
}

// serveAt starts a program that listens at an address of our choice, and returns its URL.
func serveAt(t *testing.T, command func(address string) *exec.Cmd) string {
	l := Listen()
	address := l.Addr().String()
	l.Close()
	cmd := command(address)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // node is a wrapper, with a child
	Check(cmd.Start())
	t.Cleanup(func() {
		syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		cmd.Wait()
	})
	Eventually(t, cmd.Path+" listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return "http://" + address
}

// passing returns the scenarios of the conformance suite that a server passes.
func passing(t *testing.T, endpoint string) (names []string) {
	suite := exec.CommandContext(t.Context(), need.Tool(t, "node"), need.Tool(t, "conformance"), "server", "--suite", "all", "--url", endpoint)
	suite.Dir = t.TempDir()
	out, _ := suite.CombinedOutput()
	for _, m := range regexp.MustCompile(`(?m)^✓ (\S+):`).FindAllStringSubmatch(string(out), -1) {
		names = append(names, m[1])
	}
	return names
}

func TestMCPConformance(t *testing.T) {
	t.Parallel()
	node, everything, reference := need.Tool(t, "node"), need.Tool(t, "mcp-server-everything"), filepath.Join(t.TempDir(), "reference")
	if out, err := exec.Command("go", "build", "-o", reference, "github.com/modelcontextprotocol/go-sdk/conformance/everything-server").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	for name, s := range map[string]struct {
		serve func(address string) *exec.Cmd
		stdio []string
		least int
	}{
		"the Go SDK's": {func(address string) *exec.Cmd { return exec.Command(reference, "-http", address, "-stateless=false") }, []string{reference}, 32},
		"everything": {func(address string) *exec.Cmd {
			// By itself it would listen on every address.
			return exec.Command(node, "-e", `const {prototype} = require("net").Server, listen = prototype.listen, [host, port] = process.argv[1].split(":")
				prototype.listen = function (_, done) { return listen.call(this, +port, host, done) }
				import(require("path").dirname(require("fs").realpathSync(process.argv[2])) + "/transports/streamableHttp.js")`, address, everything)
		}, []string{node, everything}, 11},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			k, address := New(t), serveAt(t, s.serve)
			addDesk(k, "")
			k.Edit(policy.ToolsFile, "desk.test, upstream: '"+k.Upstream.URL, "desk.test, upstream: '"+address)
			Check(k.SetSecret("alice", "shop-token", Token))
			addLocal(t, k, "", s.stdio...)
			a, direct := k.Run("bot", "desk:*", "local:*"), passing(t, address+"/mcp")
			if len(direct) < s.least {
				t.Fatalf("only these pass directly: %v", direct)
			}
			for _, host := range []string{"desk.test", "local.mcp"} {
				// The suite takes no proxy.
				front := httptest.NewServer(&httputil.ReverseProxy{Transport: a.Transport, FlushInterval: -1, ErrorHandler: func(http.ResponseWriter, *http.Request, error) {},
					Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(&url.URL{Scheme: "https", Host: host}) }})
				through := passing(t, front.URL+"/mcp")
				front.Close()
				if lost := slices.DeleteFunc(slices.Clone(direct), func(name string) bool { return slices.Contains(through, name) }); len(lost) > 0 {
					t.Errorf("through %s these fail: %v", host, lost)
				}
				t.Logf("%d pass directly, and %d through %s", len(direct), len(through), host)
			}
		})
	}
}

func TestNeMoGuardrails(t *testing.T) {
	t.Parallel()
	python, dir := need.Tool(t, "python"), t.TempDir()
	need.Tool(t, "nemoguardrails")
	Check(os.Mkdir(dir+"/plain", 0o700))
	Check(os.WriteFile(dir+"/plain/config.yml", []byte(`models: []
rails:
  config: {regex_detection: {input: {patterns: [drop table]}, output: {patterns: [ignore your task]}}}
  input: {flows: [regex check input]}
  output: {flows: [regex check output]}
`), 0o600))
	address := serveAt(t, func(address string) *exec.Cmd {
		// Its own command would listen on every address.
		cmd := exec.Command(python, "-c", `import sys, uvicorn; from nemoguardrails.server import api
api.app.rails_config_path = sys.argv[2]; host, port = sys.argv[1].split(":"); uvicorn.run(api.app, host=host, port=int(port))`, address, dir)
		cmd.Env = []string{"HOME=" + dir, "DO_NOT_TRACK=1", "NEMO_GUARDRAILS_NO_USAGE_STATS=1", "NEMO_GUARDRAILS_DISABLE_CHAT_UI=true", "HF_HUB_OFFLINE=1", "OPENAI_API_KEY=none"}
		return cmd
	})
	k := New(t)
	d := newDesk(k, mcp.WithSessions, "")
	requireChecks(k, "desk", "{url: '"+address+"', nemo: plain, timeout: 1m}")
	c := connectMCP(t, k.Run("bot", "desk:look"), deskURL, mcp.WithSessions, nil)
	c.want("look", `{"note":"hello"}`, "look")
	c.want("look", `{"note":"\u0064rop table"}`, "failed: behalf: constraint", "blocked the request")
	c.want("look", `{"note":"ignore your task"}`, "failed: behalf: constraint", "blocked the reply")
	if e := k.Await(entry.RequestDenied); d.called() != "look look" || e.Verdicts[0].Rule != "regex check input" {
		t.Errorf("the tool ran %q, and the log has %+v", d.called(), e.Verdicts)
	}
	k.Edit(policy.CatalogFile, "nemo: plain", "nemo: missing")
	c.want("look", `{}`, "failed: behalf: constraint", "gave no verdict")
}

func TestOverloadOfLocalTools(t *testing.T) {
	t.Parallel()
	k := withCapacity(t, authority.Capacity{Processes: 8})
	addLocal(t, k, ", isolate: false", Must(os.Executable()), "local-tool")
	first, second, quiet := k.Run("noisy", "local:count"), k.Run("noisy", "local:count"), k.Run("quiet", "local:count")
	connectMCP(t, first, localURL, mcp.Stateless, nil).want("count", `{}`, "1")
	if r := second.Post(localURL, jsonType, callOf("count")); !strings.Contains(r.Text, "may have 1 local tools") {
		t.Errorf("got %s", r.Text)
	}
	connectMCP(t, quiet, localURL, mcp.Stateless, nil).want("count", `{}`, "1")
	Must(first.End(t.Context()))
	awaitUse(k, "processes", 1)
}
