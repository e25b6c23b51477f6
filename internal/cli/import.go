package cli

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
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
			source, err := readInput(args[0], 8<<20)
			if err != nil {
				return err
			}
			im, err := preset.ReadMCP([]byte(source), hosts, os.LookupEnv)
			if err != nil {
				return failure(args[0]+": "+err.Error(), "nothing was changed")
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
		return failure(file+" has no server that can be imported, and does not use behalf already", "nothing was changed")
	}
	c, active, draft, err := a.openDraft(ctx)
	if err != nil {
		return err
	}
	next, scopes := draft, ""
	for _, tool := range im.Tools {
		if next, err = tool.Add(a.integrations.Engines, next, true); err != nil {
			return err
		}
		scopes += " --allow " + text.Quote(tool.Example)
	}
	next = a.withCode(ctx, c, active, next)
	// Secrets are stored after the signing, so that they are pinned to these tools.
	names := slices.Sorted(maps.Keys(im.Secrets))
	if known := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return active.Destinations()[name] == nil }); len(known) > 0 {
		say("this replaces what is stored as %s", strings.Join(known, ", "))
		if err := a.confirm("Replace that?"); err != nil {
			return err
		}
	}
	if len(drafts.Changes(active.Files, next)) > 0 {
		if err := a.signChange(ctx, c, active, next, names...); err != nil {
			return err
		}
	}
	err = a.saveDraft(draft, next)
	for _, name := range names {
		err = errors.Join(err, setSecret(ctx, c, name, strings.TrimSpace(im.Secrets[name])))
	}
	if err == nil {
		err = printJSON(im.Replacement)
	}
	if err != nil {
		return err
	}
	say("put that in place of the servers in %s, which is unchanged; then: behalf run%s -- CLIENT", file, scopes)
	if len(im.Skipped) > 0 {
		return failure(text.Count(len(im.Skipped), "server is", "servers are")+" left out of it", "see the warnings above")
	}
	return nil
}
