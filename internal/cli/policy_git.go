package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/crypto/ssh"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (a *app) policyExportCommand() *cobra.Command {
	return a.command(spec{
		use: "export DIR", short: "Write the active version with its signature, to be committed",
		long:    "export writes the files byte for byte, and beside them what ssh-keygen -Y verify takes. docs/git.md has the commands.",
		example: "behalf policy export policy", args: 1,
		run: func(ctx context.Context, args []string) error {
			c, err := a.connect(ctx)
			if err != nil {
				return err
			}
			v, signed, err := fetchPolicy(ctx, c)
			if err != nil || signed.SignOff == nil {
				return cmp.Or(err, errors.New("the server sent no sign-off"))
			}
			if err := a.exportPolicy(args[0], v, signed); err != nil {
				return err
			}
			if say("exported version %d, signed by %s, to %s", v.Number, signed.Signer, args[0]); signed.SignOff.Passkey != nil {
				say("warning: it was signed with a passkey, which ssh-keygen cannot check: statement.passkey.json is the assertion")
			} else if signed.SignOff.SSH == "" {
				say("warning: it was signed by a login, which ssh-keygen cannot check: statement.jwt is the ID token")
			}
			return nil
		},
	})
}

func (a *app) exportPolicy(dir string, v *policy.Version, signed *api.SignedPolicy) error {
	before, err := policy.ReadDir(dir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	// What an earlier export wrote is in its history. Anything else may be someone's only copy.
	sums, _ := os.ReadFile(filepath.Join(dir, "SHA256SUMS"))
	if changed := drafts.Changes(before, v.Files); len(before) > 0 && len(changed) > 0 && !bytes.Equal(sums, before.Sums()) {
		return failure(dir+" has a policy that was never exported and is not the active one: its "+changed[0].File+" differs", "sign that first, or export to another folder")
	}
	var signers strings.Builder
	for _, person := range v.People {
		for _, key := range person.SSHKeys {
			if v.IsOwner(person) {
				fmt.Fprintf(&signers, `%s namespaces="behalf" %s`, person.Name, ssh.MarshalAuthorizedKey(key))
			}
		}
	}
	// An empty one is removed.
	out := map[string][]byte{"statement": []byte(v.Statement), "statement.sig": []byte(signed.SignOff.SSH), "statement.jwt": []byte(signed.SignOff.IDToken),
		"allowed_signers": []byte(signers.String()), "SHA256SUMS": v.Files.Sums()}
	if out["statement.passkey.json"] = nil; signed.SignOff.Passkey != nil {
		out["statement.passkey.json"], _ = codec.Marshal(signed.SignOff.Passkey) // it was just decoded
	}
	for i, name := range []string{"SHA256SUMS.sigstore.json", "SHA256SUMS.2.sigstore.json"} {
		if out[name] = nil; i < len(signed.Bundles) {
			out[name] = signed.Bundles[i]
		}
	}
	for name := range before {
		out[name] = nil
	}
	maps.Copy(out, v.Files)
	if _, err := os.Stat(filepath.Join(dir, ".gitattributes")); err != nil {
		out[".gitattributes"] = []byte("# These are signed byte for byte.\n* -text\n")
	}
	err = os.MkdirAll(dir, 0o750)
	for name, content := range out {
		if path := filepath.Join(dir, name); len(content) > 0 {
			err = cmp.Or(err, durable.Write(path, content))
		} else if failed := os.Remove(path); !errors.Is(failed, os.ErrNotExist) {
			err = cmp.Or(err, failed)
		}
	}
	return err
}

func (a *app) policySumsCommand() *cobra.Command {
	return a.command(spec{
		use: "sums [DIR]", short: "Print the hashes of the draft's files, for cosign to sign",
		example: "behalf policy sums > SHA256SUMS\ncosign sign-blob --bundle bundle.json SHA256SUMS\nbehalf policy sign --bundle bundle.json", args: -1,
		run: func(_ context.Context, args []string) error {
			files, err := a.draftIn(args)
			if err == nil {
				_, err = a.integrations.Engines.Read(files)
			}
			if err == nil {
				_, err = os.Stdout.Write(files.Sums())
			}
			return err
		},
	})
}

func (a *app) readBundles() (bundles [][]byte, _ error) {
	for _, path := range a.bundles {
		content, err := readInput(path, policy.MaxBundleSize)
		if err != nil {
			return nil, err
		}
		bundles = append(bundles, []byte(content))
	}
	return bundles, nil
}
