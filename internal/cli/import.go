package cli

import (
	"context"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/policy/preset"
)

func (a *app) toolImportCommand() *cobra.Command {
	var hosts []string
	cmd := a.command(spec{
		use: "import FILE", short: "Turn an MCP client's configuration into tools and stored secrets",
		long: "import adds each server of FILE to the policy, stores its secrets, and prints the configuration that replaces it.\n" +
			"FILE is left as it is. A local server can reach only the hosts that --host gives it, and its package registry.",
		example: "behalf tool import .mcp.json --host github=api.github.com > mcp.new.json", args: 1,
		run: func(ctx context.Context, args []string) error {
			source, err := terminal.ReadInput(args[0], 8<<20)
			if err != nil {
				return err
			}
			im, err := preset.ReadMCP([]byte(source), hosts, os.LookupEnv)
			if err != nil {
				return problem.Local(args[0]+": "+err.Error(), "nothing was changed")
			}
			return a.importTools(ctx, im, args[0])
		},
	})
	cmd.Flags().StringArrayVar(&hosts, "host", nil, "let a local server connect to a host, as `SERVER=HOST`")
	return cmd
}

func (a *app) importTools(ctx context.Context, im *preset.Import, file string) error {
	for _, note := range slices.Concat(im.Skipped, im.Notes) {
		say("warning: %s", note)
	}
	if len(im.Tools) == 0 {
		return problem.Local(file+" has no server that can be imported, and does not use behalf already",
			"nothing was changed")
	}
	editor, draft, err := a.openDraft(ctx)
	if err != nil {
		return err
	}
	err = editor.Import(ctx, draft, im, func(secrets []string) error {
		say("this replaces what is stored as %s", strings.Join(secrets, ", "))
		return a.confirm("Replace that?")
	})
	if err == nil {
		err = terminal.PrintJSON(im.Replacement)
	}
	if err != nil {
		return err
	}
	scopes := ""
	for _, tool := range im.Tools {
		scopes += " --allow " + text.Quote(tool.Example)
	}
	say("put that in place of the servers in %s, which is unchanged; then: behalf run%s -- CLIENT", file, scopes)
	if len(im.Skipped) > 0 {
		return problem.Local(text.Count(len(im.Skipped), "server is", "servers are")+" left out of it",
			"see the warnings above")
	}
	return nil
}
