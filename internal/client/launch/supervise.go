package launch

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/net/netutil"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/client/leftover"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/client/sidecar"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// maxSubAgents is the most sub-agents that one command may have at once, directly.
const maxSubAgents = 1024

// NotStarted is the error of a command that could not be started.
type NotStarted struct{ error }

func (e NotStarted) Unwrap() error { return e.error }

// An Ending is how a run went.
type Ending struct {
	Code  int
	Tally api.Tally
	// Leftovers says what the agent left that could run outside its box.
	Leftovers []string
}

// Supervise runs the command behind its sidecar, and ends the run whatever happens.
func (l *Launch) Supervise(ctx context.Context, h run.Handle, signals <-chan os.Signal) (end Ending, err error) {
	serving, stop := context.WithCancel(ctx)
	var guard *leftover.Guard
	defer func() {
		stop()
		end.Tally, end.Leftovers = l.finish(ctx, h, guard)
	}()
	admission := h.Admission()
	if admission.Basis != "none" {
		l.say("%s", admission.Meaning)
	}
	for _, warning := range admission.Warnings {
		l.say("warning: %s", warning)
	}
	proxy, err := sidecar.New(h)
	if err != nil {
		return end, err
	}
	command, err := l.command(admission, proxy)
	if err != nil {
		return end, err
	}
	if guard, err = l.startGuard(); err != nil {
		return end, err
	}
	go proxy.Serve(serving, l.box.Listener())
	captured := func(conn net.Conn, target string) { proxy.ServeCaptured(serving, conn, target) }
	go l.box.ServeOutbound(captured, l.ports.reach(l.Box.Reach, l.say))
	l.notices.setRunning(true)
	end.Code, err = isolate.Run(l.box, command, signals, func() {
		l.ports.publish(l.box)
		delegations := netutil.LimitListener(l.box.Delegations(), maxSubAgents)
		go channel.Accept(delegations, func(conn net.Conn) { h.ServeDelegation(serving, conn) })
	})
	if err != nil {
		return end, NotStarted{err}
	}
	return end, nil
}

// finish closes the box, ends the run, and sweeps up what the agent has left. guard may be nil.
func (l *Launch) finish(ctx context.Context, h run.Handle, guard *leftover.Guard) (tally api.Tally, left []string) {
	l.box.Close()
	l.notices.setRunning(false)
	// The sweep and the end of the run do not wait for each other:
	// the server may be out of reach, and the folders vast.
	var sweeping sync.WaitGroup
	if guard != nil {
		sweeping.Go(func() { left = guard.Finish().Lines() })
	}
	tally, err := h.End(ctx)
	if err != nil {
		l.say("warning: could not end the run (%v); nobody else can use it, and the server will end it", err)
	}
	sweeping.Wait()
	return tally, left
}

// startGuard sees to it that nothing which the agent leaves runs unseen.
// A box within another box needs no guard, since it is swept with the outer box.
func (l *Launch) startGuard() (*leftover.Guard, error) {
	if l.layout == nil || isolate.Inside() {
		return nil, nil
	}
	if err := l.Home.NoteExposed(l.layout.Write); err != nil {
		return nil, err
	}
	scope := leftover.Scope{
		Roots:    l.layout.Write,
		Home:     l.layout.Home,
		GitFiles: gitconfig.PersonsFiles(os.Getenv),
		Unswept:  l.layout.Secret,
		State:    paths.ResolveAll(l.statePaths(func(a *preset.Agent) []string { return a.State })),
		Watch:    l.statePaths(func(a *preset.Agent) []string { return a.Executed }),
	}
	if l.known != nil && l.known.Name == "claude" && os.Getenv(l.known.MovedBy) != "" {
		scope.Watch = append(scope.Watch, filepath.Join(os.Getenv(l.known.MovedBy), claudeFile))
	}
	scope.Watch = append(scope.Watch, scriptsOf(scope.Watch, scope.State)...)
	guard, earlier, err := leftover.Start(scope, l.Home.Runs(), l.box.PID())
	if earlier != nil && len(earlier.Lines()) > 0 {
		l.say("an earlier run ended without its check, which has now been made")
		for _, line := range earlier.Lines() {
			l.say("%s", line)
		}
	}
	if err != nil {
		return nil, err
	}
	l.layout.Protect = append(l.layout.Protect, guard.Mounts.Protect...)
	l.layout.Throwaway = guard.Mounts.Throwaway
	l.layout.Divert = guard.Mounts.Divert
	return guard, nil
}
