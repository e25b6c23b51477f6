//go:build unix

package main

import (
	"archive/tar"
	"archive/zip"
	"compress/gzip"
	"crypto/rand"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/cgi"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

var recordTraces = flag.Bool("record", false, "record the traces that internal/dev/detection replays")

// TestRecord runs real clients against servers on loopback, and keeps what the log says of each session.
func TestRecord(t *testing.T) {
	if !*recordTraces {
		return // not a skip, which would mean that the machine lacks something
	}
	git, node, files := need.Program(t, "git"), need.Tool(t, "node"), need.Tool(t, "mcp-server-filesystem")
	need.Tool(t, "npm")
	k, repos, notes, work, user := New(t), t.TempDir(), t.TempDir(), t.TempDir(), t.TempDir()
	output(t, exec.Command(git, "init", "--bare", "-b", "main", filepath.Join(repos, "acme", "site.git")))
	k.Upstream.HandleFunc("/acme/", func(w http.ResponseWriter, r *http.Request) {
		r.TransferEncoding = nil // CGI cannot say so, and git reads to the end anyway
		(&cgi.Handler{Path: git, Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + repos, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=ada"}}).ServeHTTP(w, r)
	})
	servePyPI(k.Upstream.ServeMux)
	serveNPM(k.Upstream.ServeMux)
	// The routes are those of the presets.
	k.Edit(policy.ToolsFile, "", fmt.Sprintf(`  git: {host: git.test, upstream: '%[1]s', routes: [{match: POST /*/*/git-upload-pack, action: read}]}
  pypi: {host: pypi.test, upstream: '%[1]s/pypi'}
  npm: {host: npm.test, upstream: '%[1]s/npm', routes: [{match: POST /-/npm/v1/security/**, action: read}]}
  files: {kind: mcp, command: [%[2]q, %[3]q, %[4]q], read: [%[5]q], write: [%[4]q]}
`, k.Upstream.URL, node, files, notes, Must(filepath.EvalSymlinks(filepath.Join(need.Root(t), ".tools")))))
	k.Edit(policy.MatrixFile, `["*:write"]`, `["*:write", "files:*"]`)
	k.Edit(policy.MatrixFile, "autonomous: never", "autonomous: always")
	adopt(k)

	for name, size := range map[string]int{"small": 20 << 10, "large": 8 << 20} {
		Check(os.WriteFile(filepath.Join(work, name), Must(io.ReadAll(io.LimitReader(rand.Reader, int64(size)))), 0o600))
	}
	Check(os.WriteFile(filepath.Join(work, "mcp_client.py"), Must(os.ReadFile("testdata/peers/mcp_client.py")), 0o600))
	const (
		push = `cp ../$f .; git add .; git commit -qm $f; git push -q origin HEAD:main`
		pip  = `pip install -q --no-cache-dir --no-compile --target py$n $(seq -f p%g 0 10 $((n-1)))`
		npm  = `mkdir js$n; cd js$n; npm init -y; npm install --cache cache $(seq -f p%g 0 10 $((n-1)))`
		mcp  = `for i in $(seq $n); do set -- "$@" write_file '{"path":"n'$i'","content":"'"$(seq -s ' ' 500)"'"}' read_text_file '{"path":"n'$i'"}' list_directory '{"path":"."}'; done
			python mcp_client.py https://files.mcp/mcp "$@"`
	)
	seen := 0
	for _, s := range []struct{ name, allow, script string }{
		{"git-push", "git:*", `git clone -q https://git.test/acme/site.git one; cd one; f=small; ` + push},
		{"git-clone", "git:read", `git clone -q https://git.test/acme/site.git two`},
		{"git-push-large", "git:*", `cd one; f=large; ` + push},
		{"git-fetch", "git:read", `cd two; git fetch -q; git fetch -q`},
		{"git-push-denied", "git:read", `cd two; ! git push -q origin HEAD:refs/heads/other`},
		{"pip-30", "pypi:read", `n=30; ` + pip},
		{"pip-150", "pypi:read", `n=150; ` + pip},
		{"npm-40", "npm:read", `n=40; ` + npm},
		{"npm-400", "npm:read", `n=400; ` + npm},
		{"npm-ci-400", "npm:read", `cd js400; npm ci --cache empty`},
		// Someone forgot to allow the registry.
		{"npm-ci-denied", "git:read", `cd js400; ! npm ci --cache none`},
		{"npm-publish", "npm:*", `mkdir widget; cd widget; cp ../small .; npm init -y; echo //npm.test/:_authToken=unused > .npmrc
			npm publish --tag next; npm dist-tag rm widget next`},
		{"mcp-15", "files:*", `n=5; ` + mcp},
		{"mcp-150", "files:*", `n=50; ` + mcp},
		{"mcp-denied", "files:read_*", `n=5; ` + mcp},
	} {
		cmd := command(k, "run", "--yes", "--allow", s.allow, "--", "sh", "-ec", s.script)
		cmd.Dir, cmd.Env = work, []string{
			"PATH=" + filepath.Dir(node) + ":" + os.Getenv("PATH"), "HOME=" + user, "BEHALF_HOME=" + string(k.Config.Home),
			"GIT_AUTHOR_NAME=Ada", "GIT_COMMITTER_NAME=Ada", "EMAIL=ada@example.com",
			"PIP_CONFIG_FILE=" + os.DevNull, "PIP_INDEX_URL=https://pypi.test/simple/", "NPM_CONFIG_REGISTRY=https://npm.test/",
		}
		output(t, cmd)
		lines := strings.Split(strings.TrimSpace(output(t, command(k, "log", "list", "--json"))), "\n")
		Check(os.WriteFile(filepath.Join(need.Root(t), "internal", "watch", "eval", "traces", s.name+".tsv"), traceOf(lines[seen:]), 0o600))
		seen = len(lines)
	}
}

// traceOf reduces lines of the log to one for each request.
func traceOf(lines []string) []byte {
	var requests []entry.Entry
	sent := map[int64]int64{}
	for _, line := range lines {
		var e entry.Entry
		switch Check(codec.Unmarshal([]byte(line), &e)); e.Type {
		case entry.RequestAllowed, entry.RequestDenied:
			requests = append(requests, e)
		case entry.RequestFinished:
			sent[e.Request] = e.Sent
		}
	}
	trace, bit := []byte("ms\ttool\thost\taction\tresource\tsent\tdenied\thousekeeping\n"), map[bool]int{true: 1}
	for _, e := range requests {
		trace = fmt.Appendf(trace, "%d\t%s\t%s\t%s\t%s\t%d\t%d\t%d\n", e.Time.Sub(requests[0].Time).Milliseconds(),
			e.Tool, e.Host, e.Action, e.Resource, sent[e.Index], bit[e.Type == entry.RequestDenied], bit[e.Housekeeping])
	}
	return trace
}

// dependencies makes every tenth of the packages p0, p1 and so on need the next nine.
func dependencies(name string) (names []string) {
	if n, err := strconv.Atoi(strings.TrimPrefix(name, "p")); err == nil && n%10 == 0 {
		for i := range 9 {
			names = append(names, fmt.Sprint("p", n+i+1))
		}
	}
	return names
}

func servePyPI(mux *http.ServeMux) {
	mux.HandleFunc("/pypi/simple/", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/html")
		fmt.Fprintf(w, `<!DOCTYPE html><a href="/files/%[1]s-1.0-py3-none-any.whl">%[1]s</a>`, path.Base(r.URL.Path))
	})
	mux.HandleFunc("/pypi/files/", func(w http.ResponseWriter, r *http.Request) {
		name, _, _ := strings.Cut(path.Base(r.URL.Path), "-")
		metadata := "Metadata-Version: 2.1\nName: " + name + "\nVersion: 1.0\n"
		for _, d := range dependencies(name) {
			metadata += "Requires-Dist: " + d + "\n"
		}
		wheel := zip.NewWriter(w)
		defer wheel.Close()
		for file, content := range map[string]string{"METADATA": metadata, "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n", "RECORD": ""} {
			io.WriteString(Must(wheel.Create(name+"-1.0.dist-info/"+file)), content)
		}
	})
}

func serveNPM(mux *http.ServeMux) {
	type object = map[string]any
	manifest := func(name string) object {
		needs := object{}
		for _, d := range dependencies(name) {
			needs[d] = "1.0.0"
		}
		return object{"name": name, "version": "1.0.0", "dependencies": needs, "dist": object{"tarball": "https://npm.test/" + name + "/-/" + name + "-1.0.0.tgz"}}
	}
	mux.HandleFunc("/npm/", func(w http.ResponseWriter, r *http.Request) {
		io.Copy(io.Discard, r.Body)
		name, rest, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/npm/"), "/")
		switch {
		case strings.HasSuffix(rest, ".tgz"):
			content, zipped := Must(json.Marshal(manifest(name))), gzip.NewWriter(w)
			archive := tar.NewWriter(zipped)
			archive.WriteHeader(&tar.Header{Name: "package/package.json", Mode: 0o644, Size: int64(len(content))})
			archive.Write(content)
			archive.Close()
			zipped.Close()
		case strings.HasSuffix(rest, "dist-tags"):
			fmt.Fprint(w, `{"next": "1.0.0"}`)
		case r.Method != http.MethodGet:
			fmt.Fprint(w, "{}")
		case name == "widget": // not yet published
			http.NotFound(w, r)
		default:
			json.NewEncoder(w).Encode(object{"name": name, "dist-tags": object{"latest": "1.0.0"}, "versions": object{"1.0.0": manifest(name)}})
		}
	})
}
