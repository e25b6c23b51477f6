package launch

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/net/netutil"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/cache"
	"github.com/behalf-iam/behalf/internal/client/leftover"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/client/sidecar"
	"github.com/behalf-iam/behalf/internal/client/trust"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/isolate/capture"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// maxSubAgents is the most that one command may have at once, directly.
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
		l.box.Close()
		l.notices.setRunning(false)
		// Neither waits for the other: the server may be out of reach, and the folders vast.
		var sweeping sync.WaitGroup
		defer sweeping.Wait()
		if guard != nil {
			sweeping.Go(func() { end.Leftovers = guard.Finish().Lines() })
		}
		var unended error
		if end.Tally, unended = h.End(ctx); unended != nil {
			l.say("warning: could not end the run (%v); nobody else can use it, and the server will end it", unended)
		}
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
	if err == nil {
		guard, err = l.startGuard()
	}
	if err != nil {
		return end, err
	}
	go proxy.Serve(serving, l.box.Listener())
	go l.box.ServeOutbound(func(conn net.Conn, target string) { proxy.ServeCaptured(serving, conn, target) }, l.ports.reach(l.Box.Reach, l.say))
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

// command returns what to run, with all that sends its clients to the proxy. It completes the layout.
func (l *Launch) command(admission *api.Admission, proxy *sidecar.Sidecar) (c isolate.Command, err error) {
	c = isolate.Command{Path: l.Program, Args: l.Args, Port: int(l.Expose), Layout: l.layout, Reach: l.Box.Reach, Capture: true}
	var granted []string
	for _, tool := range admission.Tools {
		granted = append(granted, tool.Hosts()...)
	}
	c.Hosts = paths.Sorted(slices.Concat(granted, admission.WithPorts))
	hostname, _ := os.Hostname()              // a machine without one has no such alias
	hostsFile, _ := os.ReadFile("/etc/hosts") // nor one without this
	aliases := capture.Aliases(hostname, hostsFile, c.Hosts)
	if l.layout != nil {
		proxy.Within(sidecar.Box{Aliases: aliases, Dial: l.box.Dial})
	}

	env, address, dir := newEnvironment(l.Env, admission.Tools), l.box.Listener().Addr().String(), l.box.Dir()
	for _, name := range env.unset {
		l.say("warning: --env %s passes nothing, since that variable is not set", name)
	}
	trusting, err := trust.New(proxy.CA(), env.get, dir)
	if err != nil {
		return c, err
	}
	maps.Copy(env.values, proxy.Environment(address, aliases))
	maps.Copy(env.values, trusting.Variables)
	env.setGit(l.git.settings(l.layout, admission.Tools, l.Env))
	standIns, files := sidecar.StandIns(admission.Tools, env.get("SSL_CERT_FILE"), address, dir)
	env.standIn(standIns, l.Env)
	env.standIn(admission.Plant, l.Env)
	env.values[run.SocketVariable] = filepath.Join(dir, isolate.DelegationSocket)
	env.values["PATH"] = filepath.Join(dir, "bin") + string(filepath.ListSeparator) + env.get("PATH")
	maps.Copy(files, trusting.Files)
	if files[mcpWayFile], err = codec.Marshal(MCPWay{proxy.ProxyURL(address), MCPHosts(admission.Tools)}); err != nil {
		return c, err
	}
	if npmrc := l.npmrc(env, admission.Tools); npmrc != nil {
		files["npmrc"] = npmrc
		env.values["npm_config_userconfig"], env.values["NPM_CONFIG_USERCONFIG"] = filepath.Join(dir, "npmrc"), filepath.Join(dir, "npmrc")
	}
	if l.layout != nil {
		err = l.furnish(env, admission.Tools, trusting, aliases)
	}
	c.Files, c.Env = files, env.list()
	return c, err
}

// npmrc returns the person's settings with a token for each registry whose tool gives a placeholder
// for NPM_TOKEN, or nil. npm reads no such variable by itself, and sends nothing without a token.
func (l *Launch) npmrc(env *environment, tools []api.ToolHint) []byte {
	var tokens []byte
	for _, tool := range tools {
		if !tool.Own && slices.Contains(variablesOf(tool), "NPM_TOKEN") {
			tokens = fmt.Appendf(tokens, "\n//%s/:_authToken=%s\n", tool.Host, sidecar.Placeholder)
		}
	}
	path := cmp.Or(env.get("npm_config_userconfig"), env.get("NPM_CONFIG_USERCONFIG"), filepath.Join(env.get("HOME"), ".npmrc"))
	switch {
	case tokens == nil:
		return nil
	case l.layout != nil:
		return slices.Concat(l.layout.Content(path), tokens)
	}
	own, _ := os.ReadFile(path) // many have none
	return slices.Concat(own, tokens)
}

// furnish adds to the layout the files, and to env the variables, that only a box needs.
func (l *Launch) furnish(env *environment, tools []api.ToolHint, trusting *trust.Setup, aliases []string) error {
	maps.Copy(l.layout.Replace, capture.Files(aliases))
	for path, content := range trusting.System {
		if !paths.WithinAny(path, l.layout.Write) {
			l.layout.Replace[path] = content
		}
	}
	maps.Copy(env.values, cache.Settings(l.layout, env.get))
	home := env.get("HOME")
	if account, err := user.Current(); err == nil && account.HomeDir != home && paths.IsDir(home) { // Java does not go by HOME
		env.values[trust.JavaOptions] += " " + trust.JavaProperty("user.home", home)
	}
	// Agents run commands in a login shell, whose /etc/profile resets the PATH. The person's own profile, which would mend that, is hidden.
	for _, name := range []string{".profile", ".zprofile"} {
		if path := filepath.Join(l.layout.Home, name); paths.IsDir(home) && !l.layout.Shows(path) {
			l.layout.Replace[path] = []byte("export PATH=" + text.Quote(env.get("PATH")) + "\n")
		}
	}
	if l.known == nil || !paths.IsDir(os.Getenv("HOME")) {
		return nil
	}
	for _, path := range paths.ResolveAll(l.statePaths(func(a *preset.Agent) []string { return a.Installed })) {
		if paths.Exists(path) && paths.WithinAny(path, l.layout.Write) && !slices.Contains(l.layout.Write, path) {
			l.layout.Protect = append(l.layout.Protect, path)
		}
	}
	for path, content := range l.known.Defaults {
		if !paths.Exists(path) {
			l.layout.Replace[path] = []byte(content)
		}
	}
	stored := l.storedKeys(tools)
	if l.known.Name == "claude" {
		if err := l.prepareClaude(env, stored["anthropic"]); err != nil {
			return fmt.Errorf("preparing the state of claude: %w", err)
		}
	}
	l.lendLogins(stored)
	l.hideLogins(stored)
	return nil
}

// startGuard sees to it that nothing which the agent leaves runs unseen. A box within another is swept with that.
func (l *Launch) startGuard() (*leftover.Guard, error) {
	if l.layout == nil || isolate.Inside() {
		return nil, nil
	}
	if err := l.Home.NoteExposed(l.layout.Write); err != nil {
		return nil, err
	}
	scope := leftover.Scope{
		Roots: l.layout.Write, Home: l.layout.Home, GitFiles: gitconfig.PersonsFiles(os.Getenv), Unswept: l.layout.Secret,
		State: paths.ResolveAll(l.statePaths(func(a *preset.Agent) []string { return a.State })),
		Watch: l.statePaths(func(a *preset.Agent) []string { return a.Executed }),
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
	m := guard.Mounts
	l.layout.Protect, l.layout.Throwaway, l.layout.Divert = append(l.layout.Protect, m.Protect...), m.Throwaway, m.Divert
	return guard, nil
}
