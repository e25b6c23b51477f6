package revise

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/preset"
)

// AddTool adds a preset to the draft, offers to sign the draft, and stores the tool's secret, if there is a secret.
func (e *Editor) AddTool(ctx context.Context, draft policy.Files, tool *preset.Tool, secret string) error {
	next, err := tool.Add(e.Connector.Engines, draft, secret != "")
	if err != nil {
		return err
	}
	next = e.withCode(ctx, next)
	if err := e.saveDraft(draft, next); err != nil {
		return err
	}
	// The secret is stored after the signing, so that it is pinned to this tool.
	var unsigned error
	if e.Differs(next) {
		unsigned = e.Sign(ctx, next, tool.Secret())
	}
	if secret != "" {
		if err := SetSecret(ctx, e.Connector, e.Client, tool.Secret(), secret); err != nil {
			return errors.Join(unsigned, err)
		}
	}
	if unsigned != nil {
		return problem.Local(unsigned.Error(), "the tool is in the draft; make it active with: behalf policy sign")
	}
	return nil
}

// Import adds the tools of an MCP client's configuration to the draft, signs the draft, and stores the tools'
// secrets. If any of those secrets has a value already, mayReplace must agree first.
func (e *Editor) Import(ctx context.Context, draft policy.Files, im *preset.Import,
	mayReplace func(secrets []string) error,
) (err error) {
	next := draft
	for _, tool := range im.Tools {
		if next, err = tool.Add(e.Connector.Engines, next, true); err != nil {
			return err
		}
	}
	next = e.withCode(ctx, next)
	names := slices.Sorted(maps.Keys(im.Secrets))
	isNew := func(name string) bool { return e.Active.Destinations()[name] == nil }
	if replaced := slices.DeleteFunc(slices.Clone(names), isNew); len(replaced) > 0 {
		if err := mayReplace(replaced); err != nil {
			return err
		}
	}
	// Secrets are stored after the signing, so that they are pinned to these tools.
	if e.Differs(next) {
		if err := e.Sign(ctx, next, names...); err != nil {
			return err
		}
	}
	err = e.saveDraft(draft, next)
	for _, name := range names {
		err = errors.Join(err, SetSecret(ctx, e.Connector, e.Client, name, strings.TrimSpace(im.Secrets[name])))
	}
	return err
}

// Pin signs the draft with the hashes of an MCP tool's definitions.
func (e *Editor) Pin(ctx context.Context, tool string, pins map[string]string) error {
	draft, err := e.Connector.Draft("")
	if err != nil {
		return err
	}
	next, err := preset.SetPins(e.Connector.Engines, draft, tool, pins)
	if err != nil {
		return err
	}
	if !e.Differs(next) {
		e.say("the %s of %s are as they were signed", text.Count(len(pins), "definition", "definitions"), tool)
		return nil
	}
	// The draft changes only if the owner signs, or its next signing would pin what the owner refused.
	if err := e.Sign(ctx, next); err != nil {
		return err
	}
	return e.saveDraft(draft, next)
}

// AddPasskey signs a version in which a person has a passkey. It starts from the active
// version, so that nothing unfinished is signed with the passkey.
func (e *Editor) AddPasskey(ctx context.Context, person string, key signoff.Passkey) error {
	next, err := preset.AddPasskey(e.Active.Files, person, key)
	switch {
	case err != nil:
		return err
	case !e.Differs(next):
		e.say("%s has that passkey already", person)
		return nil
	case e.Active.Matrix.Sigstore != nil:
		return problem.Local("the matrix wants each version signed with Sigstore too",
			fmt.Sprintf("give %s passkeys: [%s] in %s, and sign that as usual", person, key, policy.PeopleFile))
	}
	return e.SignFiles(ctx, next)
}

// OutdatedPreset says how to bring a tool up to date that is exactly as an earlier preset had it.
// For any other tool it returns "".
func OutdatedPreset(v *policy.Version, name string) string {
	tool, err := preset.Named(name)
	if err != nil || !tool.IsOutdatedIn(v.Files) {
		return ""
	}
	command := "behalf tool add " + name
	if !v.Tools.TokenBlind(name) {
		command += " --no-secret"
	}
	return "the policy has " + name + " as an earlier preset did, which denies some of what agents now ask; " +
		"an owner can update it: " + command
}
