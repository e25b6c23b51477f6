package preset_test

import (
	"maps"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

const key = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8g"

func addAll(t *testing.T, files policy.Files, secret bool) *policy.Policy {
	t.Helper()
	for _, name := range preset.Names() {
		tool := Must(preset.Named(name))
		for name, example := range tool.Wants(Must(policy.Read(files))) {
			Check(tool.Set(name, example))
		}
		files = Must(tool.Add(Engines(), files, secret))
		if again := Must(tool.Add(Engines(), files, secret)); !maps.Equal(again.Hashes(), files.Hashes()) {
			t.Errorf("adding %s twice changed the draft again", name)
		}
	}
	p := Must(Engines().Check(files))
	for _, name := range preset.Names() {
		tool := Must(preset.Named(name))
		if why := p.MayGrant(Must(scope.Parse(tool.Example)), policy.Granting{Person: "ada"}); why != nil || len(p.Warnings) > 0 {
			t.Errorf("%s: %v, %v", name, why, p.Warnings)
		}
		if _, used := p.Destinations()[tool.Secret()]; used != (secret && tool.Secret() != "" || tool.NeedsSecret) {
			t.Errorf("%s uses its secret: %v", name, used)
		}
	}
	return p
}

func TestActions(t *testing.T) {
	addAll(t, Must(preset.Starter("ada", key)), false)
	p := addAll(t, Must(preset.Starter("ada", key)), true)
	for request, want := range map[string]string{
		"GET api.github.com/repos/acme/site":                                                "github:read bearer",
		"POST github.com/acme/site.git/git-upload-pack":                                     "github:read basic",
		"POST github.com/acme/site.git/git-receive-pack":                                    "github:write basic",
		"POST api.github.com/repos/acme/git-upload-pack":                                    "github:write bearer",
		"POST api.github.com/graphql":                                                       "github:graphql bearer",
		"POST api.github.com/user/keys":                                                     "github:credentials bearer",
		"GET codeload.github.com/acme/site/zip/main":                                        "github:read ",
		"GET gitlab.com/api/v4/projects/acme%2Fsite":                                        "gitlab:read bearer",
		"GET gitlab.com/acme/sub/site.git/info/refs":                                        "gitlab:read basic",
		"POST gitlab.com/acme/sub/site.git/git-upload-pack":                                 "gitlab:read basic",
		"POST gitlab.com/acme/site.git/git-receive-pack":                                    "gitlab:write basic",
		"POST gitlab.com/api/v4/projects/1/files/git-upload-pack":                           "gitlab:write bearer",
		"POST gitlab.com/api/v4/user/personal_access_tokens":                                "gitlab:credentials bearer",
		"GET gitlab.com/api/v4/projects/1/variables":                                        "gitlab:credentials bearer",
		"POST gitlab.com/api/v4/user/runners":                                               "gitlab:credentials bearer",
		"POST slack.com/api/admin.conversations.bulkDelete":                                 "slack:delete bearer",
		"PUT registry.npmjs.org/widget/-rev/3-a":                                            "npm:delete bearer",
		"GET gitlab.com/api/graphql":                                                        "gitlab:graphql bearer",
		"POST api.anthropic.com/v1/messages":                                                "anthropic:model header",
		"POST generativelanguage.googleapis.com/v1beta/models/pro:streamGenerateContent":    "gemini:model header",
		"POST generativelanguage.googleapis.com/v1beta/files":                               "gemini:write header",
		"GET platform.claude.com/v1/oauth/hello":                                            "anthropic:model ",
		"POST api.anthropic.com/v1/files":                                                   "anthropic:write header",
		"POST api.openai.com/v1/chat/completions":                                           "openai:model bearer",
		"POST api.openai.com/v1/realtime/client_secrets":                                    "openai:credentials bearer",
		"POST slack.com/api/conversations.history":                                          "slack:read bearer",
		"GET slack.com/api/chat.postMessage":                                                "slack:write bearer",
		"GET slack.com/api/chat.delete":                                                     "slack:delete bearer",
		"GET registry.npmjs.org/@acme%2fwidget":                                             "npm:read bearer",
		"POST registry.npmjs.org/-/npm/v1/security/advisories/bulk":                         "npm:read bearer",
		"PUT registry.npmjs.org/@acme%2fwidget":                                             "npm:write bearer",
		"GET files.pythonhosted.org/packages/a/b.whl":                                       "pypi:read ",
		"GET storage.googleapis.com/download/storage/v1/b/logs/o/a%2Fb":                     "gcs:read gcp",
		"POST storage.googleapis.com/upload/storage/v1/b/logs/o":                            "gcs:write gcp",
		"POST storage.googleapis.com/storage/v1/b/logs/o/a/rewriteTo/b/other/o/a":           "gcs:bulk gcp",
		"POST storage.googleapis.com/batch/storage/v1":                                      "gcs:bulk gcp",
		"PUT storage.googleapis.com/storage/v1/b/logs/iam":                                  "gcs:credentials gcp",
		"POST bigquery.googleapis.com/bigquery/v2/projects/p/datasets/d/tables/t/insertAll": "bigquery:write gcp",
		"POST bigquery.googleapis.com/upload/bigquery/v2/projects/p/jobs":                   "bigquery:query gcp",
		"POST bigquery.googleapis.com/bigquery/v2/projects/p/queries":                       "bigquery:query gcp",
		"PUT mystorage.blob.core.windows.net/logs/a":                                        "azure-blob:write azure",
		"GET logs.s3.eu-west-1.amazonaws.com/a":                                             "aws:s3:GetObject aws",
		"POST upload.pypi.org/legacy/":                                                      "pypi:write basic",
		"GET proxy.golang.org/github.com/!burnt!sushi/toml/@v/v1.mod":                       "goproxy:read ",
	} {
		method, target, _ := strings.Cut(request, " ")
		req := protocol.NewHTTP(httptest.NewRecorder(), httptest.NewRequest(method, "https://"+target, nil), protocol.Arrival{}).Read(p)
		if req.Refusal != nil {
			t.Errorf("%s: %v", request, req.Refusal)
		} else if got := req.Tool.Name + ":" + req.Action + " " + string(req.Tool.Credential.Form); got != want {
			t.Errorf("%s is %s, want %s", request, got, want)
		}
	}
	if protocol.NewHTTP(httptest.NewRecorder(), httptest.NewRequest("GET", "https://slack.com/api/chat.postMessage%3F.list", nil), protocol.Arrival{}).Read(p).Refusal == nil {
		t.Error("a call passed for another by an encoded question mark")
	}
	for name, agent := range preset.Agents() {
		for _, tool := range agent.Models {
			if len(p.Matrix.ClassesOf(Must(preset.Named(tool)).Name, "model")) == 0 {
				t.Errorf("%s needs %s, which has no model", name, tool)
			}
		}
	}
}

func TestAddingKeepsWhatPeopleWrote(t *testing.T) {
	for _, tools := range []string{
		"schema: 1\ntools: {}\n", "schema: 1", "tools:\r\n    mine:   # note\r\n        host: mine.test\r\n\r\n# last\r\nschema: 1\r\n", "---\nschema: 1\ntools:\n...\n",
	} {
		files := Must(policy.Starter("ada", key))
		files[policy.ToolsFile] = []byte(tools)
		added := string(Must(Must(preset.Named("npm")).Add(Engines(), files, true))[policy.ToolsFile])
		for line := range strings.Lines(strings.Replace(tools, " {}", "", 1)) {
			if !strings.Contains(added, line) {
				t.Errorf("%q was lost from:\n%s", line, added)
			}
		}
		addAll(t, files, true)
	}
	for tools, words := range map[string]string{"{npm: {host: mine.test}}": "not as this would have it", "{a: {host: a.test}}": "in brackets", "\n  a: {host: registry.npmjs.org}": "already the host"} {
		files := Must(policy.Starter("ada", key))
		files[policy.ToolsFile] = []byte("schema: 1\ntools: " + tools)
		if _, err := Must(preset.Named("npm")).Add(Engines(), files, true); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("with %s got %v", tools, err)
		}
	}
}

func TestAddingToTheExamplePolicy(t *testing.T) {
	files := Must(policy.Starter("ada", key))
	maps.Copy(files, Must(policy.ReadDir(need.Shared(t, "example-policy"))))
	in := &policy.Input{Tool: "anthropic", Action: "model", Person: "ada", Roles: []string{"owner"}, Agent: "claude", Assurance: policy.Software}
	if v := addAll(t, files, true).Judge(in, nil, nil); v.Denial != nil || len(v.Held) > 0 {
		t.Errorf("got %+v", v)
	}
}

func TestWhatTheCloudsPresetsRefuse(t *testing.T) {
	p := addAll(t, Must(preset.Starter("ada", key)), true)
	for _, request := range []string{
		"POST storage.googleapis.com/storage/v1/projects/p/hmacKeys", "POST storage.googleapis.com/storage/v1/Projects/p/hmacKeys",
		"POST storage.googleapis.com/?Action=CreateAccessKey", "PUT storage.googleapis.com/logs/a?%61cl",
		"POST storage.googleapis.com/upload/storage/v1/b/logs/o?name=a&predefined_acl=publicRead",
		"POST mystorage.blob.core.windows.net/?restype=service&comp=userdelegationkey",
	} {
		method, target, _ := strings.Cut(request, " ")
		if protocol.NewHTTP(httptest.NewRecorder(), httptest.NewRequest(method, "https://"+target, nil), protocol.Arrival{}).Read(p).Refusal == nil {
			t.Errorf("%s is not refused", request)
		}
	}
}

func TestAgentsAreKnownHoweverTheyAreStarted(t *testing.T) {
	for command, want := range map[string]string{
		"/opt/bin/claude -p hi": "/opt/bin/claude --continue -p hi",
		"claude -r":             "claude -r",
		"npx -y @anthropic-ai/claude-code@latest":  "npx -y @anthropic-ai/claude-code@latest --continue",
		"npx -p @openai/codex codex exec --json a": "npx -p @openai/codex codex exec --json resume --last a",
		"pnpm dlx @google/gemini-cli":              "pnpm dlx @google/gemini-cli --resume latest",
		"npm exec -- opencode-ai run hi":           "npm exec -- opencode-ai run --continue hi",
		"uvx --from aider-chat aider":              "uvx --from aider-chat aider --restore-chat-history",
		"uv tool run aider-chat==0.86.2":           "uv tool run aider-chat==0.86.2 --restore-chat-history",
		"npm install @openai/codex":                "",
		"npm run claude":                           "",
		"npx prettier claude":                      "",
		"npx @openai/codex-evil":                   "",
		"sh -c claude":                             "",
	} {
		got := ""
		if agent, index := preset.AgentOf(strings.Fields(command)); agent != nil {
			got = strings.Join(agent.Resuming(strings.Fields(command), index), " ")
		}
		if got != want {
			t.Errorf("%s resumes as %q, want %q", command, got, want)
		}
	}
	for _, agent := range preset.Agents() {
		for _, place := range agent.Background {
			_, pattern, _ := strings.Cut(place, "/")
			Must(scope.ParsePattern("/" + pattern))
		}
	}
}

func TestAnEarlierPresetIsBroughtUpToDate(t *testing.T) {
	files := Must(policy.Starter("ada", key))
	files[policy.ToolsFile] = []byte(`schema: 1
tools:
  anthropic:
    host: api.anthropic.com
    env: [ANTHROPIC_API_KEY]
    credential: {secret: anthropic-token, header: X-Api-Key}
    routes:
      - {match: POST /v1/messages, action: model}
      - {match: POST /v1/messages/count_tokens, action: model}
      - {match: GET /v1/models**, action: model}
      - {match: GET /api/**, action: model}
`)
	tool := Must(preset.Named("anthropic"))
	next := Must(tool.Add(Engines(), files, true))
	if !tool.IsOutdatedIn(files) || tool.IsOutdatedIn(next) || !Must(policy.Read(next)).Tools.Named("anthropic").MaskSecrets {
		t.Errorf("got %s", next[policy.ToolsFile])
	}
}

func TestCodeIsSetInAToolHoweverItIsWritten(t *testing.T) {
	code := api.Code{Program: "/usr/bin/python3", Hashes: map[string]string{"/srv/a b": strings.Repeat("1", 64)}}
	for _, tools := range []string{
		"  s: {kind: mcp, command: [python3, /srv/s.py]}  # note\n  next: {host: a.test}\n",
		"  s: {kind: mcp,\n      command: [python3, /srv/s.py]}  # note\n",
		"    s:  # note\r\n        kind: mcp\r\n        code: unchecked\r\n        command:\r\n        - python3\r\n",
	} {
		files := Must(policy.Starter("ada", key))
		files[policy.ToolsFile] = []byte("schema: 1\ntools:\n" + tools)
		next := Must(preset.SetCode(Engines(), files, "s", code))
		if again := Must(preset.SetCode(Engines(), next, "s", code)); !strings.Contains(string(next[policy.ToolsFile]), "# note") || !maps.Equal(again.Hashes(), next.Hashes()) {
			t.Errorf("got %s", again[policy.ToolsFile])
		}
	}
}
