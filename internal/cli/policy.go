package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/show"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/client/revise"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/server/toolcode"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// draftIn returns the policy in the folder that a command names, or else the home's draft.
func (a *app) draftIn(args []string) (policy.Files, error) {
	if len(args) > 1 {
		return nil, usagef("name at most one folder")
	}
	return a.connect.Draft(strings.Join(args, ""))
}

func (a *app) policyCheckCommand() *cobra.Command {
	return a.command(spec{
		use: "check [DIR]", short: "Find the mistakes in the draft, and run its constraints' examples",
		long:    "check reads the draft in the home, or the policy in DIR. It needs no server.",
		example: "behalf policy check", args: -1, reports: true,
		run: func(_ context.Context, args []string) error {
			files, err := a.draftIn(args)
			if a.json {
				return a.checkAsJSON(files, err)
			}
			if err != nil {
				return err
			}
			p, err := a.integrations.Engines.Check(files)
			if err == nil {
				for _, warning := range p.Warnings {
					say("warning: %v", warning)
				}
				terminal.PrintLine("ok: %s, %s, %s, %s",
					text.Count(len(p.People), "person", "people"),
					text.Count(len(p.Matrix.Classes), "class", "classes"),
					text.Count(len(p.Catalog.Constraints), "constraint", "constraints"),
					text.Count(len(p.Tools.All), "tool", "tools"))
			}
			return err
		},
	})
}

func (a *app) checkAsJSON(files policy.Files, err error) error {
	var out struct {
		OK       bool            `json:"ok"`
		Mistakes policy.Mistakes `json:"mistakes"`
		Warnings policy.Mistakes `json:"warnings"`
	}
	if err == nil {
		var p *policy.Policy
		if p, err = a.integrations.Engines.Check(files); err == nil {
			out.OK, out.Warnings = true, p.Warnings
		}
	}
	if err != nil && !errors.As(err, &out.Mistakes) {
		return err
	}
	if err := terminal.PrintJSON(out); err != nil || out.OK {
		return err
	}
	return exitCode(1)
}

func (a *app) policyDiffCommand() *cobra.Command {
	return a.command(spec{
		use: "diff [DIR]", short: "Show how the draft differs from the active version, and what that would change",
		long:    "For an owner or an auditor, diff also decides the recent requests and the standing grants again, under the draft.",
		example: "behalf policy diff", args: -1, reports: true,
		run: func(ctx context.Context, args []string) error {
			c, err := a.connect.AsPerson(ctx)
			if err != nil {
				return err
			}
			active, err := a.connect.Active(ctx, c)
			if err != nil {
				return err
			}
			draft, err := a.draftIn(args)
			if err != nil {
				return err
			}
			changed := drafts.Changes(active.Files, draft)
			var effect *api.Preview
			if len(changed) > 0 {
				if effect, err = revise.Preview(ctx, c, draft); err != nil {
					defer say("warning: what it would change is not known: %v", err)
				}
			}
			if a.json {
				return terminal.PrintJSON(map[string]any{"version": active.Number, "changes": changed,
					"effect": effect})
			}
			show.Changes(os.Stdout, changed)
			if len(changed) == 0 {
				say("the draft is the same as version %d", active.Number)
			} else if effect != nil {
				show.Preview(os.Stdout, effect, math.MaxInt)
			}
			return nil
		},
	})
}

func (a *app) policySignCommand() *cobra.Command {
	cmd := a.command(spec{
		use: "sign [DIR]", args: -1, short: "Check the draft, show the change, sign it and make it active",
		long:    "sign makes the draft, or the policy in DIR, the next version. If nothing has changed, it renews the active one.",
		example: "behalf policy sign",
		run: func(ctx context.Context, args []string) error {
			editor, err := a.editor(ctx)
			if err != nil {
				return err
			}
			draft, err := a.draftIn(args)
			switch {
			case err != nil:
				return err
			case !editor.Differs(draft):
				return a.renew(ctx, editor.Client, editor.Active)
			case len(args) == 0:
				return editor.SignDraft(ctx, draft)
			}
			return editor.SignFiles(ctx, draft)
		},
	})
	cmd.Flags().StringArrayVar(&a.bundles, "bundle", nil,
		"add the Sigstore bundle in `FILE`, if the matrix requires one")
	return cmd
}

// editor connects as an owner, who is shown each change to the policy and asked whether to sign it.
func (a *app) editor(ctx context.Context) (*revise.Editor, error) {
	c, active, err := a.connect.AsOwner(ctx)
	if err != nil {
		return nil, err
	}
	editor := &revise.Editor{Connector: a.connect, Client: c, Active: active}
	if len(a.bundles) > 0 {
		editor.Bundles = a.readBundles
	}
	editor.Confirm = func(files policy.Files, next *policy.Policy) error {
		show.Changes(os.Stderr, drafts.Changes(active.Files, files))
		for _, tool := range next.Tools.All {
			if why := toolcode.Unprotected(tool); why != "" {
				say("warning: %s", why)
			}
		}
		if effect, err := revise.Preview(ctx, c, files); err != nil {
			say("warning: what it would change is not known: %v", err)
		} else {
			show.Preview(os.Stderr, effect, signRows)
		}
		if person, _ := connect.WhoAmI(c, next); !next.IsOwner(person) { // nobody is no owner either
			say("warning: with this key you will no longer be an owner; only %s can sign the version after",
				next.OwnerNames())
		}
		return a.confirm(fmt.Sprintf("Sign this as version %d?", active.Number+1))
	}
	return editor, nil
}

func (a *app) policyRenewCommand() *cobra.Command {
	return a.command(spec{
		use: "renew", short: "Sign the active version again, as an owner must every day",
		long:    "renew says that you still stand by the active catalog. It does not read the draft, and disturbs no run.",
		example: "behalf policy renew",
		run: func(ctx context.Context, _ []string) error {
			c, active, err := a.connect.AsOwner(ctx)
			if err != nil {
				return err
			}
			return a.renew(ctx, c, active)
		},
	})
}

func (a *app) renew(ctx context.Context, c *client.Client, active *policy.Version) error {
	show.Renewal(active)
	if err := a.confirm("Renew it?"); err != nil {
		return err
	}
	result, err := c.Change(ctx, api.Renewal{Policy: active.Hash}, nil)
	if err == nil {
		say("renewed policy version %d until %s (entry %d)",
			active.Number, terminal.Clock(time.Now().Add(active.Catalog.ResignEvery)), result.Entry)
	}
	return err
}

// signRows is how many changes of each kind are shown before a signature.
const signRows = 10

func (a *app) policyShowCommand() *cobra.Command {
	return a.command(spec{
		use: "show", short: "Show the active version", example: "behalf policy show", reports: true,
		run: func(ctx context.Context, _ []string) error {
			c, err := a.connect.AsPerson(ctx)
			if err != nil {
				return err
			}
			v, signed, err := connect.FetchPolicy(ctx, c)
			if err != nil {
				return err
			}
			if !a.json {
				show.Policy(v, signed.Signer, c.Server.Policy.Stale)
				return nil
			}
			files := map[string]string{}
			for name, content := range v.Files {
				files[name], _ = text.Decode(content) // it has been read once already
			}
			return terminal.PrintJSON(struct {
				api.Policy
				Signer   string            `json:"signer"`
				Previous string            `json:"previous,omitzero"`
				Files    map[string]string `json:"files"`
			}{c.Server.Policy, signed.Signer, v.Previous, files})
		},
	})
}
