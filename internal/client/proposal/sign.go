package proposal

import (
	"context"
	"fmt"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// FindAgent asks the server for the agent of a standing grant, which may be on another machine.
// It returns nil, and sets NewAgent, unless an agent of that name is enrolled to stay.
func (p *Proposal) FindAgent(ctx context.Context) (*api.Agent, error) {
	found, err := p.Client.AgentsNamed(ctx, p.Terms.Agent)
	if err != nil && !problem.Is(err, problem.NotFound) {
		return nil, err
	}
	p.NewAgent = len(found) != 1 || found[0].Ephemeral
	if p.NewAgent {
		return nil, nil
	}
	return &found[0], nil
}

// SignStanding signs a confirmed proposal for any number of runs, and returns the grant's ID.
// agent is what FindAgent returned. A new agent gets its key in holder.
func (p *Proposal) SignStanding(ctx context.Context, agent *api.Agent, holder string) (string, error) {
	if agent != nil {
		identifier, err := ockam.ParseIdentifier(agent.Identifier)
		if err != nil {
			return "", err
		}
		return p.sign(ctx, identifier, nil)
	}
	identity, err := run.EnsureIdentity(p.connector.Home, p.connector.KeyServices, p.Terms.Agent, holder)
	if err != nil {
		return "", err
	}
	return p.sign(ctx, identity.Identifier(), identity.History())
}

// RunConfig returns the configuration of a run of the proposal's agent. A new agent gets its key in holder.
func (p *Proposal) RunConfig(holder string) (run.Config, error) {
	h := p.connector.Home
	identity, err := run.EnsureIdentity(h, p.connector.KeyServices, p.Terms.Agent, holder)
	return run.Config{
		Identity: identity,
		Server:   p.Client.Identity,
		Dial:     p.connector.ChannelDialer(p.Client),
		Witness:  h.Witness(),
		Machine:  measure.Machine{Collateral: h.Collateral()},
	}, err
}

// SignForRun signs a confirmed proposal for one run, which was made from config, and returns the grant's ID.
func (p *Proposal) SignForRun(ctx context.Context, config run.Config, r *run.Run) (string, error) {
	p.Terms.Run = r.ID()
	return p.sign(ctx, config.Identity.Identifier(), config.Identity.History())
}

// sign signs and submits the grant, and returns its ID. history may be nil for an agent that is enrolled.
func (p *Proposal) sign(ctx context.Context, identifier ockam.Identifier, history *ockam.History) (string, error) {
	if len(p.Presets) > 0 { // a new version is a fresh signing of the catalog too
		if err := p.signPresets(ctx); err != nil {
			return "", fmt.Errorf("adding the agent's model to the policy: %w", err)
		}
	} else if p.Renews {
		if _, err := p.Client.Change(ctx, api.Renewal{Policy: p.Policy.Hash}, nil); err != nil {
			return "", fmt.Errorf("renewing the catalog: %w", err)
		}
	}
	now := time.Now().UTC().Truncate(time.Millisecond)
	p.Terms.Identifier = identifier
	p.Terms.Expires = now.Add(p.Life)
	so, err := p.Client.SignAt(now, p.Terms)
	if err != nil {
		return "", err
	}
	var enrolment api.Enrolment
	if history != nil {
		enrolment.History = keys.FormatHistory(history)
	}
	result, err := p.Client.Submit(ctx, p.Terms.Kind(), so, enrolment)
	return result.Grant, err
}
