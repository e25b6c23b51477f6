//go:build unix

package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/dev/need"
	"github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
)

func TestMain(m *testing.M) {
	// The race detector otherwise sleeps for a second at each exit.
	os.Setenv("GORACE", "atexit_sleep_ms=0")
	if os.Getenv(tpm.Variable) == "" {
		os.Setenv(keys.Variable, keys.File) // or tests would use this machine's TPM
	}
	testscript.Main(m, map[string]func(){"behalf": main, "fetch": fetch, "grpc-client": grpcClient, "probe": probe, "greeter": greeter,
		"browser": func() { browse(os.Args[1], "") }})
}

// fetch is an agent for machines without curl. It prints the status and body of
// a GET of each argument. It also takes "DELETE URL BODY", and @FILE to wait for that file.
func fetch() {
	for _, arg := range os.Args[1:] {
		if file, ok := strings.CutPrefix(arg, "@"); ok {
			for range 6000 {
				if _, err := os.Stat(file); err == nil {
					break
				}
				time.Sleep(10 * time.Millisecond)
			}
			continue
		}
		words := []string{http.MethodGet, arg, ""}
		if strings.HasPrefix(arg, http.MethodDelete) {
			words = strings.SplitN(arg, " ", 3)
		}
		req := testkit.NewRequest(words[0], words[1], strings.NewReader(testkit.Must(url.PathUnescape(words[2]))))
		req.Close = true
		resp := testkit.Must(http.DefaultClient.Do(req))
		fmt.Printf("%d %s\n", resp.StatusCode, bytes.TrimSpace(testkit.Must(io.ReadAll(resp.Body))))
	}
}

// greeter serves on the port of its argument, until it is asked for /bye.
func greeter() {
	server := &http.Server{Addr: "127.0.0.1:" + os.Args[1]}
	done := make(chan error)
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if fmt.Fprint(w, "hello ", r.Header.Get("Behalf-Agent"), " of ", r.Header.Get("Behalf-Person")); r.URL.Path == "/bye" {
			go func() { done <- server.Shutdown(context.Background()) }()
		}
	})
	server.ListenAndServe()
	<-done
}

type script struct {
	t        testing.TB
	upstream *testkit.Upstream
	tpm      *hardware.TPM
}

func TestScripts(t *testing.T) {
	t.Parallel()
	shared := filepath.Join(need.Root(t), "..", "shared")
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			s := &script{t: env.T().(testing.TB)}
			s.upstream = testkit.NewUpstream(s.t)
			env.Values["script"] = s
			home := filepath.Join(env.WorkDir, "home")
			env.Vars = append(env.Vars, "HOME="+filepath.Join(env.WorkDir, "user"), "BEHALF_HOME="+home, "POLICY="+filepath.Join(home, "policy"),
				"UPSTREAM="+s.upstream.URL, "SHARED="+shared, "ROOT="+need.Root(t), "GORACE="+os.Getenv("GORACE"))
			env.Defer(func() {
				stop := exec.Command("behalf", "stop")
				stop.Env = env.Vars
				stop.Run()
			})
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"need": cmdNeed, "setup": cmdSetup, "replace": cmdReplace, "save": cmdSave, "await": cmdAwait,
			"status": cmdStatus, "seen": cmdSeen, "nowhere": cmdNowhere, "tpm": cmdTPM, "append": cmdAppend,
			"tools": cmdTools, "isolation": cmdIsolation,
		},
	})
}

func scriptOf(ts *testscript.TestScript) *script { return ts.Value("script").(*script) }

// need PROGRAM|$SHARED/FILE... skips the script if one is missing.
func cmdNeed(ts *testscript.TestScript, _ bool, args []string) {
	for _, arg := range args {
		if name, ok := strings.CutPrefix(arg, ts.Getenv("SHARED")+"/"); ok {
			need.Shared(scriptOf(ts).t, name)
		} else {
			need.Program(scriptOf(ts).t, arg)
		}
	}
}

// setup makes a home whose owner is ada, with the test kit's policy and secret.
func cmdSetup(ts *testscript.TestScript, _ bool, _ []string) {
	ts.Check(ts.Exec("behalf", "init", "--name", "ada"))
	for name, content := range testkit.Policy(ts.Getenv("UPSTREAM")) {
		ts.Check(os.WriteFile(filepath.Join(ts.Getenv("POLICY"), name), content, 0o600))
	}
	ts.Check(ts.Exec("behalf", "policy", "sign", "--yes"))
	secret := exec.Command("behalf", "secret", "set", "shop-token")
	secret.Env, secret.Stdin = append(os.Environ(), "SSH_AUTH_SOCK=", "BEHALF_HOME="+ts.Getenv("BEHALF_HOME")), strings.NewReader(testkit.Token)
	ts.Check(secret.Run())
	ts.Setenv("TOKEN", testkit.Token)
}

// replace FILE OLD NEW edits a file. In NEW, \n is a line break.
func cmdReplace(ts *testscript.TestScript, _ bool, args []string) {
	content := ts.ReadFile(args[0])
	if !strings.Contains(content, args[1]) {
		ts.Fatalf("%s does not hold %q", args[0], args[1])
	}
	ts.Check(os.Remove(ts.MkAbs(args[0])))
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(strings.Replace(content, args[1], strings.ReplaceAll(args[2], `\n`, "\n"), 1)), 0o600))
}

// save VARIABLE FILE REGEXP sets a variable to the first group that matches.
func cmdSave(ts *testscript.TestScript, _ bool, args []string) {
	m := regexp.MustCompile(args[2]).FindStringSubmatch(ts.ReadFile(args[1]))
	if m == nil {
		ts.Fatalf("%s does not match %s", args[1], args[2])
	}
	ts.Setenv(args[0], m[1])
}

// await REGEXP PROGRAM ARG... runs a program until its output matches.
func cmdAwait(ts *testscript.TestScript, _ bool, args []string) {
	testkit.Eventually(scriptOf(ts).t, args[0]+" is printed", func() bool {
		return ts.Exec(args[1], args[2:]...) == nil && regexp.MustCompile(args[0]).MatchString(ts.ReadFile("stdout")+ts.ReadFile("stderr"))
	})
}

// status CODE PROGRAM ARG... runs a program and checks its exit code.
func cmdStatus(ts *testscript.TestScript, _ bool, args []string) {
	if err := ts.Exec(args[1], args[2:]...); fmt.Sprint(err) != "exit status "+args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
}

// seen prints the requests that the tool has had.
func cmdSeen(ts *testscript.TestScript, _ bool, _ []string) {
	for _, r := range scriptOf(ts).upstream.Seen() {
		fmt.Fprintln(ts.Stdout(), r.Method, r.URI, r.Header.Get("Authorization"))
	}
}

// nowhere TEXT DIR checks that no file below a folder holds a text.
func cmdNowhere(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(filepath.WalkDir(ts.MkAbs(args[1]), func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() && strings.Contains(ts.ReadFile(path), args[0]) {
			ts.Fatalf("%s holds %s", path, args[0])
		}
		return err
	}))
}

// append FILE FROM adds one file to another.
func cmdAppend(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(ts.ReadFile(args[0])+ts.ReadFile(args[1])), 0o600))
}

// tpm start|extend|clear drives a simulator, which start names in the environment. Its roots are in roots/.
func cmdTPM(ts *testscript.TestScript, _ bool, args []string) {
	switch s := scriptOf(ts); args[0] {
	case "start":
		s.tpm = hardware.StockTPM(s.t)
		ts.Setenv(tpm.Variable, string(s.tpm.Device))
		ts.Check(durable.Write(ts.MkAbs("roots/maker.pem"), []byte(s.tpm.Roots)))
	case "extend":
		s.tpm.Extend(4, "another boot loader")
	case "clear":
		s.tpm.Clear()
	}
}

// tools PROGRAM... needs those of scripts/install-test-tools, and puts them in the PATH.
func cmdTools(ts *testscript.TestScript, _ bool, args []string) {
	for _, name := range args {
		ts.Setenv("PATH", filepath.Dir(need.Tool(scriptOf(ts).t, name))+":"+ts.Getenv("PATH"))
	}
	ts.Setenv("FASTMCP_CHECK_FOR_UPDATES", "off")
}

// isolation needs a machine that can isolate.
func cmdIsolation(ts *testscript.TestScript, _ bool, _ []string) {
	if ts.Exec("behalf", "init") != nil || ts.Exec("behalf", "status") != nil || strings.Contains(ts.ReadFile("stdout"), "not available") {
		need.Missing(scriptOf(ts).t, "user namespaces")
	}
}
