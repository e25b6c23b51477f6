package preset_test

import (
	"bytes"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/preset"
)

func TestAddPasskeyKeepsTheFileAsItWasWritten(t *testing.T) {
	ssh, old, fresh := Must(signoff.GenerateKey(filepath.Join(t.TempDir(), "key"))).Public, fake.NewPasskey("a.test").String(), fake.NewPasskey("localhost").Passkey
	for _, person := range []string{
		"ada: {roles: [owner], ssh_keys: [SSH]} # née Byron\n",
		"ada:\n    # née Byron\n    roles: [owner]\n    ssh_keys:\n      - SSH\n",
		"ada:\r\n    roles: [owner] # née Byron\r\n    passkeys:\r\n    - OLD\r\n",
		"ada: {roles: [owner], passkeys: ['OLD']} # née Byron\n",
		"ada:\n    roles: [owner] # née Byron\n    ssh_keys: [SSH]\n    passkeys: []",
	} {
		files := Policy("http://127.0.0.1:1")
		files[policy.PeopleFile] = []byte("schema: 1\npeople:\n  " + strings.NewReplacer("SSH", ssh, "OLD", old).Replace(person))
		next, err := preset.AddPasskey(files, "ada", fresh)
		if err != nil {
			t.Errorf("%q: %v", person, err)
			continue
		}
		before, after := Must(policy.Read(files)).People[0], Must(policy.Read(next)).People[0]
		if !slices.Equal(after.Passkeys, slices.Insert(before.Passkeys, 0, fresh)) || len(after.SSHKeys) != len(before.SSHKeys) || !bytes.Contains(next[policy.PeopleFile], []byte("# née Byron")) {
			t.Errorf("%q became %s", person, next[policy.PeopleFile])
		}
		if _, err := preset.AddPasskey(files, "nobody", fresh); err == nil {
			t.Error("it added one to somebody who is not listed")
		}
	}
}
