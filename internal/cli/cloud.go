package cli

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/cloud"
)

func (a *app) issuerExportCommand() *cobra.Command {
	return a.command(spec{
		use: "export DIR", short: "Write the OIDC discovery document and the public keys, for static hosting",
		long: "Publish DIR at the policy's issuer, and the server itself need not be public. The keys include the next one,\n" +
			"so export again after each behalf key rotate oidc, and before the one after it.",
		example: "behalf issuer export site", args: 1,
		run: func(ctx context.Context, args []string) error {
			c, _, err := a.connect.Dial(ctx)
			if err != nil {
				return err
			}
			return c.ExportIssuer(ctx, args[0], func(file, at string) {
				say("publish %s at %s, as application/json", file, at)
			})
		},
	})
}

func (a *app) cloudSetupCommand() *cobra.Command {
	return a.command(spec{
		use: "setup {aws | gcp | azure}", short: "Print the commands that make a cloud trust this server's leases",
		long:    "setup reads the active policy, and changes nothing. Someone who administers that cloud runs what it prints.",
		example: "behalf cloud setup aws", args: 1, reports: true,
		run: func(ctx context.Context, args []string) error {
			presets := map[string]string{"aws": "aws", "gcp": "gcs or bigquery", "azure": "azure-blob"}
			if presets[args[0]] == "" {
				return usagef("there is no cloud %q: %s",
					args[0], text.Suggest(args[0], slices.Sorted(maps.Keys(presets))))
			}
			c, err := a.connect.AsPerson(ctx)
			if err != nil {
				return err
			}
			active, err := a.connect.Active(ctx, c)
			if err != nil {
				return err
			}
			if !active.Tools.Uses(policy.Form(args[0])) {
				return problem.Local("no tool of the active policy is in that cloud",
					"add one first: behalf tool add "+presets[args[0]])
			}
			steps, err := cloud.Setup(&active.Tools, policy.Form(args[0]))
			if err != nil {
				return problem.Local(err.Error(), "change issuer in "+policy.ToolsFile)
			}
			if a.json {
				return terminal.PrintJSON(steps)
			}
			terminal.PrintLine("# First publish what behalf issuer export writes at %s", active.Tools.Issuer)
			for _, step := range steps {
				for line := range strings.Lines("\n" + step.String()) {
					terminal.PrintLine("%s", strings.TrimSuffix(line, "\n"))
				}
			}
			return nil
		},
	})
}
