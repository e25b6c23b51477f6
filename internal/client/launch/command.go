package launch

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/cache"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/client/sidecar"
	"github.com/behalf-iam/behalf/internal/client/trust"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/isolate/capture"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file works out what the command is given: its variables, and the files in the run's folder and in its box.

// command returns what to run, with all that sends the command's clients to the proxy. It completes the layout.
func (l *Launch) command(admission *api.Admission, proxy *sidecar.Sidecar) (isolate.Command, error) {
	c := isolate.Command{
		Path: l.Program, Args: l.Args,
		Port: int(l.Expose), Reach: l.Box.Reach,
		Layout: l.layout, Capture: true, Hosts: hostsOf(admission),
	}
	hostname, _ := os.Hostname()              // a machine without a name has no such alias
	hostsFile, _ := os.ReadFile("/etc/hosts") // a machine without this file has no other aliases
	aliases := capture.Aliases(hostname, hostsFile, c.Hosts)
	if l.layout != nil {
		proxy.Within(sidecar.Box{Aliases: aliases, Dial: l.box.Dial})
	}
	address := l.box.Listener().Addr().String()
	dir := l.box.Dir()

	env := newEnvironment(l.Env, admission.Tools)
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
	files[mcpWayFile], err = codec.Marshal(MCPWay{proxy.ProxyURL(address), MCPHosts(admission.Tools)})
	if err != nil {
		return c, err
	}
	if npmrc := l.npmrc(env, admission.Tools); npmrc != nil {
		files["npmrc"] = npmrc
		env.values["npm_config_userconfig"] = filepath.Join(dir, "npmrc")
		env.values["NPM_CONFIG_USERCONFIG"] = filepath.Join(dir, "npmrc")
	}
	if l.layout != nil {
		l.furnishBox(env, trusting, aliases)
		err = l.furnishAgent(env, admission.Tools)
	}
	c.Files = files
	c.Env = env.list()
	return c, err
}

// hostsOf returns the hosts whose names the box must resolve.
func hostsOf(admission *api.Admission) []string {
	var granted []string
	for _, tool := range admission.Tools {
		granted = append(granted, tool.Hosts()...)
	}
	return paths.Sorted(slices.Concat(granted, admission.WithPorts))
}

// npmrc returns the person's npm settings with a token for each registry whose tool gives a placeholder
// for NPM_TOKEN, or nil. npm reads no such variable by itself, and sends nothing without a token.
func (l *Launch) npmrc(env *environment, tools []api.ToolHint) []byte {
	var tokens []byte
	for _, tool := range tools {
		if !tool.Own && slices.Contains(variablesOf(tool), "NPM_TOKEN") {
			tokens = fmt.Appendf(tokens, "\n//%s/:_authToken=%s\n", tool.Host, sidecar.Placeholder)
		}
	}
	if tokens == nil {
		return nil
	}
	usual := filepath.Join(env.get("HOME"), ".npmrc")
	path := cmp.Or(env.get("npm_config_userconfig"), env.get("NPM_CONFIG_USERCONFIG"), usual)
	if l.layout != nil {
		return slices.Concat(l.layout.Content(path), tokens)
	}
	own, _ := os.ReadFile(path) // many people have no such file
	return slices.Concat(own, tokens)
}

// furnishBox adds to the layout the files, and to env the variables, that any command needs in a box that isolates.
func (l *Launch) furnishBox(env *environment, trusting *trust.Setup, aliases []string) {
	maps.Copy(l.layout.Replace, capture.Files(aliases))
	for path, content := range trusting.System {
		if !paths.WithinAny(path, l.layout.Write) {
			l.layout.Replace[path] = content
		}
	}
	maps.Copy(env.values, cache.Settings(l.layout, env.get))
	userHome := env.get("HOME")
	if !paths.IsDir(userHome) {
		return
	}
	// Java does not go by HOME.
	if account, err := user.Current(); err == nil && account.HomeDir != userHome {
		env.values[trust.JavaOptions] += " " + trust.JavaProperty("user.home", userHome)
	}
	// Agents run commands in a login shell, whose /etc/profile resets the PATH.
	// The person's own profile, which would mend the PATH, is hidden.
	for _, name := range []string{".profile", ".zprofile"} {
		path := filepath.Join(l.layout.Home, name)
		if !l.layout.Shows(path) {
			l.layout.Replace[path] = []byte("export PATH=" + text.Quote(env.get("PATH")) + "\n")
		}
	}
}

// furnishAgent adds what a known coding agent needs in a box that isolates.
func (l *Launch) furnishAgent(env *environment, tools []api.ToolHint) error {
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
