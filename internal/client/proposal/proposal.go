// Package proposal builds a grant that a person is about to sign, and checks that grant as the server will.
//
// A caller goes through the steps in this order: [New], any of the Add methods, [Proposal.Check], showing the
// proposal to the person, and then one of the methods in sign.go.
package proposal

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/preset"
)

const defaultLife = time.Hour

// A Proposal is a grant that a person is about to sign.
type Proposal struct {
	Client *client.Client
	Person *signoff.Person
	// Active is the version of the policy that is in force. Policy is the version that the grant
	// will be under, which is another version only if there are Presets.
	Active, Policy *policy.Version

	Terms grant.Terms
	Life  time.Duration
	// Added says why, for each scope that the person did not write.
	Added map[string]string
	// NewAgent says that the grant enrols its agent.
	NewAgent bool
	// Renews says that the catalog is signed again with the grant.
	Renews bool
	// Presets are added to the policy with the grant.
	Presets []*preset.Tool

	connector *connect.Connector
}

// New starts a proposal from the terms that the person wrote.
func New(ctx context.Context, c *connect.Connector, terms grant.Terms) (p *Proposal, err error) {
	p = &Proposal{connector: c, Terms: terms, Added: map[string]string{}, NewAgent: !c.HasAgent(terms.Agent)}
	if p.Client, err = c.Quietly(ctx); err != nil {
		return nil, err
	}
	if p.Active, err = c.Active(ctx, p.Client); err != nil {
		return nil, err
	}
	p.Policy = p.Active
	p.Person, err = connect.WhoAmI(p.Client, p.Policy.Policy)
	return p, err
}

// refusal says why the person may not grant a scope for so long, or is nil.
func (p *Proposal) refusal(s scope.Scope, life time.Duration) *problem.Problem {
	// Whether presence is proved is known only once the key has signed.
	granting := policy.Granting{Person: p.Person.Name, Groups: p.Person.Groups, Presence: true, Life: life}
	return p.Policy.MayGrant(s, granting)
}

// add adds a scope, unless the person has written a scope with its action.
func (p *Proposal) add(s scope.Scope, why string) {
	if !slices.ContainsFunc(p.Terms.Scope, s.SharesAction) {
		p.Terms.Scope = append(p.Terms.Scope, s)
		p.Added[s.String()] = why
	}
}

// AddServing lets the agent answer for the tools that the policy says it is.
func (p *Proposal) AddServing() error {
	tools := p.Policy.Tools.ServedBy(p.Terms.Agent)
	if len(tools) == 0 {
		return problem.Local("no tool of the policy is the agent "+p.Terms.Agent+", so nobody could call it",
			"an owner can add one: behalf tool add --agent "+p.Terms.Agent)
	}
	for _, tool := range tools {
		s, _ := scope.Parse(tool.Name + ":" + policy.ServeAction) // a tool's name is valid
		p.add(s, "added, to answer at https://"+tool.Host)
	}
	return nil
}

// AddListing adds the first action of a tool that the person may grant. Any action lets an agent list the tool.
func (p *Proposal) AddListing(tool string) error {
	for _, action := range p.Policy.ActionsOf(tool) {
		s, _ := scope.Parse(action) // the action comes from a class
		if p.refusal(s, time.Second) == nil {
			p.Terms.Scope = append(p.Terms.Scope, s)
			return nil
		}
	}
	return problem.Local("you are accountable for no action of "+tool, "add it to a class in "+policy.MatrixFile)
}

// Check checks the grant as the server will, so that nobody is asked to sign what would be refused.
// A life of zero picks the default. asked says that the person will be asked before anything is signed.
func (p *Proposal) Check(life time.Duration, asked bool) error {
	p.Life = cmp.Or(life, p.defaultLife())
	for _, s := range p.Terms.Scope {
		why := p.refusal(s, p.Life)
		if why == nil {
			continue
		}
		if why.Code != problem.Forbidden && p.connector.DraftDiffers(p.Active) {
			return why.Try("the draft has changes that are not active: behalf policy sign; if they do not help, %s",
				why.Hint)
		}
		return why
	}
	return p.checkCatalog(asked)
}

func (p *Proposal) defaultLife() time.Duration {
	life := defaultLife
	for _, s := range p.Terms.Scope {
		for _, class := range p.Policy.Matrix.ClassesIn(s) {
			life = min(life, class.MaxGrant)
		}
	}
	return life
}

// checkCatalog sees whether the catalog stays fresh for the life of the grant, and else offers an owner a renewal.
func (p *Proposal) checkCatalog(asked bool) error {
	catalog := p.Client.Server.Policy
	left := time.Until(catalog.Stale)
	// A renewal says that a person has thought about the catalog, so a person who is not asked gives none.
	p.Renews = left < p.Life && p.Policy.IsOwner(p.Person) && asked
	switch {
	case p.Renews:
	case left <= 0:
		age := text.Duration(time.Since(catalog.Signed))
		return problem.New(problem.StalePolicy, "the catalog is stale: it was last signed %s ago", age).
			Try("%s must run: behalf policy renew", p.Policy.OwnerNames())
	case left < p.Life || catalog.DueSoon(time.Now()):
		p.connector.Say("warning: in %s every call will be denied, unless %s runs: behalf policy renew",
			text.Duration(left), p.Policy.OwnerNames())
	}
	return nil
}
