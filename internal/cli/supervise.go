package cli

import (
	"context"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/net/netutil"

	"github.com/behalf-iam/behalf/internal/channel"
	"github.com/behalf-iam/behalf/internal/codec"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/run"
	"github.com/behalf-iam/behalf/internal/sidecar"
	"github.com/behalf-iam/behalf/internal/text"
)

// maxSubAgents is the most that one command may have at once, directly.
const maxSubAgents = 1024

// newRun returns a run, not yet started, for the command in b.
func (b *box) newRun(c run.Config) (*run.Run, error) {
	c.Isolated, c.Declared = b.why == "", b.options.declared
	c.Notice = func(why *problem.Problem) {
		if why == nil {
			say("the run is admitted again")
			return
		}
		say("the agent's calls are being denied: %s", why.Detail)
		say("hint: %s", why.Hint)
	}
	c.Warn = func(warning string) { say("warning: %s", warning) }
	if err := b.options.attestation(&c); err != nil {
		return nil, err
	}
	c.Held = func(agent, id string) {
		say("a call of %s waits for approval: in another terminal, behalf approve %s", agent, id)
	}
	if b.options.expose != 0 {
		c.Inbound = func(stream net.Conn) {
			defer stream.Close()
			if server, err := b.Dial(); err == nil {
				channel.Pipe(server, stream)
			}
		}
	}
	return run.New(c)
}

// announceAndSupervise is supervise for a grant that nobody has just been shown.
func (b *box) announceAndSupervise(ctx context.Context, h run.Handle) error {
	signals, release := isolate.CatchSignals()
	defer release()
	admission := h.Admission()
	g := admission.Grant
	say("%s may %s, for %s (grant %s; assurance: %s)", g.Chain(), g.Scope, text.Duration(time.Until(g.Expires)), g.ID, admission.Assurance)
	env := newEnvironment(b.options, admission.Tools)
	for _, tool := range admission.Tools {
		if tool.Own {
			say("%s takes the agent's own login: it is not token-blind", tool.Name)
		}
	}
	if len(env.withheld) > 0 {
		say("withheld: %s", env.describeWithheld())
	}
	if len(env.passed) > 0 {
		say("passed: %s", env.describePassed())
	}
	return b.supervise(ctx, h, env, signals)
}

// supervise runs the command behind its sidecar, ends the run, and returns the exit code.
func (b *box) supervise(ctx context.Context, h run.Handle, env *environment, signals <-chan os.Signal) error {
	serving, stop := context.WithCancel(ctx)
	defer func() {
		stop()
		tally, err := h.End(ctx)
		if err != nil {
			say("warning: could not end the run (%v); nobody else can use it, and the server will end it", err)
		}
		summarize(tally)
	}()
	if admission := h.Admission(); admission.Basis != "none" {
		say("%s", admission.Meaning)
	}
	for _, warning := range h.Admission().Warnings {
		say("warning: %s", warning)
	}
	proxy, err := sidecar.New(h)
	if err != nil {
		return err
	}
	go proxy.Serve(serving, b.Listener())
	go channel.Accept(netutil.LimitListener(b.Delegations(), maxSubAgents), func(conn net.Conn) { h.ServeDelegation(serving, conn) })

	set, files := proxy.Environment(func(name string) string { return env.values[name] }, b.Listener().Addr().String(), b.Dir())
	maps.Copy(env.values, set)
	standIns, more := sidecar.StandIns(h.Admission().Tools, set["SSL_CERT_FILE"], b.Listener().Addr().String(), b.Dir())
	maps.Copy(files, more)
	env.standIn(standIns, b.options.env)
	env.standIn(h.Admission().Plant, b.options.env)
	if files[mcpWayFile], err = codec.Marshal(mcpWay{set["HTTP_PROXY"], mcpHosts(h.Admission().Tools)}); err != nil {
		return err
	}
	if b.why == "" {
		maps.Copy(env.values, isolate.Caches(b.config))
	}
	env.values[run.SocketVariable] = filepath.Join(b.Dir(), isolate.DelegationSocket)
	env.values["PATH"] = filepath.Join(b.Dir(), "bin") + string(filepath.ListSeparator) + env.values["PATH"]
	c := isolate.Command{Path: b.options.program, Args: b.options.args, Files: files, Port: int(b.options.expose)}
	for _, name := range slices.Sorted(maps.Keys(env.values)) {
		c.Env = append(c.Env, name+"="+env.values[name])
	}
	code, err := isolate.Run(b, c, signals)
	if err != nil {
		return notStarted(err)
	}
	return exitCode(code)
}
