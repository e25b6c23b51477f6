package revise

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"

	"golang.org/x/crypto/ssh"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// Export writes a version to a folder byte for byte, and beside it what ssh-keygen -Y verify takes.
func Export(dir string, v *policy.Version, signed *api.SignedPolicy) error {
	before, err := policy.ReadDir(dir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	// What an earlier export wrote is in the folder's history. Anything else may be someone's only copy.
	sums, _ := os.ReadFile(filepath.Join(dir, "SHA256SUMS"))
	changed := drafts.Changes(before, v.Files)
	if len(before) > 0 && len(changed) > 0 && !bytes.Equal(sums, before.Sums()) {
		return problem.Local(
			dir+" has a policy that was never exported and is not the active one: its "+changed[0].File+" differs",
			"sign that first, or export to another folder")
	}
	// A file with no content is removed.
	out := signatureFiles(v, signed)
	for name := range before {
		out[name] = nil
	}
	maps.Copy(out, v.Files)
	if _, err := os.Stat(filepath.Join(dir, ".gitattributes")); err != nil {
		out[".gitattributes"] = []byte("# These are signed byte for byte.\n* -text\n")
	}
	err = os.MkdirAll(dir, 0o750)
	for name, content := range out {
		path := filepath.Join(dir, name)
		if len(content) > 0 {
			err = cmp.Or(err, durable.Write(path, content))
		} else if failed := os.Remove(path); !errors.Is(failed, os.ErrNotExist) {
			err = cmp.Or(err, failed)
		}
	}
	return err
}

// signatureFiles returns each file that may vouch for a version. A file that this version lacks has no content.
func signatureFiles(v *policy.Version, signed *api.SignedPolicy) map[string][]byte {
	var signers, passkey []byte
	for _, person := range v.People {
		if !v.IsOwner(person) {
			continue
		}
		for _, key := range person.SSHKeys {
			signers = fmt.Appendf(signers, `%s namespaces="behalf" %s`, person.Name, ssh.MarshalAuthorizedKey(key))
		}
	}
	if signed.SignOff.Passkey != nil {
		passkey, _ = codec.Marshal(signed.SignOff.Passkey) // the assertion was just decoded
	}
	var bundles [2][]byte
	copy(bundles[:], signed.Bundles)
	return map[string][]byte{
		"statement":                  []byte(v.Statement),
		"statement.sig":              []byte(signed.SignOff.SSH),
		"statement.jwt":              []byte(signed.SignOff.IDToken),
		"statement.passkey.json":     passkey,
		"allowed_signers":            signers,
		"SHA256SUMS":                 v.Files.Sums(),
		"SHA256SUMS.sigstore.json":   bundles[0],
		"SHA256SUMS.2.sigstore.json": bundles[1],
	}
}
