package cli

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/durable"
	"github.com/behalf-iam/behalf/internal/home"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/preset"
	"github.com/behalf-iam/behalf/internal/scope"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/sidecar"
)

const (
	// runVariable is set for an agent's command, to the ID of its run.
	runVariable = "BEHALF_RUN"
	// placeholder is for clients that will not start without a key.
	placeholder = "behalf-placeholder-not-a-secret"
)

// A box is where a run's command will run, and what it will be given.
type box struct {
	isolate.Box
	config isolate.Config
	// why says why it is not isolated, and is empty if it is.
	why string
}

func commandName(path string) string { return strings.TrimSuffix(filepath.Base(path), ".exe") }

// openBox prepares the place for a command, whose first word is its program's path.
func (a *app) openBox(o runOptions, command []string, keyFile string) (*box, error) {
	b := &box{why: "--no-isolate was given", config: isolate.Config{Env: os.Environ(), Command: command, Write: o.write, Read: o.read}}
	if !o.noIsolate {
		b.config.Secret = a.secretPaths(keyFile)
		err := b.shareState(commandName(command[0]))
		if err == nil {
			b.Box, err = isolate.New(b.config)
		}
		unavailable, ok := errors.AsType[isolate.Unavailable](err)
		if b.why = string(unavailable); !ok {
			return b, err
		}
	}
	var err error
	b.Box, err = isolate.None()
	return b, err
}

// secretPaths returns what would let an agent act as the person or the server.
func (a *app) secretPaths(keyFile string) []string {
	paths := append(server.Files(a.home), string(a.home))
	if usual, err := home.Find(""); err == nil {
		paths = append(paths, string(usual))
	}
	if config, err := a.config(); err == nil && filepath.IsAbs(config.Key.File) {
		paths = append(paths, config.Key.File)
	}
	if keyFile != "" {
		paths = append(paths, keyFile)
	}
	return paths
}

// shareState lets a coding agent write its own state, and hides that of the others.
func (b *box) shareState(command string) error {
	dir, err := os.UserHomeDir()
	if err != nil {
		return nil //nolint:nilerr // without a home there is no state
	}
	for name, agent := range preset.Agents() {
		paths := agent.Paths(dir, os.Getenv)
		if name != command {
			b.config.Private = append(b.config.Private, paths...)
			continue
		}
		// It could not make them itself, in a home that is read-only.
		for _, path := range paths {
			if os.IsPathSeparator(path[len(path)-1]) {
				err = os.MkdirAll(path, 0o700)
			} else if err = durable.Create(path, []byte("{}\n")); errors.Is(err, os.ErrExist) {
				err = nil
			}
			if err != nil {
				return fmt.Errorf("preparing the state of %s: %w", name, err)
			}
		}
		b.config.Write = append(b.config.Write, paths...)
	}
	return nil
}

// describe adds the box to what a person is shown before they sign.
func (b *box) describe(t table, env *environment) {
	if b.why == "" {
		var paths []string
		for _, path := range append([]string{"."}, b.config.Write...) {
			if path = isolate.Resolve(path); path != "/" {
				paths = append(paths, tilde(path))
			}
		}
		t.row("  isolated", "can write only "+strings.Join(append(paths, "its own /tmp"), ", "))
		if len(b.config.Read) > 0 {
			t.row("", "can also read "+strings.Join(b.config.Read, ", "))
		}
	}
	if len(env.withheld) > 0 {
		t.row("  withheld", strings.Join(env.withheld, " ")+" (--env NAME passes one)")
	}
}

func (b *box) warn() {
	dir, err := os.UserHomeDir()
	switch {
	case b.why != "":
		say("warning: the agent is not isolated (%s): it can read your keys and go round the proxy", b.why)
	case err == nil && isolate.Resolve(".") == isolate.Resolve(dir):
		say("warning: the working folder is your home, so the agent can write all of it but the dotfiles that are there")
	}
}

func tilde(path string) string {
	dir, err := os.UserHomeDir()
	if rest, ok := strings.CutPrefix(path+"/", isolate.Resolve(dir)+"/"); err == nil && ok {
		return strings.TrimSuffix("~/"+rest, "/")
	}
	return path
}

// An environment is the variables of an agent's command.
type environment struct {
	values   map[string]string
	withheld []string
}

// newEnvironment withholds the person's secrets. The tools of the grant say which
// variables get a placeholder, or pass because the agent brings its own login.
func newEnvironment(o runOptions, p *policy.Policy, scopes scope.Set) *environment {
	var pass, pairs []string
	placeholders := map[string]string{}
	for _, s := range scopes {
		tool := p.Tools.Named(s.Tool())
		names := tool.Env
		if known := preset.ForHost(tool.Host); names == nil && known != nil {
			names = known.Import[:min(len(known.Import), 1)]
		}
		for _, name := range names {
			if tool.Credential.Form == policy.Own {
				pass = append(pass, name)
			} else {
				placeholders[name] = placeholder
			}
		}
	}
	for _, e := range o.env {
		name, _, assigns := strings.Cut(e, "=")
		if pass = append(pass, name); assigns {
			pairs = append(pairs, e)
		}
		delete(placeholders, name)
	}
	kept, withheld := isolate.Withhold(append(os.Environ(), pairs...), pass)
	env := &environment{values: map[string]string{}}
	for _, pair := range kept {
		name, value, _ := strings.Cut(pair, "=")
		env.values[name] = value
	}
	maps.Copy(env.values, placeholders)
	env.withheld = slices.DeleteFunc(withheld, func(name string) bool {
		return placeholders[name] != "" || strings.HasSuffix(strings.ToUpper(name), "_PROXY")
	})
	return env
}

// start starts the command behind its sidecar.
func (b *box) start(args []string, env *environment, proxy *sidecar.Sidecar, runID string) error {
	set, files := proxy.Environment(os.Getenv, b.Listener().Addr().String(), b.Dir())
	maps.Copy(env.values, set)
	if b.why == "" {
		maps.Copy(env.values, isolate.Caches(b.config))
	}
	env.values[runVariable] = runID
	env.values["PATH"] = filepath.Join(b.Dir(), "bin") + string(filepath.ListSeparator) + env.values["PATH"]
	c := isolate.Command{Path: b.config.Command[0], Args: args, Files: files}
	for _, name := range slices.Sorted(maps.Keys(env.values)) {
		c.Env = append(c.Env, name+"="+env.values[name])
	}
	return b.Start(c)
}
