//go:build unix

package toolcode

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/policy"
)

func newFiles(t *testing.T) (root string, store *Store) {
	root = paths.Resolve(t.TempDir())
	for name, content := range map[string]string{
		"bin/python3": "", "bin/node": "", "bin/npx": "", "bin/uv": "", "app/data/notes.db": "", "app/mcp/server.py": "", "app/pkg/__main__.py": "",
		"app/js/dist/index.js": "", "app/js/package.json": "", "app/node_modules/lib/cli.js": "#!/usr/bin/env node", "app/shared/util.py": "",
		"tool/.venv/pyvenv.cfg": "", "tool/.venv/bin/serve": "#!/usr/bin/python3", "tool/src/a.py": "",
		"tool/.venv/lib/python3/site-packages/tool.pth": root + "/tool/src\n",
	} {
		os.MkdirAll(filepath.Dir(filepath.Join(root, name)), 0o700)
		os.WriteFile(filepath.Join(root, name), []byte(content), 0o700)
	}
	os.Symlink("../shared", root+"/app/mcp/shared")
	os.Symlink("../app/node_modules/lib/cli.js", root+"/bin/cli")
	return root, &Store{Dir: root + "/store", Hidden: func() []string { return []string{root + "/store"} }}
}

func toolOf(root, command string) *policy.Tool {
	tool := &policy.Tool{Name: "tool"}
	tool.Command = &policy.Command{Write: []string{root + "/app"}}
	for word := range strings.FieldsSeq(strings.ReplaceAll(command, "~", root)) {
		tool.Command.Args = append(tool.Command.Args, policy.Value{Text: word})
	}
	return tool
}

func TestWhereACommandHasItsCode(t *testing.T) {
	root, store := newFiles(t)
	for command, want := range map[string]struct {
		code string
		// searches says that it must not start in a folder that agents write.
		searches bool
	}{
		"~/bin/python3 ~/app/mcp/server.py --db ~/app/data/notes.db": {"app/mcp app/shared bin/python3", false},
		"~/bin/python3 mcp/server.py":                                {"app/mcp app/shared bin/python3", false},
		"~/bin/python3 -m pkg":                                       {"app bin/python3", true},
		"~/bin/python3 -m installed ~/app":                           {"bin/python3", true},
		"~/bin/node ~/app/js/dist/index.js":                          {"app/js/dist app/js/package.json app/node_modules bin/node", false},
		"~/bin/cli ~/app":                                            {"app/node_modules", false},
		"~/bin/npx -y server@1.0.0 ~/app":                            {"bin/npx", true},
		"~/tool/.venv/bin/serve":                                     {"tool/.venv tool/src", false},
		"~/bin/uv --directory ~/tool run serve":                      {"bin/uv tool tool/.venv tool/src", true},
	} {
		tool := toolOf(root, command)
		code, err := store.Measure(tool)
		if err != nil {
			t.Fatalf("%s: %v", command, err)
		}
		got := strings.ReplaceAll(strings.Join(slices.Sorted(maps.Keys(code.Hashes)), " "), root+"/", "")
		if searches := read(tool.Command, code.Program).searchesDir(); got != want.code || searches != want.searches {
			t.Errorf("%s has the code %q, and searches its folder: %v", command, got, searches)
		}
	}
}

func TestWhatCountsAsAChange(t *testing.T) {
	for change, want := range map[string]struct{ changed, refused bool }{
		"app/js/dist/__pycache__/a.pyc": {false, false},
		"app/data/notes.db":             {false, false},
		"app/js/dist/new.js":            {true, false},
		"app/node_modules/lib/cli.js":   {true, false},
		"app/js/node_modules/lib/a.js":  {true, true}, // Node would find it first, and no copy covers it
	} {
		root, store := newFiles(t)
		tool := toolOf(root, "~/bin/node ~/app/js/dist/index.js")
		code, _ := store.Measure(tool)
		tool.Code = policy.Code{Program: code.Program, Hashes: code.Hashes}
		os.MkdirAll(filepath.Dir(filepath.Join(root, change)), 0o700)
		os.WriteFile(filepath.Join(root, change), []byte("changed"), 0o700)
		if changed, refusal := store.Check(tool); changed != want.changed || (refusal != nil) != want.refused {
			t.Errorf("%s: changed is %v, and the refusal %v", change, changed, refusal)
		}
		tool.Command.Unisolated = true
		if _, refusal := store.Check(tool); (refusal != nil) != want.changed {
			t.Errorf("%s, for a tool that is not isolated: %v", change, refusal)
		}
	}
}

func TestAPackageWithoutAVersionIsUnprotected(t *testing.T) {
	for command, want := range map[string]string{"npx -y @a/b": "@a/b", "npx -y @a/b@latest": "@a/b@latest", "npx -y @a/b@1.2.3": "", "uvx b==1.0.2": "", "node a.js": ""} {
		if got := Fetched(toolOf("", command).Command); got != want {
			t.Errorf("%s fetches %q", command, got)
		}
	}
}

func TestCodeThatCannotBeFoundIsUnprotected(t *testing.T) {
	root, store := newFiles(t)
	for command, want := range map[string]bool{
		"~/bin/python3 -c exec(open('a').read())": true,
		"~/bin/python3 ~/app/mcp/server.py":       false,
		"~/bin/uv --directory ~/tool run serve":   false,
	} {
		tool := toolOf(root, command)
		tool.Command.Environment = map[string]policy.Value{"TOKEN": {Secret: "token"}}
		code, _ := store.Measure(tool)
		tool.Code = policy.Code{Program: code.Program, Hashes: code.Hashes}
		if why := Unprotected(tool); (why != "") != want {
			t.Errorf("%s: %q", command, why)
		}
		if tool.Command.Write = []string{root}; strings.Contains(command, "uv") && !strings.Contains(Unprotected(tool), "launcher") {
			t.Errorf("%s is protected, though it can write its environment", command)
		}
	}
}
