package console

import (
	"context"
	"errors"
	"maps"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

const versionRows = 10

func (c *console) policy(v *visit) error {
	signed, renewal, err := c.Authority.Versions(v.Context(), v.who, versionRows+1)
	if err != nil {
		return err
	}
	type version struct {
		*entry.Entry
		Changed []string
	}
	var versions []version
	for i, e := range signed[:min(len(signed), versionRows)] {
		if versions = append(versions, version{Entry: e}); i+1 < len(signed) {
			all := maps.Clone(e.Files)
			maps.Copy(all, signed[i+1].Files)
			versions[i].Changed = slices.DeleteFunc(slices.Sorted(maps.Keys(all)), func(name string) bool { return e.Files[name] == signed[i+1].Files[name] })
		}
	}
	status := c.Authority.PolicyStatus()
	p, _ := c.proposal(v, nil) // it is offered only to those who may see it
	return c.show(v, "policy", "Policy", map[string]any{"Status": status, "DueSoon": status.DueSoon(v.now), "Stale": !v.now.Before(status.Stale),
		"Versions": versions, "Renewal": renewal, "Proposal": p})
}

// A proposal is a version that could be signed next.
type proposal struct {
	Active  *policy.Version
	Files   policy.Files
	Changes []drafts.Change
	// Hash names both, so that what is signed is what was shown.
	Hash string
	// Person and Passkey are set if it only adds that.
	Person, Passkey string
	// Undoes says that it is a draft which lacks what has been signed.
	Undoes bool
}

// proposal returns the active version with the passkey that is asked for, or else the home's draft.
func (c *console) proposal(v *visit, ask url.Values) (p *proposal, err error) {
	p = &proposal{Active: c.Authority.Policy(), Person: ask.Get("person"), Passkey: ask.Get("passkey")}
	if command, ok := strings.CutPrefix(strings.TrimSpace(p.Passkey), "behalf passkey add "); ok {
		p.Person, p.Passkey, _ = strings.Cut(command, " ")
	}
	if p.Passkey != "" && p.Person == "" {
		return nil, invalid(errors.New("a passkey needs the person whose it is"))
	}
	if !authority.SeesAll(v.who) {
		return nil, problem.New(problem.Forbidden, "only owners and auditors may see a proposed change").Try("ask %s", p.Active.OwnerNames())
	}
	if p.Passkey != "" {
		var key signoff.Passkey
		if err = key.UnmarshalText([]byte(strings.Join(strings.Fields(p.Passkey), ""))); err == nil {
			p.Files, err = preset.AddPasskey(p.Active.Files, p.Person, key)
		}
	} else if p.Files, err = policy.ReadDir(c.Home.Draft()); errors.Is(err, os.ErrNotExist) {
		p.Files, err = p.Active.Files, nil
	}
	if err != nil {
		return nil, invalid(err)
	}
	p.Changes, p.Hash = drafts.Changes(p.Active.Files, p.Files), codec.Hash(append(p.Files.Sums(), p.Active.Hash...))
	if p.Passkey == "" && len(p.Changes) > 0 {
		signed, _, err := c.Authority.Versions(v.Context(), v.who, 100)
		if err != nil {
			return nil, err
		}
		hashes := p.Files.Hashes()
		p.Undoes = drafts.IsBehind(c.Home) || slices.ContainsFunc(signed, func(e *entry.Entry) bool { return maps.Equal(e.Files, hashes) })
	}
	return p, nil
}

func (c *console) shownProposal(v *visit) (*proposal, error) {
	p, err := c.proposal(v, v.Form)
	if err == nil && p.Hash != v.Form.Get("draft") {
		return nil, problem.New(problem.Conflict, "the draft or the active version has changed since it was shown").Try("look at the change again")
	}
	return p, err
}

func (c *console) change(v *visit) error {
	p, err := c.proposal(v, v.URL.Query())
	if err != nil {
		return err
	}
	return c.show(v, "change", "Proposed change", map[string]any{"Proposal": p})
}

// replay is the same page with what takes long: compiling the draft, and deciding past requests under it.
func (c *console) replay(v *visit) error {
	v.Form = v.URL.Query()
	p, err := c.proposal(v, v.Form)
	if v.Form.Has("draft") {
		p, err = c.shownProposal(v)
	}
	if err != nil {
		return err
	}
	data := map[string]any{"Proposal": p, "Replayed": true}
	next, err := c.Engines.Check(p.Files)
	if mistakes, ok := errors.AsType[policy.Mistakes](err); ok {
		data["Mistakes"] = mistakes
		return c.show(v, "change", "Proposed change", data)
	} else if err != nil {
		return err
	}
	if data["Preview"], err = c.Authority.Preview(v.Context(), v.who, func() (policy.Files, error) { return p.Files, nil }); err != nil {
		return err
	}
	person := v.who.Person()
	data["Next"], data["StaysOwner"] = next, next.IsOwner(next.Person(person.Name, person.Groups))
	data["Sigstore"] = c.Engines.CheckBundles(p.Active.Policy, next, p.Files, nil) != nil
	return c.show(v, "change", "Proposed change", data)
}

func (c *console) signProposal(v *visit, so *signoff.SignOff) (*api.Result, error) {
	p, err := c.shownProposal(v)
	if err != nil {
		return nil, err
	}
	result, err := submit(v.Context(), c.Authority, so, func(ctx context.Context, s *authority.Signed[api.Manifest]) (*api.Result, error) {
		return c.Authority.SignPolicy(ctx, s, func() (*api.SignedPolicy, error) { return &api.SignedPolicy{Files: p.Files}, nil })
	})
	if err == nil {
		if err := drafts.Follow(c.Home, p.Active.Files, p.Files); err != nil {
			c.Log.Warn("the draft was not brought up to the new version", "error", err)
		}
	}
	return result, err
}
