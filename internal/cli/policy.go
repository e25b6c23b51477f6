package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/server/toolcode"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (a *app) readDraft(dir string) (policy.Files, error) {
	hint := "check the folder's name"
	if dir == "" {
		hint = "behalf init makes a home with one"
		if _, err := a.config(); err != nil {
			return nil, err
		}
		dir = a.home.Draft()
	}
	files, err := policy.ReadDir(dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil, failure("there is no policy in "+dir, hint)
	}
	return files, err
}

// draftIn returns the policy in the folder that a command names, or else the home's draft.
func (a *app) draftIn(args []string) (policy.Files, error) {
	if len(args) > 1 {
		return nil, usagef("name at most one folder")
	}
	return a.readDraft(strings.Join(args, ""))
}

func (a *app) checkDraft(files policy.Files) (*policy.Policy, error) {
	p, err := a.integrations.Engines.Check(files)
	if err == nil {
		for _, w := range p.Warnings {
			say("warning: %v", w)
		}
	}
	return p, err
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
			p, err := a.checkDraft(files)
			if err == nil {
				printLine("ok: %s, %s, %s, %s", text.Count(len(p.People), "person", "people"), text.Count(len(p.Matrix.Classes), "class", "classes"),
					text.Count(len(p.Catalog.Constraints), "constraint", "constraints"), text.Count(len(p.Tools.All), "tool", "tools"))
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
	if err := printJSON(out); err != nil || out.OK {
		return err
	}
	return exitCode(1)
}

func printChanges(to *os.File, changed []drafts.Change) {
	for _, c := range changed {
		for line := range strings.Lines(c.Diff) {
			fmt.Fprintln(to, text.Escape(strings.TrimSuffix(line, "\n")))
		}
	}
}

func (a *app) policyDiffCommand() *cobra.Command {
	return a.command(spec{
		use: "diff [DIR]", short: "Show how the draft differs from the active version, and what that would change",
		long:    "For an owner or an auditor, diff also decides the recent requests and the standing grants again, under the draft.",
		example: "behalf policy diff", args: -1, reports: true,
		run: func(ctx context.Context, args []string) error {
			c, err := a.connect(ctx)
			if err != nil {
				return err
			}
			active, err := a.active(ctx, c)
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
				if effect, err = preview(ctx, c, draft); err != nil {
					effect = nil
					defer say("warning: what it would change is not known: %v", err)
				}
			}
			if a.json {
				return printJSON(map[string]any{"version": active.Number, "changes": changed, "effect": effect})
			}
			if printChanges(os.Stdout, changed); len(changed) == 0 {
				say("the draft is the same as version %d", active.Number)
			} else if effect != nil {
				printPreview(os.Stdout, effect, math.MaxInt)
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
			c, active, err := a.connectAsOwner(ctx)
			if err != nil {
				return err
			}
			draft, err := a.draftIn(args)
			if err != nil {
				return err
			}
			if len(drafts.Changes(active.Files, draft)) == 0 {
				return a.renew(ctx, c, active)
			}
			if drafts.IsBehind(a.home) && len(args) == 0 {
				return failure("the draft lacks what was signed from another folder, and would undo it",
					"compare them with behalf policy diff; once the draft is right, name it: behalf policy sign "+text.Quote(a.home.Draft()))
			}
			if len(args) == 0 {
				return a.signDraft(ctx, c, active, draft)
			}
			if err := a.signChange(ctx, c, active, draft); err != nil {
				return err
			}
			return a.followDraft(active.Files, draft)
		},
	})
	cmd.Flags().StringArrayVar(&a.bundles, "bundle", nil, "add the Sigstore bundle in `FILE`, if the matrix requires one")
	return cmd
}

// signDraft signs the home's draft, with the code of its local tools. Files in another folder are signed as they are.
func (a *app) signDraft(ctx context.Context, c *client.Client, active *policy.Version, draft policy.Files) error {
	next := a.withCode(ctx, c, active, draft)
	if err := a.signChange(ctx, c, active, next); err != nil {
		return err
	}
	return a.saveDraft(draft, next)
}

func (a *app) followDraft(before, signed policy.Files) error {
	err := drafts.Follow(a.home, before, signed)
	if errors.Is(err, drafts.ErrBehind) {
		say("warning: %v", err)
		return nil
	}
	return err
}

func (a *app) connectAsOwner(ctx context.Context) (*client.Client, *policy.Version, error) {
	c, err := a.connectQuietly(ctx)
	if err != nil {
		return nil, nil, err
	}
	active, err := a.active(ctx, c)
	if err != nil {
		return nil, nil, err
	}
	person, err := whoAmI(c, active.Policy)
	if err == nil && !active.IsOwner(person) {
		err = failure("only an owner may sign the policy, and "+person.Name+" is not one", "ask "+active.OwnerNames()+"; if that is you, use --ssh-key, or behalf logout")
	}
	return c, active, err
}

// signChange makes the draft the next version. The caller is about to set the
// secret with the name pending, if any, so its lack is not worth a warning.
func (a *app) signChange(ctx context.Context, c *client.Client, active *policy.Version, draft policy.Files, pending ...string) error {
	next, err := a.checkDraft(draft)
	if err != nil {
		return err
	}
	bundles, err := a.readBundles()
	if err != nil {
		return err
	}
	if err := a.integrations.Engines.CheckBundles(active.Policy, next, draft, bundles); err != nil {
		return failure(err.Error(), "have cosign sign what behalf policy sums prints for these very files, then use behalf policy sign --bundle FILE")
	}
	printChanges(os.Stderr, drafts.Changes(active.Files, draft))
	for _, tool := range next.Tools.All {
		if why := toolcode.Unprotected(tool); why != "" {
			say("warning: %s", why)
		}
	}
	if effect, err := preview(ctx, c, draft); err != nil {
		say("warning: what it would change is not known: %v", err)
	} else {
		printPreview(os.Stderr, effect, signRows)
	}
	if person, _ := whoAmI(c, next); !next.IsOwner(person) { // nobody is no owner either
		say("warning: with this key you will no longer be an owner; only %s can sign the version after", next.OwnerNames())
	}
	if err := a.confirm(fmt.Sprintf("Sign this as version %d?", active.Number+1)); err != nil {
		return err
	}
	return a.submitPolicy(ctx, c, active, next, draft, bundles, pending...)
}

// submitPolicy signs files that the person has been shown, and that read as next. pending is as for signChange.
func (a *app) submitPolicy(ctx context.Context, c *client.Client, active *policy.Version, next *policy.Policy, draft policy.Files, bundles [][]byte, pending ...string) error {
	manifest := active.Next(draft)
	so, err := c.Sign(manifest)
	if err != nil {
		return err
	}
	result, err := c.Submit(ctx, manifest.Kind(), so, api.SignedPolicy{Files: draft, Bundles: bundles})
	if err != nil {
		return err
	}
	a.keepActive(so.Statement, draft)
	say("policy version %d is active (entry %d); renew it within %s", manifest.Version, result.Entry, text.Duration(next.Catalog.ResignEvery))
	for _, w := range result.Warnings {
		if !slices.ContainsFunc(pending, func(name string) bool { return strings.HasSuffix(w, "secret set "+name) }) {
			say("warning: %s", w)
		}
	}
	return nil
}

func (a *app) policyRenewCommand() *cobra.Command {
	return a.command(spec{
		use: "renew", short: "Sign the active version again, as an owner must every day",
		long:    "renew says that you still stand by the active catalog. It does not read the draft, and disturbs no run.",
		example: "behalf policy renew",
		run: func(ctx context.Context, _ []string) error {
			c, active, err := a.connectAsOwner(ctx)
			if err != nil {
				return err
			}
			return a.renew(ctx, c, active)
		},
	})
}

func (a *app) renew(ctx context.Context, c *client.Client, active *policy.Version) error {
	showRenewal(active)
	if err := a.confirm("Renew it?"); err != nil {
		return err
	}
	result, err := c.Change(ctx, api.Renewal{Policy: active.Hash}, nil)
	if err == nil {
		say("renewed policy version %d until %s (entry %d)", active.Number, clock(time.Now().Add(active.Catalog.ResignEvery)), result.Entry)
	}
	return err
}

func showRenewal(v *policy.Version) {
	say("the catalog of version %d has %s", v.Number, text.Count(len(v.Catalog.Constraints), "constraint", "constraints"))
	t := newTable(os.Stderr)
	for _, c := range v.Catalog.Constraints {
		t.row("  "+c.ID, c.Text)
	}
	t.end()
}
