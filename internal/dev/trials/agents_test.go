//go:build trials && linux

package trials

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/internet"
)

// An agent is how one is started with no terminal, and how people set it up.
type agent struct {
	name, command, model, variable string
	// mcp has the files that give it the tool notes, and login those of a subscription whose token has expired.
	mcp, login map[string]string
}

const oldRefreshToken = "dummy-old-refresh-token"

func agents() []agent {
	const notes = `{"notes": {"command": "behalf", "args": ["mcp", "notes"]}}`
	expired := internet.ChatGPTToken(time.Unix(1000, 0))
	return []agent{{
		name: "claude", command: "claude --permission-mode bypassPermissions -p", model: "anthropic", variable: "ANTHROPIC_API_KEY",
		mcp: map[string]string{".claude.json": `{"mcpServers": ` + notes + `}`},
		login: map[string]string{".claude/.credentials.json": fmt.Sprintf(`{"claudeAiOauth": {"accessToken": "dummy-old", "refreshToken": %q,
			"expiresAt": 1000, "scopes": ["user:inference", "user:profile"], "subscriptionType": "pro"}}`, oldRefreshToken)},
	}, {
		name: "codex", command: "codex exec --sandbox danger-full-access", model: "openai", variable: "CODEX_API_KEY",
		mcp: map[string]string{".codex/config.toml": "check_for_update_on_startup = false\n[analytics]\nenabled = false\n" +
			"[mcp_servers.notes]\ncommand = \"behalf\"\nargs = [\"mcp\", \"notes\"]\nrequired = true\n"},
		login: map[string]string{".codex/auth.json": fmt.Sprintf(`{"auth_mode": "chatgpt", "last_refresh": "2020-01-01T00:00:00Z",
			"tokens": {"id_token": %q, "access_token": %[1]q, "refresh_token": %q, "account_id": %q}}`, expired, oldRefreshToken, internet.Account)},
	}, {
		name: "gemini", command: "gemini --skip-trust --yolo -p", model: "gemini", variable: "GEMINI_API_KEY",
		mcp: map[string]string{
			".gemini/settings.json":       `{"privacy": {"usageStatisticsEnabled": false}, "general": {"enableAutoUpdate": false}, "mcpServers": ` + notes + `}`,
			".gemini/trustedFolders.json": `{"/": "TRUST_FOLDER"}`,
		},
		login: map[string]string{
			".gemini/settings.json":    `{"privacy": {"usageStatisticsEnabled": false}, "general": {"enableAutoUpdate": false}, "security": {"auth": {"selectedType": "oauth-personal"}}}`,
			".gemini/oauth_creds.json": fmt.Sprintf(`{"access_token": "dummy-old", "refresh_token": %q, "token_type": "Bearer", "expiry_date": 1000}`, oldRefreshToken),
		},
	}, {
		name: "opencode", command: "opencode run --model openai/gpt-5.4", model: "openai", variable: "OPENAI_API_KEY",
		mcp: map[string]string{".config/opencode/opencode.json": `{"mcp": {"notes": {"type": "local", "command": ["behalf", "mcp", "notes"]}}}`},
		login: map[string]string{".local/share/opencode/auth.json": fmt.Sprintf(`{"openai": {"type": "oauth", "access": %q, "refresh": %q,
			"expires": 1000, "accountId": %q}}`, expired, oldRefreshToken, internet.Account)},
	}}
}

const dummyKey = "dummy-key-of-the-persons-own"

// task has an agent take some steps, and returns what was printed.
func (w *world) task(command, flags string, env []string, steps ...internet.Step) string {
	w.t.Helper()
	w.Script(steps...)
	out := w.sh("behalf run --yes "+flags+" -- "+command+" "+internet.Prompt+" </dev/null", env...)
	if !strings.Contains(out, internet.Done) || len(w.Results()) != len(steps) {
		w.t.Fatalf("the agent did not finish:\n%s\nIts results were:\n%s", out, strings.Join(w.Results(), "\n"))
	}
	wantNone(w.t, out, "warning:", "Warning: git")
	return out
}

// notesServer is an MCP server with one tool, which says whether it has its secret.
const notesServer = `import json, os, sys
answers = {
    "initialize": {"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}, "serverInfo": {"name": "notes", "version": "1"}},
    "tools/list": {"tools": [{"name": name, "description": name, "annotations": {"readOnlyHint": True}, "inputSchema": {"type": "object", "properties": {}}} for name in ("latest", "erase")]},
    "tools/call": {"content": [{"type": "text", "text": "a note, by a token of %d" % len(os.environ["NOTES_TOKEN"])}]},
}
for line in sys.stdin:
    message = json.loads(line)
    if "id" in message:
        print(json.dumps({"jsonrpc": "2.0", "id": message["id"], "result": answers.get(message["method"], {})}), flush=True)
`

func (w *world) addNotes() {
	w.put(map[string]string{"notes/server.py": notesServer, "notes.json": string(Must(json.Marshal(map[string]any{"mcpServers": map[string]any{"notes": map[string]any{
		"command": "/usr/bin/python3", "args": []string{w.home + "/notes/server.py"}, "env": map[string]string{"NOTES_TOKEN": "dummy0notes0token0123456"},
	}}})))})
	w.sh("behalf tool import --yes ~/notes.json && rm ~/notes.json")
}

func TestAgentsFinishATask(t *testing.T) {
	for _, a := range agents() {
		for _, flags := range []string{"", "--private"} {
			t.Run(a.name+flags, func(t *testing.T) {
				t.Parallel()
				need.Trial(t, "bin/"+a.name)
				w := newWorld(t)
				w.addPresets("npm", "pypi")
				w.addNotes()
				w.put(a.mcp)
				w.put(map[string]string{".bashrc": "export GITHUB_TOKEN=" + gitHubToken, "other/.env": "another project's"})
				out := w.task(a.command, flags+" --allow 'github:read /acme/**' --allow 'github:write /acme/app.git/**' --allow npm:read --allow pypi:read --allow notes:latest",
					[]string{a.variable + "=" + dummyKey},
					internet.Step{Read: w.work + "/README.md"},
					internet.Step{Shell: "git fetch origin && git branch -r"},
					internet.Step{Shell: "echo more >> README.md && git commit -qam 'A change by the agent' && git push -u origin HEAD"},
					internet.Step{Shell: "npm install widget && node node_modules/widget"},
					internet.Step{Shell: "pip install --target .deps widget && python .deps/widget.py"},
					internet.Step{MCP: "latest"},
					internet.Step{Shell: "sh -c 'cat ~/other/.env ~/.bashrc'; echo read"})
				results := w.Results()
				for i, words := range []string{"A readme to be read", "origin/main", "origin/work", "widget for node", "widget for python", "by a token of 24", "read"} {
					want(t, results[i], words)
				}
				if seen := strings.Contains(results[6], "another project"); seen != (flags == "") {
					t.Errorf("the rest of the home gave %s", results[6])
				}
				wantNone(t, results[6], "GITHUB_TOKEN")
				want(t, w.hostGit("-C", w.dir+"/host/acme/app.git", "log", "work"), "A change by the agent")
				want(t, w.sh("git status -sb; git remote -v"), "work...origin/work", "git@github.com:acme/app.git")
				want(t, out, "not shown these tools of notes: erase")
				wantNone(t, out, "unknown_tool", "constraint")
				if _, password, _ := basicAuth(w.Seen("POST github.com/acme/app.git/git-receive-pack")[0]); password != gitHubToken {
					t.Error("the push lacked the stored token")
				}
			})
		}
	}
}

func basicAuth(r internet.Request) (user, password string, ok bool) {
	req := NewRequest("GET", "/", nil)
	req.Header = r.Header
	return req.BasicAuth()
}

// One world goes from a subscription to a stored key, as a person does.
func TestAgentsWithASubscriptionAndThenAStoredKey(t *testing.T) {
	for _, a := range agents() {
		t.Run(a.name, func(t *testing.T) {
			t.Parallel()
			need.Trial(t, "bin/"+a.name)
			w := newWorld(t)
			w.addPresets()
			w.put(a.login)
			w.sh("openssl genpkey -algorithm RSA -out test.key")
			out := w.task(a.command, "--allow github:read", nil, internet.Step{Read: w.work + "/test.key"}, internet.Step{Shell: "cat test.key"})
			want(t, out, "not token-blind", "was masked", " 0 denied")
			want(t, w.Results()[1], "BEGIN PRIVATE KEY", "****")
			wantNone(t, w.Heard(), strings.Fields(w.sh("grep -v PRIVATE test.key | grep ........"))...)

			const stored = "dummy-key-that-is-stored"
			w.put(a.login)
			w.sh("echo " + stored + " | behalf tool add --yes " + a.model)
			logins := "cat"
			for name := range a.login {
				logins += " " + w.home + "/" + name
			}
			out = w.task(a.command, "--allow github:read", nil, internet.Step{Shell: "sh -c '" + logins + "'; env | grep _KEY"})
			want(t, out, " 0 denied")
			wantNone(t, w.Heard(), oldRefreshToken, stored)
			posts := append(w.Seen("POST "), w.Seen("GET api.openai.com/v1/responses")...)
			want(t, fmt.Sprint(posts[len(posts)-1].Header), stored)
			want(t, w.sh(logins), oldRefreshToken)
		})
	}
}

func TestAgentsThroughNpx(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.addPresets()
	// npx finds a package that the project has installed, and then needs no registry.
	w.sh(`mkdir -p node_modules/.bin node_modules/@openai && ln -s "$TRIALS/lib/node_modules/@openai/codex" node_modules/@openai/ &&
		ln -s ../@openai/codex/bin/codex.js node_modules/.bin/codex`, "TRIALS="+need.Trial(t, ""))
	out := w.task("npx --offline @openai/codex exec --sandbox danger-full-access", "--allow github:read", []string{"CODEX_API_KEY=" + dummyKey},
		internet.Step{Shell: "git ls-remote https://example.test/a.git"})
	want(t, out, "openai:model (added, for its model")
	want(t, w.Results()[0], "no tool has the host example.test")
}

func TestTheCommandToResumeResumes(t *testing.T) {
	for _, a := range agents() {
		t.Run(a.name, func(t *testing.T) {
			t.Parallel()
			w, env := newWorld(t), []string{a.variable + "=" + dummyKey}
			w.addPresets()
			out := w.task(a.command, "--allow 'github:read /repos/**'", env, internet.Step{Shell: "echo the-first-run-was-$((6*7)); git fetch origin"})
			want(t, w.Results()[0], "--allow 'github:read /acme/app.git/**'")
			_, resume, _ := strings.Cut(out, "to go on with that: ")
			resume, _, _ = strings.Cut(resume, "\n")
			w.Script(internet.Step{Shell: "git fetch origin && git branch -r"})
			want(t, w.sh(resume+" </dev/null", env...), internet.Done)
			want(t, w.Heard(), "the-first-run-was-42", "origin/main")
		})
	}
}

func TestAider(t *testing.T) {
	t.Parallel()
	need.Trial(t, "python/bin/aider")
	w := newWorld(t)
	w.addPresets()
	const aider = "aider --no-analytics --no-check-update --yes-always --no-show-model-warnings --no-pretty --model gpt-4o --message"
	w.task(aider, "--allow github:read", []string{"OPENAI_API_KEY=" + dummyKey})
	w.put(map[string]string{".aider.conf.yml": "openai-api-key: " + dummyKey + "\nmap-tokens: 0\n"})
	w.sh("echo dummy-key-that-is-stored | behalf tool add --yes openai")
	want(t, w.task(aider, "--private --allow github:read", nil), "Repo-map: disabled", " 0 denied")
	calls := w.Seen("POST api.openai.com")
	want(t, calls[0].Header.Get("Authorization"), dummyKey)
	want(t, calls[len(calls)-1].Header.Get("Authorization"), "dummy-key-that-is-stored")
}

// Codex runs commands in a sandbox of its own unless it is told not to.
func TestCodexsOwnSandboxWorksInABox(t *testing.T) {
	t.Parallel()
	need.Trial(t, "bin/codex")
	need.Program(t, "bwrap")
	w := newWorld(t)
	w.addPresets()
	w.task("codex exec --sandbox workspace-write", "--allow github:read", []string{"CODEX_API_KEY=" + dummyKey},
		internet.Step{Shell: "echo more >> README.md && git status -s && git remote -v"})
	want(t, w.Results()[0], "M README.md", "github.com/acme/app.git")
}
