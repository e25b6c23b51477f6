package revise

import (
	"context"
	"maps"
	"net/url"
	"path/filepath"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file puts the hashes of local tools' code in the policy.

// AcceptCode signs the active version with the hashes of a local tool's code as that code is now.
func (e *Editor) AcceptCode(ctx context.Context, name string) error {
	tool := e.Active.Tools.Named(name)
	if tool == nil || tool.Command == nil {
		return problem.Local("the active policy has no local MCP tool "+name, "behalf policy show lists the tools")
	}
	code, err := e.measureCode(ctx, e.Active.Files, name)
	if err != nil {
		return err
	}
	if tool.Code.Program == code.Program && maps.Equal(tool.Code.Hashes, code.Hashes) {
		e.say("the code of %s is as it was signed", name)
		return nil
	}
	for _, file := range code.Changed {
		e.say("new or changed: %s", file)
	}
	setCode := func(files policy.Files) (policy.Files, error) {
		return preset.SetCode(e.Connector.Engines, files, name, code)
	}
	next, err := setCode(e.Active.Files)
	if err != nil {
		return err
	}
	if e.Active.Matrix.Sigstore != nil {
		e.say("the new hashes go in the draft, since the matrix requires Sigstore's signature too: behalf policy sums")
	} else if err := e.Sign(ctx, next); err != nil {
		return err
	}
	return e.RepeatInDraft(next, setCode)
}

// measureCode has the server hash a tool's code, since the files are on the server's machine.
func (e *Editor) measureCode(ctx context.Context, files policy.Files, tool string) (code api.Code, err error) {
	query := url.Values{"draft": {codec.Hash(files.Sums())}, "tool": {tool}}
	err = e.Client.Ask(ctx, "/v1/policy/code?"+query.Encode(), api.SignedPolicy{Files: files}, &code)
	return code, err
}

// withCode returns a draft in which each local tool that holds a secret, and that is new or has changed,
// names its code. It accepts no change to code that is already signed for.
func (e *Editor) withCode(ctx context.Context, draft policy.Files) policy.Files {
	p, err := e.Connector.Engines.Read(draft)
	if err != nil || e.Bundles != nil { // the signing says what is wrong; and a bundle is for these very bytes
		return draft
	}
	for _, tool := range p.Tools.All {
		signed := e.Active.Tools.Named(tool.Name)
		if !needsCode(tool, signed) {
			continue
		}
		next, err := e.addCode(ctx, draft, tool.Name, signed)
		if err != nil {
			e.say("warning: the code of %s cannot be signed for: %v", tool.Name, err)
			continue
		}
		draft = next
	}
	return draft
}

// needsCode reports whether a draft's tool must be measured. signed is the tool in the active version, or nil.
func needsCode(tool, signed *policy.Tool) bool {
	switch {
	case tool.Command == nil || len(tool.Needs()) == 0 || tool.Code.Unchecked:
		return false
	case signed == nil || signed.Destination != tool.Destination:
		return true
	}
	// A tool that is as it was is left alone, unless the draft has dropped what was said of its code.
	return tool.Code.Program == "" && (signed.Code.Program != "" || signed.Code.Unchecked)
}

func (e *Editor) addCode(ctx context.Context, draft policy.Files, name string, signed *policy.Tool) (policy.Files, error) {
	code, err := e.measureCode(ctx, draft, name)
	if err != nil {
		return nil, err
	}
	for path := range code.Hashes {
		if signed != nil && signed.Code.Hashes[path] != "" {
			code.Hashes[path] = signed.Code.Hashes[path]
		} else if paths.Exists(filepath.Join(path, ".git")) {
			e.say("all of the repository %s counts as the code of %s, so any edit there shows as a change; "+
				"a folder of its own avoids that", path, name)
		}
	}
	return preset.SetCode(e.Connector.Engines, draft, name, code)
}
