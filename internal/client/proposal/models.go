package proposal

import (
	"context"
	"os"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/client/revise"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file sees to it that a known coding agent can reach its model.

// Models returns the scopes with which a command thinks, if the command is a known coding agent.
func Models(command []string) (scopes scope.Set) {
	known, _ := preset.AgentOf(command)
	if known == nil {
		return nil
	}
	for _, tool := range known.Models {
		s, _ := scope.Parse(tool + ":model") // a preset's name is valid
		scopes = append(scopes, s)
	}
	return scopes
}

// AddModels adds those of a command's models that can be granted for so long.
func (p *Proposal) AddModels(command []string, life time.Duration) {
	models := Models(command)
	p.offerPresets(models)
	say := p.connector.Say
	for _, s := range models {
		why := p.refusal(s, life)
		if why == nil {
			p.add(s, "added, for its model")
			if advice := revise.OutdatedPreset(p.Policy, s.Tool()); advice != "" {
				say("warning: %s", advice)
			}
		} else if len(models) == 1 {
			say("warning: %s needs %v, which cannot be granted: %s", p.Terms.Agent, s, why.Detail)
			say("hint: %s", why.Hint)
		}
	}
}

// offerPresets proposes a version of the policy with the models that the policy lacks, if the person may sign
// a version. It starts from the active version, so that nothing else in the draft is signed along.
func (p *Proposal) offerPresets(models scope.Set) {
	active := p.Active
	if !active.IsOwner(p.Person) || active.Matrix.Sigstore != nil {
		return
	}
	hasSome := slices.ContainsFunc(models, func(s scope.Scope) bool { return active.Tools.Named(s.Tool()) != nil })
	files := active.Files
	var presets []*preset.Tool
	for i, s := range models {
		tool, _ := preset.Named(s.Tool()) // a test holds the agents to the presets
		// An agent with a choice of models gets one more model only if the person has a key for that model.
		hasKey := slices.ContainsFunc(tool.Import, func(name string) bool { return os.Getenv(name) != "" })
		if active.Tools.Named(tool.Name) != nil || !hasKey && (hasSome || i > 1) {
			continue
		}
		// If the tool cannot be added, AddModels says what is missing.
		if next, err := tool.Add(p.connector.Engines, files, false); err == nil {
			files = next
			presets = append(presets, tool)
		}
	}
	if len(presets) == 0 {
		return
	}
	if next, err := policy.Read(files); err == nil {
		p.Presets = presets
		p.Policy = &policy.Version{Policy: next, Files: files, Number: active.Number + 1}
	}
}

// signPresets makes the proposed version the active version.
func (p *Proposal) signPresets(ctx context.Context) error {
	editor := revise.Editor{Connector: p.connector, Client: p.Client, Active: p.Active}
	if err := editor.Submit(ctx, api.SignedPolicy{Files: p.Policy.Files}, p.Policy.Policy); err != nil {
		return err
	}
	return editor.RepeatInDraft(p.Policy.Files, func(draft policy.Files) (_ policy.Files, err error) {
		for _, tool := range p.Presets {
			if draft, err = tool.Add(p.connector.Engines, draft, false); err != nil {
				return nil, err
			}
		}
		return draft, nil
	})
}
