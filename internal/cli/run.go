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
	"github.com/behalf-iam/behalf/internal/client/proposal"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/client/workload"
	"github.com/behalf-iam/behalf/internal/identity/grant"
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
		use:   "run [--allow SCOPE]... [flags] -- CMD [ARG]...",
		short: "Run a command as an agent, under a grant that you sign",
		long: "run shows a grant, has you sign it, runs CMD behind a proxy that holds it to that grant, and ends the grant.\n" +
			"A scope is TOOL:ACTION, then optionally a space and a pattern, in which * stays within a path segment and ** crosses them.\n" +
			"Without --allow it uses the agent's standing grant. Inside a run it delegates, and asks nobody.\n" +
			"On Linux CMD is isolated: it reaches only its tools, does not see the usual places for credentials, and writes only the\n" +
			"working folder, its repository and caches of its own. With --private it sees little else of your home.\n" +
			"run makes a home and starts a server if there is none, and exits with CMD's code.",
		example: "behalf run --allow 'github:read /repos/acme/**' --for 30m -- claude\nbehalf run --agent nightly -- ./report",
		args:    -1, holder: newAgentsKey,
		run: func(ctx context.Context, args []string) error {
			o.args = args
			o.typed = a.args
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
	f.BoolVar(&o.box.Private, "private", false,
		"of your home, show only the project, toolchains, harmless settings and the agent's own state")
	portsFlag(f, &o.box.Publish, "publish",
		"let this machine reach the agent's server on the loopback `PORT`; may be repeated")
	portsFlag(f, &o.box.Reach, "reach", "let the agent reach this machine's loopback `PORT`; may be repeated")
	f.StringArrayVar(&o.env, "env", nil, "pass the variable `NAME` although it looks like a secret, or set NAME=VALUE")
	f.StringArrayVar(&o.measure, "measure", nil,
		"hash `PATH`, a file or a folder, at each admission, as CMD's executable is")
	f.StringVar(&o.requireServer, "require-server", "",
		"use the server only if its evidence satisfies the attestation block in `FILE`")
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

// run starts the command in one of three ways: as a sub-agent, under a standing grant, or under a new grant.
func (a *app) run(ctx context.Context, o *runOptions) error {
	if len(o.args) == 0 {
		return usagef("name the command to run, after --")
	}
	agent := cmp.Or(o.agent, text.ToName(preset.CommandName(o.args[0]), "agent"))
	terms, err := o.terms(agent)
	if err != nil {
		return err
	}
	socket := os.Getenv(run.SocketVariable)
	if err := o.check(socket != "", a.holder); err != nil {
		return err
	}
	if o.program, err = findProgram(o.args); err != nil {
		return err
	}
	if terms.Workload, err = workload.Pins(o.pin, o.program); err != nil {
		return err
	}
	if socket != "" {
		return a.runDelegated(ctx, o, terms, run.SocketAt(socket))
	}
	if len(o.allow) == 0 && !o.shaped() {
		err := a.runStanding(ctx, o, agent)
		// An agent that only answers calls needs no scope but the scope that --expose adds.
		onlyServes := o.expose != 0 && o.grant == "" && !a.connect.HasJoined(agent)
		if !onlyServes || !problem.Is(err, problem.NotFound) {
			return err
		}
	}
	return a.runSigned(ctx, o, terms)
}

// check refuses flags that do not go together.
func (o *runOptions) check(insideRun bool, holder string) error {
	if err := cmp.Or(o.declared.Check(), o.box.Check()); err != nil {
		return usageError{err}
	}
	switch {
	case o.box.Private && o.noIsolate:
		return usagef("--private is a kind of isolation: leave out --no-isolate")
	case slices.ContainsFunc(o.box.Publish, func(port uint16) bool { return slices.Contains(o.box.Reach, port) }):
		return usagef("a port is either the agent's, with --publish, or this machine's, with --reach")
	case len(o.allow) > 0 && o.grant != "":
		return usagef("--allow signs a new grant and --grant names a standing one: use one of them")
	case insideRun && (len(o.allow) == 0 || o.expose != 0):
		return usagef("inside a run, run delegates: it needs --allow, and takes no --expose")
	case insideRun && (len(o.measure) > 0 || len(o.pin) > 0 || o.requireServer != "" || holder != ""):
		return usagef("a sub-agent's key and channel are its parent's sidecar's: leave out --holder, --measure, --pin and --require-server")
	case len(o.allow) == 0 && o.expose == 0 && o.shaped():
		return usagef("a standing grant has its own time, purpose, pins and limits: leave those flags out, or add --allow")
	}
	return nil
}

func findProgram(args []string) (string, error) {
	program, err := exec.LookPath(args[0])
	switch {
	case err == nil:
		return program, nil
	case strings.HasPrefix(args[0], "/") && slices.Contains(args, "--"):
		return "", usagef("%s is no command: put a scope and its pattern in quotes, as in --allow 'api:read /docs/**'",
			args[0])
	}
	return "", notStarted(err)
}

func (o *runOptions) workload() measure.Workload {
	return workload.Of(o.program, slices.Concat(o.measure, o.pin))
}

// notStarted reports a command that could not start, and exits as a shell would.
func notStarted(err error) error {
	report(err)
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, os.ErrNotExist) {
		return exitCode(127)
	}
	return exitCode(126)
}

// runSigned runs the command under a grant that the person signs for this run.
func (a *app) runSigned(ctx context.Context, o *runOptions, terms grant.Terms) error {
	p, err := a.proposeRun(ctx, o, terms)
	if err != nil {
		return err
	}
	b, err := a.openBox(o, terms.Agent, p.Client.Signer.Key.File)
	if err != nil {
		return err
	}
	defer b.Close()
	rows := b.Describe(p.Policy.Tools.Hints(p.Terms.Scope))
	if err := a.confirmGrant(p, ", or until the command ends", rows...); err != nil {
		return err
	}
	config, err := p.RunConfig(a.holder)
	if err != nil {
		return err
	}
	r, err := b.newRun(config)
	if err != nil {
		return err
	}
	grantID, err := p.SignForRun(ctx, config, r)
	if err != nil {
		return err
	}
	// From here on a signal must not end this process before this process has ended the grant.
	signals, release := isolate.CatchSignals()
	defer release()
	if err := r.Start(ctx, grantID); err != nil {
		return err
	}
	admission := r.Admission()
	say("grant %s is signed; agent %s is admitted (assurance: %s)",
		admission.Grant.ID, terms.Agent, admission.Assurance)
	return b.supervise(ctx, r, signals)
}

// proposeRun returns the checked grant for a run. It makes a home and starts a server if need be,
// and makes the run private if the matrix demands that.
func (a *app) proposeRun(ctx context.Context, o *runOptions, terms grant.Terms) (*proposal.Proposal, error) {
	if a.server == "" {
		if _, err := a.ensureHome(ctx, initOptions{}); err != nil {
			return nil, err
		}
	}
	if err := a.connect.EnsureServer(ctx); err != nil {
		return nil, err
	}
	p, err := proposal.New(ctx, a.connect, terms)
	if err != nil {
		return nil, err
	}
	if o.expose != 0 {
		if err := p.AddServing(); err != nil {
			return nil, err
		}
	}
	p.AddModels(o.args, o.life)
	if err := p.Check(o.life, !a.yes); err != nil {
		return nil, err
	}
	if p.Policy.Matrix.PrivateHome {
		if o.noIsolate {
			return nil, problem.Local("the matrix has private_home, so every run must be isolated",
				"leave out --no-isolate")
		}
		o.box.Private = true
	}
	return p, nil
}

// runStanding runs the command under a grant that the agent already has. It takes
// no person, and so no SSH key.
func (a *app) runStanding(ctx context.Context, o *runOptions, agent string) error {
	if o.agent == "" {
		agent = a.connect.DefaultAgent(agent)
	}
	config, err := a.connect.ForRun(ctx, agent, a.holder)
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

// runDelegated runs the command as a sub-agent of the run that this process is inside.
func (a *app) runDelegated(ctx context.Context, o *runOptions, terms grant.Terms, parent run.Socket) error {
	b, err := a.openBox(o, terms.Agent, "")
	if err != nil {
		return err
	}
	defer b.Close()
	d := delegation(terms, o.life)
	d.Optional = proposal.Models(o.args)
	d.Isolated = b.NotIsolated == ""
	d.Box = b.Box
	d.Declared = o.declared
	d.Workload, _ = o.workload().Measure() // a program that can be run may not be readable
	h, err := parent.Delegate(ctx, d)
	if err != nil {
		return err
	}
	return b.announceAndSupervise(ctx, h)
}
