// Package launch starts an agent's command for behalf run: it plans the box, says what the
// agent will have there, runs the command behind its sidecar, and clears up after the command.
//
// Start with [Open] in launch.go and [Launch.Supervise] in supervise.go, which between them are the life of
// a run. command.go works out what the command is given. describe.go has what a person is shown before
// signing, and summary.go what the person is told afterwards. Each other file fits the box to one thing,
// such as git, ports or a coding agent's state.
package launch

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/cache"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// Options say what to start, and what it may have.
type Options struct {
	// Args is the command as it was typed, and Program where its program was found.
	Args    []string
	Program string
	// Agent is the agent's name.
	Agent string
	// Write, Read and Env are as the flags of those names give them.
	Write, Read, Env []string
	NoIsolate        bool
	Box              api.Box
	Expose           uint16

	Home home.Home
	// Secret names what would let an agent act as the person or the server.
	Secret []string
	// Say tells the person one line.
	Say func(line string)
}

// A Launch is a command that is ready to start.
type Launch struct {
	Options
	// NotIsolated says why the command is not isolated, and is empty if the command is isolated.
	NotIsolated string

	box     isolate.Box
	known   *preset.Agent // the coding agent that the command is, or nil
	git     *git
	notices *notices
	ports   *ports

	// These are for a box that isolates. A box within another box has no store.
	config isolate.Config
	layout *isolate.Layout
	store  *cache.Store
	lent   []lentLogin
}

// Open prepares the place for a command, and warns if that place is not safe.
// The caller must Close the result.
func Open(o Options) (_ *Launch, err error) {
	l := &Launch{Options: o, NotIsolated: "--no-isolate was given", notices: newNotices(o.Say), ports: new(ports)}
	defer func() {
		if err != nil {
			l.Close()
		}
	}()
	l.known, _ = preset.AgentOf(o.Args)
	l.config = isolate.Config{
		Env:     os.Environ(),
		Command: append([]string{o.Program}, o.Args[1:]...),
		Write:   o.Write,
		Read:    o.Read,
		Secret:  o.Secret,
	}
	l.git = findGit(&l.config)
	if !o.NoIsolate {
		l.box, err = isolate.New()
		unavailable, _ := errors.AsType[isolate.Unavailable](err)
		if err != nil && unavailable == "" {
			return nil, err
		}
		l.NotIsolated = string(unavailable)
	}
	if l.NotIsolated != "" {
		return l, l.openPlain()
	}
	if err := errors.Join(l.plan(), l.ports.listen(o.Box.Publish)); err != nil {
		return nil, err
	}
	l.warnOfHome()
	return l, nil
}

// openPlain prepares a box that does not isolate.
func (l *Launch) openPlain() (err error) {
	remedy := ""
	if !l.NoIsolate {
		remedy = Remedy()
	}
	if l.Box.Private {
		why := fmt.Sprintf("a private run must be isolated, and %s\n%s", l.NotIsolated, remedy)
		return errors.New(strings.TrimSpace(why))
	}
	l.Box = api.Box{} // all of the machine's ports are the agent's own
	if l.box, err = isolate.None(); err != nil {
		return err
	}
	if os.Getenv(run.SocketVariable) != "" {
		l.say("warning: the sub-agent is not isolated (%s): it can borrow this agent's authority", l.NotIsolated)
	} else {
		l.say("warning: the agent is not isolated (%s): it can read your keys and go round the proxy", l.NotIsolated)
	}
	if remedy != "" {
		l.say("hint: %s", remedy)
	}
	return nil
}

// Remedy returns the command with which this machine could isolate, in a sentence, or "" if none is known.
func Remedy() string {
	self, err := os.Executable()
	if err != nil || !isolate.AppArmorRestricts() {
		return ""
	}
	return appArmorRemedy(self)
}

// plan works out the layout. It can be called again, when the run turns out to be private.
func (l *Launch) plan() (err error) {
	c := l.config
	c.Private = l.Box.Private
	l.git.share(&c)
	if err := l.shareState(&c); err != nil {
		return err
	}
	if err := l.addCaches(&c); err != nil {
		return err
	}
	if !isolate.Inside() {
		if c.Exposed, err = l.Home.Exposed(); err != nil {
			return err
		}
	}
	l.layout, err = isolate.Plan(c)
	return err
}

// addCaches gives an agent caches of its own. A sub-agent gets its parent's caches,
// since the parent's box has no way to more.
func (l *Launch) addCaches(c *isolate.Config) (err error) {
	if isolate.Inside() {
		for _, layer := range new(cache.Store).Layers(os.Getenv) {
			if !c.Private && paths.IsWritable(layer.Path) {
				c.State = append(c.State, layer.Path)
			}
		}
		return nil
	}
	if l.store == nil {
		if l.store, err = cache.Open(l.Home.Caches(), l.Agent, l.git.project()); err != nil {
			return fmt.Errorf("preparing the agent's caches: %w", err)
		}
	}
	c.Layers = l.store.Layers(os.Getenv)
	for _, path := range l.statePaths(func(a *preset.Agent) []string { return a.Apart }) {
		c.Layers = append(c.Layers, l.store.Layer(path, true))
	}
	return nil
}

// MakePrivate makes the run private, as the policy demands, before the command has started.
func (l *Launch) MakePrivate() error {
	if l.NotIsolated != "" {
		return errors.New("the run is not isolated: " + l.NotIsolated)
	}
	l.Box.Private = true
	return l.plan()
}

// Configure adds to a run's configuration what the run says of the box, and how the run tells the person.
func (l *Launch) Configure(c *run.Config) {
	c.Isolated = l.NotIsolated == ""
	c.Box = l.Box
	c.MakePrivate = l.MakePrivate
	c.Notice = func(why *problem.Problem) {
		l.ports.admit(why == nil)
		if why == nil {
			l.say("the run is admitted again")
			return
		}
		l.say("the agent's calls are being denied: %s", why.Detail)
		l.say("hint: %s", why.Hint)
	}
	c.Warn = func(warning string) { l.say("warning: %s", warning) }
	c.Held = func(agent, id string) {
		l.notices.ring()
		l.say("a call of %s waits for approval: in another terminal, behalf approve %s", agent, id)
	}
	if l.Expose != 0 {
		c.Inbound = func(stream net.Conn) {
			defer stream.Close()
			if server, err := l.box.Dial(""); err == nil {
				channel.Pipe(server, stream)
			}
		}
	}
}

func (l *Launch) say(format string, a ...any) { l.notices.say(fmt.Sprintf(format, a...)) }

// warnOfHome tells the person if the working folder, or a folder that the agent may write, holds the whole home.
func (l *Launch) warnOfHome() {
	switch dir := paths.Resolve("."); {
	case slices.ContainsFunc(l.layout.Write, l.config.HoldsHome):
		l.say("warning: the agent can write your home, and so plant files that your shell will run")
	case dir != "/" && l.config.HoldsHome(dir):
		l.say("the working folder holds your home, so the agent cannot write it: " +
			"start in a project's folder, or pass --write")
	}
}

// Close ends whatever the command left running, and frees what the launch holds.
func (l *Launch) Close() {
	l.ports.close()
	if l.box != nil {
		l.box.Close()
	}
	if l.store != nil {
		l.store.Close()
	}
	for _, login := range l.lent {
		login.takeBack()
	}
}
