package cli

import (
	"context"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/launch"
	"github.com/behalf-iam/behalf/internal/client/proposal"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/client/workload"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/measure"
)

// grantOptions are the flags that make up a grant.
type grantOptions struct {
	allow, pin    []string
	life          time.Duration
	purpose, rate string
	uses          int64
	maxDepth      int

	flags *pflag.FlagSet
}

func (o *grantOptions) register(f *pflag.FlagSet) {
	o.flags = f
	f.StringArrayVar(&o.allow, "allow", nil, "allow `SCOPE`; may be repeated")
	durationFlag(f, &o.life, "for",
		"the longest `TIME` that the grant lasts (default 1h, or the matrix's limit if less; inside a run, as long as that)")
	f.StringVar(&o.purpose, "purpose", "", "what the grant is for, as `TEXT` for approvers, the log and the rules")
	f.Int64Var(&o.uses, "uses", 0, "allow at most `N` calls, to the agent and its sub-agents together")
	f.StringVar(&o.rate, "rate", "", "allow them calls at this `RATE` at most, as in 60/min")
	f.StringArrayVar(&o.pin, "pin", nil,
		"revoke the agent if `PATH`, or its executable for the word command, changes; PATH=SHA256 gives the hash")
	f.IntVar(&o.maxDepth, "max-depth", 0,
		"allow at most `N` hand-overs to sub-agents (default: what the matrix allows)")
}

func durationFlag(f *pflag.FlagSet, d *time.Duration, name, usage string) {
	f.Func(name, usage, func(s string) (err error) {
		*d, err = text.ParseDuration(s)
		return err
	})
}

// shaped reports whether any flag but --allow was given.
func (o *grantOptions) shaped() bool {
	return slices.ContainsFunc([]string{"for", "purpose", "uses", "rate", "max-depth", "pin"}, o.flags.Changed)
}

// terms returns as much of a grant as the flags say.
func (o *grantOptions) terms(agent string) (grant.Terms, error) {
	terms := grant.Terms{Agent: agent, Purpose: o.purpose, Limits: grant.Limits{Uses: o.uses}}
	switch {
	case o.flags.Changed("for") && o.life < time.Second:
		return terms, usagef("--for must be at least 1s")
	case o.flags.Changed("uses") && o.uses < 1:
		return terms, usagef("--uses must be at least 1")
	case o.flags.Changed("max-depth"):
		terms.MaxDepth = &o.maxDepth
	}
	if err := terms.Rate.UnmarshalText([]byte(o.rate)); o.flags.Changed("rate") && err != nil {
		return terms, usageError{err}
	}
	for _, s := range o.allow {
		parsed, err := scope.Parse(s)
		if err != nil {
			return terms, usageError{err}
		}
		if pattern := parsed.Resource().String(); regexp.MustCompile(`\?\w+=| \w+:\w`).MatchString(pattern) {
			say("warning: %q is one pattern, matched against the path alone: leave out any query, and give each scope its own --allow",
				pattern)
		}
		terms.Scope = append(terms.Scope, parsed)
	}
	// Whether there must be a scope is for the caller to say.
	checked := terms
	if len(checked.Scope) == 0 {
		some, _ := scope.Parse("tool:action") // it is valid
		checked.Scope = scope.Set{some}
	}
	if err := checked.Check(); err != nil {
		return terms, usageError{err}
	}
	return terms, nil
}

func delegation(terms grant.Terms, life time.Duration) *run.Delegation {
	return &run.Delegation{Agent: terms.Agent, Scope: terms.Scope, Purpose: terms.Purpose, Seconds: life.Seconds(),
		Limits: terms.Limits}
}

func (a *app) grantCommand() *cobra.Command {
	var o grantOptions
	cmd := a.command(spec{
		use: "grant AGENT --allow SCOPE... --for D", short: "Sign a standing grant, for an unattended agent",
		long: "grant lets AGENT start any number of runs, with behalf run and no --allow, until the grant ends. It prints the grant's ID.\n" +
			"An agent that is new is enrolled on this machine; for another, see behalf agent invite.\n" +
			"Inside a run, grant delegates to an enrolled agent, wherever that is, for as long as the run lasts.",
		example: "behalf grant nightly --allow 'github:read /repos/acme/**' --for 24h --rate 60/min", args: 1,
		holder: newAgentsKey,
		run: func(ctx context.Context, args []string) error {
			terms, err := o.terms(args[0])
			if err != nil {
				return err
			}
			if len(terms.Scope) == 0 {
				return usagef("say what the agent may do, as in --allow 'api:read /docs/**'")
			}
			if terms.Workload, err = workload.Pins(o.pin, ""); err != nil {
				return err
			}
			var id string
			switch socket := os.Getenv(run.SocketVariable); {
			case socket == "":
				id, err = a.grant(ctx, terms, o.life)
			case len(o.pin) > 0:
				return usagef("only a person pins a workload: leave out --pin")
			default:
				id, err = run.SocketAt(socket).Grant(ctx, delegation(terms, o.life))
			}
			if err == nil {
				say("on the agent's machine: behalf run --agent %s --grant %s%s -- COMMAND",
					terms.Agent, id, measureFlags(terms.Workload))
				terminal.PrintLine("%s", id)
			}
			return err
		},
	})
	o.register(cmd.Flags())
	return cmd
}

func (a *app) grant(ctx context.Context, terms grant.Terms, life time.Duration) (string, error) {
	p, err := proposal.New(ctx, a.connect, terms)
	if err != nil {
		return "", err
	}
	if err := p.Check(life, !a.yes); err != nil {
		return "", err
	}
	agent, err := p.FindAgent(ctx)
	if err != nil {
		return "", err
	}
	var more []launch.Row
	if agent != nil {
		identity := fmt.Sprintf("%s, owned by %s (assurance: %s)",
			text.Short(agent.Identifier), agent.Owner, agent.Assurance)
		more = append(more, launch.Row{Label: "identity", Text: identity})
	}
	if err := a.confirmGrant(p, ", for any number of runs", more...); err != nil {
		return "", err
	}
	return p.SignStanding(ctx, agent, a.holder)
}

// measureFlags returns the flags with which a run can satisfy pins.
func measureFlags(pins map[string]string) (flags string) {
	for _, name := range slices.Sorted(maps.Keys(pins)) {
		if name != measure.Command {
			flags += " --measure " + text.Quote(name)
		}
	}
	return flags
}
