package main

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
)

// shellServer is an MCP server that answers all alike. Before it answers a call it waits to be told, and then reads more of its code.
const shellServer = `while read -r line; do
	id=$(echo "$line" | sed -n 's/.*"id":\([^,}]*\).*/\1/p'); [ -n "$id" ] || continue
	case $line in *tools/call*) touch ~data/called; until [ -e ~data/go ]; do sleep 0.01; done; . "$(dirname "$0")/lib.sh";; esac
	printf '{"jsonrpc":"2.0","id":%s,"result":{"protocolVersion":"2025-06-18","capabilities":{},"serverInfo":{"name":"s"},'\
'"tools":[{"name":"info","inputSchema":{"type":"object"}}],"content":[{"type":"text","text":"%s"}]}}\n' "$id" "$said"
done`

// callNotes calls the tool, and runs $1 while that call is open.
const callNotes = `rm -f ~data/called ~data/go
{	echo '{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-06-18","capabilities":{},"clientInfo":{"name":"c"}}}'
	echo '{"jsonrpc":"2.0","id":2,"method":"tools/call","params":{"name":"info"}}'
	until [ -e ~data/called ] || grep -qs '"id":2' ~data/out; do sleep 0.01; done; eval "$1" >&2; touch ~data/go
	until grep -qs '"id":2' ~data/out; do sleep 0.01; done
} | behalf mcp notes > ~data/out; cat ~data/out; rm ~data/out`

// ownServer returns a command for a script that has a server of its own, in the person's home.
func (w *world) ownServer(script string) *exec.Cmd {
	return w.outside("project", "export BEHALF_HOME=~/own BEHALF_HOLDER=file:; trap 'behalf stop' EXIT\n"+script)
}

func TestALocalToolRunsOnlySignedCode(t *testing.T) {
	// Its code lies in a folder that it only reads, or in one that it writes.
	for _, data := range []string{"project/data", "project"} {
		t.Run(data, func(t *testing.T) {
			w := ordinaryWorld(t)
			placed := strings.NewReplacer("~data", w.home+"/"+data)
			w.put("project/data/a", "")
			w.put("project/tools/mcp/server.sh", placed.Replace(shellServer))
			w.put("project/tools/mcp/lib.sh", "said='the signed code ran'")
			w.put("project/call", placed.Replace(callNotes))
			w.put("tool.yaml", fmt.Sprintf(`  notes: {kind: mcp, command: [/bin/sh, %[1]s/project/tools/mcp/server.sh], write: [%[1]s/%[2]s], `+
				"environment: {TOKEN: {secret: notes}}}\n", w.home, data))
			output(t, w.ownServer(`behalf init --ssh-key ~/keys/signing; cat ~/tool.yaml >> ~/own/policy/tools.yaml
				sed -i 's/"\*:read"/&, "notes:info"/' ~/own/policy/matrix.yaml; behalf policy sign --yes; echo dummy0token0123456 | behalf secret set --yes notes`))
			call := func(meanwhile string) *exec.Cmd {
				w.put("project/meanwhile", meanwhile)
				return w.ownServer("behalf run --yes --allow notes:info -- sh call '. ./meanwhile'")
			}
			const edit = `echo "said='other code ran'" > tools/mcp/lib.sh`
			wantSaid(t, call("mv tools old; mkdir -p tools/mcp; cp old/mcp/server.sh tools/mcp; "+edit), "the signed code ran")
			wantSaid(t, call(""), "the signed code ran", "behalf tool accept notes")

			output(t, w.outside("project", "mv tools/mcp/server.sh .; mkdir tools/mcp/server.sh"))
			wantSaid(t, call(""), "the signed code ran")
			output(t, w.outside("project", "rm -r tools"))
			wantSaid(t, call(""), "the signed code ran")

			output(t, w.outside("project", "mv old tools; "+edit))
			wantSaid(t, w.ownServer("behalf tool accept --yes notes"), "new or changed: "+w.home+"/project/tools/mcp/lib.sh\n")
			wantSaid(t, call(""), "other code ran")
		})
	}
}
