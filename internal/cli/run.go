package cli

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/grant"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/keys"
	"github.com/behalf-iam/behalf/internal/preset"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/run"
	"github.com/behalf-iam/behalf/internal/scope"
	"github.com/behalf-iam/behalf/internal/sidecar"
	"github.com/behalf-iam/behalf/internal/text"
)

type runOptions struct {
	agent, purpose   string
	allow            []string
	life             time.Duration
	write, read, env []string
	noIsolate        bool
}

func (a *app) runCommand() *cobra.Command {
	var o runOptions
	var cmd *cobra.Command
	cmd = a.command(spec{
		use: "run --allow SCOPE [flags] -- CMD [ARG]...", short: "Run a command as an agent, under a grant that you sign",
		long: "run shows a grant, has you sign it, runs CMD behind a proxy that holds it to that grant, and ends the grant.\n" +
			"A scope is TOOL:ACTION, then optionally a space and a pattern, in which * stays within a path segment and ** crosses them.\n" +
			"On Linux CMD is isolated: it reaches only the proxy, sees none of your credentials, and writes only the working folder.\n" +
			"run makes a home and starts a server if there is none, and exits with CMD's code.",
		example: "behalf run --allow 'github:read /repos/acme/**' --for 30m -- claude",
		args:    -1,
		run: func(ctx context.Context, args []string) error {
			if cmd.Flags().Changed("for") && o.life < time.Second {
				return usagef("--for must be at least 1s")
			}
			return a.run(ctx, o, args)
		},
	})
	f := cmd.Flags()
	f.SetInterspersed(false)
	f.StringVar(&o.agent, "agent", "", "the agent's `NAME` (default: the command's)")
	f.StringArrayVar(&o.allow, "allow", nil, "allow `SCOPE`; may be repeated")
	f.DurationVar(&o.life, "for", 0, "the longest that the grant lasts (default 1h, or what the matrix allows if less)")
	f.StringVar(&o.purpose, "purpose", "", "what the grant is for, as `TEXT` for the log and the rules")
	f.StringArrayVar(&o.write, "write", nil, "let the agent also write `PATH`")
	f.StringArrayVar(&o.read, "read", nil, "let the agent read `PATH`, which is hidden by default")
	f.StringArrayVar(&o.env, "env", nil, "pass the variable `NAME` although it looks like a secret, or set NAME=VALUE")
	f.BoolVar(&o.noIsolate, "no-isolate", false, "do not isolate the agent")
	return cmd
}

func (o *runOptions) terms(command string) (grant.Terms, error) {
	terms := grant.Terms{Agent: cmp.Or(o.agent, text.ToName(commandName(command), "agent")), Purpose: o.purpose}
	for _, s := range o.allow {
		parsed, err := scope.Parse(s)
		if err != nil {
			return terms, usageError{err}
		}
		if pattern := parsed.Resource().String(); regexp.MustCompile(`\?\w+=| \w+:\w`).MatchString(pattern) {
			say("warning: %q is one pattern, matched against the path alone: leave out any query, and give each scope its own --allow", pattern)
		}
		terms.Scope = append(terms.Scope, parsed)
	}
	if len(terms.Scope) == 0 {
		return terms, usagef("say what the agent may do, as in --allow 'api:read /docs/**'")
	}
	if err := terms.Check(); err != nil {
		return terms, usageError{err}
	}
	return terms, nil
}

func (a *app) run(ctx context.Context, o runOptions, args []string) error {
	if len(args) == 0 {
		return usagef("name the command to run, after --")
	}
	terms, err := o.terms(args[0])
	if err != nil {
		return err
	}
	program, err := exec.LookPath(args[0])
	if err != nil && strings.HasPrefix(args[0], "/") && slices.Contains(args, "--") {
		return usagef("%s is no command: put a scope and its pattern in quotes, as in --allow 'api:read /docs/**'", args[0])
	} else if err != nil {
		return notStarted(err)
	}
	if a.server == "" {
		if _, err := a.ensureHome(ctx, initOptions{}); err != nil {
			return err
		}
		if err := a.ensureServer(ctx); err != nil {
			return err
		}
	}
	c, err := a.connectQuietly(ctx)
	if err != nil {
		return err
	}
	p, err := a.propose(ctx, c, terms, o.life, preset.Agents()[commandName(program)].Models)
	if err != nil {
		return err
	}
	b, err := a.openBox(o, append([]string{program}, args[1:]...), c.Signer.Key.File)
	if err != nil {
		return err
	}
	defer b.Close()
	env := newEnvironment(o, p.policy.Policy, p.terms.Scope)
	b.warn()
	if err := p.confirm(func(t table) { b.describe(t, env) }); err != nil {
		return err
	}
	return a.runGranted(ctx, c, p, b, func(proxy *sidecar.Sidecar, runID string) error { return b.start(args, env, proxy, runID) })
}

// notStarted reports a command that could not start, and exits as a shell would.
func notStarted(err error) error {
	report(err)
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, os.ErrNotExist) {
		return exitCode(127)
	}
	return exitCode(126)
}

func (a *app) runGranted(ctx context.Context, c *client.Client, p *proposal, b *box, start func(*sidecar.Sidecar, string) error) error {
	dir := a.home.Agent(p.terms.Agent)
	identity, err := keys.EnsureIdentity(dir, keys.Files(dir), time.Now())
	if err != nil {
		return err
	}
	r, err := run.New(run.Config{Identity: identity, Server: c.Identity, Dial: a.channelDialer(c), Isolated: b.why == "", Notice: notice})
	if err != nil {
		return err
	}
	proxy, err := sidecar.New(r)
	if err != nil {
		return err
	}
	p.terms.Run = r.ID()
	grantID, err := p.sign(ctx, identity.History())
	if err != nil {
		return err
	}
	// From here on a signal must not end this process before it has ended the grant.
	signals, release := isolate.CatchSignals()
	defer release()
	if err := r.Start(ctx, grantID); err != nil {
		return err
	}
	say("grant %s is signed; agent %s is admitted (assurance: %s)", grantID, p.terms.Agent, r.Admission().Assurance)
	serving, stop := context.WithCancel(ctx)
	defer func() {
		stop()
		if err := r.End(ctx); err != nil {
			say("warning: could not end grant %s (%v); no other run can use it, and the server will end it", grantID, err)
		}
		summarize(r.Tally())
	}()
	go proxy.Serve(serving, b.Listener())
	if err := start(proxy, r.ID()); err != nil {
		return notStarted(err)
	}
	return exitCode(isolate.Wait(b, signals))
}

func notice(why *problem.Problem) {
	if why == nil {
		say("the run is admitted again")
		return
	}
	say("the agent's calls are being denied: %s", why.Detail)
	say("hint: %s", why.Hint)
}
