package cli

import (
	"context"
	"errors"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/grant"
	"github.com/behalf-iam/behalf/internal/keys"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/run"
	"github.com/behalf-iam/behalf/internal/scope"
	"github.com/behalf-iam/behalf/internal/sidecar"
	"github.com/behalf-iam/behalf/internal/text"
)

type runOptions struct {
	agent, purpose string
	allow          []string
	life           time.Duration
}

func (a *app) runCommand() *cobra.Command {
	var o runOptions
	var cmd *cobra.Command
	cmd = a.command(spec{
		use: "run --allow SCOPE [flags] -- CMD [ARG]...", short: "Run a command as an agent, under a grant that you sign",
		long: "run shows a grant, has you sign it, runs CMD behind a proxy that holds it to that grant, and ends the grant.\n" +
			"A scope is TOOL:ACTION, then optionally a space and a pattern, in which * stays within a path segment and ** crosses them.\n" +
			"run makes a home and starts a server if there is none, and exits with CMD's code.",
		example: "behalf run --allow 'api:read /docs/**' --for 30m -- curl https://api.example.com/docs/intro",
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
	return cmd
}

func (o *runOptions) terms(command string) (grant.Terms, error) {
	terms := grant.Terms{Agent: o.agent, Purpose: o.purpose}
	if o.agent == "" {
		terms.Agent = text.ToName(strings.TrimSuffix(filepath.Base(command), ".exe"), "agent")
	}
	for _, s := range o.allow {
		parsed, err := scope.Parse(s)
		if err != nil {
			return terms, usageError{err}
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

func (a *app) run(ctx context.Context, o runOptions, command []string) error {
	if len(command) == 0 {
		return usagef("name the command to run, after --")
	}
	terms, err := o.terms(command[0])
	if err != nil {
		return err
	}
	if _, err := exec.LookPath(command[0]); err != nil {
		report(err)
		if errors.Is(err, os.ErrPermission) {
			return exitCode(126) // as a shell would
		}
		return exitCode(127)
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
	proposal, err := a.propose(ctx, c, terms, o.life)
	if err != nil {
		return err
	}
	if err := proposal.confirm(); err != nil {
		return err
	}

	dir := a.home.Agent(terms.Agent)
	identity, err := keys.EnsureIdentity(dir, keys.Files(dir), time.Now())
	if err != nil {
		return err
	}
	r, err := run.New(run.Config{Identity: identity, Server: c.Identity, Dial: a.channelDialer(c), Notice: notice})
	if err != nil {
		return err
	}
	proposal.terms.Run = r.ID()
	grantID, err := proposal.sign(ctx, identity.History())
	if err != nil {
		return err
	}
	// From here on a signal must not end this process before it has ended the grant.
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, passedSignals()...)
	defer signal.Stop(signals)
	if err := r.Start(ctx, grantID); err != nil {
		return err
	}
	say("grant %s is signed; agent %s is admitted (assurance: %s)", grantID, terms.Agent, r.Admission().Assurance)
	defer func() {
		if err := r.End(ctx); err != nil {
			say("warning: could not end grant %s (%v); no other run can use it, and the server will end it", grantID, err)
		}
	}()
	return runBehindSidecar(ctx, r, command, signals)
}

func notice(why *problem.Problem) {
	if why == nil {
		say("the run is admitted again")
		return
	}
	say("the agent's calls are being denied: %s", why.Detail)
	say("hint: %s", why.Hint)
}

func runBehindSidecar(ctx context.Context, r *run.Run, command []string, signals <-chan os.Signal) error {
	proxy, err := sidecar.New(r)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "behalf-run-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	l, err := net.Listen("tcp", anyPort)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go proxy.Serve(ctx, l)

	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	if cmd.Env, err = proxy.Environment(os.Environ(), l.Addr().String(), dir); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	return await(cmd, signals)
}

// await passes signals on to cmd until it ends, and returns its exit code.
func await(cmd *exec.Cmd, signals <-chan os.Signal) error {
	exited := make(chan error, 1)
	go func() { exited <- cmd.Wait() }()
	for {
		select {
		case sig := <-signals:
			if !fromKeyboard(sig) {
				_ = cmd.Process.Signal(sig) // it may just have ended
			}
		case err := <-exited:
			exit, ok := errors.AsType[*exec.ExitError](err)
			if !ok {
				return err
			}
			if status, ok := exit.Sys().(syscall.WaitStatus); ok && status.Signaled() {
				return exitCode(128 + int(status.Signal()))
			}
			return exitCode(exit.ExitCode())
		}
	}
}
