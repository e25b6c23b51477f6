package cli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/keys"

	"github.com/behalf-iam/behalf/internal/durable"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/preset"
	"github.com/behalf-iam/behalf/internal/run"
	"github.com/behalf-iam/behalf/internal/server"
)

// A box is where a run's command will run, and what it will be given.
type box struct {
	isolate.Box
	config  isolate.Config
	options *runOptions
	// why says why it is not isolated, and is empty if it is.
	why string
}

func commandName(path string) string { return strings.TrimSuffix(filepath.Base(path), ".exe") }

// openBox prepares the place for a command, and warns if it is not a safe one.
func (a *app) openBox(o *runOptions, keyFile string) (b *box, err error) {
	b = &box{why: "--no-isolate was given", options: o,
		config: isolate.Config{Env: os.Environ(), Command: append([]string{o.program}, o.args[1:]...), Write: o.write, Read: o.read}}
	if !o.noIsolate {
		b.config.Secret = a.secretPaths(keyFile)
		if err = b.shareState(commandName(o.program)); err == nil {
			b.Box, err = isolate.New(b.config)
		}
		unavailable, _ := errors.AsType[isolate.Unavailable](err)
		b.why = string(unavailable)
	}
	if b.why != "" {
		b.Box, err = isolate.None()
	}
	if err == nil {
		b.warn()
	}
	return b, err
}

// secretPaths returns what would let an agent act as the person or the server.
func (a *app) secretPaths(keyFile string) []string {
	return slices.DeleteFunc(append(server.SecretPaths(a.home), keyFile, keys.PINFile(a.holder)), func(path string) bool { return path == "" })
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
			if _, missing := os.Stat(path); missing == nil {
				b.config.State = append(b.config.State, path)
			} else if os.Getenv(run.SocketVariable) == "" { // a sub-agent has only what its parent has
				return fmt.Errorf("preparing the state of %s: %w", name, err)
			}
		}
	}
	return nil
}

// describe adds the box to what a person is shown before they sign.
func (b *box) describe(t table, env *environment) {
	if b.why == "" {
		t.row("  isolated", "can write only "+strings.Join(append(realPaths(b.config.Writable()), "its own /tmp"), ", "))
		if len(b.config.Read) > 0 {
			t.row("", "can also read "+strings.Join(realPaths(b.config.Read), ", "))
		}
	}
	if len(env.withheld) > 0 {
		t.row("  withheld", env.describeWithheld())
	}
	if len(env.passed) > 0 {
		t.row("  passed", env.describePassed())
	}
}

func (b *box) warn() {
	switch dir := isolate.Resolve("."); {
	case b.why != "" && os.Getenv(run.SocketVariable) != "":
		say("warning: the sub-agent is not isolated (%s): it can borrow this agent's authority", b.why)
	case b.why != "":
		say("warning: the agent is not isolated (%s): it can read your keys and go round the proxy", b.why)
	case slices.ContainsFunc(b.config.Writable(), b.config.HoldsHome):
		say("warning: the agent can write your home, and so plant files that your shell will run")
	case dir != "/" && b.config.HoldsHome(dir):
		say("the working folder holds your home, so the agent cannot write it: start in a project's folder, or pass --write")
	}
}

func realPaths(paths []string) (shown []string) {
	for _, path := range paths {
		shown = append(shown, tilde(isolate.Resolve(path)))
	}
	return shown
}

func tilde(path string) string {
	dir, err := os.UserHomeDir()
	if rest, ok := strings.CutPrefix(path+"/", isolate.Resolve(dir)+"/"); err == nil && ok {
		return strings.TrimSuffix("~/"+rest, "/")
	}
	return path
}
