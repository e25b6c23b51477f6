package cli

import (
	"cmp"
	"context"
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/client/revise"
	"github.com/behalf-iam/behalf/internal/policy"
)

func (a *app) policyExportCommand() *cobra.Command {
	return a.command(spec{
		use: "export DIR", short: "Write the active version with its signature, to be committed",
		long:    "export writes the files byte for byte, and beside them what ssh-keygen -Y verify takes. docs/git.md has the commands.",
		example: "behalf policy export policy", args: 1,
		run: func(ctx context.Context, args []string) error {
			c, err := a.connect.AsPerson(ctx)
			if err != nil {
				return err
			}
			v, signed, err := connect.FetchPolicy(ctx, c)
			if err != nil || signed.SignOff == nil {
				return cmp.Or(err, errors.New("the server sent no sign-off"))
			}
			if err := revise.Export(args[0], v, signed); err != nil {
				return err
			}
			say("exported version %d, signed by %s, to %s", v.Number, signed.Signer, args[0])
			if signed.SignOff.Passkey != nil {
				say("warning: it was signed with a passkey, which ssh-keygen cannot check: statement.passkey.json is the assertion")
			} else if signed.SignOff.SSH == "" {
				say("warning: it was signed by a login, which ssh-keygen cannot check: statement.jwt is the ID token")
			}
			return nil
		},
	})
}

func (a *app) policySumsCommand() *cobra.Command {
	return a.command(spec{
		use: "sums [DIR]", short: "Print the hashes of the draft's files, for cosign to sign",
		example: "behalf policy sums > SHA256SUMS\ncosign sign-blob --bundle bundle.json SHA256SUMS\nbehalf policy sign --bundle bundle.json",
		args:    -1,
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
		content, err := terminal.ReadInput(path, policy.MaxBundleSize)
		if err != nil {
			return nil, err
		}
		bundles = append(bundles, []byte(content))
	}
	return bundles, nil
}
