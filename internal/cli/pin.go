package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/cli/show"
	"github.com/behalf-iam/behalf/internal/client/mcpclient"
	"github.com/behalf-iam/behalf/internal/client/proposal"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

func (a *app) toolPinCommand() *cobra.Command {
	agent := "tool-pin"
	cmd := a.command(spec{
		use: "pin TOOL", short: "Read what an MCP tool lists, and sign that agents may see and call only that",
		long: "pin lists the tool under a short grant, shows each definition that is new or has changed, and puts their hashes in the policy.\n" +
			"From then on a definition that differs is hidden and denied, until you pin again.",
		example: "behalf tool pin files", args: 1,
		run: func(ctx context.Context, args []string) error { return a.pin(ctx, args[0], agent) },
	})
	cmd.Flags().StringVar(&agent, "agent", agent, "list it as the agent `NAME`")
	return cmd
}

func (a *app) pin(ctx context.Context, name, agent string) error {
	editor, err := a.editor(ctx)
	if err != nil {
		return err
	}
	tool := editor.Active.Tools.Named(name)
	if tool == nil || tool.Kind != policy.MCP {
		return problem.Local("the active policy has no MCP tool "+name, "behalf policy show lists the tools")
	}
	definitions, err := a.listDefinitions(ctx, tool, agent)
	if err != nil {
		return err
	}
	pins := map[string]string{}
	for _, d := range definitions {
		pins[d.Name] = d.Hash
		if tool.Pins[d.Name] != d.Hash {
			show.Definition(d, tool.Pins[d.Name] != "")
		}
	}
	return editor.Pin(ctx, name, pins)
}

// listDefinitions has the person sign a short grant, and lists a tool under that grant.
func (a *app) listDefinitions(ctx context.Context, tool *policy.Tool, agent string) ([]*mcp.Definition, error) {
	if err := a.connect.EnsureServer(ctx); err != nil {
		return nil, err
	}
	p, err := proposal.New(ctx, a.connect, grant.Terms{Agent: agent, Purpose: "to list " + tool.Name})
	if err != nil {
		return nil, err
	}
	if err := p.AddListing(tool.Name); err != nil {
		return nil, err
	}
	if err := p.Check(0, !a.yes); err != nil {
		return nil, err
	}
	if err := a.confirmGrant(p, ", or until it is listed"); err != nil {
		return nil, err
	}
	return mcpclient.Definitions(ctx, p, tool)
}
