package agent

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/grant"
)

// A Delegation is a part of an agent's authority, for a sub-agent. It can only be
// narrower, and ends when the delegating run does.
type Delegation struct {
	Name    string   // of the sub-agent
	Allow   []string // scopes, as in "github:read /repos/acme/**"
	Purpose string

	// The limits below add to those of the grants above. Zero adds none.
	For  time.Duration
	Uses int64  // allowed requests, by the sub-agent and all below it
	Rate string // as in "60/min"
	// Final keeps the sub-agent from delegating in turn.
	Final bool
}

// Delegate starts a sub-agent with an identity and a run of its own. Close it when
// its work is done.
func (a *Agent) Delegate(ctx context.Context, d Delegation) (*Agent, error) {
	return d.from(ctx, a.handle)
}

// Delegate is [Agent.Delegate] for a program that is inside "behalf run". The
// sub-agent's keys stay in that run's sidecar.
func Delegate(ctx context.Context, d Delegation) (*Agent, error) {
	socket := os.Getenv(run.SocketVariable)
	if socket == "" {
		return nil, errors.New("agent: this program is not inside behalf run: use Open and then Agent.Delegate")
	}
	return d.from(ctx, run.SocketAt(socket))
}

func (d Delegation) from(ctx context.Context, parent run.Delegator) (*Agent, error) {
	asked := &run.Delegation{Agent: d.Name, Purpose: d.Purpose, Seconds: d.For.Seconds(), Limits: grant.Limits{Uses: d.Uses}}
	for _, s := range d.Allow {
		parsed, err := scope.Parse(s)
		if err != nil {
			return nil, fmt.Errorf("agent: %w", err)
		}
		asked.Scope = append(asked.Scope, parsed)
	}
	if d.Rate != "" {
		if err := asked.Rate.UnmarshalText([]byte(d.Rate)); err != nil {
			return nil, fmt.Errorf("agent: %w", err)
		}
	}
	if d.Final {
		asked.MaxDepth = new(int)
	}
	h, err := parent.Delegate(ctx, asked)
	if err != nil {
		return nil, export(err)
	}
	return newAgent(h), nil
}
