package cli

import (
	"context"
	"os"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/preset"
)

// This file sees to it that a known coding agent can reach its model.

func modelScope(tool string) scope.Scope {
	s, _ := scope.Parse(tool + ":model") // a preset's name is valid
	return s
}

// models returns the scopes with which the command, if it is a known agent, thinks.
func (o *runOptions) models() (scopes scope.Set) {
	if known, _ := preset.AgentOf(o.args); known != nil {
		for _, tool := range known.Models {
			scopes = append(scopes, modelScope(tool))
		}
	}
	return scopes
}

// offerModels has the proposal add to the policy the model tools that an agent lacks, if its person may sign that.
// It starts from the active version, so that nothing else in the draft is signed along.
func (p *proposal) offerModels(models scope.Set) {
	active := p.policy
	if !active.IsOwner(p.person) || active.Matrix.Sigstore != nil {
		return
	}
	hasSome := slices.ContainsFunc(models, func(s scope.Scope) bool { return active.Tools.Named(s.Tool()) != nil })
	files := active.Files
	for i, s := range models {
		tool, _ := preset.Named(s.Tool()) // a test holds the agents to the presets
		// An agent with a choice of models gets one more only if the person has a key for it.
		hasKey := slices.ContainsFunc(tool.Import, func(name string) bool { return os.Getenv(name) != "" })
		if active.Tools.Named(tool.Name) != nil || !hasKey && (hasSome || i > 1) {
			continue
		}
		if next, err := tool.Add(p.app.integrations.Engines, files, false); err == nil { // or else addModels says what is missing
			files, p.presets = next, append(p.presets, tool)
		}
	}
	if next, err := policy.Read(files); err == nil && len(p.presets) > 0 {
		p.active, p.policy = active, &policy.Version{Policy: next, Files: files, Number: active.Number + 1}
	} else {
		p.presets = nil
	}
}

// signModels makes the offered version the active one.
func (p *proposal) signModels(ctx context.Context) error {
	a := p.app
	if err := a.submitPolicy(ctx, p.client, p.active, p.policy.Policy, p.policy.Files, nil); err != nil {
		return err
	}
	return a.repeatInDraft(p.active.Files, p.policy.Files, func(draft policy.Files) (_ policy.Files, err error) {
		for _, tool := range p.presets {
			if draft, err = tool.Add(a.integrations.Engines, draft, false); err != nil {
				break
			}
		}
		return draft, err
	})
}

// addModels adds those of an agent's models that can be granted.
func (p *proposal) addModels(models scope.Set, life time.Duration) {
	for _, s := range models {
		if why := p.refusal(s, life); why == nil {
			p.add(s, "added, for its model")
			p.warnIfOutdated(s.Tool())
		} else if len(models) == 1 {
			say("warning: %s needs %v, which cannot be granted: %s", p.terms.Agent, s, why.Detail)
			say("hint: %s", why.Hint)
		}
	}
}

func (p *proposal) warnIfOutdated(name string) {
	if advice := outdatedPreset(p.policy, name); advice != "" {
		say("warning: %s", advice)
	}
}

// outdatedPreset says how to bring a tool up to date that is exactly as an earlier preset had it, or is empty.
func outdatedPreset(v *policy.Version, name string) string {
	tool, err := preset.Named(name)
	if err != nil || !tool.IsOutdatedIn(v.Files) {
		return ""
	}
	command := "behalf tool add " + name
	if !v.Tools.TokenBlind(name) {
		command += " --no-secret"
	}
	return "the policy has " + name + " as an earlier preset did, which denies some of what agents now ask; an owner can update it: " + command
}
