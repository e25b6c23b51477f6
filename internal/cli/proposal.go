package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/api"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/grant"
	"github.com/behalf-iam/behalf/internal/keys"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/scope"
	"github.com/behalf-iam/behalf/internal/signoff"
	"github.com/behalf-iam/behalf/internal/text"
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
	asked int // how many of its scopes the person wrote
	life  time.Duration
	renew bool // the catalog is signed again with it
}

// propose checks a grant as the server will, so that nobody is asked to sign what
// would be refused. A life of zero picks the default. models are the tools that
// the agent is known to think with.
func (a *app) propose(ctx context.Context, c *client.Client, terms grant.Terms, life time.Duration, models []string) (*proposal, error) {
	v, err := a.active(ctx, c)
	if err != nil {
		return nil, err
	}
	person, err := whoAmI(c, v)
	if err != nil {
		return nil, err
	}
	asked := len(terms.Scope)
	for _, tool := range models {
		s, _ := scope.Parse(tool + ":model") // a preset's name is valid
		if why := v.MayGrant(s, policy.Granting{Person: person.Name, Presence: true, Life: life}); why != nil && len(models) == 1 {
			say("warning: %s needs %v, which cannot be granted: %s", terms.Agent, s, why.Detail)
			say("hint: %s", why.Hint)
		} else if why == nil && !slices.ContainsFunc(terms.Scope, s.SharesAction) {
			terms.Scope = append(terms.Scope, s)
		}
	}
	if life == 0 {
		life = defaultGrantLife
		for _, s := range terms.Scope {
			for _, class := range v.Matrix.ClassesIn(s) {
				life = min(life, class.MaxGrant)
			}
		}
	}
	for _, s := range terms.Scope {
		// Whether presence is proved is known only once the key has signed.
		if why := v.MayGrant(s, policy.Granting{Person: person.Name, Presence: true, Life: life}); why != nil {
			if draft, err := a.readDraft(""); err == nil && why.Code != problem.Forbidden && len(changes(v.Files, draft)) > 0 {
				why = why.Try("the draft has changes that are not active: behalf policy sign; if they do not help, %s", why.Hint)
			}
			return nil, why
		}
	}
	p := &proposal{app: a, client: c, policy: v, person: person, terms: terms, asked: asked, life: life}

	// A renewal says that a person has thought about the catalog, so --yes never gives one.
	status := c.Server.Policy
	left := time.Until(status.Stale)
	p.renew = left < life && v.IsOwner(person) && !a.yes
	switch {
	case p.renew:
	case left <= 0:
		return nil, problem.New(problem.StalePolicy, "the catalog is stale: it was last signed %s ago", text.Duration(time.Since(status.Signed))).
			Try("%s must run: behalf policy renew", v.OwnerNames())
	case left < life || status.DueSoon(time.Now()):
		say("warning: in %s every call will be denied, unless %s runs: behalf policy renew", text.Duration(left), v.OwnerNames())
	}
	return p, nil
}

// confirm shows the grant, and whatever more adds, and asks whether to sign it.
func (p *proposal) confirm(more func(table)) error {
	agent := p.terms.Agent
	if _, err := keys.ReadHistory(p.app.home.Agent(agent)); errors.Is(err, os.ErrNotExist) {
		agent += " (new; you will be its owner)"
	}
	say("a grant for %s to sign", p.person.Name)
	t := newTable(os.Stderr)
	t.row("  agent", agent)
	label := "  may"
	for i, s := range p.terms.Scope {
		var notes []string
		if i >= p.asked {
			notes = append(notes, "added, for its model")
		}
		if !p.policy.Tools.TokenBlind(s.Tool()) {
			notes = append(notes, "with the agent's own login: not token-blind")
		}
		t.row(label, strings.TrimSuffix(s.String()+" ("+strings.Join(notes, "; ")+")", " ()"))
		label = ""
	}
	t.row("  for", text.Duration(p.life)+", or until the command ends")
	if p.terms.Purpose != "" {
		t.row("  purpose", p.terms.Purpose)
	}
	more(t)
	t.end()
	if !p.renew {
		return p.app.confirm("Sign it?")
	}
	say("the catalog must be signed again before that time is up")
	showRenewal(p.policy)
	return p.app.confirm("Sign the grant, and renew the catalog?")
}

// sign signs and submits the grant for an identity, and returns its ID.
func (p *proposal) sign(ctx context.Context, identity *ockam.History) (string, error) {
	c := p.client
	if p.renew {
		if _, err := c.Change(ctx, policy.Renewal{Policy: p.policy.Hash}, nil); err != nil {
			return "", fmt.Errorf("renewing the catalog: %w", err)
		}
	}
	now := time.Now().UTC().Truncate(time.Millisecond)
	p.terms.Identifier, p.terms.Expires = identity.Identifier(), now.Add(p.life)
	so, err := c.Signer.SignBody(c.Identity.Identifier(), now, p.terms)
	if err != nil {
		return "", err
	}
	result, err := c.Submit(ctx, p.terms.Kind(), so, api.Enrolment{History: keys.FormatHistory(identity)})
	return result.Grant, err
}
