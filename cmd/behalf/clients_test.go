//go:build unix

package main

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/cgi"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// These tests run clients that we did not write, unchanged, under the real command.

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd.Args, err, out, &stderr)
	}
	return string(out)
}

func wantOutput(t *testing.T, cmd *exec.Cmd, want string) {
	t.Helper()
	if got := output(t, cmd); got != want {
		t.Errorf("%v printed:\n%s\nwant:\n%s", cmd.Args, got, want)
	}
}

// wrapped is command for an agent that may read and write the given tools.
func wrapped(k *Kit, tools string, args ...string) *exec.Cmd {
	adopt(k)
	run := []string{"run", "--yes"}
	for tool := range strings.FieldsSeq(tools) {
		run = append(run, "--allow", tool+":*")
	}
	return command(k, append(append(run, "--"), args...)...)
}

func TestCurlAndWget(t *testing.T) {
	t.Parallel()
	curl, wget := need.Program(t, "curl"), need.Program(t, "wget")
	k, ca, pinned := New(t), NewCA(), UnstartedUpstream(t)
	pinned.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Certificate("bank.test")}}
	pinned.StartTLS()
	k.Edit(policy.MatrixFile, `["*:read"]`, `["*:read", "*:connect"]`)
	k.Edit(policy.ToolsFile, "{secret: shop-token}", "{secret: shop-token, user: ada}")
	k.Edit(policy.ToolsFile, "", fmt.Sprintf("  bank: {kind: tunnel, host: bank.test, upstream: 'tcp://%s'}\n", pinned.Listener.Addr()))

	// One bundle must serve an intercepted tool, and a tunnelled one under a private root.
	cmd := wrapped(k, "shop bank", curl, "-sS", "--proxy-anyauth", "-u", "ada:PLACEHOLDER", "-w", " %{http_version}\n", "https://shop.test/docs/a", "https://bank.test/b", "http://shop.test/docs/c")
	root := filepath.Join(t.TempDir(), "root.pem")
	Check(os.WriteFile(root, []byte(ca.PEM), 0o600))
	cmd.Env = append(cmd.Env, "SSL_CERT_FILE="+root, "CURL_CA_BUNDLE=")
	wantOutput(t, cmd, "ok 2\nok 1.1\nok 1.1\n")
	if user, password, _ := (&http.Request{Header: k.Upstream.Last().Header}).BasicAuth(); user != "ada" || password != Token {
		t.Errorf("the tool got %v", k.Upstream.Last().Header)
	}
	wantOutput(t, wrapped(k, "shop", wget, "-q", "--no-hsts", "-O-", "https://shop.test/docs/a"), "ok")
}

func TestPython(t *testing.T) {
	t.Parallel()
	python := need.Tool(t, "python3")
	k, next := New(t), make(chan struct{})
	k.Upstream.HandleFunc("/next", func(http.ResponseWriter, *http.Request) { next <- struct{}{} })
	k.Upstream.HandleFunc("/v1/chat/completions", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		for _, word := range []string{"hello", fmt.Sprint(r.Header.Get("Authorization") == "Bearer "+Token)} {
			fmt.Fprintf(w, "data: {\"choices\": [{\"index\": 0, \"delta\": {\"content\": %q}}]}\n\n", word)
			http.NewResponseController(w).Flush()
			<-next
		}
		fmt.Fprint(w, "data: [DONE]\n\n")
	})
	k.Edit(policy.ToolsFile, "", "  llm: {host: api.openai.com, upstream: '"+k.Upstream.URL+"', credential: {secret: shop-token}}\n")
	cmd := wrapped(k, "shop llm", python, Must(filepath.Abs("testdata/peers/clients.py")))
	cmd.Env = append(cmd.Env, "OPENAI_API_KEY="+Token, "OPENAI_BASE_URL=https://api.openai.com/v1")
	wantOutput(t, cmd, "requests ok\nurllib ok\nkey behalf-placeholder-not-a-secret\nopenai hello\nopenai true\n")
}

func TestNode(t *testing.T) {
	t.Parallel()
	node, k := need.Tool(t, "node"), New(t)
	k.Upstream.HandleFunc("/socket", func(w http.ResponseWriter, r *http.Request) {
		conn := Must(websocket.Accept(w, r, nil))
		_, got, _ := conn.Read(r.Context())
		conn.Write(r.Context(), websocket.MessageText, fmt.Appendf(got, " %v", r.Header.Get("Authorization") == "Bearer "+Token))
		conn.Close(websocket.StatusNormalClosure, "")
	})
	wantOutput(t, wrapped(k, "shop", node, "--input-type=module", "-e", `
		console.log(await (await fetch("https://shop.test/docs/a")).text());
		const socket = new WebSocket("wss://shop.test/socket");
		socket.onopen = () => socket.send("ping");
		socket.onmessage = (message) => console.log(message.data);`), "ok\nping true\n")
}

// grpcClient calls the health service of each host in its arguments.
func grpcClient() {
	for _, host := range os.Args[1:] {
		client := healthpb.NewHealthClient(Must(grpc.NewClient("passthrough:///"+host+":443", grpc.WithTransportCredentials(credentials.NewTLS(nil)))))
		var trailer metadata.MD
		_, err := client.Check(context.Background(), &healthpb.HealthCheckRequest{Service: "nothing"}, grpc.Trailer(&trailer))
		fmt.Println(grpcstatus.Code(err), trailer["seen"])
		if watch, err := client.Watch(context.Background(), new(healthpb.HealthCheckRequest), grpc.UseCompressor(gzip.Name)); err == nil {
			reply, _ := watch.Recv()
			fmt.Println(reply.GetStatus())
		}
		_, err = client.Check(context.Background(), new(healthpb.HealthCheckRequest), grpc.Trailer(&trailer))
		fmt.Println(grpcstatus.Code(err), trailer["seen"])
	}
}

func TestGRPC(t *testing.T) {
	t.Parallel()
	k, ca := New(t), NewCA()
	serve := func(options ...grpc.ServerOption) string {
		s, l := grpc.NewServer(append(options, grpc.UnaryInterceptor(func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
			grpc.SetTrailer(ctx, metadata.MD{"seen": metadata.ValueFromIncomingContext(ctx, "authorization")})
			return next(ctx, req)
		}))...), Listen()
		healthpb.RegisterHealthServer(s, health.NewServer())
		go s.Serve(l)
		t.Cleanup(s.Stop)
		return l.Addr().String()
	}
	certificate := ca.Certificate("127.0.0.1")
	k.Edit(policy.ToolsFile, "", fmt.Sprintf("  rpc:\n    {host: tls.test, upstream: 'https://%s', ca: %q, credential: {secret: rpc},\n"+
		"     also: [{host: plain.test, upstream: 'http://%s', credential: {secret: rpc}}]}\n",
		serve(grpc.Creds(credentials.NewServerTLSFromCert(&certificate))), ca.PEM, serve()))
	Check(k.SetSecret("alice", "rpc", "rpc-secret"))
	wantOutput(t, wrapped(k, "rpc", "grpc-client", "tls.test", "plain.test", "shop.test"),
		strings.Repeat("NotFound [Bearer **********]\nSERVING\nOK [Bearer **********]\n", 2)+"PermissionDenied []\nUNKNOWN\nPermissionDenied []\n")
}

// A newcomer types two commands and edits no file. Their company's proxy and root
// are what lead the preset's real host names to this test's servers.
func TestANewcomerClonesAndPushes(t *testing.T) {
	t.Parallel()
	git, sh := need.Program(t, "git"), need.Program(t, "sh")
	dir, ca, github := t.TempDir(), NewCA(), UnstartedUpstream(t)
	const token = "ghp_0123456789abcdefghijklmnopqrstuvwxyz"
	repos, work, root := filepath.Join(dir, "repos"), filepath.Join(dir, "work"), filepath.Join(dir, "root.pem")
	Check(os.WriteFile(root, []byte(ca.PEM), 0o600))
	Check(os.Mkdir(work, 0o700))
	output(t, exec.Command(git, "init", "--bare", "-b", "main", filepath.Join(repos, "acme", "site.git")))
	github.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != token {
			w.Header().Set("Www-Authenticate", `Basic realm="git"`)
			http.Error(w, "only Basic will do", http.StatusUnauthorized)
			return
		}
		r.TransferEncoding = nil // CGI cannot say so, and git reads to the end anyway
		(&cgi.Handler{Path: git, Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + repos, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=ada"}}).ServeHTTP(w, r)
	})
	github.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Certificate("github.com")}}
	github.StartTLS()
	behalf := func(args ...string) *exec.Cmd {
		cmd := exec.Command("behalf", args...)
		cmd.Dir, cmd.Env = work, []string{
			"PATH=" + os.Getenv("PATH"), "GORACE=" + os.Getenv("GORACE"), "HOME=" + filepath.Join(dir, "user"), "GITHUB_TOKEN=" + token, "SSL_CERT_FILE=" + root,
			"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=user.name", "GIT_CONFIG_VALUE_0=Ada",
			"HTTPS_PROXY=" + NewOutboundProxy(t, map[string]string{"github.com:443": github.Listener.Addr().String()}),
		}
		return cmd
	}
	defer behalf("stop").Run()
	// Over a megabyte makes git send its pack in chunks.
	big := make([]byte, 3<<20)
	rand.Read(big)
	Check(os.WriteFile(filepath.Join(work, "big"), big, 0o600))

	output(t, behalf("tool", "add", "github", "--yes"))
	wantOutput(t, behalf("run", "--yes", "--allow", "github:read /acme/**", "--allow", "github:write /acme/site.git/*", "--", sh, "-ec", `
		git clone -q https://github.com/acme/site.git one; cd one; cp ../big .; git add big
		git -c user.email=a@example.com commit -qm big; git push -q origin HEAD:main; echo $GITHUB_TOKEN; git log --format=%an
		GIT_TRACE_CURL=1 git ls-remote 2>&1 | sed -n 's/.*Recv header: \(HTTP[^ ]*\).*/\1/p' | sort -u`), "behalf-placeholder-not-a-secret\nAda\nHTTP/1.1\n")

	fetch := behalf("run", "--yes", "--allow", "github:read", "--", sh, "-ec", `
		git clone -q https://github.com/acme/site.git two; cmp big two/big; ! git -C two push -q origin HEAD:other`)
	if out, err := fetch.CombinedOutput(); err != nil || !strings.Contains(string(out), "add: --allow 'github:write /acme/site.git/git-receive-pack'") {
		t.Errorf("got %v:\n%s", err, out)
	}
	if log := output(t, behalf("log", "list")); !strings.Contains(log, entry.RequestAllowed+"   sh for") || !strings.Contains(log, "github:read /acme/site.git/git-upload-pack") {
		t.Error(log)
	}
}
