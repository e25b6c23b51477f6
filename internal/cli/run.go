package cli

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

type runOptions struct {
	grantOptions
	agent, grant     string
	write, read, env []string
	measure          []string
	requireServer    string
	noIsolate        bool
	expose           uint16
	box              api.Box
	declared         api.Labels

	// The command, with its program as it was typed and as it was found.
	args    []string
	program string
	// typed is all of the command line after behalf.
	typed []string
}

func (a *app) runCommand() *cobra.Command {
	var o runOptions
	cmd := a.command(spec{
		use: "run [--allow SCOPE]... [flags] -- CMD [ARG]...", short: "Run a command as an agent, under a grant that you sign",
		long: "run shows a grant, has you sign it, runs CMD behind a proxy that holds it to that grant, and ends the grant.\n" +
			"A scope is TOOL:ACTION, then optionally a space and a pattern, in which * stays within a path segment and ** crosses them.\n" +
			"Without --allow it uses the agent's standing grant. Inside a run it delegates, and asks nobody.\n" +
			"On Linux CMD is isolated: it reaches only its tools, does not see the usual places for credentials, and writes only the\n" +
			"working folder, its repository and caches of its own. With --private it sees little else of your home.\n" +
			"run makes a home and starts a server if there is none, and exits with CMD's code.",
		example: "behalf run --allow 'github:read /repos/acme/**' --for 30m -- claude\nbehalf run --agent nightly -- ./report",
		args:    -1, holder: newAgentsKey,
		run: func(ctx context.Context, args []string) error {
			o.args, o.typed = args, a.args
			return a.run(ctx, &o)
		},
	})
	f := cmd.Flags()
	f.SetInterspersed(false)
	o.register(f)
	f.StringVar(&o.agent, "agent", "", "the agent's `NAME` (default: the command's)")
	f.StringVar(&o.grant, "grant", "", "use the standing grant with this `ID`")
	f.Uint16Var(&o.expose, "expose", 0, "let other agents call the HTTP server that CMD starts on `PORT`")
	f.StringArrayVar(&o.write, "write", nil, "let the agent also write `PATH`")
	f.StringArrayVar(&o.read, "read", nil, "let the agent read `PATH`, which is hidden by default")
	f.BoolVar(&o.box.Private, "private", false, "of your home, show only the project, toolchains, harmless settings and the agent's own state")
	portsFlag(f, &o.box.Publish, "publish", "let this machine reach the agent's server on the loopback `PORT`; may be repeated")
	portsFlag(f, &o.box.Reach, "reach", "let the agent reach this machine's loopback `PORT`; may be repeated")
	f.StringArrayVar(&o.env, "env", nil, "pass the variable `NAME` although it looks like a secret, or set NAME=VALUE")
	f.StringArrayVar(&o.measure, "measure", nil, "hash `PATH`, a file or a folder, at each admission, as CMD's executable is")
	f.StringVar(&o.requireServer, "require-server", "", "use the server only if its evidence satisfies the attestation block in `FILE`")
	f.StringVar(&o.declared.Model, "model", "", "say in the log that the agent uses the model `NAME`")
	f.StringVar(&o.declared.Workflow, "workflow", "", "say in the log that the run is part of the workflow `NAME`")
	f.StringVar(&o.declared.Workload, "workload", "", "say in the log that it runs as the workload `NAME`")
	f.BoolVar(&o.noIsolate, "no-isolate", false, "do not isolate the agent")
	return cmd
}

func portsFlag(f *pflag.FlagSet, ports *[]uint16, name, usage string) {
	f.Func(name, usage, func(s string) error {
		port, err := strconv.ParseUint(s, 10, 16)
		if err != nil || port == 0 {
			return errors.New("give one port from 1 to 65535, which is the same inside and outside")
		}
		if !slices.Contains(*ports, uint16(port)) {
			*ports = append(*ports, uint16(port))
		}
		return nil
	})
}

func (a *app) run(ctx context.Context, o *runOptions) error {
	if len(o.args) == 0 {
		return usagef("name the command to run, after --")
	}
	terms, err := o.terms(cmp.Or(o.agent, text.ToName(preset.CommandName(o.args[0]), "agent")))
	if err != nil {
		return err
	}
	socket := os.Getenv(run.SocketVariable)
	switch err := cmp.Or(o.declared.Check(), o.box.Check()); {
	case err != nil:
		return usageError{err}
	case o.box.Private && o.noIsolate:
		return usagef("--private is a kind of isolation: leave out --no-isolate")
	case slices.ContainsFunc(o.box.Publish, func(port uint16) bool { return slices.Contains(o.box.Reach, port) }):
		return usagef("a port is either the agent's, with --publish, or this machine's, with --reach")
	case len(o.allow) > 0 && o.grant != "":
		return usagef("--allow signs a new grant and --grant names a standing one: use one of them")
	case socket != "" && (len(o.allow) == 0 || o.expose != 0):
		return usagef("inside a run, run delegates: it needs --allow, and takes no --expose")
	case socket != "" && (len(o.measure) > 0 || len(o.pin) > 0 || o.requireServer != "" || a.holder != ""):
		return usagef("a sub-agent's key and channel are its parent's sidecar's: leave out --holder, --measure, --pin and --require-server")
	case len(o.allow) == 0 && o.expose == 0 && o.shaped():
		return usagef("a standing grant has its own time, purpose, pins and limits: leave those flags out, or add --allow")
	}
	if o.program, err = exec.LookPath(o.args[0]); err != nil && strings.HasPrefix(o.args[0], "/") && slices.Contains(o.args, "--") {
		return usagef("%s is no command: put a scope and its pattern in quotes, as in --allow 'api:read /docs/**'", o.args[0])
	} else if err != nil {
		return notStarted(err)
	}
	if terms.Workload, err = o.pins(o.program); err != nil {
		return err
	}
	if socket != "" {
		return a.runDelegated(ctx, o, terms, run.SocketAt(socket))
	}
	if len(o.allow) == 0 && !o.shaped() {
		// An agent that only answers calls needs no scope but the one that --expose adds.
		err := a.runStanding(ctx, o, terms.Agent)
		if o.expose == 0 || o.grant != "" || !problem.Is(err, problem.NotFound) || slices.Contains(a.home.JoinedAgents(), terms.Agent) {
			return err
		}
	}
	return a.runSigned(ctx, o, terms)
}

// notStarted reports a command that could not start, and exits as a shell would.
func notStarted(err error) error {
	report(err)
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, os.ErrNotExist) {
		return exitCode(127)
	}
	return exitCode(126)
}

// runSigned runs the command under a grant that the person signs for it.
func (a *app) runSigned(ctx context.Context, o *runOptions, terms grant.Terms) error {
	if a.server == "" {
		if _, err := a.ensureHome(ctx, initOptions{}); err != nil {
			return err
		}
		if err := a.ensureServer(ctx); err != nil {
			return err
		}
	}
	p, err := a.newProposal(ctx, terms)
	if err != nil {
		return err
	}
	if o.expose != 0 {
		if err := p.addServing(); err != nil {
			return err
		}
	}
	p.offerModels(o.models())
	p.addModels(o.models(), o.life)
	if err := p.check(o.life); err != nil {
		return err
	}
	if p.policy.Matrix.PrivateHome && o.noIsolate {
		return failure("the matrix has private_home, so every run must be isolated", "leave out --no-isolate")
	}
	o.box.Private = o.box.Private || p.policy.Matrix.PrivateHome
	b, err := a.openBox(o, terms.Agent, p.client.Signer.Key.File)
	if err != nil {
		return err
	}
	defer b.Close()
	if err := p.confirm(", or until the command ends", func(t table) {
		for _, row := range b.Describe(p.policy.Tools.Hints(p.terms.Scope)) {
			t.row("  "+row.Label, row.Text)
		}
	}); err != nil {
		return err
	}

	var signals <-chan os.Signal
	release := func() {}
	defer func() { release() }()
	r, err := a.startSigned(ctx, p, b.newRun, func() {
		// From here on a signal must not end this process before it has ended the grant.
		signals, release = isolate.CatchSignals()
	})
	if err != nil {
		return err
	}
	say("grant %s is signed; agent %s is admitted (assurance: %s)", r.Admission().Grant.ID, terms.Agent, r.Admission().Assurance)
	return b.supervise(ctx, r, signals)
}

// startSigned signs a confirmed proposal for one run, calls signed, and starts the run.
func (a *app) startSigned(ctx context.Context, p *proposal, newRun func(run.Config) (*run.Run, error), signed func()) (*run.Run, error) {
	identity, err := run.EnsureIdentity(a.home, p.terms.Agent, a.holder)
	if err != nil {
		return nil, err
	}
	r, err := newRun(run.Config{Identity: identity, Server: p.client.Identity, Dial: a.channelDialer(p.client), Witness: a.home.Witness(),
		Machine: measure.Machine{Collateral: a.home.Collateral()}})
	if err != nil {
		return nil, err
	}
	p.terms.Run = r.ID()
	grantID, err := p.sign(ctx, identity.Identifier(), identity.History())
	if err != nil {
		return nil, err
	}
	signed()
	return r, r.Start(ctx, grantID)
}

// runStanding runs the command under a grant that the agent already has. It takes
// no person, and so no SSH key.
func (a *app) runStanding(ctx context.Context, o *runOptions, agent string) error {
	if joined := a.home.JoinedAgents(); o.agent == "" && len(joined) == 1 && !a.hasAgent(agent) {
		agent = joined[0]
	}
	config, err := a.standing(ctx, agent)
	if err != nil {
		return err
	}
	b, err := a.openBox(o, agent, "")
	if err != nil {
		return err
	}
	defer b.Close()
	r, err := b.newRun(config)
	if err == nil {
		err = r.StartStanding(ctx, o.grant)
	}
	if err != nil {
		return err
	}
	return b.announceAndSupervise(ctx, r)
}

// standing is enrolled for a run that is about to start, and so needs its server.
func (a *app) standing(ctx context.Context, agent string) (config run.Config, err error) {
	if _, err = a.config(); err == nil {
		config, err = a.enrolled(ctx, agent)
	}
	switch {
	case err != nil:
	case a.holder != "" && a.holder != keys.Holder(config.Identity.Key.URI):
		err = failure("the key of "+agent+" is in another holder", "move it with: behalf agent rotate "+agent+" --holder URI")
	case a.server == "" && !slices.Contains(a.home.JoinedAgents(), agent):
		err = a.ensureServer(ctx)
	}
	return config, err
}

// enrolled returns the way from an agent of this home to its server.
func (a *app) enrolled(ctx context.Context, agent string) (run.Config, error) {
	config, err := run.Enrolled(a.home, agent)
	switch {
	case err != nil:
	case a.server != "":
		c, _, err := a.dial(ctx)
		if err != nil {
			return config, err
		}
		config.Server, config.Dial, config.Remember = c.Identity, a.channelDialer(c), nil
	case config.Server == nil:
		err = failure("agent "+agent+" has joined no server", "use behalf agent join, or name its server with --server")
	}
	return config, err
}

func (a *app) hasAgent(name string) bool {
	_, err := keys.ReadHistory(a.home.Agent(name))
	return err == nil
}

// runDelegated runs the command as a sub-agent of the run that we are inside.
func (a *app) runDelegated(ctx context.Context, o *runOptions, terms grant.Terms, parent run.Socket) error {
	b, err := a.openBox(o, terms.Agent, "")
	if err != nil {
		return err
	}
	defer b.Close()
	d := delegation(terms, o.life)
	d.Optional, d.Isolated, d.Box, d.Declared = o.models(), b.NotIsolated == "", b.Box, o.declared
	d.Workload, _ = o.workload().Measure() // a program that can be run may not be readable
	h, err := parent.Delegate(ctx, d)
	if err != nil {
		return err
	}
	return b.announceAndSupervise(ctx, h)
}
