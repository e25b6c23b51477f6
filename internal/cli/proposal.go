package cli

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

const defaultGrantLife = time.Hour

// A proposal is a grant that a person is about to sign.
type proposal struct {
	app    *app
	client *client.Client
	policy *policy.Version
	person *signoff.Person

	terms grant.Terms
	added map[string]string // why, for each scope that the person did not write
	isNew bool              // the agent
	life  time.Duration
	renew bool // the catalog is signed again with it

	// presets are added to the policy with it. policy is then the version to come, and active the one before.
	presets []*preset.Tool
	active  *policy.Version
}

func (a *app) newProposal(ctx context.Context, terms grant.Terms) (p *proposal, err error) {
	p = &proposal{app: a, terms: terms, added: map[string]string{}, isNew: !a.hasAgent(terms.Agent)}
	if p.client, err = a.connectQuietly(ctx); err != nil {
		return nil, err
	}
	if p.policy, err = a.active(ctx, p.client); err != nil {
		return nil, err
	}
	p.person, err = whoAmI(p.client, p.policy.Policy)
	return p, err
}

func (p *proposal) refusal(s scope.Scope, life time.Duration) *problem.Problem {
	// Whether presence is proved is known only once the key has signed.
	return p.policy.MayGrant(s, policy.Granting{Person: p.person.Name, Groups: p.person.Groups, Presence: true, Life: life})
}

func (p *proposal) add(s scope.Scope, why string) {
	if !slices.ContainsFunc(p.terms.Scope, s.SharesAction) {
		p.terms.Scope, p.added[s.String()] = append(p.terms.Scope, s), why
	}
}

// addServing lets the agent answer for the tools that the policy says it is.
func (p *proposal) addServing() error {
	tools := p.policy.Tools.ServedBy(p.terms.Agent)
	if len(tools) == 0 {
		return failure("no tool of the policy is the agent "+p.terms.Agent+", so nobody could call it", "an owner can add one: behalf tool add --agent "+p.terms.Agent)
	}
	for _, tool := range tools {
		s, _ := scope.Parse(tool.Name + ":" + policy.ServeAction) // a tool's name is valid
		p.add(s, "added, to answer at https://"+tool.Host)
	}
	return nil
}

// check checks the grant as the server will, so that nobody is asked to sign what
// would be refused. A life of zero picks the default.
func (p *proposal) check(life time.Duration) error {
	v := p.policy
	if p.life = life; life == 0 {
		p.life = defaultGrantLife
		for _, s := range p.terms.Scope {
			for _, class := range v.Matrix.ClassesIn(s) {
				p.life = min(p.life, class.MaxGrant)
			}
		}
	}
	for _, s := range p.terms.Scope {
		if why := p.refusal(s, p.life); why != nil {
			if draft, err := p.app.readDraft(""); err == nil && why.Code != problem.Forbidden && len(drafts.Changes(cmp.Or(p.active, v).Files, draft)) > 0 {
				why = why.Try("the draft has changes that are not active: behalf policy sign; if they do not help, %s", why.Hint)
			}
			return why
		}
	}

	// A renewal says that a person has thought about the catalog, so --yes never gives one.
	status := p.client.Server.Policy
	left := time.Until(status.Stale)
	p.renew = left < p.life && v.IsOwner(p.person) && !p.app.yes
	switch {
	case p.renew:
	case left <= 0:
		return problem.New(problem.StalePolicy, "the catalog is stale: it was last signed %s ago", text.Duration(time.Since(status.Signed))).
			Try("%s must run: behalf policy renew", v.OwnerNames())
	case left < p.life || status.DueSoon(time.Now()):
		say("warning: in %s every call will be denied, unless %s runs: behalf policy renew", text.Duration(left), v.OwnerNames())
	}
	return nil
}

// confirm shows the grant, with how it ends and whatever more adds, and asks whether to sign it.
func (p *proposal) confirm(ends string, more func(table)) error {
	agent := p.terms.Agent
	if p.isNew {
		agent += " (new; you will be its owner)"
	}
	say("a grant for %s to sign", p.person.Name)
	t := newTable(os.Stderr)
	t.row("  agent", agent)
	label := "  may"
	for _, s := range p.terms.Scope {
		var notes []string
		if why := p.added[s.String()]; why != "" {
			notes = append(notes, why)
		}
		if !p.policy.Tools.TokenBlind(s.Tool()) {
			notes = append(notes, "with the agent's own login: not token-blind")
		}
		t.row(label, strings.TrimSuffix(s.String()+" ("+strings.Join(notes, "; ")+")", " ()"))
		label = ""
	}
	t.row("  for", text.Duration(p.life)+ends)
	t.rowIf("  purpose", p.terms.Purpose)
	t.rowIf("  limits", p.terms.Limits.String())
	for _, name := range slices.Sorted(maps.Keys(p.terms.Workload)) {
		t.row("  pins", fmt.Sprintf("%s at %s, on its sidecar's word; a change revokes the agent", name, text.Short(p.terms.Workload[name])))
	}
	more(t)
	for _, tool := range p.presets {
		t.row("  policy", fmt.Sprintf("version %d adds the tool %s (%s), with any classes that it lacks, and nothing else", p.policy.Number, tool.Name, tool.About))
	}
	t.end()
	if p.renew {
		say("the catalog must be signed again before that time is up")
		showRenewal(cmp.Or(p.active, p.policy))
	}
	switch {
	case len(p.presets) > 0:
		return p.app.confirm("Sign the grant, and that version of the policy?")
	case !p.renew:
		return p.app.confirm("Sign it?")
	}
	return p.app.confirm("Sign the grant, and renew the catalog?")
}

// sign signs and submits the grant, and returns its ID. history may be nil for an
// agent that is enrolled.
func (p *proposal) sign(ctx context.Context, identifier ockam.Identifier, history *ockam.History) (string, error) {
	c := p.client
	if len(p.presets) > 0 { // a new version is a fresh signing of the catalog too
		if err := p.signModels(ctx); err != nil {
			return "", fmt.Errorf("adding the agent's model to the policy: %w", err)
		}
	} else if p.renew {
		if _, err := c.Change(ctx, api.Renewal{Policy: p.policy.Hash}, nil); err != nil {
			return "", fmt.Errorf("renewing the catalog: %w", err)
		}
	}
	now := time.Now().UTC().Truncate(time.Millisecond)
	p.terms.Identifier, p.terms.Expires = identifier, now.Add(p.life)
	so, err := c.SignAt(now, p.terms)
	if err != nil {
		return "", err
	}
	var enrolment api.Enrolment
	if history != nil {
		enrolment.History = keys.FormatHistory(history)
	}
	result, err := c.Submit(ctx, p.terms.Kind(), so, enrolment)
	return result.Grant, err
}
