package inventory_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/client/inventory"
)

func TestAStrayByteHidesNoSecret(t *testing.T) {
	var inv inventory.Inventory
	if err := inv.Scan(filepath.Dir(write(t, t.TempDir(), ".env", "# café \xff\nTOKEN=hunter2\n"))); err != nil || len(inv.Items) != 1 {
		t.Errorf("found %v: %v", inv.Items, err)
	}
}

func TestScan(t *testing.T) {
	dir := t.TempDir()
	write(t, dir, ".env", `export API_TOKEN="hunter2" # shared
DATABASE_URL=postgres://app:hunter3@db/app
# OLD_PASSWORD=hunter4
PRIVATE_KEY="-----BEGIN PRIVATE KEY-----
hunter5_KEY=more
-----END PRIVATE KEY-----"
hunter6_KEY==
A_TOKEN=${OTHER}
B_TOKEN=$OTHER
C_TOKEN=your-token-here
D_TOKEN=<token>
E_TOKEN=
F_TOKEN=sk-xxxxxxxxxxxxxxxxxxxxxxxx
CACHE_URL=redis://app:${PASSWORD}@cache
TOKEN_URL=https://id.test/token
KEY_FILE=key.pem
SSH_AUTH_SOCK=agent.sock
DOCKER_HOST=tcp://docker
PORT=8080
`)
	write(t, dir, "app/.mcp.json", `{"mcpServers": { // a comment
"a": {"command": "npx", "args": ["-y", "server", "--api-key", "hunter7=x", "--token=hunter2", "-e", "DB_PASSWORD=hunter8", "--port", "80"], "env": {"TOKEN": "${env:T}", "apiKey": "hunter9"}},
"b": {"url": "https://b.test/mcp?team=7&api_key=hunter10", "headers": {"Authorization": "Bearer hunter2", "Accept": "text/plain"}},
}}`)
	write(t, dir, "broken/mcp.json", `{"mcpServers": hunter11}`)
	write(t, dir, "large/.env", "TOKEN=hunter2\n"+strings.Repeat("#", 4<<20))
	for _, name := range []string{".env.example", ".git/.env", "node_modules/x/.env", strings.Repeat("d/", 13) + ".env"} {
		write(t, dir, name, "TOKEN=hunter2")
	}
	outside := write(t, t.TempDir(), ".env", "TOKEN=hunter2")
	os.Symlink(outside, filepath.Join(dir, ".env.local"))
	os.Symlink(filepath.Dir(outside), filepath.Join(dir, "linked"))

	var inv, again inventory.Inventory
	for _, err := range []error{inv.Scan(dir), inv.Scan(filepath.Join(dir, "app")), again.Scan(dir)} {
		if err != nil {
			t.Fatal(err)
		}
	}
	var names, shared []string
	for _, it := range inv.Items {
		if names = append(names, it.Name); it.Fingerprint == inv.Items[0].Fingerprint {
			shared = append(shared, it.Name)
		}
	}
	if want := strings.Fields("API_TOKEN DATABASE_URL OLD_PASSWORD PRIVATE_KEY a.args[3] a.args[4] a.args[6] a.env.apiKey b.headers.Authorization b.url"); !slices.Equal(names, want) {
		t.Fatalf("found %q, want %q", names, want)
	}
	if want := strings.Fields("API_TOKEN a.args[4] b.headers.Authorization"); !slices.Equal(shared, want) {
		t.Errorf("%q share a fingerprint, want %q", shared, want)
	}
	if inv.Items[0].Fingerprint == again.Items[0].Fingerprint {
		t.Error("a fingerprint can be computed again, so guesses can be checked against it")
	}
	if got := inv.Items[1].Location; got != filepath.Join(dir, ".env:2") {
		t.Errorf("location: %s", got)
	}
	all := fmt.Sprint(inv.Items, inv.Notes)
	if strings.Contains(all, "hunter") {
		t.Errorf("a value is shown: %s", all)
	}
	for _, want := range []string{"it is a link", "not valid JSON", "over the limit of 4 MiB", "1 folder over 12 deep"} {
		if !strings.Contains(all, want) {
			t.Errorf("no note says %q: %q", want, inv.Notes)
		}
	}
}
