package cli

import (
	"context"
	"maps"
	"net/url"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file puts the hashes of local tools' code in the policy.

func (a *app) toolAcceptCommand() *cobra.Command {
	return a.command(spec{
		use: "accept TOOL", short: "Sign for a local MCP tool's code as it is now",
		long: "A local tool that holds a secret runs a copy of the code that was signed, whatever has happened to its files since.\n" +
			"Read the change first: an agent may have made it. accept signs the active version with the new hashes, and nothing else of the draft.",
		example: "behalf tool accept notes", args: 1,
		run: func(ctx context.Context, args []string) error { return a.acceptCode(ctx, args[0]) },
	})
}

// measureCode has the server hash a tool's code, since the files are on its machine.
func measureCode(ctx context.Context, c *client.Client, files policy.Files, tool string) (code api.Code, err error) {
	query := url.Values{"draft": {codec.Hash(files.Sums())}, "tool": {tool}}
	err = c.Ask(ctx, "/v1/policy/code?"+query.Encode(), api.SignedPolicy{Files: files}, &code)
	return code, err
}

func (a *app) acceptCode(ctx context.Context, name string) error {
	c, active, err := a.connectAsOwner(ctx)
	if err != nil {
		return err
	}
	if tool := active.Tools.Named(name); tool == nil || tool.Command == nil {
		return failure("the active policy has no local MCP tool "+name, "behalf policy show lists the tools")
	}
	code, err := measureCode(ctx, c, active.Files, name)
	if err != nil {
		return err
	}
	if signed := active.Tools.Named(name).Code; signed.Program == code.Program && maps.Equal(signed.Hashes, code.Hashes) {
		say("the code of %s is as it was signed", name)
		return nil
	}
	for _, file := range code.Changed {
		say("new or changed: %s", file)
	}
	next, err := preset.SetCode(a.integrations.Engines, active.Files, name, code)
	if err != nil {
		return err
	}
	inDraft := func(draft policy.Files) (policy.Files, error) {
		return preset.SetCode(a.integrations.Engines, draft, name, code)
	}
	if active.Matrix.Sigstore != nil {
		say("the new hashes go in the draft, since the matrix requires Sigstore's signature too: behalf policy sums")
	} else if err := a.signChange(ctx, c, active, next); err != nil {
		return err
	}
	return a.repeatInDraft(active.Files, next, inDraft)
}

// repeatInDraft makes in the home's draft an edit that was signed without it. The draft's next signing would otherwise undo that.
func (a *app) repeatInDraft(before, signed policy.Files, edit func(policy.Files) (policy.Files, error)) error {
	draft, err := policy.ReadDir(a.home.Draft())
	if err != nil {
		return nil //nolint:nilerr // a home need not have one
	}
	if len(drafts.Changes(before, draft)) > 0 && a.server == "" {
		if next, err := edit(draft); err == nil {
			return a.saveDraft(draft, next)
		}
	}
	return a.followDraft(before, signed)
}

// withCode returns a draft in which each local tool that holds a secret, and that is new or has changed, names
// its code. It accepts no change to code that is already signed for, and leaves alone a tool that is as it was.
func (a *app) withCode(ctx context.Context, c *client.Client, active *policy.Version, draft policy.Files) policy.Files {
	p, err := a.integrations.Engines.Read(draft)
	if err != nil || len(a.bundles) > 0 { // the signing says what is wrong; and a bundle is for these very bytes
		return draft
	}
	for _, tool := range p.Tools.All {
		old := active.Tools.Named(tool.Name)
		same := old != nil && old.Destination == tool.Destination
		if tool.Command == nil || len(tool.Needs()) == 0 || tool.Code.Unchecked || same && (tool.Code.Program != "" || old.Code.Program == "" && !old.Code.Unchecked) {
			continue
		}
		code, err := measureCode(ctx, c, draft, tool.Name)
		if err == nil {
			for _, path := range slices.Collect(maps.Keys(code.Hashes)) {
				if old != nil && old.Code.Hashes[path] != "" {
					code.Hashes[path] = old.Code.Hashes[path]
				} else if paths.Exists(filepath.Join(path, ".git")) {
					say("all of the repository %s counts as the code of %s, so any edit there shows as a change; a folder of its own avoids that", path, tool.Name)
				}
			}
			var next policy.Files
			if next, err = preset.SetCode(a.integrations.Engines, draft, tool.Name, code); err == nil {
				draft = next
			}
		}
		if err != nil {
			say("warning: the code of %s cannot be signed for: %v", tool.Name, err)
		}
	}
	return draft
}
