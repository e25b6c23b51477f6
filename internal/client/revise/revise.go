// Package revise makes an owner's changes to the policy. It signs and submits each new version,
// keeps the home's draft in step, and stores secrets only once the version that pins them is active.
//
// Start with [Editor.Sign], which every change goes through. edits.go has the changes that commands make.
package revise

import (
	"context"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// An Editor changes the policy of one server, as an owner.
type Editor struct {
	Connector *connect.Connector
	Client    *client.Client
	Active    *policy.Version
	// Bundles reads the Sigstore bundles that the owner has given. It is nil if there are none.
	Bundles func() ([][]byte, error)
	// Confirm shows the owner the files of the next version, which read as next. It fails unless the owner agrees.
	Confirm func(files policy.Files, next *policy.Policy) error
}

func (e *Editor) say(format string, a ...any) { e.Connector.Say(format, a...) }

// Differs reports whether some files are not those of the active version.
func (e *Editor) Differs(files policy.Files) bool {
	return len(drafts.Changes(e.Active.Files, files)) > 0
}

// Sign checks some files, has the owner confirm them, and makes them the next version. The caller
// is about to set the secrets that pending names, so their lack is not worth a warning.
func (e *Editor) Sign(ctx context.Context, files policy.Files, pending ...string) error {
	next, err := e.Connector.Engines.Check(files)
	if err != nil {
		return err
	}
	for _, warning := range next.Warnings {
		e.say("warning: %v", warning)
	}
	var bundles [][]byte
	if e.Bundles != nil {
		if bundles, err = e.Bundles(); err != nil {
			return err
		}
	}
	if err := e.Connector.Engines.CheckBundles(e.Active.Policy, next, files, bundles); err != nil {
		return problem.Local(err.Error(),
			"have cosign sign what behalf policy sums prints for these very files, then use behalf policy sign --bundle FILE")
	}
	if err := e.Confirm(files, next); err != nil {
		return err
	}
	return e.Submit(ctx, api.SignedPolicy{Files: files, Bundles: bundles}, next, pending...)
}

// Submit signs files that the owner has been shown, and that read as next. pending is as for Sign.
func (e *Editor) Submit(ctx context.Context, version api.SignedPolicy, next *policy.Policy, pending ...string) error {
	manifest := e.Active.Next(version.Files)
	so, err := e.Client.Sign(manifest)
	if err != nil {
		return err
	}
	result, err := e.Client.Submit(ctx, manifest.Kind(), so, version)
	if err != nil {
		return err
	}
	e.Connector.KeepActive(so.Statement, version.Files)
	e.say("policy version %d is active (entry %d); renew it within %s",
		manifest.Version, result.Entry, text.Duration(next.Catalog.ResignEvery))
	for _, warning := range result.Warnings {
		isAbout := func(secret string) bool { return strings.HasSuffix(warning, "secret set "+secret) }
		if !slices.ContainsFunc(pending, isAbout) {
			e.say("warning: %s", warning)
		}
	}
	return nil
}

// SignDraft signs the home's draft, with the code of its local tools.
func (e *Editor) SignDraft(ctx context.Context, draft policy.Files) error {
	h := e.Connector.Home
	if drafts.IsBehind(h) {
		return problem.Local("the draft lacks what was signed from another folder, and would undo it",
			"compare them with behalf policy diff; once the draft is right, name it: behalf policy sign "+text.Quote(h.Draft()))
	}
	next := e.withCode(ctx, draft)
	if err := e.Sign(ctx, next); err != nil {
		return err
	}
	return e.saveDraft(draft, next)
}

// SignFiles signs files that are not the home's draft, as they are, and brings the draft up to them.
func (e *Editor) SignFiles(ctx context.Context, files policy.Files) error {
	if err := e.Sign(ctx, files); err != nil {
		return err
	}
	return e.followInDraft(files)
}

// Preview asks the server what a draft would change.
func Preview(ctx context.Context, c *client.Client, draft policy.Files) (*api.Preview, error) {
	effect := new(api.Preview)
	err := c.Ask(ctx, "/v1/policy/preview?draft="+codec.Hash(draft.Sums()), api.SignedPolicy{Files: draft}, effect)
	if err != nil {
		return nil, err
	}
	return effect, nil
}
